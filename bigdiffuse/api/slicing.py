"""A lazy result whose slices are filtered on their own, and not cut out of larger blocks."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from numbers import Integral
from typing import Any

import dask.array as da
import numpy as np

from bigdiffuse.boxes import Cuts, Index
from bigdiffuse.engine.on_dask.internals import as_subclass

# Gets the cuts of chunks along the spatial axes. Returns the result there, with all channels.
Between = Callable[[Cuts], da.Array]


class SlicedLazily(da.Array):
    """A lazy result. Whatever is made from it is a plain Dask array."""

    __slots__ = "_between", "_channel_axis", "_first_name"
    _channel_axis: int | None
    _first_name: str
    _between: Between

    @staticmethod
    def of(whole: da.Array, channel_axis: int | None, between: Between) -> da.Array:
        array = as_subclass(SlicedLazily, whole)
        array._channel_axis, array._first_name, array._between = channel_axis, whole.name, between
        return array

    def __getitem__(self, index: Any) -> da.Array:
        items = index if isinstance(index, tuple) else (index,)
        is_plain = all(item is ... or type(item) is slice or _is_number(item) for item in items)
        # An assignment changes the array in place, and gives it another name.
        if not is_plain or self.name != self._first_name:
            return super().__getitem__(index)
        # Raises as Dask would for an index that does not fit.
        np.broadcast_to(0, self.shape)[items]
        at = items.index(...) if ... in items else len(items)
        before, after = items[:at], items[at + 1 :]
        items = *before, *[slice(None)] * (self.ndim - len(before) - len(after)), *after
        picked = [range(length)[item] for length, item in zip(self.shape, items, strict=True)]
        picked = [range(each, each + 1) if isinstance(each, int) else each for each in picked]
        if not all(picked) or any(each.step != 1 for each in picked):
            return super().__getitem__(index)
        spatial = [axis for axis in range(self.ndim) if axis != self._channel_axis]
        part = self._between(tuple(_cuts_within(self.chunks[a], picked[a]) for a in spatial))
        rest = (
            item if axis == self._channel_axis else 0 if _is_number(item) else slice(None)
            for axis, item in enumerate(items)
        )
        return part[tuple(rest)]


def _is_number(item: Any) -> bool:
    return isinstance(item, Integral) and not isinstance(item, bool)


def _cuts_within(lengths: Index, part: range) -> Index:
    inside = (cut for cut in itertools.accumulate(lengths) if part.start < cut < part.stop)
    return part.start, *inside, part.stop
