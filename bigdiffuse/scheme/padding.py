"""Padding: regions of one given value, such as those outside a CT's circle.

A voxel belongs to it if it lies in a flat square of that value, in any plane of the grid. So a
voxel that has the value by chance stays valid.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from bigdiffuse.boxes import Box, Index

_SIDE = 4
REACH = (_SIDE - 1,) * 3


def padding_in(values: np.ndarray, padding: float) -> np.ndarray:
    """Of values[channel, z, y, x]. It is right only `REACH` from faces that are not the image's."""
    return _opened((values == padding).all(axis=0))


def padding_of_box(
    values: np.ndarray, padding: float, box: Box, shape: Index, read: Callable[[Box], np.ndarray]
) -> np.ndarray:
    """Of the values on a box of an image. It reads around the box only where that can matter."""
    around = box.grown(REACH) & Box.of_shape(shape)
    inside = box.relative_to(around).slices
    at_most = np.ones(around.shape, bool)
    at_most[inside] = (values == padding).all(axis=0)
    found = _opened(at_most[inside])
    if np.array_equal(found, _opened(at_most)[inside]):
        return found
    return padding_in(read(around), padding)[inside]


def _opened(equal: np.ndarray) -> np.ndarray:
    """The morphological opening by squares."""
    result = np.zeros(equal.shape, bool)
    for axes in itertools.combinations(range(3), 2):
        if min(equal.shape[axis] for axis in axes) < _SIDE:
            continue
        corners = equal
        for axis, lag in itertools.product(axes, (1, 2)):
            corners = corners[_cut(axis, lag, None)] & corners[_cut(axis, None, -lag)]
        for axis, lag in itertools.product(axes, (1, 2)) if corners.any() else ():
            corners = np.pad(corners, [(0, lag * (a == axis)) for a in range(3)])
            corners[_cut(axis, lag, None)] |= corners[_cut(axis, None, -lag)].copy()
        if corners.shape == result.shape:
            result |= corners
    return result


def _cut(axis: int, start: int | None, stop: int | None) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, slice(start, stop))
