"""Arrays that are made of many planes or stacks, and parts of arrays."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bigdiffuse.boxes import Box, Index
from bigdiffuse.formats.common.stored import Stored
from bigdiffuse.formats.common.volume import Voxels

# Each read of a slice opens a file and parses its header, which is too slow to do for a few rows.
LEAST_EDGE = 128


def gathered(
    box: Box, outer: int, dtype: np.dtype, read_part: Callable[[Index, Box], np.ndarray]
) -> np.ndarray:
    """Read a box whose first `outer` axes count parts, by asking each part for its share."""
    result, within = np.empty(box.shape, dtype), Box(box.start[outer:], box.stop[outer:])
    indices = itertools.product(*map(range, box.start[:outer], box.stop[:outer]))
    for index, place in zip(indices, np.ndindex(box.shape[:outer]), strict=True):
        values = read_part(index, within)
        if values.shape != within.shape:
            raise ValueError(f"a part of it has {values.shape} voxels, not {within.shape}")
        result[place] = values
    return result


@dataclass(frozen=True)
class Stacked:
    """Arrays of one shape, stacked along new leading axes."""

    parts: tuple[Voxels, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]

    @classmethod
    def of(cls, parts: Sequence[Voxels], counts: Index) -> Stacked:
        chunks = map(max, zip(*(part.chunks for part in parts), strict=True))
        dtype = np.result_type(*{part.dtype for part in parts})
        return cls(tuple(parts), (*counts, *parts[0].shape), dtype, (*(1,) * len(counts), *chunks))

    def read(self, box: Box) -> np.ndarray:
        counts = self.shape[: -len(self.parts[0].shape)]

        def read_part(index: Index, within: Box) -> np.ndarray:
            return self.parts[np.ravel_multi_index(index, counts)].read(within)

        return gathered(box, len(counts), self.dtype, read_part)


@dataclass(frozen=True)
class EndToEnd:
    """Arrays that continue each other along their first axis."""

    parts: tuple[Voxels, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(part.shape[0] for part in self.parts), *self.parts[0].shape[1:])

    @property
    def dtype(self) -> np.dtype:
        return self.parts[0].dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.parts[0].chunks

    def read(self, box: Box) -> np.ndarray:
        result = np.empty(box.shape, self.dtype)
        ends = itertools.accumulate((part.shape[0] for part in self.parts), initial=0)
        for part, (first, last) in zip(self.parts, itertools.pairwise(ends), strict=True):
            place = Box.of_shape(self.shape).with_range(0, first, last)
            if (shared := box & place).size:
                result[shared.relative_to(box).slices] = part.read(shared.relative_to(place))
        return result


@dataclass(frozen=True)
class Indexed:
    """An array at one index of some of its axes, which are then gone."""

    array: Voxels
    fixed: Mapping[int, int]

    @property
    def shape(self) -> tuple[int, ...]:
        return self._kept(self.array.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        return self._kept(self.array.chunks)

    def read(self, box: Box) -> np.ndarray:
        start, stop = list(box.start), list(box.stop)
        for axis, index in sorted(self.fixed.items()):
            start.insert(axis, index)
            stop.insert(axis, index + 1)
        return self.array.read(Box(tuple(start), tuple(stop))).reshape(box.shape)

    def _kept(self, values: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(value for axis, value in enumerate(values) if axis not in self.fixed)


def squeezed(stored: Stored, fixed: Mapping[int, int] | None = None, among: str = "tcz") -> Stored:
    """Drop the `fixed` axes, and those of length 1, which these formats have in every file."""
    pairs = enumerate(zip(stored.axes, stored.array.shape, strict=True))
    gone = {number: 0 for number, (axis, length) in pairs if axis.name in among and length == 1}
    gone |= fixed or {}
    stored.array = Indexed(stored.array, gone)
    stored.axes = [axis for number, axis in enumerate(stored.axes) if number not in gone]
    return stored
