"""Writing Zarr and OME-Zarr with tasks."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigdiffuse.boxes import Box, Index
from bigdiffuse.errors import InputError
from bigdiffuse.formats.common import attributes, display
from bigdiffuse.formats.common.dtypes import EVERY_TYPE, output_dtype
from bigdiffuse.formats.common.options import OutputPlan, Reduction, WriteOptions
from bigdiffuse.formats.common.packing import cf_attributes
from bigdiffuse.formats.common.streaming import is_rotated
from bigdiffuse.formats.common.volume import AXES, TaskRunner, Volume, Voxels
from bigdiffuse.formats.common.voxels import FileVoxels, from_five, to_five
from bigdiffuse.formats.zarrs import attachments, ome, pyramid
from bigdiffuse.formats.zarrs.chunking import Chunking, fitted, with_defaults
from bigdiffuse.formats.zarrs.inheritance import inherited
from bigdiffuse.formats.zarrs.levels import Level, LevelWriter, StagedLevel
from bigdiffuse.formats.zarrs.nodes import ZarrArray, store_group, store_metadata
from bigdiffuse.formats.zarrs.read import RECORD_KEY
from bigdiffuse.storage import Location, receipts
from bigdiffuse.storage.receipts import Receipts

# The voxels, a reordered copy, their encoded chunks, and the shard that joins those.
_COPIES = 4
# Blocks that are multiples of this give chunks of a usual size.
_BLOCK_UNIT = 64


def plan(
    volume: Volume, target: Location, options: WriteOptions, dtype: np.dtype | None
) -> OutputPlan:
    is_ome = options.format == "ome-zarr"
    held = EVERY_TYPE[1:] if is_ome else EVERY_TYPE
    dtype, notices = output_dtype(
        volume.voxels.dtype, dtype, held, "OME-Zarr" if is_ome else "Zarr"
    )
    axes = "".join(axis for axis in AXES if axis in volume.axes) if is_ome else volume.axes
    if options.levels is not None and options.levels < 1:
        raise InputError(f"output.levels is {options.levels}. Use 1 for no pyramid, or more.")
    if is_ome and is_rotated(volume):
        notices += ("OME-Zarr has no orientation: it goes in an attribute that viewers ignore.",)
    settled, space = with_defaults(volume, options, axes, dtype), _space(axes)
    given = settled.shards if options.shards else settled.chunks if options.chunks else None
    # Without a common multiple of 32, rows of blocks would not start on whole segments.
    unit = to_five(given, space)[2:] if given else (_BLOCK_UNIT,) * 3
    unit = (*unit[:2], math.lcm(unit[2], 32))
    inheritance, losses = inherited(volume, settled)
    notices += losses
    planned = OutputPlan(
        str(options.format), dtype, True, 0, False, 0, (target.name,), notices, axes, settled
    )
    return _measured(volume, replace(planned, block_unit=unit, inheritance=inheritance))


def for_blocks(
    volume: Volume, plan: OutputPlan, given: WriteOptions, block: Index, channels: int
) -> OutputPlan:
    """The plan in which blocks of this shape write whole objects themselves, if they can."""
    if channels % _levels(volume, plan)[0].chunking.stored[1]:
        return plan
    space = _space(plan.axes)
    covered: list[WriteOptions] = []
    for _, factors in _reductions(volume, plan):
        lengths = zip(block, volume.voxels.shape[2:], factors[2:], strict=True)
        sides = [None if side >= length else side / factor for side, length, factor in lengths]
        by_axis = dict(zip("zyx", sides, strict=True))
        options = fitted(plan.options, given, [by_axis[axis] for axis in space], plan.dtype)
        # A coarser level is written afterwards, rather than in ever smaller chunks.
        if options is None or (covered and _are_tiny(options, covered[0])):
            break
        covered.append(options)
    return _measured(volume, replace(plan, covered=tuple(covered)))


def _are_tiny(options: WriteOptions, finest: WriteOptions) -> bool:
    return any(2 * a < b for a, b in zip(options.chunks or (), finest.chunks or (), strict=True))


def _space(axes: str) -> str:
    return "".join(axis for axis in axes if axis in "zyx")


def _measured(volume: Volume, plan: OutputPlan) -> OutputPlan:
    levels, itemsize = _levels(volume, plan), plan.dtype.itemsize
    chunkings = [level.chunking for level in levels]
    tasks = chunkings[len(plan.covered) :]
    memory = _COPIES * max((math.prod(each.task) for each in tasks), default=0) * itemsize
    if len(chunkings) > max(1, len(plan.covered)):
        finer = chunkings[max(1, len(plan.covered)) - 1]
        piece = math.prod(pyramid.finer_piece(finer.stored, (1, 1, 2, 2, 2), finer.shape))
        # A piece of the finer level: read, decoded, assembled, and as float sums.
        memory = max(memory, memory // _COPIES + piece * (3 * itemsize + 6))
        # With such a factor, a piece cuts through the objects around it.
        if any(step > 2 and 64 % step for level in levels for step in level.steps):
            memory += 7 * math.prod(finer.stored) * itemsize
    size = sum(math.prod(each.shape) for each in chunkings) * itemsize + plan.inheritance.size
    # Each copied file is taken to bring a folder.
    files = sum(each.inodes for each in chunkings) + 2 + 2 * plan.inheritance.files
    return replace(plan, memory=memory, size=size, files=files)


def _reductions(volume: Volume, plan: OutputPlan) -> list[Reduction]:
    levels = plan.options.levels if plan.format == "ome-zarr" else 1
    return pyramid.reductions(volume, levels, plan.inheritance.pyramid)


def _levels(volume: Volume, plan: OutputPlan) -> list[Level]:
    levels = []
    before: Index = (1,) * 5
    for number, (shape, factors) in enumerate(_reductions(volume, plan)):
        options = plan.covered[number] if number < len(plan.covered) else plan.options
        chunking = Chunking.of(volume, shape, plan.axes, plan.dtype, options)
        steps = tuple(a // b for a, b in zip(factors, before, strict=True))
        path = f"{number}/" if plan.format == "ome-zarr" else ""
        levels.append(Level(chunking, path, steps, volume.can_be_averaged))
        before = factors
    return levels


def block_writer(volume: Volume, target: Location, plan: OutputPlan) -> LevelWriter:
    return LevelWriter(target, tuple(_levels(volume, plan)[: len(plan.covered)]))


def write(
    volume: Volume,
    target: Location,
    plan: OutputPlan,
    record: Callable[[], dict[str, Any]],
    run: TaskRunner,
    written: Receipts,
) -> Receipts:
    """Write the levels that blocks have not, any labels and tables, and then the metadata."""
    levels, written = _levels(volume, plan), dict(written)
    for number in range(len(plan.covered), len(levels)):
        level, tasks = levels[number], []
        for box in level.chunking.boxes():
            voxels: Voxels = volume.voxels
            if number:
                finer = StagedLevel.of(target, levels[number - 1], level.finer_box(box), written)
                voxels = pyramid.Halved(finer, level.steps, level.averaged)
            tasks.append(_CopyBox(voxels, LevelWriter(target, (level,)), box))
        written |= run(f"level-{number}", tasks)
    folders, copied = plan.inheritance.folders, {}
    if volume.ome_image and plan.format == "ome-zarr":
        copied = attachments.copy(volume.ome_image.location, folders, target, run)
    receipts.check_listing(target, written | copied)
    digests = {attachments.KEY: attachments.digests(folders, copied)} if folders else {}
    own = {RECORD_KEY: record() | digests, attributes.KEY: attributes.describe(volume, plan.axes)}
    for level in levels:
        metadata: dict[str, Any] = {}
        level.chunking.create(metadata, None if level.path else own | cf_attributes(volume))
        store_metadata(metadata, target / level.path)
    if plan.format == "ome-zarr":
        factors = [from_five(level.factors, plan.axes) for level in _reductions(volume, plan)]
        version: Any = plan.options.zarr_format
        finest, shape = target / "0", volume.shape_in(plan.axes)
        chunks = from_five((1, 1, *(_BLOCK_UNIT,) * 3), plan.axes)
        array = ZarrArray(finest, version, shape, plan.dtype, chunks)
        result = replace(volume, voxels=FileVoxels(array, plan.axes, str(finest)))
        result = display.with_contrast_limits(result, plan)
        image = ome.describe(result, plan.axes, factors, str(plan.options.ome_version))
        store_group(target, version, {**plan.inheritance.attributes, **image, **own})
    return written | copied


@dataclass(frozen=True)
class _CopyBox:
    voxels: Voxels
    writer: LevelWriter
    box: Box

    def __call__(self) -> Receipts:
        return self.writer.write(self.box, self.voxels.read(self.box))
