"""How a box is cut up so that the Gaussians' buffers stay in cache."""

from __future__ import annotations

import math
from collections.abc import Iterator

from bigdiffuse.boxes import Box, Grid
from bigdiffuse.kernels.layout import BATCH, whole_segments
from bigdiffuse.scheme.filters import Filters

_PLANE_VOXELS = 12_000
_WIDEST = 512


def _plane_voxels(filters: Filters) -> int:
    """The voxels of a strip's plane. In 2D that is the whole batch, and more spares set-up."""
    return _PLANE_VOXELS * (1 if filters.radius[0] else 2 * BATCH)


def _strip_shape(shape: tuple[int, ...], filters: Filters) -> tuple[int, int]:
    _, ry, rx = filters.radius
    width = whole_segments(-(-shape[2] // math.ceil(shape[2] / max(_WIDEST, 4 * rx))))
    height = -(-shape[1] // math.ceil(shape[1] / max(_plane_voxels(filters) // width, 4 * ry)))
    return height, width


def strips(box: Box, filters: Filters) -> Iterator[Box]:
    """Columns of the box's full depth, a whole number of segments apart."""
    grid = Grid(box.shape, (box.shape[0], *_strip_shape(box.shape, filters)))
    origin = Box(tuple(-a for a in box.start), box.stop)
    return (grid.box(index).relative_to(origin) for index in grid)


def strip_memory(shape: tuple[int, ...], filters: Filters, channels: int) -> int:
    """An upper bound on the bytes of buffers for the tensors of any box within this shape."""
    (_, ry, rx), voxels = filters.radius, _plane_voxels(filters)
    width = min(shape[2], max(_WIDEST, 4 * rx))
    height = min(shape[1], max(voxels // whole_segments(width), 4 * ry))
    plane = max((height + 2 * ry) * (width + 2 * rx + 48), min(2 * voxels, shape[1] * shape[2]))
    inputs = min(shape[0], 2 * filters.gradient_radius[0] + BATCH)
    products = min(shape[0], 2 * filters.feature_radius[0] + BATCH)
    # The last term allows for a caller's function, which works on float64 copies of a batch.
    planes = (channels + 1) * (inputs + 2) + 7 * (products + 1) + 50 * min(shape[0], BATCH)
    return 4 * plane * planes
