"""Chooses blocks and windows, and accounts for every byte of a worker's memory."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from bigdiffuse.boxes import Grid, Index
from bigdiffuse.engine.plan import costs
from bigdiffuse.errors import InputError
from bigdiffuse.kernels.layout import LANES, MOST_BUNDLES, whole_segments
from bigdiffuse.scheme.filters import Filters, in_3d
from bigdiffuse.scheme.footprint import BUDGETED_BUNDLES, operator_bytes_per_voxel
from bigdiffuse.scheme.halos import Survey, halo_width, reaches, widest_radius
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.scheme.strips import strip_memory
from bigdiffuse.sizes import MIB, in_bytes

# Python with Dask, Zarr and numba, while it compiles the kernels.
PROCESS_BYTES = 340 * MIB
# A margin for what the accounts miss. A running scheduler's nanny restarts a worker at 95%.
_USABLE_SHARE = 0.92
_SIDES = (32, 64, 96, 128, 160, 192, 256, 320, 384, 512, 768, 1024, 2048, 4096)
# A second or two of work, so that little is lost with a worker.
_LARGEST_BLOCK = 2**25
_SMALLEST_TILE = 32
_USUAL_WINDOW = 4


@dataclass(frozen=True)
class Workers:
    count: int
    memory: int
    # In each worker: how many tasks run at once, and how many of them may do arithmetic.
    threads: int
    slots: int

    @property
    def free(self) -> int:
        """The bytes that tasks may use in one worker."""
        return int(self.memory * _USABLE_SHARE) - PROCESS_BYTES


@dataclass(frozen=True)
class Fit:
    """How one sweep uses a worker's memory."""

    halo: Index
    window: Index
    tile_voxels: int
    # What the buffers of one slot may take, with those that earlier sweeps left.
    workspace_bytes: int
    # The same for what one task reads.
    read_bytes: int
    peak: int


