"""Axis-aligned boxes of voxels, and regular grids of them."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

Index = tuple[int, ...]
# For each axis, the places where blocks begin, and where the last one ends.
Cuts = tuple[Index, ...]


@dataclass(frozen=True)
class Box:
    """The voxels from `start` up to, but without, `stop`."""

    start: Index
    stop: Index

    @classmethod
    def of_shape(cls, shape: Sequence[int]) -> Box:
        return cls((0,) * len(shape), tuple(shape))

    @property
    def shape(self) -> Index:
        return tuple(max(0, b - a) for a, b in zip(self.start, self.stop, strict=True))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def slices(self) -> tuple[slice, ...]:
        return tuple(map(slice, self.start, self.stop))

    def __and__(self, other: Box) -> Box:
        return Box(tuple(map(max, self.start, other.start)), tuple(map(min, self.stop, other.stop)))

    def grown(self, margin: Sequence[int]) -> Box:
        return Box(
            tuple(a - m for a, m in zip(self.start, margin, strict=True)),
            tuple(b + m for b, m in zip(self.stop, margin, strict=True)),
        )

    def moved(self, shift: Sequence[int]) -> Box:
        return Box(*(tuple(map(operator.add, end, shift)) for end in (self.start, self.stop)))

    def relative_to(self, outer: Box) -> Box:
        """The same voxels, counted from the start of `outer`."""
        return Box(
            tuple(map(operator.sub, self.start, outer.start)),
            tuple(map(operator.sub, self.stop, outer.start)),
        )

    def with_range(self, axis: int, start: int, stop: int) -> Box:
        starts, stops = list(self.start), list(self.stop)
        starts[axis], stops[axis] = start, stop
        return Box(tuple(starts), tuple(stops))

    def split(self, axis: int, parts: int) -> list[Box]:
        """Cut into at most `parts` nearly equal boxes along an axis."""
        length = self.shape[axis]
        cuts = sorted({self.start[axis] + length * i // parts for i in range(parts + 1)})
        return [self.with_range(axis, a, b) for a, b in itertools.pairwise(cuts)]


@dataclass(frozen=True)
class Grid:
    """An array of `shape` cut into cells. The last cell along an axis can be shorter."""

    shape: Index
    cell: Index

    @property
    def counts(self) -> Index:
        return tuple(-(-n // c) for n, c in zip(self.shape, self.cell, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def __iter__(self) -> Iterator[Index]:
        return itertools.product(*map(range, self.counts))

    def box(self, index: Index) -> Box:
        start = tuple(i * c for i, c in zip(index, self.cell, strict=True))
        stop = tuple(a + c for a, c in zip(start, self.cell, strict=True))
        return Box(start, tuple(map(min, stop, self.shape)))

    def span(self, box: Box) -> Box:
        """The indices of the cells that a box touches."""
        box &= Box.of_shape(self.shape)
        return Box(
            tuple(a // c for a, c in zip(box.start, self.cell, strict=True)),
            tuple(-(-b // c) for b, c in zip(box.stop, self.cell, strict=True)),
        )

    def voxels(self, cells: Box) -> Box:
        """The box that the cells with these indices fill."""
        return Box(self.box(cells.start).start, self.box(tuple(i - 1 for i in cells.stop)).stop)

    @property
    def extent(self) -> Box:
        """The box that all cells fill."""
        return Box.of_shape(self.shape)

    def cuts(self) -> Cuts:
        """Where the cells meet."""
        axes = zip(self.extent.start, self.shape, self.cell, strict=True)
        return tuple((*range(at, at + length, side), at + length) for at, length, side in axes)

    def around(self, indices: Iterable[Index], margin: Index) -> list[Box]:
        """The boxes of these cells, each with a margin."""
        return [self.box(index).grown(margin) for index in indices]

    def touching(self, box: Box) -> Iterator[Index]:
        span = self.span(box)
        return itertools.product(*map(range, span.start, span.stop))


@dataclass(frozen=True)
class RegionGrid(Grid):
    """The cells of a box within a larger array, whose voxels they count."""

    start: Index

    @classmethod
    def over(cls, region: Box, cell: Index) -> RegionGrid:
        return cls(region.shape, tuple(map(min, cell, region.shape)), region.start)

    @property
    def extent(self) -> Box:
        return super().extent.moved(self.start)

    def box(self, index: Index) -> Box:
        return super().box(index).moved(self.start)

    def span(self, box: Box) -> Box:
        return super().span(box.relative_to(self.extent))


def cuts_of(lengths: Sequence[Index], start: Index) -> Cuts:
    """The cuts between chunks of these lengths, the first of which begins at `start`."""
    axes = zip(lengths, start, strict=True)
    return tuple(tuple(itertools.accumulate(axis, initial=at)) for axis, at in axes)


def lengths_of(cuts: Cuts, stride: Index = (1, 1, 1)) -> tuple[Index, ...]:
    """The lengths of the chunks between the cuts, if only every so many voxels are kept."""
    thinned = ([-(-cut // step) for cut in axis] for axis, step in zip(cuts, stride, strict=True))
    return tuple(tuple(b - a for a, b in itertools.pairwise(axis)) for axis in thinned)


def box_between(cuts: Sequence[Index]) -> Box:
    """The box from the first cut of each axis to the last."""
    return Box(tuple(axis[0] for axis in cuts), tuple(axis[-1] for axis in cuts))


def nested_count(counts: Index) -> int:
    """The files and folders of a grid of files that has a level of folders for each axis."""
    return sum(itertools.accumulate(counts, operator.mul))
