"""Filters a job's images on a cluster, into result stores in scratch."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Protocol

from bigdiffuse.boxes import Index
from bigdiffuse.engine.inputs import InputImage
from bigdiffuse.engine.progress import Progress
from bigdiffuse.engine.rounds import report_of
from bigdiffuse.engine.stored.slots import compute_slot, drop_buffers
from bigdiffuse.engine.stored.state import StoreState
from bigdiffuse.engine.stored.tasks import TaskPool
from bigdiffuse.engine.stored.upkeep import damaged_blocks
from bigdiffuse.engine.whole_image import WholeImage
from bigdiffuse.jobs.durable.records import Json, rounds_of
from bigdiffuse.jobs.durable.run_folder import Attempt
from bigdiffuse.jobs.plan.planning import Plan
from bigdiffuse.jobs.work.results import ImageReader, ResultStores
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.storage import Location
from bigdiffuse.storage.journal import Journal


class Filtering(Protocol):
    """One way to get a job's results."""

    def run(self) -> list[list[Json]]:
        """Filter what is not done yet. Returns the rounds of each image."""

    def reader(self, result: str) -> ImageReader: ...

    def mend(self) -> None:
        """Compute again what is damaged among the results."""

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

    @property
    def scratch(self) -> Location:
        return self.attempt.scratch

    @property
    def journal(self) -> Journal:
        return self.attempt.journal

    @property
    def results(self) -> list[str]:
        return [target.result for target in self.plan.targets]

    def image(self, index: int) -> InputImage:
        return self.plan.series.image(index, self.plan.dtype)

    def image_progress(self, index: int) -> Progress:
        count = len(self.parameters)
        label = f"image {index + 1} of {count}" if count > 1 else ""
        return self.progress.part(index / count, (index + 1) / count, label)

    def stores(self, result: str) -> ResultStores:
        layout = self.plan.layout
        return ResultStores(self.scratch, result, layout.grid, layout.channels, self.plan.dtype)


class _Stored:
    def __init__(self, work: Work) -> None:
        self._work = work

    def reader(self, result: str) -> ImageReader:
        return self._work.stores(result).read

    def save(self) -> None:
        """All finished work is in scratch already."""


class ByBlocks(_Stored):
    """One image after the other, each swept by the whole cluster."""

    def run(self) -> list[list[Json]]:
        return [self._rounds(index) for index in range(len(self._work.parameters))]

    def mend(self) -> None:
        for index in range(len(self._work.parameters)):
            self._state(index).mend_results(self._work.results)

    def _rounds(self, index: int) -> list[Json]:
        journal = self._work.journal / f"image-{index}"
        if (rounds := journal.get("rounds")) is None:
            state = self._state(index)
            state.finish(self._work.plan.snapshots)
            journal.put("rounds", rounds := rounds_of(report_of(state)))
        return rounds

    def _state(self, index: int) -> StoreState:
        work, name = self._work, f"image-{index}"
        layout = replace(work.plan.layout, parameters=work.parameters[index])
        places = work.scratch / name, work.journal / name
        return StoreState(work.image(index), layout, work.pool, *places, work.image_progress(index))


class ByImages(_Stored):
    """Many images that each fit in a worker: one task filters one of them from start to end."""

    def run(self) -> list[list[Json]]:
        count = len(self._work.parameters)
        rounds = self._filter(range(count), self._work.journal / "images")
        return [rounds[index,] for index in range(count)]

    def mend(self) -> None:
        work = self._work

        def is_damaged(index: int) -> bool:
            stores = (work.stores(result).of(index) for result in work.results)
            return any(damaged_blocks(store, store.grid, work.pool) for store in stores)

        self._filter(list(filter(is_damaged, range(len(work.parameters)))), None)

    def _filter(self, indices: Iterable[int], journal: Journal | None) -> dict[Index, list[Json]]:
        work = self._work
        stores = [work.stores(result) for result in work.results]

        def task_for(key: Index) -> _ImageTask:
            return _ImageTask(
                work.image(key[0]), work.parameters[key[0]], work.plan.snapshots, stores
            )

        keys = [(index,) for index in indices]
        progress = work.progress.part(0, 1, f"{len(work.parameters)} images")
        stored = journal.results() if journal else {}
        return work.pool.run_each(task_for, keys, journal, progress, stored=stored)


@dataclass(frozen=True)
class _ImageTask:
    image: InputImage
    parameters: Parameters
    snapshots: tuple[float, ...]
    stores: list[ResultStores]

    def __call__(self, keys: list[Index]) -> list[list[Json]]:
        drop_buffers()
        with compute_slot(0):
            whole = WholeImage(self.image, self.parameters, threads=1)
            results, report = whole.finish(self.snapshots)
            for stores in self.stores:
                stores.of(keys[0][0]).write_whole(results[stores.name])
        return [rounds_of(report)]
