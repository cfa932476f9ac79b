"""An input image filtered in memory, from its file to results of the output's type."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.engine.generations import Generations
from bigdiffuse.engine.in_memory import MemoryState
from bigdiffuse.engine.inputs import InputImage
from bigdiffuse.engine.report import Report
from bigdiffuse.engine.rounds import FINAL, report_of, result_name, run_rounds
from bigdiffuse.engine.verdict import summary_of
from bigdiffuse.scheme.inspection import inspect
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.scheme.round_plans import CflStats, RoundPlan
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.storage.journal import Journal

CHECKPOINT = "checkpoint"


class WholeImage:
    def __init__(self, image: InputImage, parameters: Parameters, threads: int) -> None:
        self._image, box = image, Box.of_shape(image.shape)
        self._raw = image.values.read(box)
        image.check_convertible(self._raw)
        self._marked, self._threads = image.marked.marked(self._raw, box), threads
        self.state = MemoryState(self._marked, Setup.of(self._marked, parameters), threads)

    def save(self, saved: Generations, journal: Journal) -> None:
        """Keep the present generation, and then drop the one before."""
        state, before = self.state, journal.get(CHECKPOINT)
        saved.of(len(state.rounds)).write_whole(state.values)
        for time, values in state.snapshots.items():
            saved.named(f"unrounded-{time!r}").write_whole(values)
        rounds = [each.as_json() for each in state.rounds]
        entry = {"moves": rounds, "strain": state.cfl, "snapshots": list(state.snapshots)}
        journal.put(CHECKPOINT, entry)
        if before and len(before["moves"]) != len(rounds):
            saved.of(len(before["moves"])).location.discard()

    def restore(self, saved: Generations, entry: dict[str, Any]) -> None:
        """Continue from what `save` kept. If that raises `Damaged`, nothing has changed."""
        state, box = self.state, self.state.setup.image
        snapshots = {t: saved.named(f"unrounded-{t!r}").read(box) for t in entry["snapshots"]}
        state.values[:] = saved.of(len(entry["moves"])).read(box)
        state.rounds = [RoundPlan.from_json(fields) for fields in entry["moves"]]
        state.cfl, state.snapshots = CflStats(*entry.get("strain", ())), snapshots

    def finish(
        self, snapshots: Sequence[float], after_round: Callable[[], None] = lambda: None
    ) -> tuple[dict[str, np.ndarray], Report]:
        """Run the remaining rounds. Returns the results by name."""
        with self.state as state:
            run_rounds(state, snapshots, after_round)
        results = {name: self._finished(each) for name, each in self._results.items()}
        return results, report_of(state)

    @property
    def _results(self) -> dict[str, np.ndarray]:
        snapshots = {result_name(time): values for time, values in self.state.snapshots.items()}
        return snapshots | {FINAL: self.state.values}

    def checks(self) -> dict[str, Any]:
        """What the finished result's own checks found."""
        count = self._image.count_clipped
        clipped = count and {name: count(values) for name, values in self._results.items()}
        return {"inspection": self._inspection(), "clipped": clipped}

    def _inspection(self) -> dict[str, Any] | None:
        state, setup = self.state, self.state.setup
        if not state.rounds:
            return None
        with ThreadPoolExecutor(self._threads) as pool:
            rows = inspect(self._marked, state.values, setup.image, setup.shape, pool.map)
        return summary_of(rows, setup.shape, setup.parameters)

    def _finished(self, values: np.ndarray) -> np.ndarray:
        if not self.state.rounds:
            # Even float64 cannot hold every 64-bit integer.
            return self._image.convert(self._raw)
        masked = self.state.setup.values.masked
        return self._image.finished(values, (lambda: self._raw) if masked else None)
