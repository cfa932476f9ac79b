"""An image that fits in memory is one block, which threads share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.engine.report import Report
from bigdiffuse.engine.rounds import report_of, run_rounds
from bigdiffuse.scheme.checks import number
from bigdiffuse.scheme.evolution import Evolution, Snapshot, split_among
from bigdiffuse.scheme.halos import Survey
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.round_plans import CflStats, RoundPlan, SweepPlan
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.values import ValueRange
from bigdiffuse.scheme.workspace import Workspace


def filter_in_memory(
    values: np.ndarray, parameters: Parameters, threads: int = 1, snapshots: Sequence[float] = ()
) -> tuple[np.ndarray, dict[float, np.ndarray], Report]:
    """Filter values[channel, z, y, x], where NaN marks the voxels that take no part.

    Returns the result, the snapshots by their time, and the report.
    """
    for time in snapshots:
        number("A snapshot's time", time, least=0, most=float(parameters.time))
    with MemoryState(values, Setup.of(values, parameters), threads) as state:
        run_rounds(state, snapshots)
    return state.values, state.snapshots, report_of(state)


def swept_in_memory(
    sweep: Callable[[Patch, Box, Workspace], np.ndarray],
    values: np.ndarray,
    setup: Setup,
    channels: int,
    threads: int,
) -> np.ndarray:
    """Put together the float32 values that a sweep gives for each part of the image."""
    patch = Patch.whole(np.ascontiguousarray(values, setup.dtype))
    result = Patch.whole(np.empty((channels, *setup.shape), np.float32))

    def fill(part: Box) -> None:
        result[part][:] = sweep(patch, part, Workspace())

    in_parts(fill, setup.image, threads)
    return result.values


def in_parts(work: Callable[[Box], None], image: Box, threads: int) -> None:
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, split_among(image, threads)))


class MemoryState:
    """An image in memory. A round's operator is built once, for its survey and its steps."""

    rounds_per_sweep = 1

    def __init__(self, values: np.ndarray, setup: Setup, threads: int) -> None:
        self.setup = setup
        self.rounds: list[RoundPlan] = []
        self.cfl = CflStats()
        self.snapshots: dict[float, np.ndarray] = {}
        self._evolution = Evolution(Patch.whole(values), setup.image, setup, Workspace(), threads)

    def __enter__(self) -> MemoryState:
        return self

    def __exit__(self, *_: Any) -> None:
        self._evolution.close()

    @property
    def values(self) -> np.ndarray:
        return self._evolution.field[self.setup.image][: self.setup.channels]

    @property
    def input_range(self) -> ValueRange | None:
        return self.setup.range

    def largest_trace(self) -> float:
        return self._evolution.largest_trace(self.setup.image)

    def survey(self, trace: float | None) -> Survey:
        survey = self._evolution.build(self.setup.image, trace)
        return replace(survey, diagonal=self._evolution.largest_diagonal(self.setup.image))

    def advance(self, plan: SweepPlan) -> None:
        (round_plan,), evolution, image = plan.rounds, self._evolution, self.setup.image
        if round_plan.survey is None:
            evolution.build(image, round_plan.trace)
            self.cfl = CflStats.union([self.cfl, evolution.limit(image, round_plan)])
        shorter = {
            each.time: Snapshot(
                each.round_plan,
                [image] * (each.round_plan.steps + 1),
                np.empty_like(self.values, order="C"),
            )
            for each in plan.snapshots
        }
        evolution.advance(round_plan, [image] * (round_plan.steps + 1), list(shorter.values()))
        made = {time: snapshot.values for time, snapshot in shorter.items()}
        self.snapshots |= made
        if self.setup.parameters.is_chebyshev:
            results = [*made.values(), *[self.values] * round_plan.is_last]
            self.cfl = CflStats.union([self.cfl, *map(CflStats.of_result, results)])
        self.rounds.append(round_plan)

    def snapshot(self, time: float) -> None:
        self.snapshots[time] = self.values.copy()