@dataclass(frozen=True)
class Layout:
    parameters: Parameters
    shape: Index
    channels: int
    itemsize: int
    workers: Workers
    tolerance: float
    block: Index

    @property
    def grid(self) -> Grid:
        return Grid(self.shape, self.block)

    @cached_property
    def _filters(self) -> Filters:
        return Filters.of(self.parameters)

    @property
    def trace_rides(self) -> bool:
        """Whether advancing the Gaussians' radius too costs less than a sweep of its own."""
        margin = self._filters.radius
        grown = self._grown(self.block, margin)
        cheap = math.prod(grown) < costs.RIDING_LIMIT * math.prod(self.block)
        return self.parameters.rescale_trace and cheap

    def expected_reach(self, share: float = 1.0) -> Index:
        """An advance's reach, if stencils get this share of the widest radius."""
        p = self.parameters
        radius = [math.ceil(r * share) for r in widest_radius(p)]
        spacing = in_3d(p.relative_spacing, 1.0)
        heaviest = [
            [0.5 / (max(n, 1) * h) ** 2 for n in range(r + 1)]
            for r, h in zip(radius, spacing, strict=True)
        ]
        dt = costs.expected_dt(p) / p.length_unit**2
        reach = reaches(Survey(0, heaviest), p, dt, p.steps_per_update, self.tolerance)[-1]
        return tuple((reach + (self._filters.radius if self.trace_rides else 0)).tolist())

    def halo(self, reach: Index) -> Index:
        widths = halo_width(reach, self._filters.radius, self.block[2] % LANES == 0)
        last = self.grid.box(tuple(count - 1 for count in self.grid.counts))
        # No block has more of the image on one side than the last has before it.
        return tuple(map(min, widths, last.start))

    def fit(self, reach: Index) -> Fit:
        """Share out the memory for a sweep whose operator extends `reach` beyond a core.

        The tiles do not depend on the number of workers, and so neither does the result.
        """
        workers, halo = self.workers, self.halo(reach)
        field = self._field(self.block, reach)
        per_voxel = self._operator_bytes(BUDGETED_BUNDLES)
        buffers = strip_memory(field, self._filters, self.channels) + self._ring(field, reach)
        tasks = workers.threads * self._task_bytes((1, 1, 1), halo)
        room = int(((workers.free - tasks) / workers.slots - buffers) / per_voxel)
        least = math.prod(self._field(tuple(min(b, _SMALLEST_TILE) for b in self.block), reach))
        if room < least:
            needed = PROCESS_BYTES + tasks + workers.slots * (buffers + least * per_voxel)
            raise InputError(
                f"Blocks of {self.shown(self.block)} with a halo of {self.shown(halo)} need "
                f"{in_bytes(needed / _USABLE_SHARE)} on each worker, but a worker has "
                f"{in_bytes(workers.memory)}. Raise compute.memory or lower compute.block. The "
                "halo shrinks with smaller scales, fewer steps_per_update, a larger alpha or a "
                "larger compute.halo_tolerance."
            )
        # Spare room goes to the bundles of an unusually varied block.
        tile = min(room, 2 * math.prod(field))
        most = math.prod(field) * self._operator_bytes(MOST_BUNDLES)
        workspace = int(min(tile * per_voxel, most)) + buffers
        window = self._window(halo, (workers.free - workers.slots * workspace) // workers.threads)
        tasks = workers.threads * self._task_bytes(window, halo)
        allowance = (workers.free - tasks) // workers.slots
        peak = PROCESS_BYTES + tasks + workers.slots * workspace
        read = self._read_bytes(window, halo) + self._block_bytes
        return Fit(halo, window, tile, allowance, read, peak)

    def with_best_block(self) -> Layout:
        """The block that ends a round soonest, of those that fit in memory."""
        options = [replace(self, block=block) for block in self._blocks()]
        best, least = None, math.inf
        for option in sorted(options, key=Layout.round_seconds):
            if option.round_seconds() >= least:
                break
            if option._fits_whole() and option.dispatch_seconds() < least:
                best, least = option, max(option.round_seconds(), option.dispatch_seconds())
        if best:
            return best
        smallest = min(options, key=lambda option: math.prod(option.block))
        smallest.fit(smallest.expected_reach())
        return smallest

    def round_seconds(self) -> float:
        """A model of the workers' time for a round. It ranks blocks, and gives rough plans."""
        reach, count = self._usual_reach, len(self.grid)
        field = math.prod(self._field(self.block, reach, on_average=True))
        read = math.prod(self._grown(self.block, self.halo(reach), on_average=True))
        seconds = costs.block_seconds(field, read * self.channels, self.parameters.dimension)
        cores = self.workers.count * self.workers.slots
        return math.ceil(count / cores) * seconds

    def dispatch_seconds(self) -> float:
        """What the driver needs to hand out a round's windows, however many workers there are."""
        windows = len(self.grid) / math.prod(self.fit(self._usual_reach).window)
        return costs.scheduler_seconds(windows) * (3 if self.parameters.rescale_trace else 2)

    def shown(self, sides: Index) -> str:
        return " x ".join(map(str, sides[3 - self.parameters.dimension :]))

    @cached_property
    def _usual_reach(self) -> Index:
        return self.expected_reach(costs.USUAL_RADIUS_SHARE)

    def _fits_whole(self) -> bool:
        try:
            self.fit(self.expected_reach())
            fit = self.fit(self._usual_reach)
        except InputError:
            return False
        return fit.tile_voxels >= math.prod(self._field(self.block, self._usual_reach))

    def _blocks(self) -> Iterator[Index]:
        def sides(length: int) -> list[int]:
            even = (-(-length // math.ceil(length / side)) for side in _SIDES)
            return sorted({min(length, -(-side // 32) * 32) for side in even})

        blocks = itertools.product(*map(sides, self.shape))
        return (block for block in blocks if math.prod(block) <= _LARGEST_BLOCK)

    def _grown(self, sides: Index, margin: Index, on_average: bool = False) -> Index:
        """The largest box that a margin makes of these sides, or the mean over the blocks."""
        counts = Grid(self.shape, sides).counts
        faces = [2 * (n - 1) / n if on_average else min(2, n - 1) for n in counts]
        grown = (round(s + f * m) for s, f, m in zip(sides, faces, margin, strict=True))
        return tuple(map(min, grown, self.shape))

    def _field(self, sides: Index, reach: Index, on_average: bool = False) -> Index:
        margin = halo_width(reach, (0, 0, 0), sides[2] % LANES == 0)
        depth, height, width = self._grown(sides, margin, on_average)
        return depth, height, whole_segments(width)

    def _operator_bytes(self, bundles: dict[int, int]) -> float:
        dimension = self.parameters.dimension
        values = self.channels * self.itemsize
        return operator_bytes_per_voxel(dimension, bundles[dimension]) + values

    def _ring(self, field: Index, reach: Index) -> int:
        planes = 2 * min(reach[0], widest_radius(self.parameters)[0], field[0] - 1) + 1
        return planes * field[1] * field[2] * self.itemsize

    @property
    def _block_bytes(self) -> int:
        return math.prod(self.block) * self.channels * self.itemsize

    def _read_bytes(self, window: Index, halo: Index) -> int:
        sides = tuple(min(w * b, n) for w, b, n in zip(window, self.block, self.shape, strict=True))
        return math.prod(self._grown(sides, halo)) * self.channels * self.itemsize

    def _task_bytes(self, window: Index, halo: Index) -> int:
        # map_overlap joins a block's pieces in two passes. A mask needs some bytes a voxel.
        copies = (2 if math.prod(window) > 1 else 0.5) * self._read_bytes((1, 1, 1), halo)
        # The result, its rounded form, and what an earlier sweep's buffer may have to spare.
        return self._read_bytes(window, halo) + int(copies) + 3 * self._block_bytes

    def _window(self, halo: Index, room: int) -> Index:
        """As many blocks as memory allows, while every worker still gets enough windows."""
        counts, cores = self.grid.counts, self.workers.count * self.workers.slots
        seconds = costs.block_seconds(math.prod(self.block), 0, self.parameters.dimension) / 2
        for_scheduler = math.ceil(costs.scheduler_seconds(cores) / seconds)
        wanted = max(min(_USUAL_WINDOW, len(self.grid) // (8 * cores)), for_scheduler)
        wanted = min(wanted, len(self.grid) // cores)
        window: Index = (1, 1, 1)
        while True:
            # map_overlap takes halos from direct neighbours only.
            axes = [a for a in range(3) if window[a] < counts[a] and self.block[a] >= halo[a]]
            axis = min(axes, key=lambda a: window[a] * self.block[a], default=None)
            wider = tuple(w * (2 if a == axis else 1) for a, w in enumerate(window))
            if axis is None or math.prod(wider) > wanted or self._task_bytes(wider, halo) > room:
                return window
            window = wider
