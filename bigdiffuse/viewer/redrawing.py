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


@ensure_main_thread
def look_again(level: Overview) -> None:
    if level not in _waiting:
        _waiting.add(level)
        QTimer.singleShot(_MILLISECONDS, partial(_redraw, level))


def _redraw(level: Overview) -> None:
    _waiting.discard(level)
    viewer = napari.current_viewer()
    layers = [layer for layer in (viewer.layers if viewer else ()) if _shows(layer, level)]
    if not layers:
        level.abandon()
    for layer in layers:
        layer.refresh(extent=False)


def _shows(layer: napari.layers.Layer, level: Overview) -> bool:
    arrays = layer.data if getattr(layer, "multiscale", False) else ()
    return any(isinstance(array, LazyArray) and array.voxels is level for array in arrays)
