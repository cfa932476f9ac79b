"""Decides how a job will run, and whether it can. Nothing is written, and numba is not loaded."""

from __future__ import annotations

import math
import shutil
from collections import Counter
from dataclasses import replace
from pathlib import Path

from bigdiffuse.boxes import Grid, Index
from bigdiffuse.clusters import Resources, usable_memory
from bigdiffuse.config import Compute, Job
from bigdiffuse.engine.plan import costs
from bigdiffuse.engine.plan.blocks import PROCESS_BYTES, IoSizes, Workers
from bigdiffuse.engine.plan.driver import in_few_blocks
from bigdiffuse.engine.stored.staging import check_room
from bigdiffuse.errors import InputError
from bigdiffuse.jobs.durable.older_versions import as_continued, with_usual_pyramid
from bigdiffuse.jobs.durable.records import stored_record
from bigdiffuse.jobs.durable.run_folder import RunState
from bigdiffuse.jobs.operations import Operation, operation_of
from bigdiffuse.jobs.plan.axes import in_zyx_order
from bigdiffuse.jobs.plan.halves import refuse_false_halves
from bigdiffuse.jobs.plan.outputs import refuse_immovable
from bigdiffuse.jobs.plan.overlaps import refuse_overlaps
from bigdiffuse.jobs.plan.plans import MODES, ImageTasksPlan, InProcessPlan, Plan, WindowTasksPlan
from bigdiffuse.jobs.plan.series import Series, explained_by
from bigdiffuse.jobs.plan.targets import Target
from bigdiffuse.scheme.filters import in_3d
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.scheme.values import working_dtype
from bigdiffuse.sizes import in_bytes

# As many as zarr decodes.
_CHUNKS_AT_ONCE = 10


def make_plan(job: Job, compute: Compute, resources: Resources) -> Plan:
    series = Series.open(job)
    with explained_by(series.volume):
        return _checked(_fastest(_first_plan(operation_of(job, series), compute, resources)))


def resuming(plan: Plan, state: RunState) -> Plan:
    """The plan that continues an unfinished run, with that run's blocks."""
    is_older = bool(plan.series.volume.ome_image) and not state.inherits
    series = with_usual_pyramid(plan.series) if is_older else plan.series
    operation = operation_of(*as_continued(state.job, plan.job, series))
    targets = plan.plain_targets
    if is_older or targets[-1].is_widened != state.widened:
        targets = operation.targets(state.widened)
    block_plan = replace(
        plan.block_plan.with_parameters(operation.series.parameters[0]),
        io=_io_sizes(operation, targets),
        block=tuple(state.block),
        rounds_per_sweep=state.rounds_per_sweep,
    )
    begun = MODES[state.mode](
        operation, plan.compute, plan.resources, targets, block_plan, state.direct
    )
    return _checked(begun if begun.fits() else plan)


def having_chosen(plan: Plan, chosen: list[Parameters], keep_blocks: bool) -> Plan:
    """The plan once automatic values are known. The longest run sets the sweeps."""
    longest = max(chosen, key=lambda p: (costs.expected_rounds(p), p.time, p.feature_scale))
    block_plan = plan.block_plan.with_parameters(longest)
    if any(p.artefacts.are_given for p in chosen):
        block_plan = replace(block_plan, io=replace(block_plan.io, read_itemsize=None))
    plan = replace(plan, block_plan=block_plan, chosen=tuple(chosen))
    return _in_blocks(plan) if isinstance(plan, WindowTasksPlan) and not keep_blocks else plan


def shortages(plan: Plan, output_bytes: int | None = None) -> list[str]:
    """Where the run needs more than there is: on file systems, and in the driver.

    `output_bytes` are those of the plate, if the plan is a field's.
    """
    output_bytes = output_bytes or plan.output_bytes
    needs: Counter[int] = Counter()
    folders: dict[int, Path] = {}
    scratch = plan.scratch_root / "scratch"
    for place, size in (plan.output, output_bytes), (scratch, plan.scratch_bytes):
        if place.is_local:
            folder = next(filter(Path.exists, place.local_path.parents))
            needs[folder.stat().st_dev] += size
            folders[folder.stat().st_dev] = folder
    found = [
        f"The run needs {in_bytes(needs[device])} on the file system of {folder}, which has "
        f"{in_bytes(free)} free (scratch {in_bytes(plan.scratch_bytes)}, output up to "
        f"{in_bytes(output_bytes)}). Make room, or move compute.scratch or the output."
        for device, folder in folders.items()
        if needs[device] > (free := shutil.disk_usage(folder).free)
    ]
    if plan.needs_cluster and plan.driver_memory > usable_memory():
        found.append(
            f"The driver needs {in_bytes(plan.driver_memory)} for its accounts of blocks and "
            f"files, but may use {in_bytes(usable_memory())} here. Run it with more memory, "
            "or raise compute.block and output.shards."
        )
    return found


