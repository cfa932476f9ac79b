"""Runs an operation on a job's images, on a cluster, into the staged output or into scratch."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from bigdiffuse.boxes import Grid, Index
from bigdiffuse.engine.inputs import InputImage
from bigdiffuse.engine.plan.diffusion_blocks import DiffusionBlockPlan
from bigdiffuse.engine.plan.one_sweep_blocks import OneSweepBlockPlan
from bigdiffuse.engine.progress import Progress
from bigdiffuse.engine.rounds import report_of
from bigdiffuse.engine.stored.context import ImageContext, Sink
from bigdiffuse.engine.stored.one_sweep import OneSweep
from bigdiffuse.engine.stored.repair import damaged_blocks
from bigdiffuse.engine.stored.slots import compute_slot, drop_buffers
from bigdiffuse.engine.stored.state import StoreState
from bigdiffuse.engine.stored.tasks import TaskPool
from bigdiffuse.engine.whole_image import WholeImage
from bigdiffuse.formats import Packing, block_writer
from bigdiffuse.jobs.durable.older_versions import stored_outcome
from bigdiffuse.jobs.durable.records import Json, diffusion_section, outcome_of
from bigdiffuse.jobs.durable.run_folder import Attempt
from bigdiffuse.jobs.operations.operation import OneSweepOperation
from bigdiffuse.jobs.plan.plans import Plan
from bigdiffuse.jobs.plan.targets import Target
from bigdiffuse.jobs.work.results import ImageReader, OutputSink, ResultStores
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.storage.journal import Journal

# What a sink gave, by the image's number followed by the block's index.
BlockReceipts = dict[Index, Any]


class OperationRunner(Protocol):
    """One way to hand out a job's images."""

    def run(self) -> list[Json]:
        """Do what is not done yet. Returns the outcome of each image."""

    def reader(self, result: str) -> ImageReader: ...

    def mend(self, result: str) -> None:
        """Compute again what is damaged of a result in scratch."""

    def save(self) -> None:
        """The run is about to stop: put into scratch what is only in memory."""


@dataclass(frozen=True)
class Work:
    """A job with its parameters chosen, and the places and workers that it uses."""

    plan: Plan
    parameters: list[Parameters]
    attempt: Attempt
    pool: TaskPool
    progress: Progress
    packing: Packing | None = None

    @property
    def journal(self) -> Journal:
        return self.attempt.journal

    @property
    def results(self) -> list[str]:
        return [target.result for target in self.plan.targets]

    def target(self, result: str) -> Target:
        return self.plan.targets[self.results.index(result)]

    def image(self, index: int) -> InputImage:
        image = self.plan.series.whole.image(index, self.plan.dtype)
        if self.packing:
            image = replace(image, convert=self.packing, count_clipped=self.packing.clipped)
        artefacts = self.parameters[index].artefacts
        return replace(image, artefacts=artefacts, is_cropped=bool(self.plan.series.region))

    def with_parameters(self, outcomes: Iterable[Json]) -> list[Json]:
        """The outcomes of a diffusion, each with its image's parameters."""
        sections = (diffusion_section([p], self.plan.series.volume) for p in self.parameters)
        return [{"parameters": p} | outcome for p, outcome in zip(sections, outcomes, strict=True)]

    def image_progress(self, index: int) -> Progress:
        count = len(self.parameters)
        label = f"image {index + 1} of {count}" if count > 1 else ""
        return self.progress.part(index / count, (index + 1) / count, label)

    def stores(self, result: str) -> ResultStores:
        target, grid = self.target(result), self.plan.block_plan.result_grid
        return ResultStores(self.attempt.scratch, result, grid, target.channels, target.plan.dtype)

    def sink(self, index: int, result: str) -> Sink:
        plan, target = self.plan, self.target(result)
        if not plan.writes_directly:
            (store := self.stores(result).of(index)).create()
            return store.write
        writer = block_writer(
            target.volume, self.attempt.staged / target.location.name, target.plan
        )
        time_point, group = divmod(index, plan.series.groups)
        return OutputSink(
            writer, plan.sink_grid, time_point, group * target.channels, self.attempt.id
        )

    def context(self, index: int) -> ImageContext:
        name = f"image-{index}"
        return ImageContext(
            self.pool,
            self.journal / name,
            lambda: self.attempt.scratch / name,
            lambda result: self.sink(index, result),
            self.attempt.end_writers,
        )


class OnWorkers:
    """A runner whose blocks reach their sinks as they are finished, and can be made again."""

    def __init__(self, work: Work) -> None:
        self._work = work

    def receipts(self, result: str) -> BlockReceipts:
        raise NotImplementedError

    def remake(self, result: str, keys: list[Index]) -> BlockReceipts:
        raise NotImplementedError

    def reader(self, result: str) -> ImageReader:
        return self._work.stores(result).read

    def mend(self, result: str) -> None:
        stores, pool = self._work.stores(result), self._work.pool
        images = range(len(self._work.parameters))
        self.remake(result, [(i, *b) for i in images for b in damaged_blocks(stores.of(i), pool)])

    def save(self) -> None:
        """Nothing is left to save, since all finished work is stored."""


