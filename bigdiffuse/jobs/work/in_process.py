"""Filters a job that fits in memory. It uses scratch only to stop, or if it runs long."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.engine.generations import Generations
from bigdiffuse.engine.rounds import sweep_progress
from bigdiffuse.engine.whole_image import CHECKPOINT, WholeImage
from bigdiffuse.errors import Stopped
from bigdiffuse.jobs.durable.older_versions import stored_outcome
from bigdiffuse.jobs.durable.records import Json, outcome_of
from bigdiffuse.jobs.work.results import ImageReader
from bigdiffuse.jobs.work.runners import Work
from bigdiffuse.storage.backend import Damaged

logger = logging.getLogger("bigdiffuse")

CHECKPOINT_SECONDS = 300.0


class InProcessRunner:
    def __init__(self, work: Work) -> None:
        self._work, self._box = work, Box.of_shape(work.plan.block_plan.shape)
        self._results: list[dict[str, np.ndarray]] = []
        self._outcomes: list[Json] = []
        self._unsaved: list[int] = []
        self._saved_at = time.monotonic()

    def run(self) -> list[Json]:
        for index in range(len(self._work.parameters)):
            self._work.pool.check()
            if time.monotonic() - self._saved_at > CHECKPOINT_SECONDS:
                with self._saving():
                    self.save()
            results, outcome = self._saved_results(index) or self._filter(index)
            self._results.append(results)
            self._outcomes.append(outcome)
        return self._work.with_parameters(self._outcomes)

    def reader(self, result: str) -> ImageReader:
        return lambda image, box: self._results[image][result][:, *box.slices]

    def mend(self, result: str) -> None:
        """Nothing needs mending: results in memory were checked when they were loaded."""

    def save(self) -> None:
        while self._unsaved:
            index = self._unsaved.pop(0)
            for name, values in self._results[index].items():
                self._work.stores(name).of(index).write_whole(values)
            (self._work.journal / f"image-{index}").put("rounds", self._outcomes[index])

    def _saved_results(self, index: int) -> tuple[dict[str, np.ndarray], Json] | None:
        work = self._work
        if (outcome := (work.journal / f"image-{index}").get("rounds")) is None:
            return None
        try:
            results = {name: work.stores(name).read(index, self._box) for name in work.results}
            return results, stored_outcome(outcome)
        except Damaged as damage:
            logger.warning("%s Computing it again.", damage)
            return None

    def _filter(self, index: int) -> tuple[dict[str, np.ndarray], Json]:
        work, progress = self._work, self._work.image_progress(index)
        whole = WholeImage(work.image(index), work.parameters[index], work.plan.resources.workers)
        self._restore(index, whole)

        def after_round() -> None:
            if not whole.state.rounds[-1].is_last:
                sweep_progress(whole.state, progress).update(0)
                self._checkpoint_if_due(index, whole)

        if not whole.state.rounds and work.parameters[index].time:
            sweep_progress(whole.state, progress).update(0)
        results, report = whole.finish(work.plan.snapshots, after_round)
        self._unsaved.append(index)
        return results, outcome_of(report, whole.checks())

    def _checkpoint_if_due(self, index: int, whole: WholeImage) -> None:
        try:
            self._work.pool.check()
        except (Stopped, KeyboardInterrupt):
            self._checkpoint(index, whole)
            raise
        if time.monotonic() - self._saved_at > CHECKPOINT_SECONDS:
            self._checkpoint(index, whole)

    def _generations(self, index: int, whole: WholeImage) -> Generations:
        plan, scratch = self._work.plan.block_plan, self._work.attempt.scratch / f"image-{index}"
        return Generations(scratch, plan.grid, plan.channels, whole.state.setup.dtype)

    def _checkpoint(self, index: int, whole: WholeImage) -> None:
        with self._saving():
            self.save()
            whole.save(self._generations(index, whole), self._work.journal / f"image-{index}")

    @contextmanager
    def _saving(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            # The run itself needs no scratch, so it goes on.
            logger.warning("The state could not be saved: %s", error)
        self._saved_at = time.monotonic()

    def _restore(self, index: int, whole: WholeImage) -> None:
        try:
            if entry := (self._work.journal / f"image-{index}").get(CHECKPOINT):
                whole.restore(self._generations(index, whole), entry)
        except Damaged as damage:
            logger.warning("%s Computing it again.", damage)
