"""Chooses blocks, windows and the rounds of a sweep, and accounts for a worker's memory."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bigdiffuse.boxes import Grid, Index
from bigdiffuse.engine.plan import costs
from bigdiffuse.errors import InputError
from bigdiffuse.kernels.layout import LANES, MOST_BUNDLES, whole_segments
from bigdiffuse.scheme.filters import Filters, in_3d
from bigdiffuse.scheme.footprint import BUDGETED_BUNDLES, operator_bytes_per_voxel
from bigdiffuse.scheme.halos import (
    Survey,
    fixed_reaches,
    halo_width,
    input_radius,
    reaches,
    widest_radius,
)
from bigdiffuse.scheme.moves import series_move
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.scheme.strips import strip_memory
from bigdiffuse.sizes import MIB, in_bytes

# Python with Dask, Zarr and numba, while it compiles the kernels.
PROCESS_BYTES = 340 * MIB
# A margin for what the accounts miss. A running scheduler's nanny restarts a worker at 95%.
_USABLE_SHARE = 0.92
_SIDES = (32, 64, 96, 128, 160, 192, 256, 320, 384, 512, 768, 1024, 2048, 4096)
# Seconds of work, so that little is lost with a worker.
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
class Ends:
    """What the input and the output mean for a task. Sizes are those of one value."""

    # The input's chunks, and what decoding some at once takes.
    chunk: Index | None = None
    decoding_bytes: int = 0
    # Where voxels may be invalid, they are held in the working type.
    read_itemsize: int | None = None
    results: int = 1
    result_itemsize: int = 4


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
    ends: Ends = Ends()
    # More than one only for local parameters.
    rounds_per_sweep: int = 1

    _HALO_ADVICE = (
        "smaller scales, shorter rounds (steps_per_update or time_per_update), a larger alpha or a "
        "larger compute.halo_tolerance"
    )

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.shape, self.block)

    @cached_property
    def rounds(self) -> int:
        return max(1, costs.expected_rounds(self.parameters))

    @property
    def result_grid(self) -> Grid:
        """What the blocks are in a result."""
        return self.grid

    @property
    def is_one_pass(self) -> bool:
        return self.parameters.is_local and self.rounds_per_sweep >= self.rounds

    @property
    def sweeps(self) -> int:
        p = self.parameters
        if p.is_local:
            return math.ceil(self.rounds / self.rounds_per_sweep)
        return self.rounds * (1 + p.rescale_trace + (not p.is_fixed))

    @property
    def trace_rides(self) -> bool:
        """Whether advancing the Gaussians' radius too costs less than a sweep of its own."""
        grown = self._grown(self.block, self._filters.radius)
        cheap = math.prod(grown) < costs.RIDING_LIMIT * math.prod(self.block)
        return self.parameters.rescale_trace and cheap

    def expected_reach(self, share: float = 1.0) -> Index:
        """An advance's reach, if measured stencils get this share of the widest radius."""
        return self._reaches(share)[0]

    def halo(self, reach: Index) -> Index:
        radius = input_radius(self.parameters, self._filters.radius)
        widths = halo_width(reach, radius, self.block[2] % LANES == 0)
        # No block has more of the image on one side than the last has before it.
        before_last = ((n - 1) * side for n, side in zip(self.grid.counts, self.block, strict=True))
        return tuple(map(min, widths, before_last))

    def reads_directly(self, chunk: Index | None) -> bool:
        """Whether blocks can read a file with these chunks, or would decode too much in vain."""
        if chunk is None or self.ends.decoding_bytes * self.workers.threads > self.workers.free / 3:
            return False
        decoded = self._decoded_voxels(chunk) * len(self.grid)
        return decoded <= costs.MOST_DECODED * math.prod(self.shape) + costs.FREELY_DECODED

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
                f"halo shrinks with {self._HALO_ADVICE}."
            )
        # Spare room goes to the bundles of an unusually varied block.
        tile = min(room, 2 * math.prod(field))
        most = math.prod(field) * self._operator_bytes(MOST_BUNDLES)
        workspace = int(min(tile * per_voxel, most)) + buffers
        window = self._window(halo, (workers.free - workers.slots * workspace) // workers.threads)
        tasks = workers.threads * self._task_bytes(window, halo)
        allowance = (workers.free - tasks) // workers.slots
        peak = PROCESS_BYTES + tasks + workers.slots * workspace
        read = self._read_bytes(window, halo) + self._block_values * self.itemsize
        return Fit(halo, window, tile, allowance, read, peak)

    def fastest(self, unit: Index | None, rounds_per_sweep: int | None = None) -> Layout:
        """The block and the rounds of a sweep that end soonest, of those that fit in memory.

        With a unit the block is a multiple of it if one fits. Without, the block stays.
        """
        by_rounds = replace(self, rounds_per_sweep=1)
        if not self.parameters.is_local:
            return by_rounds._with_best_block(unit)
        if rounds_per_sweep:
            return replace(self, rounds_per_sweep=rounds_per_sweep)._with_best_block(unit)
        one_pass = replace(self, rounds_per_sweep=self.rounds)._with_best_block(unit)
        counts = {math.ceil(self.rounds / sweeps) for sweeps in (2, 3, 4, 6, 8)}
        counts |= {2**n for n in range(self.rounds.bit_length())}
        options = [
            replace(each, rounds_per_sweep=count)
            for each in (one_pass, by_rounds._with_best_block(unit))
            for count in sorted(counts | {self.rounds})
        ]
        fitting = [each for each in options if each._fits_whole()]
        fitting = fitting or [each for each in options if each._fits_in_tiles()] or [by_rounds]
        return min(fitting, key=lambda o: o.seconds() / (costs.ONE_PASS_WORTH**o.is_one_pass))

    def seconds(self) -> float:
        """A model of the time for all rounds. It ranks layouts, and gives rough plans."""
        p, reaches = self.parameters, self._usual_reaches
        fields = [math.prod(self._field(self.block, reach, on_average=True)) for reach in reaches]
        read = math.prod(self._grown(self.block, self.halo(reaches[0]), on_average=True))
        sweeps = self.sweeps if p.is_local else self.rounds
        # Staging the input costs about as much as the most decoding that is put up with.
        decoded = self._decoded_voxels(self.ends.chunk or self.block)
        decoded = min(decoded, costs.MOST_DECODED * math.prod(self.block))
        block = costs.block_seconds(
            self.rounds * sum(fields) / len(fields),
            (sweeps * read + (sweeps - 1) * self._block_values * costs.SCRATCH_WRITE)
            * self.channels
            + decoded * costs.DECODING,
            p,
            sweeps,
        )
        return math.ceil(len(self.grid) / (self.workers.count * self.workers.slots)) * block

    def dispatch_seconds(self) -> float:
        """What the driver needs to hand out all windows, however many workers there are."""
        windows = len(self.grid) / math.prod(self.fit(self._usual_reaches[0]).window)
        return costs.scheduler_seconds(windows) * self.sweeps

    def shown(self, sides: Index) -> str:
        return " x ".join(map(str, sides[3 - self.parameters.dimension :]))

    def _with_best_block(self, unit: Index | None) -> Layout:
        if unit is None:
            return self
        for each_unit in dict.fromkeys(self._units(unit)):
            options = [replace(self, block=block) for block in self._blocks(each_unit)]
            best, least = None, math.inf
            for seconds, _, option in sorted((o.seconds(), o.block, o) for o in options):
                if seconds >= least:
                    break
                if option._fits_whole() and option.dispatch_seconds() < least:
                    best, least = option, max(seconds, option.dispatch_seconds())
            if best:
                return best
        return min(options, key=lambda option: math.prod(option.block))

    def _units(self, of_results: Index) -> list[Index]:
        """What a block is a multiple of: best the first, and the last if memory is short."""
        return [of_results, (32, 32, 32)]

    @cached_property
    def _filters(self) -> Filters:
        return _filters_of(_hashable(self.parameters))

    def _reaches(self, share: float) -> list[Index]:
        rounds = min(self.rounds, self.rounds_per_sweep)
        found = _sampled_reaches(_hashable(self.parameters), rounds, self.tolerance, share)
        margin = self._filters.radius if self.trace_rides else (0, 0, 0)
        return [tuple(map(int.__add__, reach, margin)) for reach in found]

    @cached_property
    def _usual_reaches(self) -> list[Index]:
        return self._reaches(costs.USUAL_RADIUS_SHARE)

    def _fits_in_tiles(self) -> bool:
        try:
            self.fit(self.expected_reach())
        except InputError:
            return False
        return True

    def _fits_whole(self) -> bool:
        reach = self._usual_reaches[0]
        whole = math.prod(self._field(self.block, reach))
        return self._fits_in_tiles() and self.fit(reach).tile_voxels >= whole

    def _blocks(self, unit: Index) -> Iterator[Index]:
        def sides(length: int, step: int) -> list[int]:
            even = (-(-length // math.ceil(length / side)) for side in _SIDES)
            return sorted({min(length, -(-side // step) * step) for side in even})

        blocks = itertools.product(*map(sides, self.shape, unit))
        return (block for block in blocks if math.prod(block) <= _LARGEST_BLOCK)

    def _grown(self, sides: Index, margin: Index, on_average: bool = False) -> Index:
        """The largest box that a margin makes of these sides, or the mean over the blocks."""
        grown = []
        for side, extra, length in zip(sides, margin, self.shape, strict=True):
            count = -(-length // side)
            faces = 2 * (count - 1) / count if on_average else min(2, count - 1)
            grown.append(min(round(side + faces * extra), length))
        return tuple(grown)

    def _field(self, sides: Index, reach: Index, on_average: bool = False) -> Index:
        margin = halo_width(reach, (0, 0, 0), sides[2] % LANES == 0)
        depth, height, width = self._grown(sides, margin, on_average)
        return depth, height, whole_segments(width)

    def _decoded_voxels(self, chunk: Index) -> int:
        """For the average block with its halo."""
        halo = self.halo(self._usual_reaches[0])
        margin = (
            -(-extra // length) * length if side % length == 0 else extra + length // 2
            for side, extra, length in zip(self.block, halo, chunk, strict=True)
        )
        return math.prod(map(max, self._grown(self.block, tuple(margin), True), chunk))

    def _operator_bytes(self, bundles: dict[int, int]) -> float:
        """With the values, a snapshot's copy, a series' two, and a fixed step's diagonal."""
        p = self.parameters
        fields = min(self.ends.results, 2) + 2 * p.is_chebyshev
        values = self.channels * self.itemsize * fields + 4 * p.is_fixed
        return operator_bytes_per_voxel(p.dimension, bundles[p.dimension]) + values

    def _ring(self, field: Index, reach: Index) -> int:
        planes = 2 * min(reach[0], widest_radius(self.parameters)[0], field[0] - 1) + 1
        return planes * field[1] * field[2] * self.itemsize

    @property
    def _block_values(self) -> int:
        return math.prod(self.block) * self.channels

    def _read_bytes(self, window: Index, halo: Index) -> int:
        sides = tuple(min(w * b, n) for w, b, n in zip(window, self.block, self.shape, strict=True))
        itemsize = (self.is_one_pass and self.ends.read_itemsize) or self.itemsize
        # Later sweeps read the input too.
        channels = self.channels * (1 if self.is_one_pass else 2)
        return math.prod(self._grown(sides, halo)) * channels * itemsize

    def _task_bytes(self, window: Index, halo: Index) -> int:
        ends, block = self.ends, self._read_bytes((1, 1, 1), halo)
        # map_overlap joins a block's pieces in two passes.
        joined = 2 * block if math.prod(window) > 1 else 0
        reading = block // 2 + (ends.decoding_bytes if self.reads_directly(ends.chunk) else 0)
        return self._read_bytes(window, halo) + max(reading, joined + self._writing_bytes)

    @property
    def _writing_bytes(self) -> int:
        """The results, and of one its rounded form, its encoded chunks and their shard."""
        ends = self.ends
        return self._block_values * (ends.results * self.itemsize + 3 * ends.result_itemsize)

    def _window(self, halo: Index, room: int) -> Index:
        """As many blocks as memory allows, while every worker still gets enough windows."""
        counts, cores = self.grid.counts, self.workers.count * self.workers.slots
        voxels = math.prod(self.block) * min(self.rounds, self.rounds_per_sweep)
        seconds = costs.block_seconds(voxels, 0, self.parameters) / 2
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


def _hashable(p: Parameters) -> Parameters:
    """To a halo, all functions are alike."""
    return p if isinstance(p.method, str) else replace(p, method=np.sort)


_filters_of = functools.lru_cache(Filters.of)


@functools.lru_cache
def _sampled_reaches(p: Parameters, rounds: int, tolerance: float, share: float) -> list[Index]:
    """Those of up to four rounds of a sweep, the first and the last among them."""
    dt = costs.expected_dt(p) / p.length_unit**2
    if p.is_fixed:
        steps = p.steps_per_update
        if p.is_chebyshev:
            move = series_move(p, costs.expected_time(p) / p.length_unit**2 or dt)
            dt, steps = move.dt, move.steps
        found = fixed_reaches(p, [(dt, steps)] * rounds, tolerance)
        picked = np.linspace(0, rounds - 1, min(rounds, 4)).astype(int)
        return list(map(tuple, found[picked].tolist()))
    heaviest = [
        [0.5 / (max(n, 1) * h) ** 2 for n in range(math.ceil(radius * share) + 1)]
        for radius, h in zip(widest_radius(p), in_3d(p.relative_spacing, 1.0), strict=True)
    ]
    return [tuple(reaches(Survey(0, heaviest), p, dt, p.steps_per_update, tolerance)[-1].tolist())]
