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
from bigdiffuse.scheme.round_plans import (
    ROUND_MARGIN,
    CflStats,
    RoundPlan,
    SweepPlan,
    pending_times,
    plan_sweep,
    refuse_endless,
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
    rounds: list[RoundPlan]
    # How the fixed steps have fared so far.
    cfl: CflStats
    rounds_per_sweep: int

    @property
    def input_range(self) -> ValueRange | None: ...

    def largest_trace(self) -> float: ...

    def survey(self, trace: float | None) -> Survey: ...

    def advance(self, plan: SweepPlan) -> None:
        """Do the plan's rounds, keep its snapshots, and add the rounds to `rounds`."""

    def snapshot(self, time: float) -> None:
        """Keep the present values."""


def run_rounds(
    state: State, snapshots: Sequence[float] = (), after_sweep: Callable[[], None] = lambda: None
) -> None:
    """Advance the state to its parameters' time, from wherever its rounds have brought it."""
    p = state.setup.parameters
    while not _is_over(state):
        trace = state.largest_trace() if p.rescale_trace else None
        if trace == 0:
            break
        survey = None if p.is_fixed else state.survey(trace)
        if survey and survey.diagonal == 0:
            break
        most_rounds = state.rounds_per_sweep if p.is_local else 1
        plan = plan_sweep(p, state.rounds, trace, survey, snapshots, most_rounds)
        if not (plan.is_last or state.setup.linear):
            refuse_endless(p, state.rounds, plan.rounds[0])
        state.advance(plan)
        after_sweep()
    # Nothing flows any more, so all later times look the same.
    for time in pending_times(snapshots, p, state.rounds):
        state.snapshot(time)


def report_of(state: State) -> Report:
    report, given = report_on(state.setup, state.rounds, state.cfl), state.input_range
    if not state.setup.parameters.is_chebyshev:
        return report
    return replace(report, overshoot=state.cfl.overshoot(given) if given else 0.0)


def report_on(setup: Setup, rounds: Sequence[RoundPlan], cfl: CflStats | None = None) -> Report:
    p = setup.parameters
    reported = tuple(
        Round(
            setup.rescaling_factor(round_plan.trace),
            round_plan.dt * p.length_unit**2,
            round_plan.steps,
        )
        for round_plan in rounds
    )
    capped = setup.linear and reported and not rounds[-1].is_last
    cfl = cfl if p.is_fixed else None
    return Report(
        reported,
        reported[0].time if capped else float(p.time),
        None if setup.linear or p.threshold == "auto" else p.threshold,
        p.rescale_trace,
        p.time_step,
        None if cfl is None else cfl.largest,
        None if cfl is None else cfl.share,
    )


def sweep_progress(state: State, whole: Progress) -> Progress:
    """The next sweep's share of what is left, if the rounds to come are like the last."""
    p, done = state.setup.parameters, len(state.rounds)
    times = [round_plan.time * p.length_unit**2 for round_plan in state.rounds]
    usual, each, reached, start = expected_round_time(p), 0.0, 0.0, 0.0
    margin = ROUND_MARGIN if p.is_chebyshev else 1e-9
    for lasted in [*times, 0.0]:
        left = max(1, math.ceil((float(p.time) - reached) / (each or usual) - margin))
        count = 1 if lasted or not p.is_local else min(left, state.rounds_per_sweep)
        # With a measured step some room always stays, for a round that was not foreseen.
        stop = start + (1 - start) * count / (left if p.is_fixed else max(left, 1.1))
        if lasted:
            each, reached, start = lasted, reached + lasted, stop
    label = f"round {done + 1}" if count == 1 else f"rounds {done + 1} to {done + count}"
    return whole.part(start, stop, f"{label} of {'' if p.is_fixed else 'about '}{done + left}")


def _is_over(state: State) -> bool:
    setup = state.setup
    if state.rounds:
        return state.rounds[-1].is_last or setup.linear
    return setup.parameters.time == 0 or bool(setup.range and setup.range.is_flat)
