"""A real napari on an Xvfb of its own. Nothing here needs napari until a test asks for it."""

import importlib.util
import os
import shutil
import subprocess
import sys
import threading

import pytest

from bigdiffuse.viewer.napari_internals import make_canvas_current


@pytest.fixture(scope="session")
def screen(tmp_path_factory):
    absent = [name for name in ("napari", "qtpy") if not importlib.util.find_spec(name)]
    absent += [] if shutil.which("Xvfb") else ["Xvfb"]
    if absent:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{absent[0]} is not installed")
    ours, theirs = os.pipe()
    # It ends by itself once this process has gone. Qt would abort if it ended earlier.
    options = f"-displayfd {theirs} -nolisten tcp -terminate -screen 0 1600x1100x24".split()
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    server = subprocess.Popen(["Xvfb", *options], pass_fds=[theirs], **quiet)
    os.close(theirs)
    with os.fdopen(ours) as pipe:
        number = pipe.readline().strip()
    assert number, "Xvfb did not start"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DISPLAY", f":{number}")
        patch.setenv("QT_QPA_PLATFORM", "xcb")
        patch.setenv("NAPARI_CONFIG", str(tmp_path_factory.mktemp("napari") / "settings.yaml"))
        try:
            from napari.qt import get_qapp

            application = get_qapp()
        except BaseException:
            server.terminate()
            raise
        yield application


@pytest.fixture(scope="module")
def window(screen):
    import napari

    viewer = napari.Viewer()
    viewer.window.resize(1400, 1000)
    # So that what is in view depends neither on the docks nor on the tests before.
    viewer.window._qt_viewer.canvas.native.setFixedSize(512, 512)
    yield viewer
    viewer.close()


@pytest.fixture
def viewer(window, tmp_path, monkeypatch):
    """One window serves all tests, since making one takes seconds."""
    raised = []
    # Without a hook, PyQt aborts on an exception in a slot.
    monkeypatch.setattr(sys, "excepthook", lambda _, error, __: raised.append(error))
    monkeypatch.chdir(tmp_path)
    yield window
    window.dims.ndisplay = 2
    make_canvas_current(window)
    window.layers.clear()
    window.dims.order = tuple(range(window.dims.ndim))
    if raised:
        raise raised[0]


@pytest.fixture
def widget(viewer):
    from qtpy.QtCore import QCoreApplication, QEvent

    dock, made = viewer.window.add_plugin_dock_widget("bigdiffuse", "Denoise")
    yield made
    if made.whole.stop.isEnabled():
        made.whole.stop.click()
    viewer.window.remove_dock_widget(dock)
    made.deleteLater()
    QCoreApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    for thread in threading.enumerate():
        if thread.name == "bigdiffuse":
            thread.join(60)
            assert not thread.is_alive()


@pytest.fixture
def notices(viewer):
    from napari.utils.notifications import notification_manager

    start = len(notification_manager.records)
    return lambda: [record.message for record in notification_manager.records[start:]]
