"""What an instrument puts into an image besides noise: padding, saturation and hot voxels."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bigdiffuse.boxes import Box, Index
from bigdiffuse.scheme import padding
from bigdiffuse.scheme.values import working_dtype

_HOT_REACH = (0, 2, 2)
_PIECE_ROWS = 256


class Artefacts(NamedTuple):
    """The parameters of these names."""

    padding: float | None = None
    saturation: float | None = None
    hot_voxels: str | None = None

    @property
    def are_given(self) -> bool:
        return any(each is not None for each in self)

    @property
    def margin(self) -> Index:
        """What `with_hot_voxels_treated` must see around a box."""
        return _HOT_REACH if self.hot_voxels else (0, 0, 0)

    @property
    def reach(self) -> Index:
        """How far from a voxel the values lie that decide about it."""
        return tuple(
            a + b * (self.padding is not None)
            for a, b in zip(self.margin, padding.REACH, strict=True)
        )


def saturated_in(values: np.ndarray, saturation: float) -> np.ndarray:
    return (values == saturation).all(axis=0)


def hot_voxels_in(values: np.ndarray) -> Iterator[tuple[tuple, np.ndarray]]:
    """Indices into values[channel, z, y, x], with the values that would mend them."""
    from bigdiffuse.kernels.hot_voxels import find_in_plane

    whole, room = Box.of_shape(values.shape[2:]), np.empty(24)
    for rows in whole.split(0, -(-whole.shape[0] // _PIECE_ROWS)):
        rimmed = rows.grown(_HOT_REACH[1:])
        plane, known = np.full(rimmed.shape, np.nan), rimmed & whole
        places, fills = np.empty(rows.size, np.int64), np.empty(rows.size)
        for channel, z in np.ndindex(values.shape[:2]):
            plane[known.relative_to(rimmed).slices] = values[channel, z][known.slices]
            if count := find_in_plane(plane, places, fills, room):
                y, x = np.divmod(places[:count], rows.shape[1])
                yield (channel, z, y + rows.start[0], x), fills[:count].copy()


def with_hot_voxels_treated(marked: np.ndarray, treatment: str) -> np.ndarray:
    """The values with hot voxels repaired, or NaN if kept. Without any, `marked` itself."""
    if not (found := list(hot_voxels_in(marked))):
        return marked
    result = marked.astype(working_dtype(marked.dtype))
    for (channel, *place), fills in found:
        if treatment == "repair":
            result[channel, *place] = fills
        else:
            result[:, *place] = np.nan
    return result
