"""Where to look in an image that may be too large to read."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

from bigdiffuse.boxes import Box, Index

# A time point's index, and a box in it.
Place = tuple[int, Box]

# The layers and the places of each pass. Later passes are for images that are mostly empty.
_PASSES = (6, 24), (8, 192), (16, 768)
# Steps of 1/g and 1/g^2, with g^3 = g + 1, cover a square evenly at any count.
_STEPS = 0.7548776662466927, 0.5698402909980532


def passes(shape: Index, cell: Index, time_points: int = 1) -> Iterator[list[Place]]:
    """Ever denser sets of boxes about the size of `cell`, of which no two overlap.

    A pass keeps to a few layers (z ranges of one time point) and goes through them in order,
    because a stack of slices decodes each plane whole.
    """
    counts = [max(1, round(length / side)) for length, side in zip(shape, cell, strict=True)]
    layer_order = itertools.cycle(_spread(time_points, counts[0], sum(n for n, _ in _PASSES)))
    seen: set[Index] = set()
    for layer_count, place_count in _PASSES:
        if time_points * math.prod(counts) - len(seen) <= place_count:
            cells = set(itertools.product(range(time_points), *map(range, counts)))
        else:
            layers = sorted(set(itertools.islice(layer_order, layer_count)))
            each = place_count // len(layers)
            cells = {
                (*layer, *yx)
                for n, layer in enumerate(layers)
                for yx in _spread(counts[1], counts[2], each, start=len(seen) + n * each)
            }
        yield [(t, _box(index, counts, shape)) for t, *index in sorted(cells - seen)]
        seen |= cells


def _spread(rows: int, columns: int, count: int, start: int = 0) -> list[Index]:
    """Up to `count` different cells of a table, evenly spread."""
    cells: dict[Index, None] = {}
    for n in range(start, start + 16 * count):
        row, column = ((0.5 + n * step) % 1 for step in _STEPS)
        cells[int(row * rows), int(column * columns)] = None
        if len(cells) == count:
            break
    return list(cells)


def _box(index: list[int], counts: list[int], shape: Index) -> Box:
    axes = list(zip(index, counts, shape, strict=True))
    return Box(
        tuple(length * i // count for i, count, length in axes),
        tuple(length * (i + 1) // count for i, count, length in axes),
    )
