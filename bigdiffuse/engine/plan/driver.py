"""What the driver's accounts of blocks and files take, and blocks that are few enough for it.

`python -m benchmarks.driver_memory` checks the sum of the sizes, with one file for each block.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

from bigdiffuse.boxes import Index
from bigdiffuse.engine.plan.blocks import PROCESS_BYTES, BlockPlan
from bigdiffuse.engine.seams import face_side
from bigdiffuse.errors import InputError
from bigdiffuse.scheme.inspection import regions_of

MOST_BLOCKS = 2_000_000
# A block's entry in the journal, without its faces and receipts.
_BLOCK_BYTES = 4000
# What it says of one region that it has inspected, and the copies that adding those up makes.
_REGION_BYTES = 800
# The receipt of a block for one result, and of one file in it.
_RECEIPT_BYTES, _FILE_BYTES = 600, 600
# In smaller tiles, a worker would mostly compute their halos.
_LEAST_TILE = 2**22
_MEMORIES_GIB = (2, 4, 8, 12, 16, 24, 32, 48, 64, 128, 256, 512, 1024)


def driver_bytes(receipts: int, files: int) -> int:
    """The driver's peak, without the journal of an image that is cut into blocks."""
    return PROCESS_BYTES + receipts * _RECEIPT_BYTES + files * _FILE_BYTES


def journal_bytes(block_plan: BlockPlan) -> int:
    # Two planes of each of six faces, in base64.
    faces = 12 * face_side(block_plan.grid) ** 2 * block_plan.itemsize * 4 // 3
    cut = zip(block_plan.block, regions_of(block_plan.shape).cell, strict=True)
    inspection = _REGION_BYTES * math.prod(math.ceil(side / region) for side, region in cut)
    return len(block_plan.grid) * (_BLOCK_BYTES + faces + inspection)


def in_few_blocks(
    block_plan: BlockPlan, unit: Index | None, is_given: bool, rounds_per_sweep: int | None
) -> BlockPlan:
    """The fastest plan, with larger blocks if it has too many. A given block stays."""
    fastest = block_plan.fastest(None if is_given else unit, rounds_per_sweep)
    if len(fastest.grid) <= MOST_BLOCKS:
        return fastest
    if not is_given and (enlarged := _enlarged(fastest, rounds_per_sweep)):
        return enlarged

    def is_enough(memory: int) -> bool:
        larger = replace(block_plan, workers=replace(block_plan.workers, memory=memory))
        return _enlarged(larger.fastest(unit, rounds_per_sweep), rounds_per_sweep) is not None

    now = block_plan.workers.memory
    options = [now] * is_given + [size << 30 for size in _MEMORIES_GIB if size << 30 > now]
    memory = next(filter(is_enough, options), None)
    steps = ["remove compute.block"] * is_given
    if memory != now:
        steps = [*steps, f"set compute.memory to {memory >> 30}GiB"] if memory else []
    advice = " and ".join(steps) or "filter the volume in parts"
    raise InputError(
        f"Blocks of {fastest.shown(fastest.block)} make {len(fastest.grid):,} blocks; the limit "
        f"is {MOST_BLOCKS:,}. For fewer, {advice}."
    )


def _enlarged(block_plan: BlockPlan, rounds_per_sweep: int | None) -> BlockPlan | None:
    """Double the shortest sides, which keeps them multiples of chunks. None if that cannot fit."""
    while len(block_plan.grid) > MOST_BLOCKS:
        block = list(block_plan.block)
        axis = min((a for a in (2, 1, 0) if block[a] < block_plan.shape[a]), key=block.__getitem__)
        block[axis] = min(2 * block[axis], block_plan.shape[axis])
        block_plan = replace(block_plan, block=tuple(block))
    block_plan = block_plan.fastest(None, rounds_per_sweep)
    with suppress(InputError):
        tile = block_plan.memory_plan(block_plan.expected_reach()).tile_voxels
        if tile >= min(math.prod(block_plan.block), _LEAST_TILE):
            return block_plan
    return None
