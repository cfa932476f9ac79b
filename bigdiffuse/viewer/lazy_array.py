"""Voxels as the array that napari wants: slicing costs nothing, and `np.asarray` reads.

A Dask array would list every chunk before the first slice.
"""

from __future__ import annotations

import math
import operator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigdiffuse.boxes import Box, Index
from bigdiffuse.formats import AXES, Voxels
from bigdiffuse.formats.common.voxels import arranged
from bigdiffuse.viewer.opening import OpenedVolume


@dataclass(frozen=True, eq=False, repr=False)
class LazyArray:
    voxels: Voxels
    # The axes among t, c, z, y, x that the array has, in its own order.
    axes: str
    # Along each of t, c, z, y, x.
    picked: tuple[range, ...]
    # Set only while it is all of a volume, or all of one channel.
    opened: OpenedVolume | None = None

    @classmethod
    def of(
        cls,
        voxels: Voxels,
        axes: str,
        channel: int | None = None,
        opened: OpenedVolume | None = None,
    ) -> LazyArray:
        picked = [range(length) for length in voxels.shape]
        if channel is not None:
            picked[1] = range(channel, channel + 1)
        return cls(voxels, axes, tuple(picked), opened)

    @property
    def channel(self) -> int | None:
        return None if "c" in self.axes else self.picked[1][0]

    @property
    def shape(self) -> Index:
        return tuple(len(self.picked[AXES.index(axis)]) for axis in self.axes)

    @property
    def dtype(self) -> np.dtype:
        return self.voxels.dtype

    @property
    def ndim(self) -> int:
        return len(self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<LazyArray {self.axes} {self.shape} {self.dtype}>"

    def __getitem__(self, key: Any) -> LazyArray:
        axes, picked = "", list(self.picked)
        for axis, item in zip(self.axes, self._for_each_axis(key), strict=True):
            whole = picked[AXES.index(axis)]
            if isinstance(item, slice):
                axes, part = axes + axis, whole[item]
            else:
                part = range(place := whole[operator.index(item)], place + 1)
            picked[AXES.index(axis)] = part
        return replace(self, axes=axes, picked=tuple(picked), opened=None)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if not self.size:
            return np.empty(self.shape, dtype or self.dtype)
        ends = [sorted((each[0], each[-1])) for each in self.picked]
        values = self.voxels.read(Box(*zip(*((a, b + 1) for a, b in ends), strict=True)))
        values = values[tuple(slice(None, None, each.step) for each in self.picked)]
        return np.array(arranged(values, self.axes), dtype, copy=copy or None)

    def _for_each_axis(self, key: Any) -> list[Any]:
        items = list(key) if isinstance(key, tuple) else [key]
        at = next((i for i, item in enumerate(items) if item is ...), len(items))
        before, after = items[:at], items[at + 1 :]
        if (missing := self.ndim - len(before) - len(after)) < 0:
            raise IndexError(f"Too many indices for an array with {self.ndim} axes.")
        return [*before, *[slice(None)] * missing, *after]
