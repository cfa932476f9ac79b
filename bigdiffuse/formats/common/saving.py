"""Planning an output, and writing it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from bigdiffuse.boxes import Index
from bigdiffuse.errors import InputError
from bigdiffuse.formats.common import display
from bigdiffuse.formats.common.options import OutputPlan, WriteOptions
from bigdiffuse.formats.common.registry import FORMATS, by_ending, by_name
from bigdiffuse.formats.common.volume import BlockWriter, TaskRunner, Volume
from bigdiffuse.storage import Location
from bigdiffuse.storage.receipts import Receipts

# Every format takes `format` and `compression`, and these keys besides.
_FURTHER_KEYS = {
    "zarr": ("chunks", "shards", "zarr_format"),
    "ome-zarr": ("chunks", "shards", "zarr_format", "ome_version", "levels"),
    "hdf5": ("chunks",),
}
_LABELS_AND_RANGES = (display.NAMES, display.COLOURS, display.RANGES)
# What formats keep of how a volume is shown. What TIFF keeps is for its writer to say.
_DISPLAY_KEPT = {
    "zarr": _LABELS_AND_RANGES,
    "hdf5": _LABELS_AND_RANGES,
    "ome-zarr": (*_LABELS_AND_RANGES, display.POLARITY),
}
_TIFFS = ("tiff", "ome-tiff", "slices")


def plan_output(
    volume: Volume, target: Location, options: WriteOptions, dtype: np.dtype | None
) -> OutputPlan:
    """Decide how to write a volume, and refuse now whatever could not be written."""
    name = _output_format(volume, target, options)
    for key in (field.name for field in fields(options)):
        taken = key in ("format", "compression", *_FURTHER_KEYS.get(name, ()))
        if getattr(options, key) is not None and not taken:
            raise InputError(
                f"output.{key} does not apply to {target}, which is {name}. "
                "Remove it, or change output.format."
            )
    module = FORMATS[name].load(writing=True)
    plan = module.plan(volume, target, replace(options, format=name), dtype)
    label, notices = FORMATS[name].label, plan.notices
    if name not in _TIFFS:
        notices += display.losses(volume, label, _DISPLAY_KEPT.get(name, ()))
    if name != "mrc" and volume.metadata.get("mrc_extended_header"):
        notices += (f"{label} does not keep the input's extended header, such as tilt angles.",)
    if volume.ome_image and not plan.parallel:
        from bigdiffuse.formats.zarrs.inheritance import inherited

        notices += inherited(volume, replace(options, format=name))[1]
    return replace(plan, notices=notices)


def _output_format(volume: Volume, target: Location, options: WriteOptions) -> str:
    if "*" in target.name:
        raise InputError(
            f"The output {target} is a pattern. For slices, name their folder and set "
            "output.format: slices."
        )
    if options.format is not None:
        return by_name(options.format, "output.format")
    name = by_ending(target.name)
    if name is None and "." not in target.name and ".zarr/" in str(target).lower():
        name = "zarr"
    if name is None:
        raise InputError(
            f"The ending of {target} names no known format. Use one such as .ome.zarr, .zarr or "
            ".tif. For a folder of TIFF slices, end the name with / or set output.format: slices. "
            f"The formats are {', '.join(FORMATS)}."
        )
    return "ome-zarr" if name == "zarr" and volume.format == "ome-zarr" else name


def plan_for_blocks(
    volume: Volume, plan: OutputPlan, given: WriteOptions, block: Index, channels: int
) -> OutputPlan:
    """Fit the output to blocks (z, y, x) with this many channels. See `OutputPlan.covered`."""
    if not plan.parallel:
        return plan
    return FORMATS[plan.format].load(writing=True).for_blocks(volume, plan, given, block, channels)


def block_writer(volume: Volume, target: Location, plan: OutputPlan) -> BlockWriter:
    return FORMATS[plan.format].load(writing=True).block_writer(volume, target, plan)


def run_here(_: str, tasks: Sequence[Callable[[], Receipts]]) -> Receipts:
    return {name: receipt for task in tasks for name, receipt in task().items()}


def write_volume(
    volume: Volume,
    target: Location,
    plan: OutputPlan,
    *,
    record: Callable[[], dict[str, Any]] = dict,
    run_tasks: TaskRunner = run_here,
    written: Receipts | None = None,
    memory: int = 0,
) -> Receipts:
    """Write a volume whose voxels already have the plan's type. It can be repeated after a kill.

    Only Zarr can go straight to a URL. Its root metadata is written last. If blocks have `written`
    its first levels, the voxels are not read. Returns the receipts of a Zarr's chunks and copies.
    """
    if volume.voxels.dtype != plan.dtype and not plan.covered:
        raise TypeError(f"The voxels are {volume.voxels.dtype}, but the plan is for {plan.dtype}.")
    module = FORMATS[plan.format].load(writing=True)
    if plan.parallel:
        return module.write(volume, target, plan, record, run_tasks, written or {})
    target.parent.make_folder()
    module.write(volume, target.local_path, plan, memory)
    return {}
