"""Rounds as plain values: the steps that each takes, and which of them one sweep does."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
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
class Move:
    """All that is needed to repeat a round, in the kernels' units."""

    trace: float | None
    # Of the whole image. A fixed time step needs none.
    survey: Survey | None
    # A Chebyshev round's steps are its series' terms, and its dt is their mean share of the time.
    dt: float
    steps: int
    # Whether it reaches the time that was asked for.
    arrives: bool

    @property
    def time(self) -> float:
        return self.dt * self.steps

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Move:
        return replace(cls(**fields), survey=fields["survey"] and Survey(**fields["survey"]))


@dataclass(frozen=True)
class Branch:
    """A snapshot. It has a move of its own within a round, and so equals a run to its time."""

    time: float
    # The number of the leg's rounds before it.
    after: int
    move: Move


@dataclass(frozen=True)
class Leg:
    """The rounds of one sweep."""

    moves: tuple[Move, ...]
    branches: tuple[Branch, ...] = ()

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Leg:
        branches = (
            Branch(b["time"], b["after"], Move.from_json(b["move"])) for b in fields["branches"]
        )
        return cls(tuple(map(Move.from_json, fields["moves"])), tuple(branches))

    @property
    def arrives(self) -> bool:
        return self.moves[-1].arrives


class Strain(NamedTuple):
    """How near fixed steps came to leaving the range, which they would where dt * diag > 1."""

    # The largest dt * diag.
    largest: float = 0.0
    # Each counts a voxel once a round.
    limited: int = 0
    voxels: int = 0
    # Of the results of Chebyshev rounds, which keep the range only nearly.
    lowest: float | None = None
    highest: float | None = None

    @classmethod
    def union(cls, strains: Iterable[Sequence]) -> Strain:
        columns = zip(cls(), *(cls(*each) for each in strains), strict=True)
        largest, limited, voxels, lows, highs = columns
        ends = [value for value in lows + highs if value is not None]
        lowest, highest = min(ends, default=None), max(ends, default=None)
        return cls(max(largest), sum(limited), sum(voxels), lowest, highest)

    @classmethod
    def of_result(cls, values: np.ndarray) -> Strain:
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


def next_leg(
    p: Parameters,
    done: Sequence[Move],
    trace: float | None = None,
    survey: Survey | None = None,
    snapshots: Sequence[float] = (),
    most_rounds: int = 1,
) -> Leg:
    moves, branches, pending = list(done), [], still_to_come(snapshots, p, done)
    while len(moves) < len(done) + most_rounds and not (moves and moves[-1].arrives):
        for time in list(pending):
            if (move := next_move(p, time, moves, trace, survey)).arrives:
                branches.append(Branch(time, len(moves) - len(done), move))
                pending.remove(time)
        moves.append(next_move(p, float(p.time), moves, trace, survey))
    return Leg(tuple(moves[len(done) :]), tuple(branches))


def still_to_come(times: Sequence[float], p: Parameters, done: Sequence[Move]) -> list[float]:
    if not done:
        return list(times)
    *before, last = done
    return [t for t in times if not next_move(p, t, before, last.trace, last.survey).arrives]


def next_move(
    p: Parameters, end: float, done: Sequence[Move], trace: float | None, survey: Survey | None
) -> Move:
    remaining = end / p.length_unit**2 - math.fsum(move.time for move in done)
    if p.is_chebyshev:
        return series_move(p, remaining, trace)
    dt = p.cfl_ratio / (survey.diagonal if survey else p.free_diagonal)
    # The margin keeps rounding in the sum above from adding a round of no length.
    needed = remaining / dt * (1 - 1e-12)
    if needed <= p.steps_per_update:
        steps = max(1, math.ceil(needed))
        return Move(trace, survey, remaining / steps, steps, arrives=True)
    return Move(trace, survey, dt, p.steps_per_update, arrives=False)


def series_move(p: Parameters, remaining: float, trace: float | None = None) -> Move:
    """A Chebyshev round lasts `time_per_update`, and the last one what is left."""
    whole = p.time_per_update / p.length_unit**2
    arrives = remaining <= whole * (1 + ROUND_MARGIN)
    time = max(remaining, 0.0) if arrives else whole
    steps = chebyshev.degree(time / p.fixed_dt, p.cfl_ratio)
    return Move(trace, None, time / steps, steps, arrives)


def refuse_endless(p: Parameters, done: Sequence[Move], move: Move) -> None:
    needed = (float(p.time) / p.length_unit**2 - sum(m.time for m in done)) / move.dt
    if needed > 2 * MOST_STEPS:
        raise InputError(
            f"The method's eigenvalues are so large that time {p.time:g} needs {needed:.2g} "
            f"steps; the limit is {MOST_STEPS:,}. Keep the eigenvalues near 1 or below."
        )
