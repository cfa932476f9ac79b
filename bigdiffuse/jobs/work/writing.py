"""Completes an output in the run folder, where it waits until it is published."""

from __future__ import annotations

import json
import logging
import math
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bigdiffuse.boxes import Box, Index
from bigdiffuse.engine.progress import Progress
from bigdiffuse.engine.stored.repair import intact_files, mended_once
from bigdiffuse.engine.stored.slots import whole_memory
from bigdiffuse.formats import Volume, with_contrast_limits, write_volume
from bigdiffuse.jobs.durable.records import Json, sidecar_of, size_of
from bigdiffuse.jobs.durable.run_folder import new_id
from bigdiffuse.jobs.operations import operation_in
from bigdiffuse.jobs.plan.targets import Target
from bigdiffuse.jobs.work.results import ImageReader, ResultVoxels
from bigdiffuse.jobs.work.runners import OnWorkers, OperationRunner, Work
from bigdiffuse.sizes import MIB
from bigdiffuse.storage import Location
from bigdiffuse.storage.attempts import own_folder
from bigdiffuse.storage.receipts import Receipts, are_intact
from bigdiffuse.storage.retrying import retried

logger = logging.getLogger("bigdiffuse")

# For the slabs of formats that one process writes from start to end.
_WRITER_BYTES = 256 * MIB


def write_staged(
    work: Work,
    target: Target,
    runner: OperationRunner,
    record: Callable[[], Json],
    progress: Progress,
) -> Receipts:
    """Write a target. Returns the receipts of its files, where its format gives any."""
    series, place = work.plan.series, work.attempt.staged / target.location.name
    shown = target.volume
    if work.packing:
        shown = work.packing.stated_in(shown, target.plan.format)
    elif shown is series.volume:
        shown = with_contrast_limits(shown, target.plan, series.no_data)

    def own_record() -> Json:
        return record() | target.own_keys

    def volume(reader: ImageReader) -> Volume:
        voxels = ResultVoxels(shown.voxels.shape, target.plan.dtype, target.channels, reader)
        return replace(shown, voxels=voxels)

    def write_files() -> None:
        reader = _Watched(runner.reader(target.result), work, progress).read
        _write_files(work, _with_history(volume(reader), own_record()), target, place)
        sidecar = own_record() | {"bytes": size_of(place)}
        sidecar_of(place).write(json.dumps(sidecar, indent=1).encode())

    tasks = _ShardWriter(work, target, place, progress).run
    write = partial(
        write_volume, target=place, plan=target.plan, record=own_record, run_tasks=tasks
    )
    if work.plan.writes_directly:
        assert isinstance(runner, OnWorkers)
        written: Receipts = {}
        gather = partial(_gather, written, work, target, runner, place)
        gather(trusted=work.attempt.id)
        return mended_once(lambda: write(shown, written=written), gather)
    mend = partial(runner.mend, target.result)
    if target.plan.parallel:
        return mended_once(partial(write, volume(runner.reader(target.result))), mend)
    mended_once(lambda: retried(write_files), mend)
    return {}


def _with_history(volume: Volume, record: Json) -> Volume:
    """The volume with lines on how it was made, for formats whose header can hold them."""
    lines = [f"bigdiffuse {record['version']}: {operation_in(record).label(record)}"]
    # A batch names such an output after one half, and an FSC must not take it for that.
    if record["job"].get("input.other_half.path"):
        lines.append("bigdiffuse: made from the mean of both halves")
    history = *lines, *volume.metadata.get("history", ())
    return replace(volume, metadata={**volume.metadata, "history": history})


def _gather(
    written: Receipts,
    work: Work,
    target: Target,
    runner: OnWorkers,
    place: Location,
    trusted: str | None = None,
) -> None:
    """Collect what the blocks wrote. All but a trusted attempt's is checked, and mended."""
    found = runner.receipts(target.result)
    keys = [(i, *block) for i in range(len(work.parameters)) for block in work.plan.sink_grid]
    doubted = {key: each["files"] for key, each in found.items() if each["attempt"] != trusted}
    intact = intact_files(place, doubted, work.pool)
    if damaged := [key for key in keys if key not in found or not intact.get(key, True)]:
        logger.warning("The staged output lost %d blocks. Computing it again.", len(damaged))
        found |= runner.remake(target.result, damaged)
    for each in found.values():
        written |= each["files"]


def _write_files(work: Work, volume: Volume, target: Target, place: Location) -> None:
    """Libraries write local files, and in place. So they get a folder that nobody else uses."""
    # Slabs thinner than a scratch chunk read that chunk again and again.
    slab = 3 * min(32, volume.length("z")) * volume.length("y") * volume.length("x")
    wanted = max(_WRITER_BYTES, slab * target.channels * volume.voxels.dtype.itemsize)
    memory = max(min(wanted, work.plan.resources.memory // 2), target.plan.memory)
    tied = place if place.is_local else work.attempt.scratch
    near = own_folder(tied) if tied.is_local else Location(tempfile.gettempdir())
    folder = near / f"bigdiffuse-{new_id()}"
    try:
        write_volume(volume, folder / place.name, target.plan, memory=memory)
        for name in target.plan.names:
            (place.parent / name).take_over(folder / name)
    finally:
        folder.discard()


class _Watched:
    """Lets a writer that runs in this process be stopped, and shows how far it is."""

    def __init__(self, reader: ImageReader, work: Work, progress: Progress) -> None:
        self._reader, self._check, self._progress = reader, work.pool.check, progress
        self._done, self._total = 0, len(work.parameters) * math.prod(work.plan.sink_grid.shape)

    def read(self, image: int, box: Box) -> np.ndarray:
        self._check()
        self._progress.update(self._done / self._total)
        self._done += box.size
        return self._reader(image, box)


@dataclass(frozen=True)
class _ShardWriter:
    """Journals what each task wrote, and checks it before it counts on it a second time."""

    work: Work
    target: Target
    root: Location
    progress: Progress

    def run(self, stage: str, writes: Sequence[Callable[[], Receipts]]) -> Receipts:
        workers = self.work.plan.block_plan.workers
        exclusive = self.target.plan.memory * workers.threads > workers.free
        journal = self.work.journal / f"output-{self.target.result}" / stage
        earlier = journal.results()

        def task_for(key: Index) -> _ShardTask:
            return _ShardTask(writes[key[0]], self.root, earlier.get(str(key[0])), exclusive)

        # Each level of a pyramid is a fraction of the one before.
        share = {"level-0": (0.0, 0.8), "level-1": (0.8, 1.0)}.get(stage, (1.0, 1.0))
        keys = [(number,) for number in range(len(writes))]
        found = self.work.pool.run_each(task_for, keys, journal, self.progress.part(*share))
        return {name: receipt for each in found.values() for name, receipt in each.items()}


@dataclass(frozen=True)
class _ShardTask:
    write: Callable[[], Receipts]
    root: Location
    earlier: dict[str, Any] | None
    exclusive: bool

    def __call__(self, _: list[Index]) -> list[Receipts]:
        with whole_memory(self.exclusive):
            is_done = self.earlier and are_intact(self.root, self.earlier)
            return [self.earlier if self.earlier and is_done else self.write()]
