"""What the user should know of a mask before a run."""

from __future__ import annotations

import math

import numpy as np

from bigdiffuse.boxes import Grid
from bigdiffuse.formats import Volume, release_cache

_PIECE_VOXELS = 2**21
# Planning reads no more of a mask than this.
_MOST_BYTES = 2**28


def mask_notices(mask: Volume) -> tuple[str, ...]:
    # A mask's own voxel size is never used.
    notices = [notice for notice in mask.notices if "input.spacing" not in notice]
    notices = [f"The mask: {notice.replace('input.', 'input.mask.')}" for notice in notices]
    if mask.white_is_zero and mask.voxels.dtype != bool:
        notices.append(
            "The mask shows zero as white, so the voxels that it shows dark are filtered."
        )
    kinds, is_whole = _kinds(mask)
    if len(kinds) == 1:
        where = "" if is_whole else " in the parts that were sampled"
        problem = (
            f"excludes nothing{where}: no voxel is 0"
            if kinds == {True}
            else f"excludes everything{where}: every voxel is 0 or NaN"
        )
        notices.append(f"The mask {problem}. Voxels are filtered where it is not 0; check it.")
    return tuple(notices)


def _kinds(mask: Volume) -> tuple[set[bool], bool]:
    """Whether voxels inside (True) and outside were seen, and whether all could be looked at."""
    voxels = mask.voxels
    piece = list(voxels.chunks)
    for axis in 4, 3, 2:
        times = max(1, _PIECE_VOXELS // math.prod(piece))
        piece[axis] = min(piece[axis] * times, voxels.shape[axis])
    grid = Grid(voxels.shape, tuple(piece))
    count = min(len(grid), _MOST_BYTES // (math.prod(piece) * voxels.dtype.itemsize))
    kinds: set[bool] = set()
    # The middle first, since a usual mask is empty at its faces. A stream needs the rest in order.
    numbers = np.linspace(0, len(grid) - 1, count).round().astype(int).tolist()
    for number in numbers[count // 2 :][:1] + numbers:
        values = voxels.read(grid.box(tuple(map(int, np.unravel_index(number, grid.counts)))))
        inside = (values != 0) & (values == values)
        kinds |= {bool(inside.any()), bool(inside.all())}
        if len(kinds) > 1:
            break
    release_cache()
    return kinds, count == len(grid)
