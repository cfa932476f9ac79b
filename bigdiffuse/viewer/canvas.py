"""Makes it safe to remove a layer.

napari 0.9 sends its waiting OpenGL commands when a layer is removed, to whichever context is
current. Between two frames that is Qt's own, and with Mesa a later frame can then crash.
"""

from __future__ import annotations

from contextlib import suppress

from bigdiffuse.viewer.placement import Viewer


def make_canvas_current(viewer: Viewer) -> None:
    # There is no public way to it, and a viewer may have no window, or no longer one.
    with suppress(AttributeError, RuntimeError):
        viewer.window._qt_viewer.canvas.native.makeCurrent()
