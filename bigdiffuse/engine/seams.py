"""The check of a fixed step's halo: a reduction over the faces that neighbouring blocks share."""

from __future__ import annotations

import base64
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from bigdiffuse.boxes import Grid, Index
from bigdiffuse.scheme.faces import Face
from bigdiffuse.scheme.values import ValueRange

# The faces' values of all blocks together. They pass through the driver and the journal.
_SAMPLED_VALUES = 2**23
_SIDES = range(6, 33)
# Two blocks may round differently by this many units of the last place.
_ROUNDING = 8


def face_side(grid: Grid) -> int:
    """The side of the lattice on which a face is sampled."""
    return min(max(math.isqrt(_SAMPLED_VALUES // (12 * len(grid))), _SIDES[0]), _SIDES[-1])


def packed(faces: Mapping[Face, np.ndarray]) -> dict[str, str]:
    return {
        _name(face): base64.b64encode(values.tobytes()).decode() for face, values in faces.items()
    }


class Seams(NamedTuple):
    # As a share of the values' range.
    largest_error: float
    # The blocks on either side of a face whose error is too large.
    doubtful: set[Index]

    @classmethod
    def of(cls, found: Mapping[Index, Any], dtype: np.dtype, tolerance: float) -> Seams:
        """The seams between blocks, given each one's packed `faces` and its `range`."""
        values = ValueRange.union(ValueRange(*each["range"]) for each in found.values())
        if values.is_flat:
            return cls(0.0, set())
        rounding = _ROUNDING * float(np.spacing(dtype.type(max(-values.low, values.high))))
        largest, doubtful, span = 0.0, set(), values.high - values.low
        for pair, error in _errors(found, dtype):
            largest = max(largest, error)
            if error > tolerance * span + rounding:
                doubtful |= pair
        return cls(largest / span, doubtful)


def _errors(found: Mapping[Index, Any], dtype: np.dtype) -> Iterator[tuple[set[Index], float]]:
    for block, each in found.items():
        for axis in range(3):
            if upper := each["faces"].get(_name((axis, True))):
                beside = tuple(i + (a == axis) for a, i in enumerate(block))
                lower = found[beside]["faces"][_name((axis, False))]
                ours, theirs = (np.frombuffer(base64.b64decode(t), dtype) for t in (upper, lower))
                yield {block, beside}, float(np.fmax.reduce(np.abs(ours - theirs), initial=0))


def _name(face: Face) -> str:
    return "zyx"[face[0]] + "-+"[face[1]]
