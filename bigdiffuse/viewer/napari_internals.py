"""All that the plugin needs of napari beyond its public interface, each with a fallback."""

from __future__ import annotations

from contextlib import suppress

from bigdiffuse.viewer.placement import Viewer


def without_proxy(viewer: Viewer) -> Viewer:
    """The viewer behind the proxy that napari gives to plugins, or else the viewer as it is.

    The proxy makes a new object at each access, so layers could not be told apart.
    """
    return getattr(viewer, "__wrapped__", viewer)


def make_canvas_current(viewer: Viewer) -> None:
    """Make it safe to remove a layer. Nothing is done if the canvas cannot be reached.

    napari 0.9 sends its waiting OpenGL commands when a layer is removed, to whichever context is
    current. Between two frames that is Qt's own, and with Mesa a later frame can then crash.
    """
    # A viewer may have no window, or no longer one.
    with suppress(AttributeError, RuntimeError):
        viewer.window._qt_viewer.canvas.native.makeCurrent()
