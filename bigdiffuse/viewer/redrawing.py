"""Draws a layer again while its overview fills in."""

from __future__ import annotations

from functools import partial

import napari
from qtpy.QtCore import QTimer
from superqt.utils import ensure_main_thread

from bigdiffuse.viewer.lazy_array import LazyArray
from bigdiffuse.viewer.overview import Overview

_MILLISECONDS = 400
_waiting: set[Overview] = set()


def look_again(level: Overview) -> None:
    _schedule(level, level.pieces_read)


@ensure_main_thread
def _schedule(level: Overview, pieces_drawn: int) -> None:
    if level not in _waiting:
        _waiting.add(level)
        QTimer.singleShot(_MILLISECONDS, partial(_redraw, level, pieces_drawn))


def _redraw(level: Overview, pieces_drawn: int) -> None:
    _waiting.discard(level)
    viewer = napari.current_viewer()
    layers = [layer for layer in (viewer.layers if viewer else ()) if _holds(layer, level)]
    if not layers:
        level.abandon()
    for layer in layers:
        # A refresh also reads the displayed level again, which a thumbnail is not worth.
        is_displayed = layer.data[layer.data_level].voxels is level
        if not level.is_loading or (is_displayed and level.pieces_read > pieces_drawn):
            layer.refresh(extent=False)
        else:
            _schedule(level, pieces_drawn)


def _holds(layer: napari.layers.Layer, level: Overview) -> bool:
    arrays = layer.data if getattr(layer, "multiscale", False) else ()
    return any(isinstance(array, LazyArray) and array.voxels is level for array in arrays)
