"""The blocks of a diffusion: the rounds of a sweep, how far they reach, and their operator."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from bigdiffuse.boxes import Index
from bigdiffuse.engine.plan import costs
from bigdiffuse.engine.plan.blocks import BlockPlan
from bigdiffuse.kernels.layout import MOST_BUNDLES
from bigdiffuse.scheme import halos
from bigdiffuse.scheme.filters import Filters, in_3d
from bigdiffuse.scheme.footprint import BUDGETED_BUNDLES, operator_bytes_per_voxel
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.scheme.round_plans import plan_chebyshev_round
from bigdiffuse.scheme.strips import strip_memory


@dataclass(frozen=True, kw_only=True)
class DiffusionBlockPlan(BlockPlan):
    parameters: Parameters

    _HALO_ADVICE = (
        "smaller scales, shorter rounds (steps_per_update or time_per_update), a larger alpha or a "
        "larger compute.halo_tolerance"
    )

    def with_parameters(self, parameters: Parameters) -> DiffusionBlockPlan:
        return replace(self, parameters=parameters)

    @functools.cached_property
    def rounds(self) -> int:
        return max(1, costs.expected_rounds(self.parameters))

    @property
    def is_one_pass(self) -> bool:
        p = self.parameters
        return p.time == 0 or (p.is_local and self.rounds_per_sweep >= self.rounds)

    @property
    def sweeps(self) -> int:
        p = self.parameters
        if p.is_local:
            return math.ceil(self.rounds / self.rounds_per_sweep)
        return self.rounds * (1 + p.rescale_trace + (not p.is_fixed))

    @property
    def generations(self) -> int:
        if not self.parameters.time:
            return 0
        return min(2, self.sweeps - 1) if self.parameters.is_local else 2

    @property
    def trace_rides(self) -> bool:
        """Whether advancing the Gaussians' radius too costs less than a sweep of its own."""
        grown = self._grown(self.block, self._filters.radius)
        cheap = math.prod(grown) < costs.RIDING_LIMIT * math.prod(self.block)
        return self.parameters.rescale_trace and cheap

    def fastest(self, unit: Index | None, rounds_per_sweep: int | None = None) -> BlockPlan:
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

    def _halo(self, reach: Index) -> Index:
        radius = halos.input_radius(self.parameters, self._filters.radius)
        return halos.halo_width(reach, radius, self._starts_on_segments(self.block[2]))

    def _block_seconds(self, decoded: float) -> float:
        p, reaches = self.parameters, self._usual_reaches
        fields = [math.prod(self._field(self.block, reach, on_average=True)) for reach in reaches]
        read = math.prod(self._grown(self.block, self.halo(reaches[0]), on_average=True))
        sweeps = self.sweeps if p.is_local else self.rounds
        moved = sweeps * read + (sweeps - 1) * self._block_values * costs.SCRATCH_WRITE
        arithmetic = self.rounds * sum(fields) / len(fields) * costs.swept_round_seconds(p)
        return costs.block_seconds(
            arithmetic, moved * self.channels + decoded * costs.DECODING, sweeps
        )

    @functools.cached_property
    def _filters(self) -> Filters:
        return _filters_of(_hashable(self.parameters))

    def _reaches(self, share: float) -> list[Index]:
        rounds = min(self.rounds, self.rounds_per_sweep)
        widening = halos.UNCOMPARED_WIDENING if self.region else 0
        found = _sampled_reaches(
            _hashable(self.parameters), rounds, self.tolerance, share, widening
        )
        margin = self._filters.radius if self.trace_rides else (0, 0, 0)
        return [tuple(map(int.__add__, reach, margin)) for reach in found]

    def _tile_bytes(self, at_worst: bool = False) -> float:
        """The operator, the values, a snapshot's copy, a series' two, a fixed step's diagonal."""
        p, bundles = self.parameters, MOST_BUNDLES if at_worst else BUDGETED_BUNDLES
        fields = min(self.io.results, 2) + 2 * p.is_chebyshev
        values = self.channels * self.itemsize * fields + 4 * p.is_fixed
        return operator_bytes_per_voxel(p.dimension, bundles[p.dimension]) + values

    def _buffer_bytes(self, field: Index, reach: Index) -> int:
        """The Gaussians' strips, and the steps' ring of planes."""
        planes = 2 * min(reach[0], halos.widest_radius(self.parameters)[0], field[0] - 1) + 1
        ring = planes * field[1] * field[2] * self.itemsize
        return strip_memory(field, self._filters, self.channels) + ring

    @property
    def _writing_bytes(self) -> int:
        """The results, and of one its rounded form, its encoded chunks and their shard."""
        return self._block_values * (self.io.results * self.itemsize + 3 * self.io.result_itemsize)


def _hashable(p: Parameters) -> Parameters:
    """To a halo, all functions are alike."""
    return p if isinstance(p.method, str) else replace(p, method=np.sort)


_filters_of = functools.lru_cache(Filters.of)


@functools.lru_cache
def _sampled_reaches(
    p: Parameters, rounds: int, tolerance: float, share: float, widening: float
) -> list[Index]:
    """The reaches of up to four rounds of a sweep, the first and the last among them."""
    dt, steps = costs.expected_dt(p) / p.length_unit**2, p.steps_per_update
    if p.is_fixed:
        if p.is_chebyshev:
            first = plan_chebyshev_round(p, costs.expected_time(p) / p.length_unit**2 or dt)
            dt, steps = first.dt, first.steps
        found = halos.fixed_reaches(p, [(dt, steps)] * rounds, tolerance, widening)
        picked = np.linspace(0, rounds - 1, min(rounds, 4)).astype(int)
        return list(map(tuple, found[picked].tolist()))
    heaviest = [
        [0.5 / (max(n, 1) * h) ** 2 for n in range(math.ceil(radius * share) + 1)]
        for radius, h in zip(halos.widest_radius(p), in_3d(p.relative_spacing, 1.0), strict=True)
    ]
    return [tuple(halos.reaches(halos.Survey(0, heaviest), p, dt, steps, tolerance)[-1].tolist())]
