"""Padding: regions of one given value, such as those outside a CT's circle.

A voxel belongs to it if it lies in a flat square of that value, in any plane of the grid. So a
voxel that has the value by chance stays valid. A square may jut out of the image, which catches
the slivers where a circle touches the border.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from bigdiffuse.boxes import Box, Index

_SIDE = 4
REACH = (_SIDE - 1,) * 3


def padding_in(values: np.ndarray, padding: float) -> np.ndarray:
    """The padding in values[channel, z, y, x]. It is right only `REACH` from inner faces."""
    return _opened((values == padding).all(axis=0))


def padding_of_box(
    values: np.ndarray, padding: float, box: Box, shape: Index, read: Callable[[Box], np.ndarray]
) -> np.ndarray:
    """The padding in a box of an image. It reads around the box only where that can matter."""
    around = box.grown(REACH) & Box.of_shape(shape)
    inside = box.relative_to(around).slices
    at_least, at_most = np.zeros(around.shape, bool), np.ones(around.shape, bool)
    at_least[inside] = at_most[inside] = (values == padding).all(axis=0)
    found = _opened(at_least)[inside]
    if np.array_equal(found, _opened(at_most)[inside]):
        return found
    return padding_in(read(around), padding)[inside]


def _opened(equal: np.ndarray) -> np.ndarray:
    """The morphological opening by squares. Shifts by 1 and then 2 span a side."""
    result = np.zeros(equal.shape, bool)
    for axes in itertools.combinations(range(3), 2):
        if min(equal.shape[axis] for axis in axes) < _SIDE:
            continue
        widths = [(REACH[axis] * (axis in axes),) * 2 for axis in range(3)]
        found = np.pad(equal, widths, constant_values=True)
        for join in np.logical_and, np.logical_or:
            for axis, lag in itertools.product(axes, (1, 2)):
                found = join(found[_cut(axis, lag, None)], found[_cut(axis, None, -lag)])
        result |= found
    return result


def _cut(axis: int, start: int | None, stop: int | None) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, slice(start, stop))
