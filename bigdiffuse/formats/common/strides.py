"""Whether headerless voxels look as if they had the shape and byte order that they were given."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import cache

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.formats.common.binary import Contiguous

_RUNS, _RUN_VOXELS = 4, 2**15
_LEAST_VOXELS = 256


def shape_notices(array: Contiguous) -> list[str]:
    """Notices that the voxels do not fit the shape or byte order that they were given.

    Neighbouring rows of an image are alike, so a row's length shows in the voxels.
    """
    shape, count = array.shape, math.prod(array.shape)
    if len(shape) < 2 or count < 2 * _LEAST_VOXELS:
        return []
    flat = Contiguous(array.location, array.offset, (count,), array.dtype)
    length = min(_RUN_VOXELS, count // (2 * _RUNS))
    starts = [(2 * run + 1) * count // (4 * _RUNS) for run in range(_RUNS)]
    with array.location.open() as file:

        @cache
        def runs(lag: int) -> np.ndarray:
            # The runs wrap around, where a plane is nearly the whole file.
            firsts = (min((start + lag) % count, count - length) for start in starts)
            return np.array([flat.read_from(file, Box((a,), (a + length,))) for a in firsts])

        def roughness(lag: int) -> float:
            return _difference(runs(0), runs(lag))

        # What chance alone does not reach.
        margin = 1 - max(0.02, 6 / math.sqrt(_RUNS * length))
        row, others = shape[-1], set(shape[:-1])
        if array.dtype.kind in "iu" and _is_swapped(runs(0), runs(1)):
            return [
                f"The voxels of {array.location} are far smoother in the other byte order. "
                'Check input.dtype: ">u2" is big-endian, and "<u2" little-endian.'
            ]
        if found := _likelier_length(
            roughness, row, others | {row // 2, row * 2}, 1, margin, count
        ):
            problem = f"rows of {found} voxels, not {row}"
        elif len(shape) > 2 and (
            found := _likelier_length(roughness, shape[-2], others, row, margin, count)
        ):
            problem = f"planes of {found} rows, not {shape[-2]}"
        else:
            return []
    reverse = f", perhaps {list(shape[::-1])}" if found == shape[0] else ""
    return [
        f"input.shape {list(shape)} fits the size of {array.location} but not its content, which "
        f"seems to have {problem}. The order is slowest first, as in [z, y, x]{reverse}."
    ]


def _difference(first: np.ndarray, second: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        steps = np.abs(first.astype(float) - second.astype(float))
        steps = steps[steps < 1e38]
    return float(steps.mean()) if steps.size else 0.0


def _is_swapped(first: np.ndarray, second: np.ndarray) -> bool:
    # Values that use one byte alone are merely scaled by a swap.
    is_wide = first.itemsize > 1 and len(np.unique(first)) > 256
    return is_wide and _difference(first.byteswap(), second.byteswap()) * 8 < _difference(
        first, second
    )


def _likelier_length(
    roughness: Callable[[int], float],
    given: int,
    lengths: Iterable[int],
    stride: int,
    margin: float,
    count: int,
) -> int | None:
    """A likelier length of an axis: voxels are more alike there than at `given`, or near by."""

    def stands_out(length: int) -> bool:
        near = max(1, length // 4)
        rivals = (given, length - near, length + near)
        return all(roughness(length * stride) < margin * roughness(n * stride) for n in rivals)

    fitting = (n for n in sorted(lengths) if 4 < n <= count // (2 * stride) and n != given)
    return min(filter(stands_out, fitting), key=lambda n: roughness(n * stride), default=None)
