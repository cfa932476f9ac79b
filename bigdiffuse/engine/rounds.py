"""The loop over rounds. Arrays and stores differ only in the `State` that it is given."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from bigdiffuse.engine.plan.costs import expected_dt
from bigdiffuse.engine.progress import Progress
from bigdiffuse.engine.report import Report, Round
from bigdiffuse.errors import InputError
from bigdiffuse.scheme import halos
from bigdiffuse.scheme.halos import Survey
from bigdiffuse.scheme.parameters import MOST_STEPS
from bigdiffuse.scheme.setup import Setup

FINAL = "final"


def result_name(time: float) -> str:
    """The name of a snapshot among an image's results."""
    return f"time-{time!r}"


@dataclass(frozen=True)
class Move:
    """All that is needed to repeat a round's advance, in the kernels' units."""

    trace: float | None
    survey: Survey
    dt: float
    steps: int
    # Whether it reaches the time that was asked for.
    arrives: bool

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Move:
        return replace(cls(**fields), survey=Survey(**fields["survey"]))

    def reaches(self, setup: Setup, tolerance: float) -> np.ndarray:
        return halos.reaches(self.survey, setup.parameters, self.dt, self.steps, tolerance)

    def as_round(self, setup: Setup) -> Round:
        dt = self.dt * setup.parameters.length_unit**2
        return Round(setup.rescaling_factor(self.trace), dt, self.steps)


class State(Protocol):
    """An image between rounds."""

    setup: Setup
    moves: list[Move]

    def largest_trace(self) -> float: ...

    def survey(self, trace: float | None) -> Survey: ...

    def advance(self, move: Move) -> None:
        """Make the move, and add it to `moves`."""

    def snapshot(self, time: float, move: Move | None) -> None:
        """Keep what the move gives, or the present values, without changing the state."""


def run_rounds(
    state: State, snapshots: Sequence[float] = (), after_round: Callable[[], None] = lambda: None
) -> None:
    """Advance the state to its parameters' time, from wherever its moves have brought it.

    A snapshot branches off within its round. So it equals a run to that time, and the main
    run is the same with it as without.
    """
    setup, p = state.setup, state.setup.parameters
    pending = [time for time in snapshots if not _arrived(time, state.moves, setup)]
    while not _is_over(state):
        trace = state.largest_trace() if p.rescale_trace else None
        if trace == 0:
            break
        survey = state.survey(trace)
        if survey.diagonal == 0:
            break
        for time in list(pending):
            move = next_move(time, state.moves, trace, survey, setup)
            if move.arrives:
                state.snapshot(time, move)
                pending.remove(time)
        state.advance(next_move(p.time, state.moves, trace, survey, setup))
        after_round()
    # Nothing flows any more, so all later times look the same.
    for time in pending:
        state.snapshot(time, None)


def report_of(state: State) -> Report:
    p = state.setup.parameters
    rounds = tuple(move.as_round(state.setup) for move in state.moves)
    capped = state.setup.linear and rounds and not state.moves[-1].arrives
    threshold = None if state.setup.linear or p.threshold == "auto" else p.threshold
    return Report(rounds, rounds[0].time if capped else float(p.time), threshold, p.rescale_trace)


def round_progress(state: State, whole: Progress) -> Progress:
    """The next round's even share of what is left, if the rounds to come are like the last."""
    p, done = state.setup.parameters, len(state.moves)
    times = [move.as_round(state.setup).time for move in state.moves]
    start = stop = reached = 0.0
    for each, lasted in zip(
        [expected_dt(p) * p.steps_per_update, *times], [0, *times], strict=True
    ):
        reached += lasted
        left = max(1, math.ceil((float(p.time) - reached) / each))
        # Some room always stays, for a round that was not foreseen.
        start, stop = stop, stop + (1 - stop) / max(left, 1.1)
    return whole.part(start, stop, f"round {done + 1} of about {done + left}")


def _is_over(state: State) -> bool:
    if state.moves:
        return state.moves[-1].arrives or state.setup.linear
    return state.setup.parameters.time == 0 or state.setup.values.is_flat


def _arrived(time: float, moves: list[Move], setup: Setup) -> bool:
    """Whether one of these moves has already passed a time."""
    return any(
        next_move(time, moves[:i], move.trace, move.survey, setup).arrives
        for i, move in enumerate(moves)
    )


def next_move(
    end: float | str, moves: list[Move], trace: float | None, survey: Survey, setup: Setup
) -> Move:
    p = setup.parameters
    remaining = float(end) / p.length_unit**2 - math.fsum(move.dt * move.steps for move in moves)
    dt = p.cfl_ratio / survey.diagonal
    # The margin keeps rounding in the sum above from adding a round of no length.
    needed = remaining / dt * (1 - 1e-12)
    if needed <= p.steps_per_update:
        steps = max(1, math.ceil(needed))
        return Move(trace, survey, remaining / steps, steps, arrives=True)
    if needed > 2 * MOST_STEPS and not setup.linear:
        raise InputError(
            f"The method's eigenvalues are so large that time {p.time:g} needs {needed:.2g} "
            f"steps; the limit is {MOST_STEPS:,}. Keep the eigenvalues near 1 or below."
        )
    return Move(trace, survey, dt, p.steps_per_update, arrives=False)
