"""A lazy result whose slices are filtered on their own, and not cut out of larger blocks."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import dask.array as da
from dask.array.slicing import normalize_index

from bigdiffuse.boxes import Box, Index

# Gets a box of the spatial axes and its chunks. Returns the result there, with all channels.
OnBox = Callable[[Box, Sequence[Index]], da.Array]


class SlicedLazily(da.Array):
    """Whatever is made from it is a plain Dask array."""

    __slots__ = "_channel_axis", "_first_name", "_on_box"
    _channel_axis: int | None
    _first_name: str
    _on_box: OnBox

    @staticmethod
    def of(whole: da.Array, channel_axis: int | None, on_box: OnBox) -> da.Array:
        array = SlicedLazily(whole.dask, whole.name, whole.chunks, meta=whole._meta)
        array._channel_axis, array._first_name, array._on_box = channel_axis, whole.name, on_box
        return array

    def __getitem__(self, index: Any) -> da.Array:
        items = index if isinstance(index, tuple) else (index,)
        is_plain = all(item is ... or type(item) is slice or _is_number(item) for item in items)
        # An assignment changes the array in place, and gives it another name.
        if not is_plain or self.name != self._first_name:
            return super().__getitem__(index)
        items = normalize_index(items, self.shape)
        picked = [range(length)[item] for length, item in zip(self.shape, items, strict=True)]
        picked = [range(each, each + 1) if isinstance(each, int) else each for each in picked]
        if not all(picked) or any(each.step != 1 for each in picked):
            return super().__getitem__(index)
        spatial = [axis for axis in range(self.ndim) if axis != self._channel_axis]
        box = Box(*zip(*((picked[axis].start, picked[axis].stop) for axis in spatial), strict=True))
        part = self._on_box(box, [_chunks_within(self.chunks[a], picked[a]) for a in spatial])
        rest = (
            item if axis == self._channel_axis else 0 if _is_number(item) else slice(None)
            for axis, item in enumerate(items)
        )
        return part[tuple(rest)]


def _is_number(item: Any) -> bool:
    return isinstance(item, Integral) and not isinstance(item, bool)


def _chunks_within(lengths: Index, part: range) -> Index:
    inside = (cut for cut in itertools.accumulate(lengths) if part.start < cut < part.stop)
    return tuple(b - a for a, b in itertools.pairwise([part.start, *inside, part.stop]))
