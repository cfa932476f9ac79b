"""Writing one dataset to an HDF5 file."""

from __future__ import annotations

import json
import math
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from bigdiffuse.errors import InputError
from bigdiffuse.formats.common import attributes, units
from bigdiffuse.formats.common.dtypes import EVERY_TYPE
from bigdiffuse.formats.common.options import OutputPlan, WriteOptions
from bigdiffuse.formats.common.packing import cf_attributes
from bigdiffuse.formats.common.streaming import (
    WHOLE_GEOMETRY,
    per_spatial_axis,
    sequential_plan,
    slabs,
)
from bigdiffuse.formats.common.volume import Volume
from bigdiffuse.formats.common.voxels import from_five, to_five
from bigdiffuse.formats.hdf5.reading import ITK_GROUP
from bigdiffuse.storage import Location

_LARGEST_CHUNK = 2**32 - 1


def plan(
    volume: Volume, target: Location, options: WriteOptions, dtype: np.dtype | None
) -> OutputPlan:
    planned = sequential_plan(
        volume,
        options,
        dtype,
        names=[target.name],
        order=volume.axes,
        dtypes=EVERY_TYPE,
        keeps=WHOLE_GEOMETRY,
        compressions=("none", "gzip"),
    )
    space = [axis for axis in planned.axes if axis in "zyx"]
    chunks = per_spatial_axis(options.chunks, space, "output.chunks")
    if chunks is None and planned.options.compression == "gzip":
        chunks = (32, 128, 128)[-len(space) :]
    if chunks is None:
        return planned
    chunks = tuple(map(min, chunks, volume.shape_in("".join(space))))
    chunk_bytes = math.prod(chunks) * planned.dtype.itemsize
    if chunk_bytes > _LARGEST_CHUNK:
        raise InputError(f"output.chunks {list(chunks)} makes chunks of 4 GiB or more. Lower it.")
    options = replace(planned.options, chunks=chunks)
    return replace(planned, options=options, memory=planned.memory + 2 * chunk_bytes)


def write(volume: Volume, path: Path, plan: OutputPlan, memory: int) -> None:
    name = str(volume.metadata.get("dataset", "")) if volume.format == "hdf5" else ""
    space = "".join(axis for axis in plan.axes if axis in "zyx")
    chunks = plan.options.chunks
    with h5py.File(path, "w", locking="best-effort") as file:
        dataset = file.create_dataset(
            name if name and not name.startswith(ITK_GROUP) else "data",
            volume.shape_in(plan.axes),
            plan.dtype,
            chunks=chunks and from_five(to_five(chunks, space), plan.axes),
            compression=1 if plan.options.compression == "gzip" else None,
        )
        dataset.attrs[attributes.KEY] = json.dumps(attributes.describe(volume, plan.axes))
        dataset.attrs.update(cf_attributes(volume))
        if volume.geometry.unit in units.METRES:
            scale = units.factor(volume.geometry.unit, "micrometer")
            dataset.attrs["element_size_um"] = np.array(volume.geometry.spacing) * scale
        for dimension, axis in zip(dataset.dims, plan.axes, strict=True):
            dimension.label = axis
        for box, slab in slabs(volume, plan.axes, memory, math.lcm(32, chunks[0] if chunks else 1)):
            dataset[box.slices] = slab
