"""Voxels on both sides of a block's faces, which the block and its neighbour both compute.

They are a sample, and faces between the tiles of one block are not in it.
"""

from __future__ import annotations

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.scheme.patch import Patch

# An axis, and whether the face is the upper one along it.
Face = tuple[int, bool]


class FaceSample:
    """Two blocks that share a face take the same voxels, in the same order."""

    def __init__(self, core: Box, region: Box, side: int, dtype: np.dtype) -> None:
        """A face is sampled on a lattice of up to side x side points."""
        self._core = core
        self._points = {
            (axis, upper): _lattice(core, axis, plane, side)
            for axis in range(3)
            for upper, plane in ((False, core.start[axis]), (True, core.stop[axis]))
            if side and region.start[axis] < plane < region.stop[axis]
        }
        self.values = {face: np.full(len(at), np.nan, dtype) for face, at in self._points.items()}

    def take(self, field: Patch, tile: Box) -> None:
        """Read the points in, or next to, a tile of the core."""
        for face, points in self._points.items():
            nearest = np.clip(points, self._core.start, np.subtract(self._core.stop, 1))
            (mine,) = np.nonzero(((nearest >= tile.start) & (nearest < tile.stop)).all(axis=1))
            z, y, x = (points[mine] - field.box.start).T
            self.values[face][mine] = field.values[mine % len(field.values), z, y, x]


def _lattice(core: Box, axis: int, plane: int, side: int) -> np.ndarray:
    # A face that is only a line gets all its points along that.
    count = side if 1 not in np.delete(core.shape, axis) else side * side
    along = [
        np.unique(np.linspace(start, stop - 1, count).astype(int))
        for start, stop in zip(core.start, core.stop, strict=True)
    ]
    along[axis] = np.array([plane - 1, plane])
    return np.stack(np.meshgrid(*along, indexing="ij"), axis=-1).reshape(-1, 3)