def _first_plan(operation: Operation, compute: Compute, resources: Resources) -> Plan:
    series, output, targets = operation.series, operation.job.output.path, operation.targets()
    refuse_overlaps(series, targets, compute.scratch)
    refuse_false_halves(series)
    # A finished output may have been mounted since. If it is to be replaced, that is an obstacle.
    if output.is_local and not stored_record(output):
        for target in targets:
            refuse_immovable(target, output)
    threads = resources.slots * (1 if compute.cluster_settings().kind == "running" else 2)
    usual = tuple(
        min(side, 256 if series.whole.shape[0] > 1 else 4096) for side in series.whole.shape
    )
    block_plan = operation.block_plan(
        dimension=len(series.volume.spatial_axes),
        shape=series.whole.shape,
        region=series.region,
        channels=series.channels,
        itemsize=working_dtype(series.volume.voxels.dtype).itemsize,
        workers=Workers(resources.workers, resources.memory, threads, resources.slots),
        tolerance=compute.halo_tolerance,
        block=usual if compute.block is None else _given_block(compute.block, series.whole),
        io=_io_sizes(operation, targets),
    )
    if compute.block is not None:
        block_plan.check_given_block()
    return InProcessPlan(operation, compute, resources, targets, block_plan)


def _fastest(in_process: Plan) -> Plan:
    needs_blocks = in_process.series.region or not in_process.operation.takes_whole_images
    if needs_blocks or in_process.compute.block is not None:
        return _in_blocks(in_process)
    if in_process.fits():
        return in_process
    count, by_images = len(in_process.series), in_process.in_mode(ImageTasksPlan)
    in_blocks, block_plan = _in_blocks(in_process), in_process.block_plan
    if count == 1 or not by_images.fits():
        return in_blocks
    # Whole images leave workers idle if they are few. Blocks make all wait for each sweep.
    turns = math.ceil(count / block_plan.workers.cores)
    seconds = turns * block_plan.rounds * by_images.round_seconds
    return by_images if seconds <= count * in_blocks.block_plan.seconds() else in_blocks


def _in_blocks(given: Plan) -> WindowTasksPlan:
    """The plan in blocks, which all images share: the first's best that suits the others too."""
    plan, rounds_per_sweep = given.in_mode(WindowTasksPlan), given.compute.rounds_per_sweep
    unit, is_given = plan.plain_targets[-1].plan.block_unit, plan.compute.block is not None
    # A halo that is wide from its scales, and one from its rounds, may meet only at one round.
    for rounds in dict.fromkeys([rounds_per_sweep, rounds_per_sweep or 1]):
        for best in (in_few_blocks(each, unit, is_given, rounds) for each in plan.block_plans):
            shared = replace(
                plan.block_plan, block=best.block, rounds_per_sweep=best.rounds_per_sweep
            )
            option = replace(plan, block_plan=shared)
            try:
                if len(plan.block_plans) == 1 or option.memory_plans():
                    return option
            except InputError as error:
                refusal = error
    raise refusal


def _checked(plan: Plan) -> Plan:
    written = plan.targets[-1].plan
    if plan.needs_cluster and written.parallel:
        what = "Writing one of the output's shards or chunks"
        check_room(written.memory, plan.block_plan.workers, what)
    elif written.memory + PROCESS_BYTES > usable_memory():
        raise InputError(
            f"Writing {plan.output} as {written.format} needs {in_bytes(written.memory)} of "
            f"memory, but this process may use {in_bytes(usable_memory())}. Write Zarr instead."
        )
    # Working out the peak refuses what cannot fit.
    _ = plan.peak_memory
    return plan


def _io_sizes(operation: Operation, targets: tuple[Target, ...]) -> IoSizes:
    image = operation.series.whole.image(0, targets[-1].plan.dtype)
    source, size = image.values, image.values.dtype.itemsize
    chunks = len(Grid(image.shape, source.chunk))
    # Each is there in its stored and its decoded form.
    decoding = 2 * min(chunks, _CHUNKS_AT_ONCE) * source.chunk_bytes
    may_be_masked = image.may_be_masked or operation.job.input.has_auto_mask
    read_itemsize = None if may_be_masked or source.dtype == bool else size
    return IoSizes(source.chunk, decoding, read_itemsize, len(targets), image.result_dtype.itemsize)


def _given_block(block: int | Index, series: Series) -> Index:
    dimension = len(series.volume.spatial_axes)
    sides = (block,) * dimension if isinstance(block, int) else block
    if len(sides) != dimension:
        raise InputError(
            f"compute.block has {len(sides)} values, but the input has {dimension} spatial axes."
        )
    return tuple(map(min, in_3d(in_zyx_order(sides, series.volume), 1), series.shape))
