"""Chooses blocks and windows, and accounts for a worker's memory."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from bigdiffuse.boxes import Box, Grid, Index, RegionGrid
from bigdiffuse.engine.plan import costs
from bigdiffuse.errors import InputError
from bigdiffuse.kernels.layout import LANES, whole_segments
from bigdiffuse.scheme.halos import halo_width
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.sizes import MIB, in_bytes

# Python with Dask, Zarr and numba, while it compiles the kernels.
PROCESS_BYTES = 340 * MIB
# A margin for what the accounts miss. A running scheduler's nanny restarts a worker at 95%.
_USABLE_SHARE = 0.92
_SIDES = (32, 64, 96, 128, 160, 192, 256, 320, 384, 512, 768, 1024, 2048, 4096)
# Seconds of work, so that little is lost with a worker.
_LARGEST_BLOCK, _WINDOW_SECONDS = 2**25, 60
_SMALLEST_TILE = 32
_USUAL_WINDOW, _ONE_BLOCK = 8, (1, 1, 1)


@dataclass(frozen=True)
class Workers:
    count: int
    memory: int
    # In each worker: how many tasks run at once, and how many of them may do arithmetic.
    threads: int
    slots: int

    @property
    def cores(self) -> int:
        return self.count * self.slots

    @property
    def free(self) -> int:
        """The bytes that tasks may use in one worker."""
        return int(self.memory * _USABLE_SHARE) - PROCESS_BYTES


@dataclass(frozen=True)
class IoSizes:
    """What the input and the output mean for a task. An itemsize is the bytes of one value."""

    # The input's chunks, and what decoding some at once takes.
    chunk: Index | None = None
    decoding_bytes: int = 0
    # Where voxels may be invalid, they are held in the working type.
    read_itemsize: int | None = None
    results: int = 1
    result_itemsize: int = 4


@dataclass(frozen=True)
class MemoryPlan:
    """How one sweep uses a worker's memory."""

    halo: Index
    # In blocks.
    window: Index
    tile_voxels: int
    # What the buffers of one slot may take, with those that earlier sweeps left.
    workspace_bytes: int
    # The same for what one task reads.
    read_bytes: int
    peak: int
    # The cores of all workers, which share the windows.
    cores: int


