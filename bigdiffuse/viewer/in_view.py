"""The voxels of a layer that are in view, cut down to what a preview can take."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from bigdiffuse.boxes import Box, Index
from bigdiffuse.errors import InputError
from bigdiffuse.viewer.placement import Layer, Viewer, layer_shape, to_data

# The longest side of a plane of a volume, of a 2D image, and of a cube.
_PLANE, _IMAGE, _CUBE = 768, 2048, 96
# Along a displayed axis of time or channels.
_IMAGES = 8

_CUT = "Only the middle of the view is filtered. Zoom in or pan to see the rest."
_IN_3D = "In 3D, a block in the middle of the view is filtered. Hide the source to see it alone."
_THICK = "The preview shows one plane, and not the projection of a thick slice."


class InView(NamedTuple):
    # Along the layer's own axes.
    region: Box
    notices: tuple[str, ...]


def slider_places(viewer: Viewer, layer: Layer) -> Index:
    """The voxel that the sliders pick along each axis, rounded as napari does."""
    return tuple(int(each) for each in np.round(to_data(viewer, layer, viewer.dims.point)))


def _shown_axes(viewer: Viewer, layer: Layer, axes: str) -> list[int]:
    names = axes.rjust(layer.ndim, "-")
    shown = [axis - (viewer.dims.ndim - layer.ndim) for axis in viewer.dims.displayed]
    shown = [axis for axis in shown if axis >= 0]
    if len(shown) < 2 or any(names[axis] == "-" for axis in shown):
        raise InputError("The displayed axes are not those of this image. Display others.")
    return shown


def through_view(viewer: Viewer, layer: Layer, axes: str) -> Box:
    """The layer's box that the canvas touches, whole along the axes that have sliders."""
    seen = whole = Box.of_shape(layer_shape(layer))
    low, high = _bounds(viewer, layer)
    for axis in _shown_axes(viewer, layer, axes):
        seen = seen.with_range(axis, low[axis], high[axis])
    if not (seen := seen & whole).size:
        raise InputError("No part of the layer is in view.")
    return seen


def in_view(viewer: Viewer, layer: Layer, axes: str) -> InView:
    """The region of a layer that is in view.

    `axes` names the layer's last axes, without that of colours.
    """
    dims, names, shown = viewer.dims, axes.rjust(layer.ndim, "-"), _shown_axes(viewer, layer, axes)
    seen = through_view(viewer, layer, axes)
    for axis, place in enumerate(slider_places(viewer, layer)):
        seen = seen if axis in shown else seen & seen.with_range(axis, place, place + 1)
    if not seen.size:
        raise InputError("No part of the layer is in view.")
    side = _IMAGE if "z" not in axes else _CUBE if len(shown) == 3 else _PLANE
    region = middle(seen, [side if name in "zyx" else _IMAGES for name in names])
    notices = [_IN_3D if dims.ndisplay == 3 else _CUT] * (region != seen)
    is_thick = any(dims.thickness[axis] for axis in dims.not_displayed)
    return InView(region, (*notices, *[_THICK] * (is_thick and layer.projection_mode != "none")))


def middle(box: Box, most: list[int]) -> Box:
    """The central part of a box, no longer than `most` along each axis."""
    for axis, (length, limit) in enumerate(zip(box.shape, most, strict=True)):
        if length > limit:
            start = box.start[axis] + (length - limit) // 2
            box = box.with_range(axis, start, start + limit)
    return box


def _bounds(viewer: Viewer, layer: Layer) -> tuple[list[int], list[int]]:
    """The voxels that the canvas touches. In 3D it counts as deep as it is wide."""
    dims, camera = viewer.dims, viewer.scene.camera
    shown = list(dims.displayed)
    size = np.array(viewer.canvas.viewbox_size(viewer.layers), float)
    half = (size if len(shown) == 2 else np.full(3, size.max())) / camera.zoom / 2
    corners = []
    for signs in itertools.product((-1, 1), repeat=len(shown)):
        world = np.array(dims.point, float)
        world[shown] = camera.center[-len(shown) :] + half * signs
        corners.append(to_data(viewer, layer, world.tolist()))
    low, high = np.floor(np.min(corners, axis=0) + 0.5), np.ceil(np.max(corners, axis=0) + 0.5)
    return [int(each) for each in low], [int(each) for each in high]
