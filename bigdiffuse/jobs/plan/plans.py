"""What a job needs in each of the three modes in which it can run."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import ClassVar, TypeVar

import numpy as np

from bigdiffuse.boxes import Grid, nested_count
from bigdiffuse.clusters import Resources
from bigdiffuse.config import Compute, Job
from bigdiffuse.engine.inputs import Source
from bigdiffuse.engine.plan import costs
from bigdiffuse.engine.plan.blocks import PROCESS_BYTES, BlockPlan, MemoryPlan
from bigdiffuse.engine.plan.diffusion_blocks import DiffusionBlockPlan
from bigdiffuse.engine.plan.driver import driver_bytes, journal_bytes
from bigdiffuse.engine.stored.staging import staging_bytes, staging_piece
from bigdiffuse.jobs.durable.records import Json
from bigdiffuse.jobs.durable.run_folder import RunFolder
from bigdiffuse.jobs.operations import Operation
from bigdiffuse.jobs.plan.axes import in_file_order
from bigdiffuse.jobs.plan.series import Series
from bigdiffuse.jobs.plan.targets import Target, for_blocks
from bigdiffuse.scheme.filters import Filters
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.scheme.strips import strip_memory
from bigdiffuse.storage import Location

P = TypeVar("P", bound="Plan")

_CROWDED = (
    "The workers will finish tasks faster than the driver can hand them out. Fewer workers with "
    "more compute.memory would be as fast."
)
_RANGE_FOR_REGION = (
    "With compute.halo_tolerance 0, values of 32 or 64 bits that are filtered as float64 need the "
    "whole volume's range, so all of it is read once."
)
_WHOLE_FOR_REGION = (
    "These settings take several sweeps, so the whole volume is filtered to get the region right. "
    "To read only its surroundings, leave the threshold to tuning, or give an absolute one "
    "(rescale_trace: false) with time_step: chebyshev, and leave out compute.rounds_per_sweep."
)


@dataclass(frozen=True)
class Plan(ABC):
    operation: Operation
    compute: Compute
    resources: Resources
    # The targets as they are written from a finished result.
    plain_targets: tuple[Target, ...]
    block_plan: BlockPlan
    # Whether blocks may go straight into the output.
    direct: bool = True
    # The parameters of every image, once automatic values are known.
    chosen: tuple[Parameters, ...] = ()

    # Its name in a run's state and in the plan's JSON.
    mode: ClassVar[str]
    needs_cluster: ClassVar[bool] = True

    def in_mode(self, mode: type[P]) -> P:
        return mode(*(getattr(self, each.name) for each in fields(self)))

    @property
    def job(self) -> Job:
        return self.operation.job

    @property
    def series(self) -> Series:
        return self.operation.series

    @property
    def output(self) -> Location:
        return self.job.output.path

    @property
    def dtype(self) -> np.dtype:
        return self.plain_targets[-1].plan.dtype

    @property
    def snapshots(self) -> tuple[float, ...]:
        return tuple(sorted(set(self.job.output.snapshots)))

    @cached_property
    def targets(self) -> tuple[Target, ...]:
        direct = self.direct and self.needs_cluster
        return (
            for_blocks(self.plain_targets, self._task_grid.cell) if direct else self.plain_targets
        )

    @property
    def writes_directly(self) -> bool:
        return bool(self.targets[-1].plan.covered)

    @property
    def sink_grid(self) -> Grid:
        """The blocks in which results are stored."""
        return self._task_grid if self.writes_directly else self.block_plan.result_grid

    @property
    def notices(self) -> tuple[str, ...]:
        return self.series.notices + self.targets[-1].plan.notices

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
    def output_files(self) -> int:
        return sum(len(target.entries) + target.plan.files for target in self.targets)

    @property
    def scratch_bytes(self) -> int:
        return 0 if self.writes_directly else self.result_bytes

    @property
    def scratch_files(self) -> int:
        """The files and folders in scratch and the journal, which has up to one for each block."""
        results = 0 if self.writes_directly else len(self.series) * len(self.targets)
        stores = results + self._stores + (1 if self.block_plan.is_one_pass else 3)
        return stores * (nested_count(self.sink_grid.counts) + 4) + 3 * len(self.series)

    @property
    def peak_memory(self) -> int:
        """The peak of each worker, or without a cluster that of this process."""
        workers, written = self.block_plan.workers, self.targets[-1].plan
        moving = max(written.memory if written.parallel else 0, self._staging_bytes)
        return max(self._working_peak, PROCESS_BYTES + min(workers.free, workers.threads * moving))

    @property
    def driver_memory(self) -> int:
        """The driver's peak, which grows with the blocks and the files."""
        written = self.targets[-1].plan
        receipts = len(self.sink_grid) * len(self.series) * len(self.targets)
        slabs = 0 if written.parallel else max(written.memory, self.resources.memory // 2)
        return driver_bytes(receipts, self.output_files) + slabs

    def fits(self) -> bool:
        """Whether the mode is possible with these workers."""
        return True

    def blocks_described(self, rounds: int) -> Json:
        """The keys of the plan's JSON that say how an image is cut."""
        shapes = {"block": self.series.shape, "halo": (0, 0, 0), "window": (1, 1, 1)}
        described = {key: in_file_order(each, self.series.volume) for key, each in shapes.items()}
        return described | {
            "blocks": 1,
            "sweeps": 1,
            "rounds_per_sweep": rounds,
            "stages_input": False,
        }

    def repeating_keys(self) -> Json:
        """The `compute` keys that, with the parameters, repeat the result bit for bit."""
        return {"halo_tolerance": 0}

    @property
    def round_seconds(self) -> float:
        """A rough estimate of one core's time for a round of one image."""
        p = max(self.chosen or self.series.parameters, key=costs.expected_rounds)
        return math.prod(self.series.shape) * costs.round_seconds(p)

    @property
    @abstractmethod
    def _working_peak(self) -> int: ...

    @property
    def _task_grid(self) -> Grid:
        """The parts of a result that tasks give."""
        return Grid(self.series.shape, self.series.shape)

    # Besides results: the stores in scratch at once, and the memory for staging a piece of input.
    _stores = _staging_bytes = property(lambda _: 0)

    def _image_bytes(self, threads: int) -> int:
        """The memory that filtering one image whole takes."""
        plan, every = self.block_plan, self.chosen or self.series.parameters
        kept = len(self.snapshots) * plan.channels * (plan.itemsize + self.dtype.itemsize)
        padded = math.prod(plan.shape[:2]) * (plan.shape[2] + 15)
        arrays = costs.in_memory_bytes(padded, plan.channels, plan.itemsize, every[0])
        buffers = max(strip_memory(plan.shape, Filters.of(p), plan.channels) for p in every)
        decoding = 2 * self.series.image(0, self.dtype).values.chunk_bytes
        return arrays + padded * kept + threads * buffers + decoding


class InProcessPlan(Plan):
    """Threads of this process share each image, and the results wait in memory."""

    mode, needs_cluster = "memory", False
    scratch_bytes = scratch_files = property(lambda _: 0)
    peak_memory = driver_memory = property(lambda self: self._working_peak)

    @property
    def _working_peak(self) -> int:
        threads, written = self.block_plan.workers.count, self.targets[-1].plan
        work = max(self._image_bytes(threads), written.memory * threads)
        return PROCESS_BYTES + self.result_bytes + work

    def fits(self) -> bool:
        workers, is_here = self.block_plan.workers, self.compute.cluster_settings().kind == "local"
        return is_here and self.peak_memory <= workers.count * workers.memory


class ImageTasksPlan(Plan):
    """Each image is one task, and lives in a worker's memory."""

    mode = "images"

    @property
    def _working_peak(self) -> int:
        return PROCESS_BYTES + self.block_plan.workers.slots * self._image_bytes(1)

    def fits(self) -> bool:
        return self._working_peak - PROCESS_BYTES <= self.block_plan.workers.free


class WindowTasksPlan(Plan):
    """Each window is one task, and the image lives in storage."""

    mode = "blocks"

    @cached_property
    def block_plans(self) -> list[BlockPlan]:
        """The same blocks for each image that needs another halo. The plan's own comes first."""
        kinds: dict[tuple, Parameters] = {}
        for p in self.chosen or self.series.parameters:
            lengths = p.time, p.time_per_update, p.noise_scale, p.feature_scale
            kinds.setdefault((*lengths, p.is_local, p.noise_level is None), p)
        others = map(self.block_plan.with_parameters, kinds.values())
        return [self.block_plan, *(each for each in others if each != self.block_plan)]

    def memory_plans(self) -> list[MemoryPlan]:
        """The memory of each of `block_plans`. It raises if the blocks of any image do not fit."""
        return [each.memory_plan(each.expected_reach()) for each in self.block_plans]

    @property
    def notices(self) -> tuple[str, ...]:
        crowded = self.block_plan.dispatch_seconds() > max(30, self.block_plan.seconds())
        plan = self.block_plan
        needs_range = plan.tolerance == 0 and plan.itemsize == 8 and plan.is_one_pass
        is_whole = bool(plan.region) and not plan.is_one_pass
        return (
            super().notices
            + (_CROWDED,) * crowded
            + (_WHOLE_FOR_REGION,) * is_whole
            + (_RANGE_FOR_REGION,) * bool(plan.region and needs_range)
        )

    @property
    def scratch_bytes(self) -> int:
        plan = self.block_plan
        pieces = ((s, plan.touched_voxels(staging_piece(s, plan))) for s in self._staged)
        staged = sum(round(voxels) * s.channels * s.dtype.itemsize for s, voxels in pieces)
        generations = self._generations * math.prod(plan.shape) * plan.channels * plan.itemsize
        sums = plan.sums_bytes * len(self.series)
        return super().scratch_bytes + sums + staged + generations

    @property
    def driver_memory(self) -> int:
        return super().driver_memory + journal_bytes(self.block_plan)

    def blocks_described(self, rounds: int) -> Json:
        plan, memory = self.block_plan, max(self.memory_plans(), key=lambda m: math.prod(m.halo))
        shapes = {"block": plan.block, "halo": memory.halo, "window": memory.window}
        return {key: in_file_order(each, self.series.volume) for key, each in shapes.items()} | {
            "blocks": len(plan.grid),
            "sweeps": plan.sweeps,
            "rounds_per_sweep": min(plan.rounds_per_sweep, plan.rounds),
            "stages_input": bool(self._staged),
        }

    def repeating_keys(self) -> Json:
        plan = self.block_plan
        if not isinstance(plan, DiffusionBlockPlan):
            # Only a diffusion's halo is cut short.
            return super().repeating_keys()
        keys: Json = {"block": in_file_order(plan.block, self.series.volume)}
        keys |= {"rounds_per_sweep": plan.rounds_per_sweep} if plan.parameters.is_local else {}
        return keys | {"halo_tolerance": plan.tolerance}

    @property
    def round_seconds(self) -> float:
        plan = self.block_plan
        return (
            replace(plan, workers=replace(plan.workers, count=1, slots=1)).seconds() / plan.rounds
        )

    @property
    def _working_peak(self) -> int:
        return max(memory.peak for memory in self.memory_plans())

    @property
    def _task_grid(self) -> Grid:
        return self.block_plan.result_grid

    @property
    def _staged(self) -> list[Source]:
        image = self.series.whole.image(0, self.dtype)
        sources = filter(None, (image.values, image.mask))
        return [s for s in sources if not all(p.reads_directly(s.chunk) for p in self.block_plans)]

    @property
    def _generations(self) -> int:
        return max(each.generations for each in self.block_plans)

    @property
    def _stores(self) -> int:
        sums = len(self.series) * bool(self.block_plan.sums_bytes)
        return self._generations + len(self._staged) + sums

    @property
    def _staging_bytes(self) -> int:
        needs = (staging_bytes(s, staging_piece(s, self.block_plan)) for s in self._staged)
        return max(needs, default=0)


MODES = {each.mode: each for each in (InProcessPlan, ImageTasksPlan, WindowTasksPlan)}
