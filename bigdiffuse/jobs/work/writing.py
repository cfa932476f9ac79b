"""Writes a result into the run folder, where it waits until it is whole."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import google_crc32c
import numpy as np

from bigdiffuse.boxes import Box, Index
from bigdiffuse.engine.progress import Progress
from bigdiffuse.engine.stored.slots import whole_memory
from bigdiffuse.formats import Volume, write_volume
from bigdiffuse.jobs.durable.records import Json, sidecar_of, size_of
from bigdiffuse.jobs.durable.run_folder import new_id
from bigdiffuse.jobs.plan.outputs import Target
from bigdiffuse.jobs.work.filtering import Work
from bigdiffuse.jobs.work.results import ImageReader, ResultVoxels
from bigdiffuse.sizes import MIB
from bigdiffuse.storage import Location
from bigdiffuse.storage.attempts import own_folder
from bigdiffuse.storage.journal import Journal
from bigdiffuse.storage.retrying import may_pass, retried

# For the slabs of formats that one process writes from start to end.
_WRITER_BYTES = 256 * MIB


def write_staged(
    work: Work,
    target: Target,
    reader: ImageReader,
    final_record: Callable[[], Json],
    staged: Location,
    progress: Progress,
) -> None:
    series, place = work.plan.series, staged / target.location.name

    def record() -> Json:
        return final_record() | ({} if target.time is None else {"snapshot": target.time})

    if not target.plan.parallel:
        reader = _Watched(reader, work, progress).read
    voxels = ResultVoxels(series.volume.voxels.shape, work.plan.dtype, series.channels, reader)
    volume = replace(series.volume, voxels=voxels)
    if target.plan.parallel:
        tasks = _ShardRunner(
            work, target, place, work.journal / f"output-{target.result}", progress
        )
        write_volume(volume, place, target.plan, record=record, run_tasks=tasks.run, memory=0)
    else:
        retried(lambda: _write_files(work, volume, target, place))
        text = json.dumps(record() | {"bytes": size_of(place)}, indent=1)
        sidecar_of(place).write(text.encode())


def _write_files(work: Work, volume: Volume, target: Target, place: Location) -> None:
    """Libraries write local files, and in place. So they get a folder that nobody else uses."""
    # Slabs thinner than a scratch chunk read that chunk again and again.
    slab = 3 * min(32, volume.length("z")) * volume.length("y") * volume.length("x")
    wanted = max(_WRITER_BYTES, slab * work.plan.layout.channels * volume.voxels.dtype.itemsize)
    memory = max(min(wanted, work.plan.resources.memory // 2), target.plan.memory)
    tied = place if place.is_local else work.scratch
    near = own_folder(tied) if tied.is_local else Location(tempfile.gettempdir())
    folder = near / f"bigdiffuse-{new_id()}"
    try:
        folder.make_folder()
        write_volume(
            volume,
            folder / place.name,
            target.plan,
            record=dict,
            run_tasks=_no_tasks,
            memory=memory,
        )
        for name in target.plan.names:
            (place.parent / name).take_over(folder / name)
    finally:
        folder.discard()


def _no_tasks(*_: object) -> None:
    raise AssertionError("Only Zarr is written by tasks.")


class _Watched:
    """Lets a writer that runs in this process be stopped, and shows how far it is."""

    def __init__(self, reader: ImageReader, work: Work, progress: Progress) -> None:
        self._reader, self._check, self._progress = reader, work.pool.check, progress
        self._done, self._total = (
            0,
            len(work.parameters) * np.prod(work.plan.layout.shape, dtype=float),
        )

    def read(self, image: int, box: Box) -> np.ndarray:
        self._check()
        self._progress.update(self._done / self._total)
        self._done += box.size
        return self._reader(image, box)


@dataclass(frozen=True)
class _ShardRunner:
    """Journals each written object with its checksum, and trusts none from an earlier run."""

    work: Work
    target: Target
    root: Location
    journal: Journal
    progress: Progress

    def run(
        self, stage: str, write: Callable[[Box], Sequence[Location]], boxes: Sequence[Box]
    ) -> None:
        workers = self.work.plan.layout.workers
        exclusive = self.target.plan.memory * workers.threads > workers.free
        journal, pool = self.journal / stage, self.work.pool
        earlier = journal.results()

        def task_for(key: Index) -> _ShardTask:
            return _ShardTask(write, boxes[key[0]], self.root, earlier.get(str(key[0])), exclusive)

        # Each level of a pyramid is a fraction of the one before.
        share = (
            (0.0, 0.8) if stage == "level-0" else (0.8, 1.0) if stage == "level-1" else (1.0, 1.0)
        )
        keys = [(number,) for number in range(len(boxes))]
        pool.run_each(task_for, keys, journal, self.progress.part(*share))


@dataclass(frozen=True)
class _ShardTask:
    write: Callable[[Box], Sequence[Location]]
    box: Box
    root: Location
    earlier: dict[str, int] | None
    exclusive: bool

    def __call__(self, _: list[Index]) -> list[dict[str, int | None]]:
        with whole_memory(self.exclusive):
            if self.earlier and (found := self._checksums(list(self.earlier))) == self.earlier:
                return [found]
            written = self.write(self.box)
            return [
                self._checksums([each.url.removeprefix(f"{self.root.url}/") for each in written])
            ]

    def _checksums(self, names: list[str]) -> dict[str, int | None]:
        return {name: _checksum(self.root / name) for name in names}


def _checksum(file: Location) -> int | None:
    try:
        return int(google_crc32c.value(file.read()))
    except OSError as error:
        if not (isinstance(error, FileNotFoundError) or may_pass(error)):
            raise
        return None
