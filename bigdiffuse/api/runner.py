"""Run the rounds on a caller's array, in the place where that array lives."""

from __future__ import annotations

import os
import uuid
from dataclasses import dataclass
from typing import Any

from bigdiffuse.api.arrays import AnyArray, is_dask
from bigdiffuse.clusters import usable_cores
from bigdiffuse.engine.in_memory import MemoryState
from bigdiffuse.engine.report import Report
from bigdiffuse.engine.rounds import report_of, run_rounds
from bigdiffuse.scheme.checks import number, step_count
from bigdiffuse.scheme.halos import LARGEST_TOLERANCE
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.values import ValueRange
from bigdiffuse.storage import Location


def range_of(values: AnyArray) -> ValueRange:
    if not is_dask(values):
        return ValueRange.of(values)
    from bigdiffuse.engine.on_dask.state import value_range

    return value_range(values)


@dataclass(frozen=True)
class Runner:
    threads: int
    halo_tolerance: float
    scratch: Location | None

    @classmethod
    def checked(
        cls, threads: Any, halo_tolerance: Any, scratch: str | os.PathLike | None
    ) -> Runner:
        return cls(
            usable_cores() if threads is None else step_count("threads", threads),
            number("halo_tolerance", halo_tolerance, least=0, most=LARGEST_TOLERANCE),
            # A folder of our own: nothing of the caller's is ever replaced.
            None if scratch is None else Location.parse(scratch) / f"bigdiffuse-{uuid.uuid4().hex}",
        )

    def run(self, values: AnyArray, setup: Setup) -> tuple[AnyArray, Report]:
        if is_dask(values):
            from bigdiffuse.engine.on_dask.state import DaskState

            lazy = DaskState(values, setup, self.halo_tolerance, self.scratch)
            run_rounds(lazy)
            return lazy.values, report_of(lazy)
        with MemoryState(values, setup, self.threads) as state:
            run_rounds(state)
        return state.values, report_of(state)
