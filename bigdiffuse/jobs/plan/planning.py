"""Decides how a job will run and what it needs. Nothing is written, and numba is not loaded."""

from __future__ import annotations

import math
import shutil
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Literal

import numpy as np

from bigdiffuse.boxes import Grid, Index, nested_count
from bigdiffuse.clusters import Resources, usable_memory
from bigdiffuse.config import Compute, Job
from bigdiffuse.engine.inputs import Source
from bigdiffuse.engine.plan import costs
from bigdiffuse.engine.plan.blocks import PROCESS_BYTES, Ends, Fit, Layout, Workers
from bigdiffuse.engine.plan.driver import driver_bytes, in_few_blocks
from bigdiffuse.engine.plan.map_blocks import MapLayout
from bigdiffuse.engine.stored.staging import check_room, staging_bytes, staging_piece
from bigdiffuse.errors import InputError
from bigdiffuse.jobs.durable.older_versions import as_continued
from bigdiffuse.jobs.durable.records import stored_record
from bigdiffuse.jobs.durable.run_folder import RunFolder, RunState
from bigdiffuse.jobs.plan.halves import refuse_false_halves
from bigdiffuse.jobs.plan.outputs import Target, for_blocks, plan_targets, refuse_immovable
from bigdiffuse.jobs.plan.overlaps import refuse_overlaps
from bigdiffuse.jobs.plan.series import Series, explained_by, in_zyx_order
from bigdiffuse.scheme.filters import Filters, in_3d
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.scheme.strips import strip_memory
from bigdiffuse.scheme.tallies import Tally
from bigdiffuse.scheme.values import working_dtype
from bigdiffuse.sizes import in_bytes
from bigdiffuse.storage import Location

# memory: threads of this process. images: a task for each image. blocks: a task for a window.
Mode = Literal["memory", "images", "blocks"]

# As many as zarr decodes.
_CHUNKS_AT_ONCE = 10
_CROWDED = (
    "The workers will finish tasks faster than the driver can hand them out. Fewer workers with "
    "more compute.memory would be as fast."
)
_ABOVE_ONE = (
    "A relative threshold of 1 or more lies above every edge. If it is an absolute one, as from a "
    "preview or an automatic run, add --no-rescale-trace (rescale_trace: false)."
)


