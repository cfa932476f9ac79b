"""Values for each spatial axis: in the order of a file's array, and along z, y and x."""

from __future__ import annotations

from typing import Any

from bigdiffuse.formats import Volume


def in_zyx_order(values: Any, volume: Volume) -> Any:
    """Values for each axis are given in the order of the file's array."""
    own = [axis for axis in volume.axes if axis in "zyx"]
    if not isinstance(values, tuple) or len(values) != len(own):
        return values
    return tuple(values[own.index(axis)] for axis in volume.spatial_axes)


def in_file_order(values: tuple, volume: Volume) -> list:
    """The reverse of `in_zyx_order`. A 2D image's values may have one for z in front."""
    by_axis = dict(zip("xyz", reversed(values), strict=False))
    return [by_axis[axis] for axis in volume.axes if axis in "zyx"]
