"""The blocks of an operation that takes one sweep, planned from its footprint."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from bigdiffuse.boxes import Grid, Index
from bigdiffuse.engine.plan import costs
from bigdiffuse.engine.plan.blocks import BlockPlan
from bigdiffuse.errors import InputError

_LEAST_SIDE = 32


@dataclass(frozen=True)
class Footprint:
    """What an operation asks of a block: its halo, memory and time."""

    halo: Index
    # The bytes that the block function needs for a core of this shape, besides its results.
    memory: Callable[[Index], int]
    # The time of one core, for each voxel of a block and its halo.
    voxel_seconds: float
    # The channels of all results together.
    channels: int
    # Voxel i of a result is voxel i * stride of the image.
    stride: Index = (1, 1, 1)
    # The number of sums that a block adds to the image's statistics.
    sums: int = 0


@dataclass(frozen=True, kw_only=True)
class OneSweepBlockPlan(BlockPlan):
    footprint: Footprint

    @property
    def result_grid(self) -> Grid:
        grid, stride = self.region_grid, self.footprint.stride
        return Grid(Grid(grid.shape, stride).counts, Grid(grid.cell, stride).counts)

    @property
    def sums_bytes(self) -> int:
        return 8 * self.footprint.sums * len(self.grid)

    def check_given_block(self) -> None:
        sides = zip(self.block, self.footprint.stride, self.grid.shape, strict=True)
        if any(side % step and side < length for side, step, length in sides):
            raise InputError(
                "compute.block must be a multiple of orientation.stride. Change or remove it."
            )

    def _halo(self, reach: Index) -> Index:
        return self.footprint.halo

    def _block_seconds(self, decoded: float) -> float:
        read = math.prod(self._grown(self.block, self.footprint.halo, on_average=True))
        moved = read * self.channels + decoded * costs.DECODING + self._result_bytes * costs.WRITING
        return costs.block_seconds(read * self.footprint.voxel_seconds, moved)

    def _units(self, of_results: Index) -> list[Index]:
        stride = self.footprint.stride
        least = tuple(-(-_LEAST_SIDE // step) * step for step in stride)
        return [tuple(map(int.__mul__, of_results, stride)), least]

    def _buffer_bytes(self, field: Index, reach: Index) -> int:
        return self.footprint.memory(field)

    @property
    def _result_bytes(self) -> int:
        itemsize = max(self.io.result_itemsize, 4)
        return math.prod(self.result_grid.cell) * self.footprint.channels * itemsize

    @property
    def _writing_bytes(self) -> int:
        """The results, a coarser level of them, and one channel on its way into a shard."""
        return self._result_bytes * 3 // 2 + 4 * self._result_bytes // self.footprint.channels
