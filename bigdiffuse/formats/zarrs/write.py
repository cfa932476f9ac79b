"""Writing Zarr and OME-Zarr with tasks.

zarr encodes into memory, and each object is then stored whole. So a task never reads what an
earlier attempt left, and it knows exactly which objects it wrote.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from bigdiffuse.boxes import Box
from bigdiffuse.errors import InputError
from bigdiffuse.formats.common import attributes
from bigdiffuse.formats.common.dtypes import EVERY_TYPE, output_dtype
from bigdiffuse.formats.common.options import OutputPlan, WriteOptions
from bigdiffuse.formats.common.streaming import is_rotated
from bigdiffuse.formats.common.volume import AXES, TaskRunner, Volume, Voxels
from bigdiffuse.formats.common.voxels import FileVoxels, arranged, box_in, from_five
from bigdiffuse.formats.zarrs import ome, pyramid
from bigdiffuse.formats.zarrs.chunking import Layout, settle
from bigdiffuse.formats.zarrs.nodes import METADATA_FILES, ZarrArray
from bigdiffuse.formats.zarrs.read import RECORD_KEY
from bigdiffuse.storage import Location

# The voxels, a reordered copy, their encoded chunks, and the shard that joins those.
_COPIES = 4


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
    options = settle(volume, options, axes, dtype)
    shapes = [pyramid.reduced_shape(volume.voxels.shape, f) for f in _reductions(volume, options)]
    layout = Layout.of(volume, shapes[0], axes, dtype, options)
    memory = _COPIES * math.prod(layout.task) * dtype.itemsize
    if len(shapes) > 1:
        piece = min(max(8 * math.prod(layout.chunks), pyramid.PIECE_VOXELS), math.prod(shapes[0]))
        # A piece of the finer level: decoded, assembled, without its NaN, and as float sums.
        memory = max(memory, memory // _COPIES + piece * (3 * dtype.itemsize + 6))
    if is_ome and is_rotated(volume):
        notices += ("OME-Zarr has no orientation: it goes in an attribute that viewers ignore.",)
    return OutputPlan(
        format=str(options.format),
        dtype=dtype,
        parallel=True,
        memory=memory,
        whole_in_memory=False,
        size=sum(map(math.prod, shapes)) * dtype.itemsize,
        names=(target.name,),
        notices=notices,
        axes=axes,
        options=options,
        files=sum(Layout.of(volume, shape, axes, dtype, options).inodes for shape in shapes) + 2,
    )


def _reductions(volume: Volume, options: WriteOptions) -> list[tuple[int, ...]]:
    return pyramid.reductions(volume, options.levels if options.format == "ome-zarr" else 1)


def write(
    volume: Volume,
    target: Location,
    plan: OutputPlan,
    record: Callable[[], dict[str, Any]],
    run: TaskRunner,
) -> None:
    own = {attributes.KEY: attributes.describe(volume, plan.axes)}
    root: dict[str, Any] = {}
    if plan.format == "zarr":
        layout = Layout.of(volume, volume.voxels.shape, plan.axes, plan.dtype, plan.options)
        run("level-0", _WriteBox(volume.voxels, layout, target), layout.boxes())
        layout.create(root, {RECORD_KEY: record()} | own)
    else:
        reductions = _reductions(volume, plan.options)
        _write_levels(volume, target, plan, reductions, run)
        factors = [from_five(level, plan.axes) for level in reductions]
        image = ome.describe(volume, plan.axes, factors, str(plan.options.ome_version))
        version: Any = plan.options.zarr_format
        described = image | {RECORD_KEY: record()} | own
        zarr.create_group(zarr.storage.MemoryStore(root), zarr_format=version, attributes=described)
    _store_metadata(root, target)


def _write_levels(
    volume: Volume,
    target: Location,
    plan: OutputPlan,
    reductions: list[tuple[int, ...]],
    run: TaskRunner,
) -> None:
    voxels = volume.voxels
    for number, factors in enumerate(reductions):
        if number:
            steps = tuple(a // b for a, b in zip(factors, reductions[number - 1], strict=True))
            voxels = pyramid.Halved(voxels, steps)
        place = target / str(number)
        layout = Layout.of(volume, voxels.shape, plan.axes, plan.dtype, plan.options)
        run(f"level-{number}", _WriteBox(voxels, layout, place), layout.boxes())
        metadata: dict[str, Any] = {}
        array = layout.create(metadata)
        _store_metadata(metadata, place)
        voxels = FileVoxels(ZarrArray.of(array, place), plan.axes, str(place))


def _store_metadata(objects: dict[str, Any], place: Location) -> None:
    # The file that makes the folder a Zarr comes last.
    for key in sorted(objects, key=lambda key: key != ".zattrs"):
        (place / key).write(objects[key].to_bytes())


@dataclass(frozen=True)
class _WriteBox:
    voxels: Voxels
    layout: Layout
    place: Location

    def __call__(self, box: Box) -> list[Location]:
        objects: dict[str, Any] = {}
        values = arranged(self.voxels.read(box), self.layout.axes)
        self.layout.create(objects)[box_in(box, self.layout.axes).slices] = values
        keys = sorted(key for key in objects if key not in METADATA_FILES)
        for key in keys:
            (self.place / key).write(objects.pop(key).as_numpy_array().data)
        return [self.place / key for key in keys]
