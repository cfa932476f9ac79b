"""Keeps a sample within a number of bytes, whatever the size of the chunks that it touches."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from bigdiffuse.boxes import Box, Index
from bigdiffuse.tuning.places import Place, passes

# Thinner boxes show neither shapes nor a spectrum.
_THINNEST = 12
_FEWEST_PATCHES = 4
# Shares of the budget: for the first pass, which mostly suffices, and for each of the two others.
_PASS_SHARES = 0.5, 0.25, 0.25


@dataclass(frozen=True)
class ReadBudget:
    # The bytes that are decoded in order to read a box.
    cost: Callable[[Box], int]
    most: float

    def part(self, share: float) -> ReadBudget:
        return ReadBudget(self.cost, self.most * share)

    def box_around(self, centre: Index, sides: Index, shape: Index) -> Box:
        """A box of these sides, cut down along whichever axes make it too costly."""
        box = centred(centre, sides, shape)
        while self.cost(box) > self.most:
            longest_first = sorted(range(3), key=lambda axis: -box.shape[axis])
            smaller = [centred(centre, _shortened(box.shape, a), shape) for a in longest_first]
            cheapest = min(smaller, key=self.cost)
            if self.cost(cheapest) >= self.cost(box):
                break
            box = cheapest
        return box

    def affordable(self, boxes: Sequence[Box]) -> list[Box]:
        """An even selection of the boxes that stays within the budget, but one at least."""
        total = sum(map(self.cost, boxes))
        count = len(boxes) if total <= self.most else max(1, int(len(boxes) * self.most / total))
        return [boxes[(2 * i + 1) * len(boxes) // (2 * count)] for i in range(count)]

    def passes(self, shape: Index, cell: Index) -> Iterator[list[Place]]:
        """The passes of `places.passes`, with fewer and if need be thinner boxes."""
        one = self.part(_PASS_SHARES[0] / _FEWEST_PATCHES).box_around(middle_of(shape), cell, shape)
        for share, places in zip(_PASS_SHARES, passes(shape, one.shape), strict=True):
            yield [(0, box) for box in self.part(share).affordable([box for _, box in places])]


def middle_of(shape: Index) -> Index:
    return tuple(length // 2 for length in shape)


def centred(centre: Index, sides: Index, shape: Index) -> Box:
    """A box around the centre, moved and cut so as to lie inside the image."""
    sides = tuple(map(min, sides, shape))
    start = [min(max(c - s // 2, 0), n - s) for c, s, n in zip(centre, sides, shape, strict=True)]
    return Box(tuple(start), tuple(a + side for a, side in zip(start, sides, strict=True)))


def _shortened(sides: Index, axis: int) -> Index:
    shorter = max(sides[axis] // 2, min(sides[axis], _THINNEST))
    return (*sides[:axis], shorter, *sides[axis + 1 :])
