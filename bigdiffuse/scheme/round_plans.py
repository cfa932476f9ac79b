"""Rounds as plain values: the steps that each takes, and which of them one sweep does."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from bigdiffuse.errors import InputError
from bigdiffuse.scheme import chebyshev
from bigdiffuse.scheme.halos import Survey
from bigdiffuse.scheme.parameters import MOST_STEPS, Parameters
from bigdiffuse.scheme.values import ValueRange

# A last round may be this much longer, so that a time of 2 in rounds of 0.666666 takes three.
ROUND_MARGIN = 1e-4


@dataclass(frozen=True)
class RoundPlan:
    """All that is needed to repeat a round, in the kernels' units."""

    trace: float | None
    # The whole image's stencils. A fixed time step needs none.
    survey: Survey | None
    # A Chebyshev round's steps are its series' terms, and its dt is their mean share of the time.
    dt: float
    steps: int
    # Whether the round reaches the time that was asked for.
    is_last: bool

    @property
    def time(self) -> float:
        return self.dt * self.steps

    def as_json(self) -> dict[str, Any]:
        fields = asdict(self)
        fields["arrives"] = fields.pop("is_last")
        return fields

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> RoundPlan:
        survey = fields["survey"] and Survey(**fields["survey"])
        return cls(fields["trace"], survey, fields["dt"], fields["steps"], fields["arrives"])


@dataclass(frozen=True)
class SnapshotPlan:
    """A snapshot has a shorter last round of its own, and so equals a run to its time."""

    time: float
    # The number of the sweep's rounds before it.
    after: int
    round_plan: RoundPlan


@dataclass(frozen=True)
class SweepPlan:
    """The rounds of one sweep, and the snapshots that fall within them."""

    rounds: tuple[RoundPlan, ...]
    snapshots: tuple[SnapshotPlan, ...] = ()

    @property
    def is_last(self) -> bool:
        return self.rounds[-1].is_last

    def as_json(self) -> dict[str, Any]:
        snapshots = [
            {"time": each.time, "after": each.after, "move": each.round_plan.as_json()}
            for each in self.snapshots
        ]
        return {"moves": [each.as_json() for each in self.rounds], "branches": snapshots}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> SweepPlan:
        snapshots = (
            SnapshotPlan(each["time"], each["after"], RoundPlan.from_json(each["move"]))
            for each in fields["branches"]
        )
        return cls(tuple(map(RoundPlan.from_json, fields["moves"])), tuple(snapshots))


class CflStats(NamedTuple):
    """How near fixed steps came to leaving the range, which they would where dt * diag > 1."""

    # The largest dt * diag.
    largest: float = 0.0
    # The limited voxels and all voxels, each counted once a round.
    limited: int = 0
    voxels: int = 0
    # The extremes of the results of Chebyshev rounds, which keep the range only nearly.
    lowest: float | None = None
    highest: float | None = None

    @classmethod
    def union(cls, cfl_stats: Iterable[Sequence]) -> CflStats:
        columns = zip(cls(), *(cls(*each) for each in cfl_stats), strict=True)
        largest, limited, voxels, lows, highs = columns
        ends = [value for value in lows + highs if value is not None]
        lowest, highest = min(ends, default=None), max(ends, default=None)
        return cls(max(largest), sum(limited), sum(voxels), lowest, highest)

    @classmethod
    def of_result(cls, values: np.ndarray) -> CflStats:
        found = ValueRange.of(values)
        return cls() if found.is_empty else cls(lowest=found.low, highest=found.high)

    def overshoot(self, given: ValueRange) -> float:
        """How far the results left the input's range, as a share of it."""
        if self.lowest is None or self.highest is None or given.is_flat:
            return 0.0
        return max(0.0, given.low - self.lowest, self.highest - given.high) / (
            given.high - given.low
        )

    @property
    def share(self) -> float:
        return self.limited / max(self.voxels, 1)


def plan_sweep(
    p: Parameters,
    done: Sequence[RoundPlan],
    trace: float | None = None,
    survey: Survey | None = None,
    times: Sequence[float] = (),
    most_rounds: int = 1,
) -> SweepPlan:
    rounds, snapshots, pending = list(done), [], pending_times(times, p, done)
    while len(rounds) < len(done) + most_rounds and not (rounds and rounds[-1].is_last):
        for time in list(pending):
            if (round_plan := plan_round(p, time, rounds, trace, survey)).is_last:
                snapshots.append(SnapshotPlan(time, len(rounds) - len(done), round_plan))
                pending.remove(time)
        rounds.append(plan_round(p, float(p.time), rounds, trace, survey))
    return SweepPlan(tuple(rounds[len(done) :]), tuple(snapshots))


def pending_times(times: Sequence[float], p: Parameters, done: Sequence[RoundPlan]) -> list[float]:
    if not done:
        return list(times)
    *before, last = done
    return [t for t in times if not plan_round(p, t, before, last.trace, last.survey).is_last]


def plan_round(
    p: Parameters, end: float, done: Sequence[RoundPlan], trace: float | None, survey: Survey | None
) -> RoundPlan:
    remaining = end / p.length_unit**2 - math.fsum(round_plan.time for round_plan in done)
    if p.is_chebyshev:
        return plan_chebyshev_round(p, remaining, trace)
    dt = p.cfl_ratio / (survey.diagonal if survey else p.free_diagonal)
    # The margin keeps rounding in the sum above from adding a round of no length.
    needed = remaining / dt * (1 - 1e-12)
    if needed <= p.steps_per_update:
        steps = max(1, math.ceil(needed))
        return RoundPlan(trace, survey, remaining / steps, steps, is_last=True)
    return RoundPlan(trace, survey, dt, p.steps_per_update, is_last=False)


def plan_chebyshev_round(p: Parameters, remaining: float, trace: float | None = None) -> RoundPlan:
    """A Chebyshev round lasts `time_per_update`, and the last one what is left."""
    whole = p.time_per_update / p.length_unit**2
    is_last = remaining <= whole * (1 + ROUND_MARGIN)
    time = max(remaining, 0.0) if is_last else whole
    steps = chebyshev.degree(time / p.fixed_dt, p.cfl_ratio)
    return RoundPlan(trace, None, time / steps, steps, is_last)


def refuse_endless(p: Parameters, done: Sequence[RoundPlan], round_plan: RoundPlan) -> None:
    needed = (float(p.time) / p.length_unit**2 - sum(m.time for m in done)) / round_plan.dt
    if needed > 2 * MOST_STEPS:
        raise InputError(
            f"The method's eigenvalues are so large that time {p.time:g} needs {needed:.2g} "
            f"steps; the limit is {MOST_STEPS:,}. Keep the eigenvalues near 1 or below."
        )