class ImageByImage(OnWorkers):
    """A runner that has the whole cluster sweep one image after the other."""

    def _state(self, index: int) -> StoreState | OneSweep:
        raise NotImplementedError

    def receipts(self, result: str) -> BlockReceipts:
        images = range(len(self._work.parameters))
        return {(i, *b): r for i in images for b, r in self._state(i).receipts(result).items()}

    def remake(self, result: str, keys: list[Index]) -> BlockReceipts:
        remade: BlockReceipts = {}
        for index in sorted({key[0] for key in keys}):
            found = self._state(index).remake(result, [key[1:] for key in keys if key[0] == index])
            remade |= {(index, *block): receipt for block, receipt in found.items()}
        return remade


class RoundsRunner(ImageByImage):
    """Diffuses images that live in storage."""

    def run(self) -> list[Json]:
        return self._work.with_parameters(map(self._outcome, range(len(self._work.parameters))))

    def _outcome(self, index: int) -> Json:
        journal = self._work.journal / f"image-{index}"
        if (outcome := journal.get("rounds")) is None:
            state = self._state(index)
            state.finish()
            outcome = outcome_of(report_of(state), state.checks())
            journal.put("rounds", outcome)
        return stored_outcome(outcome)

    def _state(self, index: int) -> StoreState:
        work, block_plan = self._work, self._work.plan.block_plan
        assert isinstance(block_plan, DiffusionBlockPlan)
        own = block_plan.with_parameters(work.parameters[index])
        progress = work.image_progress(index)
        return StoreState(
            work.image(index), own, work.context(index), work.plan.snapshots, progress
        )


class OneSweepRunner(ImageByImage):
    def __init__(self, work: Work, operation: OneSweepOperation) -> None:
        self._work, self._operation = work, operation

    def run(self) -> list[Json]:
        sums = [self._sums(index) for index in range(len(self._work.parameters))]
        return self._operation.outcomes(self._work, sums)

    def _sums(self, index: int) -> np.ndarray:
        journal = self._work.journal / f"image-{index}"
        if (sums := journal.get("tally")) is None:
            sums = self._state(index).finish(self._work.results, self._operation.doing).tolist()
            journal.put("tally", sums)
        return np.array(sums)

    def _state(self, index: int) -> OneSweep:
        work, plan = self._work, self._work.plan
        assert isinstance(plan.block_plan, OneSweepBlockPlan)
        # The block function gives the output's type, so invalid voxels need not fit it.
        image = plan.series.whole.image(index, np.dtype(np.float32))
        function, image = self._operation.prepared(work, index, image)
        progress = work.image_progress(index)
        return OneSweep(function, image, plan.block_plan, work.context(index), progress)


class ImageRunner(OnWorkers):
    """Diffuses many images that each fit in a worker: each is one task, and one block."""

    def run(self) -> list[Json]:
        count = len(self._work.parameters)
        self._found = self._filter(range(count), self._work.results, self._work.journal / "images")
        outcomes = (stored_outcome(self._found[index,]) for index in range(count))
        return self._work.with_parameters({k: o[k] for k in o if k != "receipts"} for o in outcomes)

    def receipts(self, result: str) -> BlockReceipts:
        return _receipts_in(self._found, result)

    def remake(self, result: str, keys: list[Index]) -> BlockReceipts:
        return _receipts_in(self._filter(sorted({key[0] for key in keys}), [result], None), result)

    def _filter(
        self, indices: Iterable[int], results: list[str], journal: Journal | None
    ) -> dict[Index, Any]:
        work, plan = self._work, self._work.plan

        def task_for(key: Index) -> _ImageTask:
            sinks = {result: work.sink(key[0], result) for result in results}
            image, parameters = work.image(key[0]), work.parameters[key[0]]
            return _ImageTask(image, parameters, plan.snapshots, plan.sink_grid, sinks)

        keys = [(index,) for index in indices]
        progress = work.progress.part(0, 1, f"{len(work.parameters)} images")
        stored = journal.results() if journal else {}
        return work.pool.run_each(task_for, keys, journal, progress, stored=stored)


def _receipts_in(found: dict[Index, Any], result: str) -> BlockReceipts:
    return {(*key, 0, 0, 0): each["receipts"][result] for key, each in found.items()}


@dataclass(frozen=True)
class _ImageTask:
    image: InputImage
    parameters: Parameters
    snapshots: tuple[float, ...]
    grid: Grid
    sinks: dict[str, Sink]

    def __call__(self, _: list[Index]) -> list[Json]:
        drop_buffers()
        with compute_slot(0):
            whole = WholeImage(self.image, self.parameters, 1)
            results, report = whole.finish(self.snapshots)
            outcome = outcome_of(report, whole.checks())
            # Only the output gives receipts, and to it the image is one block.
            receipts = {
                name: sink(block, results[name][:, *self.grid.box(block).slices])
                for name, sink in self.sinks.items()
                for block in self.grid
            }
        return [outcome | {"receipts": receipts}]
