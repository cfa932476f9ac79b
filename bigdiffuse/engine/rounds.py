"""The loop over rounds. Arrays and stores differ only in the `State` that it is given."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

from bigdiffuse.engine.plan.costs import expected_round_time
from bigdiffuse.engine.progress import Progress
from bigdiffuse.engine.report import Report, Round
from bigdiffuse.scheme.halos import Survey
from bigdiffuse.scheme.moves import (
    ROUND_MARGIN,
    Leg,
    Move,
    Strain,
    next_leg,
    refuse_endless,
    still_to_come,
)
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.values import ValueRange

FINAL = "final"


def result_name(time: float) -> str:
    """The name of a snapshot among an image's results."""
    return f"time-{time!r}"


class State(Protocol):
    """An image between sweeps."""

    setup: Setup
    moves: list[Move]
    # Of the fixed steps so far.
    strain: Strain
    rounds_per_sweep: int

    @property
    def input_range(self) -> ValueRange | None: ...

    def largest_trace(self) -> float: ...

    def survey(self, trace: float | None) -> Survey: ...

    def advance(self, leg: Leg) -> None:
        """Keep the leg's snapshots, make its moves, and add those to `moves`."""

    def snapshot(self, time: float) -> None:
        """Keep the present values."""


def run_rounds(
    state: State, snapshots: Sequence[float] = (), after_sweep: Callable[[], None] = lambda: None
) -> None:
    """Advance the state to its parameters' time, from wherever its moves have brought it."""
    p = state.setup.parameters
    while not _is_over(state):
        trace = state.largest_trace() if p.rescale_trace else None
        if trace == 0:
            break
        survey = None if p.is_fixed else state.survey(trace)
        if survey and survey.diagonal == 0:
            break
        most_rounds = state.rounds_per_sweep if p.is_local else 1
        leg = next_leg(p, state.moves, trace, survey, snapshots, most_rounds)
        if not (leg.arrives or state.setup.linear):
            refuse_endless(p, state.moves, leg.moves[0])
        state.advance(leg)
        after_sweep()
    # Nothing flows any more, so all later times look the same.
    for time in still_to_come(snapshots, p, state.moves):
        state.snapshot(time)


def report_of(state: State) -> Report:
    report, given = report_on(state.setup, state.moves, state.strain), state.input_range
    if not state.setup.parameters.is_chebyshev:
        return report
    return replace(report, overshoot=state.strain.overshoot(given) if given else 0.0)


def report_on(setup: Setup, moves: Sequence[Move], strain: Strain | None = None) -> Report:
    p = setup.parameters
    rounds = tuple(
        Round(setup.rescaling_factor(move.trace), move.dt * p.length_unit**2, move.steps)
        for move in moves
    )
    capped = setup.linear and rounds and not moves[-1].arrives
    strain = strain if p.is_fixed else None
    return Report(
        rounds,
        rounds[0].time if capped else float(p.time),
        None if setup.linear or p.threshold == "auto" else p.threshold,
        p.rescale_trace,
        p.time_step,
        None if strain is None else strain.largest,
        None if strain is None else strain.share,
    )


def leg_progress(state: State, whole: Progress) -> Progress:
    """The next sweep's share of what is left, if the rounds to come are like the last."""
    p, done = state.setup.parameters, len(state.moves)
    times = [move.time * p.length_unit**2 for move in state.moves]
    usual, each, reached, start = expected_round_time(p), 0.0, 0.0, 0.0
    margin = ROUND_MARGIN if p.is_chebyshev else 1e-9
    for lasted in [*times, 0.0]:
        left = max(1, math.ceil((float(p.time) - reached) / (each or usual) - margin))
        count = 1 if lasted or not p.is_local else min(left, state.rounds_per_sweep)
        # With a measured step some room always stays, for a round that was not foreseen.
        stop = start + (1 - start) * count / (left if p.is_fixed else max(left, 1.1))
        if lasted:
            each, reached, start = lasted, reached + lasted, stop
    rounds = f"round {done + 1}" if count == 1 else f"rounds {done + 1} to {done + count}"
    return whole.part(start, stop, f"{rounds} of {'' if p.is_fixed else 'about '}{done + left}")


def _is_over(state: State) -> bool:
    setup = state.setup
    if state.moves:
        return state.moves[-1].arrives or setup.linear
    return setup.parameters.time == 0 or bool(setup.range and setup.range.is_flat)