@dataclass(frozen=True)
class Plan:
    job: Job
    compute: Compute
    resources: Resources
    series: Series
    # As they are written from a finished result.
    plain_targets: tuple[Target, ...]
    layout: Layout
    mode: Mode
    # Whether blocks may go straight into the output.
    direct: bool = True
    # Those of every image, once automatic values are known.
    chosen: tuple[Parameters, ...] = ()

    @cached_property
    def layouts(self) -> list[Layout]:
        """The same blocks for each image that needs another halo. The plan's own comes first."""
        every = self.layout.parameters, *(self.chosen or self.series.parameters)
        kinds: dict[tuple, Parameters] = {}
        for p in every:
            lengths = p.time, p.time_per_update, p.noise_scale, p.feature_scale
            kinds.setdefault((*lengths, p.is_local, p.noise_level is None), p)
        return [self.layout, *(replace(self.layout, parameters=p) for p in [*kinds.values()][1:])]

    @property
    def widest_fit(self) -> Fit:
        """How the image with the widest halo uses a worker's memory."""
        return max(self._fits_of_images(), key=lambda fit: math.prod(fit.halo))

    def _fits_of_images(self) -> list[Fit]:
        """Raises if the blocks of any image do not fit."""
        return [layout.fit(layout.expected_reach()) for layout in self.layouts]

    @cached_property
    def targets(self) -> tuple[Target, ...]:
        if self.mode == "memory" or not self.direct:
            return self.plain_targets
        block = self.layout.result_grid.cell if self.mode == "blocks" else self.layout.shape
        return for_blocks(self.plain_targets, block)

    @property
    def writes_directly(self) -> bool:
        return bool(self.targets[-1].plan.covered)

    @property
    def sink_grid(self) -> Grid:
        """The blocks in which results are stored."""
        whole = self.mode == "images" and self.writes_directly
        return Grid(self.layout.shape, self.layout.shape) if whole else self.layout.result_grid

    @property
    def staged_sources(self) -> list[Source]:
        image = self.series.image(0, self.dtype)
        sources = filter(None, (image.values, image.mask)) if self.mode == "blocks" else ()
        return [s for s in sources if not all(e.reads_directly(s.chunk) for e in self.layouts)]

    @property
    def output(self) -> Location:
        return self.job.output.path

    @property
    def dtype(self) -> np.dtype:
        return self.plain_targets[-1].plan.dtype

    @property
    def snapshots(self) -> tuple[float, ...]:
        return tuple(target.time for target in self.targets if target.time is not None)

    @property
    def notices(self) -> tuple[str, ...]:
        misread = any(
            p.rescale_trace and isinstance(p.method, str) and float(p.threshold) >= 1
            for p in self.series.parameters
        )
        layout = self.layout
        crowded = self.mode == "blocks" and layout.dispatch_seconds() > max(30, layout.seconds())
        own = (_ABOVE_ONE,) * misread + (_CROWDED,) * crowded
        return self.series.notices + self.targets[-1].plan.notices + own

    @property
    def scratch_root(self) -> Location:
        return RunFolder(self.output, self.compute.scratch).scratch_root

    @property
    def result_bytes(self) -> int:
        return sum(target.result_bytes for target in self.targets)

    @property
    def output_bytes(self) -> int:
        return sum(target.plan.size for target in self.targets)

    @property
    def scratch_bytes(self) -> int:
        if self.mode == "memory":
            return 0
        staged = sum(source.channels * source.dtype.itemsize for source in self.staged_sources)
        generations = self._generations * self.layout.channels * self.layout.itemsize
        results = 0 if self.writes_directly else self.result_bytes
        return results + self._tally_bytes + math.prod(self.series.shape) * (staged + generations)

    @property
    def _tally_bytes(self) -> int:
        maps, blocks = self.series.maps, len(self.layout.grid) * len(self.series)
        return blocks * Tally.empty(maps.dimension).sums.nbytes if maps else 0

    @property
    def _generations(self) -> int:
        """How many lie in scratch at once."""
        swept = (each for each in self.layouts if self.mode == "blocks" and each.parameters.time)
        return max((min(2, e.sweeps - 1) if e.parameters.is_local else 2 for e in swept), default=0)

    @property
    def output_files(self) -> int:
        return sum(len(target.entries) + target.plan.files for target in self.targets)

    @property
    def scratch_files(self) -> int:
        """With folders and the journal, which has at most a file for each block of a sweep."""
        if self.mode == "memory":
            return 0
        results = 0 if self.writes_directly else len(self.series) * len(self.targets)
        results += len(self.series) * bool(self.series.maps)
        journal = 1 if self.layout.is_one_pass else 3
        others = self._generations + len(self.staged_sources) + journal
        return (results + others) * (nested_count(self.sink_grid.counts) + 4) + 3 * len(self.series)

    def image_bytes(self, threads: int) -> int:
        """The memory that filtering one image whole takes."""
        layout, p = self.layout, self.layout.parameters
        kept = len(self.snapshots) * layout.channels * (layout.itemsize + self.dtype.itemsize)
        padded = math.prod(layout.shape[:2]) * (layout.shape[2] + 15)
        arrays = costs.in_memory_bytes(padded, layout.channels, layout.itemsize, p)
        filters = (Filters.of(each.parameters) for each in self.layouts)
        buffers = threads * max(strip_memory(layout.shape, f, layout.channels) for f in filters)
        decoding = 2 * self.series.image(0, self.dtype).values.chunk_bytes
        return arrays + padded * kept + buffers + decoding

    @property
    def peak_memory(self) -> int:
        """Of the one process in memory mode, and otherwise of each worker."""
        workers, written = self.layout.workers, self.targets[-1].plan
        if self.mode == "memory":
            work = max(self.image_bytes(workers.count), written.memory * workers.count)
            return PROCESS_BYTES + self.result_bytes + work
        moving = [written.memory if written.parallel else 0]
        if self.mode == "images":
            filtering = PROCESS_BYTES + workers.slots * self.image_bytes(1)
        else:
            filtering = max(fit.peak for fit in self._fits_of_images())
            for source in self.staged_sources:
                moving.append(staging_bytes(source, staging_piece(source, self.layout)))
        return max(filtering, PROCESS_BYTES + min(workers.free, workers.threads * max(moving)))

    @property
    def driver_memory(self) -> int:
        """The driver's peak, where workers filter. It grows with the blocks and the files."""
        written = self.targets[-1].plan
        if self.mode == "memory":
            return self.peak_memory
        receipts = len(self.sink_grid) * len(self.series) * len(self.targets)
        slabs = 0 if written.parallel else max(written.memory, self.resources.memory // 2)
        layout = self.layout if self.mode == "blocks" else None
        return driver_bytes(layout, receipts, self.output_files) + slabs

    def shortages(self) -> list[str]:
        """Where the run needs more than there is: on file systems, and in the driver."""
        found = self._disk_shortages()
        if self.mode != "memory" and self.driver_memory > usable_memory():
            found.append(
                f"The driver needs {in_bytes(self.driver_memory)} for its accounts of blocks and "
                f"files, but may use {in_bytes(usable_memory())} here. Run it with more memory, "
                "or raise compute.block and output.shards."
            )
        return found

    def _disk_shortages(self) -> list[str]:
        scratch = self.scratch_root / "scratch"
        needs: Counter[int] = Counter()
        folders: dict[int, Path] = {}
        for place, size in (self.output, self.output_bytes), (scratch, self.scratch_bytes):
            if place.is_local:
                folder = next(filter(Path.exists, place.local_path.parents))
                needs[folder.stat().st_dev] += size
                folders[folder.stat().st_dev] = folder
        return [
            f"The run needs {in_bytes(needs[device])} on the file system of {folder}, which has "
            f"{in_bytes(free)} free (scratch {in_bytes(self.scratch_bytes)}, output up to "
            f"{in_bytes(self.output_bytes)}). Make room, or move compute.scratch or the output."
            for device, folder in folders.items()
            if needs[device] > (free := shutil.disk_usage(folder).free)
        ]

    def resuming(self, state: RunState) -> Plan:
        """The plan that continues an unfinished run, with that run's blocks."""
        job, series = as_continued(state.job, self.job, self.series)
        targets = self.plain_targets
        if targets[-1].is_widened != state.widened:
            targets = plan_targets(self.job, series, state.widened)
        layout = replace(
            self.layout,
            ends=_ends(series, targets),
            parameters=series.parameters[0],
            block=tuple(state.block),
            rounds_per_sweep=state.rounds_per_sweep,
        )
        plan = replace(
            self, job=job, series=series, plain_targets=targets, layout=layout, direct=state.direct
        )
        if state.mode != "blocks" and plan._fits(state.mode):
            return replace(plan, mode=state.mode)  # type: ignore[arg-type]
        plan = replace(plan, mode="blocks") if state.mode == "blocks" else self
        plan._check_memory()
        return plan

    def having_chosen(self, chosen: list[Parameters], keep_blocks: bool) -> Plan:
        """The plan once automatic values are known. The longest run sets the sweeps."""
        longest = max(chosen, key=lambda p: (costs.expected_rounds(p), p.time, p.feature_scale))
        ends = self.layout.ends
        if any(p.artefacts.are_given for p in chosen):
            ends = replace(ends, read_itemsize=None)
        layout = replace(self.layout, parameters=longest, ends=ends)
        plan = replace(self, layout=layout, chosen=tuple(chosen))
        return plan if keep_blocks or self.mode != "blocks" else plan._in_blocks()

    def _in_blocks(self) -> Plan:
        return replace(self, layout=self._fastest_for_all(), mode="blocks")

    def _fastest_for_all(self) -> Layout:
        """All images share their blocks. The first image's best that suits the others too."""
        given = self.compute.rounds_per_sweep
        unit, is_given = self.plain_targets[-1].plan.block_unit, self.compute.block is not None
        if len(self.layouts) == 1:
            return in_few_blocks(self.layout, unit, is_given, given)
        # A halo that is wide from its scales, and one from its rounds, may meet only at one round.
        for rounds in dict.fromkeys([given, given or 1]):
            for best in (in_few_blocks(each, unit, is_given, rounds) for each in self.layouts):
                layout = replace(best, parameters=self.layout.parameters)
                try:
                    replace(self, layout=layout)._fits_of_images()
                except InputError as error:
                    refusal = error
                else:
                    return layout
        raise refusal

    def _fits(self, mode: str) -> bool:
        workers = self.layout.workers
        if mode == "images":
            return workers.slots * self.image_bytes(1) <= workers.free
        here = self.compute.cluster_settings().kind == "local"
        return here and replace(self, mode="memory").peak_memory <= workers.count * workers.memory

    def _images_are_faster(self) -> bool:
        """Whole images leave workers idle if they are few. Blocks make all wait for each sweep."""
        layout, count = self.layout, len(self.series)
        turns = math.ceil(count / (layout.workers.count * layout.workers.slots))
        each = math.prod(layout.shape) * costs.round_seconds(layout.parameters)
        return turns * each * layout.rounds <= count * self._in_blocks().layout.seconds()

    def _check_memory(self) -> None:
        written, workers = self.targets[-1].plan, self.layout.workers
        if self.mode != "memory" and written.parallel:
            check_room(written.memory, workers, "Writing one of the output's shards or chunks")
        elif written.memory + PROCESS_BYTES > usable_memory():
            raise InputError(
                f"Writing {self.output} as {written.format} needs {in_bytes(written.memory)} of "
                f"memory, but this process may use {in_bytes(usable_memory())}. Write Zarr instead."
            )
        # Working out the peak refuses what cannot fit.
        _ = self.peak_memory


def make_plan(job: Job, compute: Compute, resources: Resources) -> Plan:
    series = Series.open(job)
    with explained_by(series.volume):
        return _plan_for(series, job, compute, resources)


def _plan_for(series: Series, job: Job, compute: Compute, resources: Resources) -> Plan:
    targets = plan_targets(job, series)
    refuse_overlaps(series, targets, compute.scratch)
    refuse_false_halves(series)
    # A finished output may have been mounted since. If it is to be replaced, that is an obstacle.
    if job.output.path.is_local and not stored_record(job.output.path):
        for target in targets:
            refuse_immovable(target, job.output.path)
    own = compute.cluster_settings().kind != "running"
    threads = resources.slots * (2 if own else 1)
    workers = Workers(resources.workers, resources.memory, threads, resources.slots)
    itemsize = working_dtype(series.volume.voxels.dtype).itemsize
    block = _given_block(compute, series)
    layout = (partial(MapLayout, maps=series.maps) if series.maps else Layout)(
        max(series.parameters, key=costs.expected_rounds),
        series.shape,
        series.channels,
        itemsize,
        workers,
        compute.halo_tolerance,
        block or tuple(min(side, 256 if series.shape[0] > 1 else 4096) for side in series.shape),
        _ends(series, targets),
    )
    plan = Plan(job, compute, resources, series, targets, layout, "memory")
    if series.maps:
        plan = plan._in_blocks()
    elif block or not plan._fits("memory"):
        in_images = not block and len(series) > 1 and plan._fits("images")
        in_images = in_images and plan._images_are_faster()
        plan = replace(plan, mode="images") if in_images else plan._in_blocks()
    plan._check_memory()
    return plan


def _ends(series: Series, targets: tuple[Target, ...]) -> Ends:
    image = series.image(0, targets[-1].plan.dtype)
    source, size = image.values, image.values.dtype.itemsize
    chunks = len(Grid(series.shape, source.chunk))
    # Each is there in its stored and its decoded form.
    decoding = 2 * min(chunks, _CHUNKS_AT_ONCE) * source.chunk_bytes
    read_itemsize = None if image.may_be_masked or source.dtype == bool else size
    return Ends(source.chunk, decoding, read_itemsize, len(targets), image.result_dtype.itemsize)


def _given_block(compute: Compute, series: Series) -> Index | None:
    if compute.block is None:
        return None
    dimension = series.parameters[0].dimension
    sides = (compute.block,) * dimension if isinstance(compute.block, int) else compute.block
    if len(sides) != dimension:
        raise InputError(
            f"compute.block has {len(sides)} values, but the input has {dimension} spatial axes."
        )
    block = tuple(map(min, in_3d(in_zyx_order(sides, series.volume), 1), series.shape))
    stride = series.maps.stride if series.maps else (1, 1, 1)
    if any(
        side % step and side < n for side, step, n in zip(block, stride, series.shape, strict=True)
    ):
        raise InputError(
            "compute.block must be a multiple of orientation.stride. Change or remove it."
        )
    return block
