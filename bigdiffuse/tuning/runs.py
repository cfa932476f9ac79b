"""A patch's results at one time after another, each computed only when it is asked for."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from bigdiffuse.engine.in_memory import MemoryState
from bigdiffuse.engine.rounds import run_rounds
from bigdiffuse.scheme.evolution import Evolution
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.round_plans import RoundPlan, plan_chebyshev_round, plan_round
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.workspace import Workspace
from bigdiffuse.tuning.sample import inner


def results_over_time(
    p: Parameters, times: Sequence[float], values: np.ndarray, space: Workspace
) -> Iterator[np.ndarray]:
    """The inner part of what runs to the ascending times would give. The last is `p.time`."""
    setup = Setup.of(values, p)
    if p.is_chebyshev and not setup.values.is_flat:
        yield from _by_series(
            Evolution(Patch.whole(values), setup.image, setup, space), times, space
        )
    else:
        yield from _by_snapshots(MemoryState(values, setup, 1), times)


class _TimeReached(Exception):
    pass


def _by_snapshots(state: MemoryState, times: Sequence[float]) -> Iterator[np.ndarray]:
    def pause() -> None:
        if time in state.snapshots:
            raise _TimeReached

    for time in times:
        with suppress(_TimeReached):
            pause()
            run_rounds(state, times[:-1], pause)
        yield state.snapshots.pop(time, state.values)[inner(state.values.shape)]


def _by_series(
    evolution: Evolution, times: Sequence[float], space: Workspace
) -> Iterator[np.ndarray]:
    """The Chebyshev step's results. A round's changes give its result at all shorter times too."""
    p, image = evolution.setup.parameters, evolution.setup.image
    part, pending, done = inner(image.shape), list(times), list[RoundPlan]()
    while pending:
        whole = plan_chebyshev_round(
            p, times[-1] - math.fsum(round_plan.time for round_plan in done)
        )
        evolution.build(image, None)
        evolution.limit(image, whole)
        start = evolution.field[image][part].copy()
        changes, known = space.array("changes", (whole.steps, *start.shape)), 0
        series = evolution.series(whole, [image] * (whole.steps + 1))
        while pending and (round_plan := plan_round(p, pending[0], done, None, None)).is_last:
            steps = min(round_plan.steps, whole.steps)
            for k in range(known, steps):
                changes[k] = next(series)[image][part]
            known, _ = steps, pending.pop(0)
            yield start + np.einsum(
                "k,k...", evolution.weights(round_plan)[:steps], changes[:steps]
            )
        for _ in series:
            pass
        done.append(whole)
