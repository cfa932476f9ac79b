"""Filters a job that fits in memory. It uses scratch only to stop, or if it runs long."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.engine.rounds import leg_progress
from bigdiffuse.engine.whole_image import WholeImage
from bigdiffuse.errors import Stopped
from bigdiffuse.jobs.durable.older_versions import stored_outcome
from bigdiffuse.jobs.durable.records import Json, outcome_of
from bigdiffuse.jobs.work.filtering import Work
from bigdiffuse.jobs.work.results import ImageReader
from bigdiffuse.scheme.moves import Move, Strain
from bigdiffuse.storage.backend import Damaged
from bigdiffuse.storage.block_store import BlockStore

logger = logging.getLogger("bigdiffuse")

CHECKPOINT_SECONDS = 300.0


class InProcess:
    def __init__(self, work: Work) -> None:
        self._work, self._box = work, Box.of_shape(work.plan.layout.shape)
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
        return self._outcomes

    def reader(self, result: str) -> ImageReader:
        return lambda image, box: self._results[image][result][:, *box.slices]

    def mend(self, result: str) -> None:
        """Results in memory were checked when they were loaded."""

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
            if not whole.state.moves[-1].arrives:
                leg_progress(whole.state, progress).update(0)
                self._checkpoint_if_due(index, whole)

        if not whole.state.moves and work.parameters[index].time:
            leg_progress(whole.state, progress).update(0)
        results, report = whole.finish(work.plan.snapshots, after_round)
        self._unsaved.append(index)
        return results, outcome_of(report, whole.inspection())

    def _checkpoint_if_due(self, index: int, whole: WholeImage) -> None:
        try:
            self._work.pool.check()
        except (Stopped, KeyboardInterrupt):
            self._checkpoint(index, whole)
            raise
        if time.monotonic() - self._saved_at > CHECKPOINT_SECONDS:
            self._checkpoint(index, whole)

    def _store(self, index: int, whole: WholeImage, name: str) -> BlockStore:
        layout, scratch = self._work.plan.layout, self._work.attempt.scratch
        location = scratch / f"image-{index}" / name
        return BlockStore(location, layout.grid, layout.channels, whole.state.setup.dtype)

    def _checkpoint(self, index: int, whole: WholeImage) -> None:
        state, journal = whole.state, self._work.journal / f"image-{index}"
        before = journal.get("checkpoint")
        with self._saving():
            self.save()
            self._store(index, whole, f"generation-{len(state.moves)}").write_whole(state.values)
            for moment, values in state.snapshots.items():
                self._store(index, whole, f"unrounded-{moment!r}").write_whole(values)
            moves = [asdict(move) for move in state.moves]
            entry = {"moves": moves, "strain": state.strain, "snapshots": list(state.snapshots)}
            journal.put("checkpoint", entry)
            if before and len(before["moves"]) != len(state.moves):
                self._store(index, whole, f"generation-{len(before['moves'])}").location.discard()

    @contextmanager
    def _saving(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            # The run itself needs no scratch, so it goes on.
            logger.warning("The state could not be saved: %s", error)
        self._saved_at = time.monotonic()

    def _restore(self, index: int, whole: WholeImage) -> None:
        if not (saved := (self._work.journal / f"image-{index}").get("checkpoint")):
            return

        def read(name: str) -> np.ndarray:
            return self._store(index, whole, name).read(self._box)

        moves = [Move.from_json(fields) for fields in saved["moves"]]
        try:
            snapshots = {moment: read(f"unrounded-{moment!r}") for moment in saved["snapshots"]}
            strain = Strain(*saved.get("strain", ()))
            whole.continue_from(moves, strain, read(f"generation-{len(moves)}"), snapshots)
        except Damaged as damage:
            logger.warning("%s Computing it again.", damage)
