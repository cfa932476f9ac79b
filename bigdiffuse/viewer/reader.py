"""napari's reader for all that bigdiffuse reads."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

from napari.utils.notifications import show_error, show_warning
from qtpy.QtWidgets import QApplication
from superqt.utils import ensure_main_thread

from bigdiffuse.jobs.failures import explained
from bigdiffuse.viewer.appearance import LayerData, MakeOverview, label_layers_of, layers_of
from bigdiffuse.viewer.opening import open_path
from bigdiffuse.viewer.overview import Overview
from bigdiffuse.viewer.redrawing import look_again


def get_reader(path: str | Sequence[str]) -> Callable[[str], list[LayerData]] | None:
    """The reader for one path.

    A list is napari's "open as stack", and gets none: slices are opened by their folder.
    """
    return read if isinstance(path, str) else None


def read(path: str) -> list[LayerData]:
    with explained():
        volumes, notices = open_path(path)
        layers = []
        for number, opened in enumerate(volumes):
            own, more = layers_of(opened, overview_maker())
            labels, about_labels = label_layers_of(opened)
            own, more = own + labels, more + about_labels
            # Scenes lie on top of each other, and hidden ones are not read.
            layers += [(data, keys | {"visible": number == 0}, kind) for data, keys, kind in own]
            notices += more
    if len(volumes) > 1:
        notices.append(f"{len(volumes)} volumes were opened. All but the first are hidden.")
    for notice in notices:
        show_warning(notice)
    return layers


def overview_maker() -> MakeOverview:
    """The factory of overviews. Without a window nothing can be drawn later, so reading waits."""
    if QApplication.instance() is None:
        return Overview
    return partial(Overview, look_again=look_again, on_error=_show_error)


@ensure_main_thread
def _show_error(message: str) -> None:
    show_error(message)
