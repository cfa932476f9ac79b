"""The blocks of orientation maps: one sweep, no operator, and more to write than to read."""

from __future__ import annotations

import math
from dataclasses import dataclass

from bigdiffuse.boxes import Grid, Index
from bigdiffuse.engine.plan import costs
from bigdiffuse.engine.plan.blocks import Layout
from bigdiffuse.scheme.maps import Maps

_LEAST_SIDE = 32


@dataclass(frozen=True, kw_only=True)
class MapLayout(Layout):
    maps: Maps

    _HALO_ADVICE = "smaller scales"

    @property
    def result_grid(self) -> Grid:
        return Grid(self.maps.thinned_shape(self.shape), self.maps.thinned_shape(self.block))

    def seconds(self) -> float:
        read = math.prod(self._grown(self.block, self._filters.radius, on_average=True))
        chunk = self.ends.chunk or self.block
        decoded = min(self._decoded_voxels(chunk), costs.MOST_DECODED * math.prod(self.block))
        moved = read * self.channels + decoded * costs.DECODING
        block = costs.map_seconds(read, moved, self._result_bytes, self.maps.dimension)
        return math.ceil(len(self.grid) / (self.workers.count * self.workers.slots)) * block

    def halo(self, reach: Index) -> Index:
        before_last = ((n - 1) * side for n, side in zip(self.grid.counts, self.block, strict=True))
        return tuple(map(min, self._filters.radius, before_last))

    def _reaches(self, share: float) -> list[Index]:
        return [(0, 0, 0)]

    def _units(self, of_results: Index) -> list[Index]:
        stride = self.maps.stride
        least = tuple(-(-_LEAST_SIDE // step) * step for step in stride)
        return [tuple(map(int.__mul__, of_results, stride)), least]

    def _operator_bytes(self, bundles: dict[int, int]) -> float:
        """Only the marks of invalid voxels."""
        return 1

    @property
    def _result_bytes(self) -> int:
        channels = self.maps.channels(self.maps.names)
        return math.prod(self.result_grid.cell) * channels * max(self.ends.result_itemsize, 4)

    @property
    def _writing_bytes(self) -> int:
        """The maps, a coarser level of them, and one channel on its way into a shard."""
        channel = self._result_bytes // self.maps.channels(self.maps.names)
        return self._result_bytes * 3 // 2 + 4 * channel