@dataclass(frozen=True)
class BlockPlan(ABC):
    """An image's blocks. A subclass says what its operation needs for one."""

    dimension: int
    shape: Index
    channels: int
    itemsize: int
    workers: Workers
    tolerance: float
    block: Index
    io: IoSizes = IoSizes()
    # More than one only for a diffusion with local parameters.
    rounds_per_sweep: int = 1
    # The box of the image that results have. Only sweeps that make a result keep to it.
    region: Box | None = None

    _HALO_ADVICE = "smaller scales"

    @cached_property
    def image_grid(self) -> Grid:
        return Grid(self.shape, self.block)

    @cached_property
    def region_grid(self) -> Grid:
        return RegionGrid.over(self.region, self.block) if self.region else self.image_grid

    @cached_property
    def grid(self) -> Grid:
        """The blocks that decide the work: the region's, if one pass needs no others."""
        return self.region_grid if self.region and self.is_one_pass else self.image_grid

    @property
    def result_grid(self) -> Grid:
        """What the blocks are in a result."""
        return Grid(self.region_grid.shape, self.region_grid.cell)

    # As they are for an operation of one sweep.
    rounds = sweeps = property(lambda _: 1)
    is_one_pass = property(lambda _: True)
    # In scratch at once: the number of generations, and the bytes of the blocks' sums.
    generations = sums_bytes = property(lambda _: 0)

    def with_parameters(self, parameters: Parameters) -> BlockPlan:
        """The same blocks, for an image that is diffused with these parameters."""
        return self

    def check_given_block(self) -> None:  # noqa: B027
        """Refuse a block of the user's that the operation cannot work with."""

    def expected_reach(self) -> Index:
        """How far beyond a core a sweep works, if stencils get the widest radius."""
        return self._reaches(1.0)[0]

    def halo(self, reach: Index) -> Index:
        if self.region:
            return tuple(map(min, self._halo(reach), self.shape))
        # No block has more of the image on one side than the last has before it.
        before_last = ((n - 1) * side for n, side in zip(self.grid.counts, self.block, strict=True))
        return tuple(map(min, self._halo(reach), before_last))

    def reads_directly(self, chunk: Index | None) -> bool:
        """Whether blocks can read a file with these chunks, or would decode too much in vain."""
        if chunk is None or self.io.decoding_bytes * self.workers.threads > self.workers.free / 3:
            return False
        decoded = self.decoded_voxels(chunk) * len(self.grid)
        return decoded <= costs.MOST_DECODED * self.touched_voxels(chunk) + costs.FREELY_DECODED

    def decoded_voxels(self, chunk: Index, window: Index = _ONE_BLOCK) -> float:
        """The voxels of the chunks that all windows touch, for each block."""
        sides, halo = self._sides(window), self.halo(self._usual_reaches[0])
        extent = self.grid.extent
        axes = self.shape, extent.start, extent.stop, sides, halo, chunk
        return math.prod(map(_decoded_length, *axes)) / len(self.grid)

    def touched_voxels(self, chunk: Index) -> float:
        """The voxels of the chunks that any block touches."""
        return self.decoded_voxels(chunk, self.grid.counts) * len(self.grid)

    def memory_plan(self, reach: Index) -> MemoryPlan:
        """Share out the memory for a sweep that works up to `reach` beyond a core.

        The whole block's operator comes first, then the window, and then spare room for the
        operator. The tiles do not depend on the number of workers, and so neither does the result.
        """
        workers, halo, field = self.workers, self.halo(reach), self._field(self.block, reach)
        per_voxel, buffers = self._tile_bytes(), self._buffer_bytes(field, reach)
        whole = math.prod(field)

        def room(window: Index) -> int:
            tasks = workers.threads * self._task_bytes(window, halo)
            return int(((workers.free - tasks) / workers.slots - buffers) / per_voxel)

        least = math.prod(self._field(tuple(min(b, _SMALLEST_TILE) for b in self.block), reach))
        if (lacking := least - room(_ONE_BLOCK)) > 0:
            needed = workers.memory + workers.slots * lacking * per_voxel / _USABLE_SHARE
            raise InputError(
                f"Blocks of {self.shown(self.block)} with a halo of {self.shown(halo)} need "
                f"{in_bytes(needed)} on each worker, but a worker has "
                f"{in_bytes(workers.memory)}. Raise compute.memory or lower compute.block. The "
                f"halo shrinks with {self._HALO_ADVICE}."
            )
        usual = self._largest_window(halo, _USUAL_WINDOW, lambda each: room(each) >= whole)
        tile = min(room(usual), 2 * whole)
        workspace = int(min(tile * per_voxel, whole * self._tile_bytes(at_worst=True))) + buffers
        left = (workers.free - workers.slots * workspace) // workers.threads
        window = self._largest_window(
            halo, self._window_blocks, lambda each: self._task_bytes(each, halo) <= left
        )
        tasks = workers.threads * self._task_bytes(window, halo)
        allowance = (workers.free - tasks) // workers.slots
        peak = PROCESS_BYTES + tasks + workers.slots * workspace
        read = self._read_bytes(window, halo) + self._block_values * self.itemsize
        return MemoryPlan(halo, window, tile, allowance, read, peak, workers.cores)

    def fastest(self, unit: Index | None, rounds_per_sweep: int | None = None) -> BlockPlan:
        """The block and the rounds of a sweep that end soonest, of those that fit in memory.

        With a unit the block is a multiple of it if one fits. Without, the block stays.
        """
        return self._with_best_block(unit)

    def seconds(self) -> float:
        """A model of the time for all rounds. It ranks plans, and gives rough estimates."""
        chunk, most = self.io.chunk or self.block, costs.MOST_DECODED * math.prod(self.block)
        # Staging the input costs about as much as the most decoding that is put up with.
        if self.decoded_voxels(chunk) > most:
            return self._seconds(most)
        window = self._usual_memory.window if self._fits_in_tiles() else _ONE_BLOCK
        return self._seconds(self.decoded_voxels(chunk, window))

    def dispatch_seconds(self) -> float:
        """What the driver needs to hand out all windows, however many workers there are."""
        windows = len(self.grid) / math.prod(self._usual_memory.window)
        return costs.scheduler_seconds(windows) * self.sweeps

    def shown(self, sides: Index) -> str:
        return " x ".join(map(str, sides[3 - self.dimension :]))

    @abstractmethod
    def _halo(self, reach: Index) -> Index: ...

    @abstractmethod
    def _block_seconds(self, decoded: float) -> float:
        """The time of the average block in all sweeps, if so many voxels are decoded for it."""

    @abstractmethod
    def _buffer_bytes(self, field: Index, reach: Index) -> int:
        """The memory for the work on a field of this shape, which tiles do not lessen."""

    @property
    @abstractmethod
    def _writing_bytes(self) -> int: ...

    def _tile_bytes(self, at_worst: bool = False) -> float:
        """The memory for each voxel of a tile. With no operator, that is its mark if invalid."""
        return 1

    def _reaches(self, share: float) -> list[Index]:
        """The reaches of some of a sweep's rounds, if stencils get this share of their radius."""
        return [(0, 0, 0)]

    def _units(self, of_results: Index) -> list[Index]:
        """What a block is a multiple of: best the first, and the last if memory is short."""
        return [of_results, (32, 32, 32)]

    @cached_property
    def _usual_reaches(self) -> list[Index]:
        return self._reaches(costs.USUAL_RADIUS_SHARE)

    @cached_property
    def _usual_memory(self) -> MemoryPlan:
        return self.memory_plan(self._usual_reaches[0])

    def _seconds(self, decoded: float) -> float:
        return math.ceil(len(self.grid) / self.workers.cores) * self._block_seconds(decoded)

    def _cost(self) -> float:
        """The time, and a price for reading the input, since others share its storage."""
        decoded = self.decoded_voxels(self.io.chunk or _ONE_BLOCK, self._usual_memory.window)
        readings = decoded * len(self.grid) / self.touched_voxels(self.io.chunk or _ONE_BLOCK)
        seconds = max(self.seconds(), self.dispatch_seconds())
        return seconds * (
            1 + costs.READING_WORTH * (min(readings, costs.MOST_DECODED) - 1) / self.sweeps
        )

    def _with_best_block(self, unit: Index | None) -> Self:
        if unit is None:
            return self
        for each_unit in dict.fromkeys(self._units(unit)):
            options = [replace(self, block=block) for block in self._blocks(each_unit)]
            best, least = None, math.inf
            # The time with no decoding is a bound, and spares most options a look at their memory.
            for bound, _, option in sorted((o._seconds(0), o.block, o) for o in options):
                if bound >= least:
                    break
                if option._fits_whole() and (cost := option._cost()) < least:
                    best, least = option, cost
            if best:
                return best
        return min(options, key=lambda option: math.prod(option.block))

    def _fits_in_tiles(self) -> bool:
        try:
            self.memory_plan(self.expected_reach())
        except InputError:
            return False
        return True

    def _fits_whole(self) -> bool:
        whole = math.prod(self._field(self.block, self._usual_reaches[0]))
        return self._fits_in_tiles() and self._usual_memory.tile_voxels >= whole

    def _blocks(self, unit: Index) -> Iterator[Index]:
        def sides(length: int, step: int) -> list[int]:
            even = (-(-length // math.ceil(length / side)) for side in _SIDES)
            return sorted({min(length, -(-side // step) * step) for side in even})

        blocks = itertools.product(*map(sides, self.grid.shape, unit))
        return (block for block in blocks if math.prod(block) <= _LARGEST_BLOCK)

    def _sides(self, window: Index) -> Index:
        return tuple(map(min, map(int.__mul__, window, self.block), self.grid.shape))

    def _grown(self, sides: Index, margin: Index, on_average: bool = False) -> Index:
        """The largest box that a margin makes of these sides, or the mean over the blocks."""
        grown = []
        for side, extra, length in zip(sides, margin, self.shape, strict=True):
            count = -(-length // side)
            faces = 2 * (count - 1) / count if on_average else min(2, count - 1)
            grown.append(min(round(side + (2 if self.region else faces) * extra), length))
        return tuple(grown)

    def _field(self, sides: Index, reach: Index, on_average: bool = False) -> Index:
        """The shape of the box on which a core of these sides is worked."""
        margin = halo_width(reach, (0, 0, 0), self._starts_on_segments(sides[2]))
        depth, height, width = self._grown(sides, margin, on_average)
        return depth, height, whole_segments(width)

    def _starts_on_segments(self, width: int) -> bool:
        return width % LANES == 0 and not self.region

    @property
    def _block_values(self) -> int:
        return math.prod(self.block) * self.channels

    def _read_bytes(self, window: Index, halo: Index) -> int:
        itemsize = (self.is_one_pass and self.io.read_itemsize) or self.itemsize
        # Later sweeps read the input too.
        channels = self.channels * (1 if self.is_one_pass else 2)
        return math.prod(self._grown(self._sides(window), halo)) * channels * itemsize

    @cached_property
    def _decoding_bytes(self) -> int:
        return self.io.decoding_bytes if self.reads_directly(self.io.chunk) else 0

    def _task_bytes(self, window: Index, halo: Index) -> int:
        block, read = self._read_bytes(_ONE_BLOCK, halo), self._read_bytes(window, halo)
        # map_overlap copies the pieces of a block's halo, joins them, and then frees the pieces.
        joined = block if math.prod(window) > 1 else 0
        return read + max(
            read // 2 + self._decoding_bytes, joined + max(joined, self._writing_bytes)
        )

    @cached_property
    def _window_blocks(self) -> int:
        """The most blocks in a window that leave every worker enough windows."""
        cores, seconds = self.workers.cores, self._block_seconds(0) / self.sweeps
        share = len(self.grid) // cores
        usual = min(_USUAL_WINDOW, max(share // 4, min(2, share // 2)), _WINDOW_SECONDS // seconds)
        for_scheduler = math.ceil(2 * costs.scheduler_seconds(cores) / seconds)
        return int(min(max(usual, for_scheduler), share))

    def _largest_window(self, halo: Index, most: int, fits: Callable[[Index], bool]) -> Index:
        """Grow a window along the axes that spare the most decoding, for as long as it fits."""
        window: Index = _ONE_BLOCK
        counts, chunk = self.grid.counts, self.io.chunk or _ONE_BLOCK
        while True:
            wider = [
                (*window[:a], min(2 * window[a], counts[a]), *window[a + 1 :])
                for a in range(3)
                # map_overlap takes halos from direct neighbours only.
                if window[a] < counts[a] and self.block[a] >= halo[a]
            ]
            wider = [each for each in wider if math.prod(each) <= most and fits(each)]
            if not wider:
                return window
            window = min(wider, key=lambda each: self.decoded_voxels(chunk, each))


@lru_cache(2**14)
def _decoded_length(length: int, start: int, stop: int, side: int, halo: int, chunk: int) -> int:
    """Along one axis, the summed lengths of the chunks that each piece and its halo touch."""
    starts = np.arange(start, stop, side)
    stops = np.minimum(starts + side, stop)
    first, last = np.maximum(starts - halo, 0) // chunk, -(-(stops + halo) // chunk)
    return int((np.minimum(last * chunk, length) - first * chunk).sum())
