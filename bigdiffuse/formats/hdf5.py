"""HDF5, through h5py."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.errors import InputError
from bigdiffuse.formats.common import attributes, units
from bigdiffuse.formats.common.binary import data_file, row_chunks
from bigdiffuse.formats.common.dtypes import EVERY_TYPE
from bigdiffuse.formats.common.options import OutputPlan, ReadOptions, WriteOptions
from bigdiffuse.formats.common.space import Frame
from bigdiffuse.formats.common.stored import Axis, Stored, choose_dataset, unnamed_axes
from bigdiffuse.formats.common.streaming import (
    WHOLE_GEOMETRY,
    per_spatial_axis,
    sequential_plan,
    slabs,
)
from bigdiffuse.formats.common.volume import Volume
from bigdiffuse.formats.common.voxels import from_five, to_five
from bigdiffuse.storage import Location

with suppress(ImportError):
    # Importing it registers further compression filters.
    import hdf5plugin  # noqa: F401

_ITK_GROUP = "ITKImage/"
_ITK_VERSIONS = ("HDFVersion", "ITKVersion")
_LARGEST_CHUNK = 2**32 - 1


@contextmanager
def opened(location: Location) -> Iterator[Any]:
    if location.is_local:
        # Many cluster file systems cannot lock.
        with h5py.File(location.local_path, "r", locking="best-effort") as file:
            yield file
    else:
        with location.open() as stream, h5py.File(stream, "r") as file:
            yield file


@dataclass(frozen=True)
class _Dataset:
    location: Location
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]

    def read(self, box: Box) -> np.ndarray:
        with opened(self.location) as file:
            return file[self.name][box.slices]


def _datasets(file: Any) -> dict[str, Any]:
    names: list[str] = []
    file.visit(names.append)
    return {name: file[name] for name in names if isinstance(file[name], h5py.Dataset)}


def _images(file: Any) -> list[str]:
    return [
        name
        for name, dataset in _datasets(file).items()
        if dataset.ndim > 1 and (not name.startswith(_ITK_GROUP) or name.endswith("/VoxelData"))
    ]


def read(location: Location, options: ReadOptions) -> Stored:
    with opened(location) as file:
        name = str(options.dataset or "").strip("/")
        if not (name and isinstance(file.get(name), h5py.Dataset)):
            name = choose_dataset(location, _images(file), options.dataset)
        dataset = file[name]
        chunks = dataset.chunks or row_chunks(dataset.shape, is_local=location.is_local)
        stored = Stored(
            _Dataset(location, name, dataset.shape, dataset.dtype, chunks),
            unnamed_axes(dataset.ndim),
            "hdf5",
            (location, *_other_files(location, file, dataset)),
            metadata={"dataset": name},
        )
        check_filters(location, dataset)
        _adopt_geometry(stored, dataset)
    return stored


def _other_files(location: Location, file: Any, dataset: Any) -> list[Location]:
    """The files that a dataset draws on. HDF5 would give fill values for one that is missing."""
    names = {s.file_name for s in dataset.virtual_sources()} if dataset.is_virtual else set()
    names |= {name for name, _, _ in dataset.external or ()}
    names.discard(".")
    if names and not location.is_local:
        raise InputError(f"{location} draws on other files. Copy them all to a local folder.")
    linked = [Location.parse(dataset.file.filename)] if dataset.file != file else []
    owner = linked[0] if linked else location
    return [*linked, *(data_file(owner, name) for name in sorted(names))]


def check_filters(location: Location, dataset: Any) -> None:
    properties = dataset.id.get_create_plist()
    for number in range(properties.get_nfilters()):
        code = properties.get_filter(number)[0]
        if not h5py.h5z.filter_avail(code):
            raise InputError(f"{location} needs the HDF5 filter {code}: pip install hdf5plugin")


def _adopt_geometry(stored: Stored, dataset: Any) -> None:
    own, group = dataset.attrs, dataset.parent
    if attributes.KEY in own and attributes.restore(stored, json.loads(own[attributes.KEY])):
        return
    if dataset.name.endswith("/VoxelData") and {"Spacing", "Origin", "Directions"} <= set(group):
        frame = Frame(group["Spacing"][()], group["Origin"][()], group["Directions"][()].T)
        names = "xyzt"[: len(frame.spacing)]
        stored.vector_pixels = dataset.ndim > len(names)
        stored.axes = frame.axes(names, [None] * 4) + [Axis("c")] * stored.vector_pixels
        stored.direction = frame.orientation(names)
        return
    labels = [dimension.label for dimension in dataset.dims]
    if "axistags" in own:
        # ilastik's convention.
        labels = [axis["key"] for axis in json.loads(own["axistags"])["axes"]]
    attributes.adopt_conventions(stored, own, labels if any(labels) else None)


def is_volume(location: Location) -> bool:
    with opened(location) as file:
        images, datasets = _images(file), _datasets(file)
        if len(images) != 1 or datasets[images[0]].dtype.kind not in "biuf":
            return False
        is_itk = images[0].startswith(_ITK_GROUP)
        others = [name for name in datasets if name != images[0]]
        return all(is_itk and name.startswith((_ITK_GROUP, *_ITK_VERSIONS)) for name in others)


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
            name if name and not name.startswith(_ITK_GROUP) else "data",
            volume.shape_in(plan.axes),
            plan.dtype,
            chunks=chunks and from_five(to_five(chunks, space), plan.axes),
            compression=1 if plan.options.compression == "gzip" else None,
        )
        dataset.attrs[attributes.KEY] = json.dumps(attributes.describe(volume, plan.axes))
        if volume.geometry.unit in units.METRES:
            scale = units.factor(volume.geometry.unit, "micrometer")
            dataset.attrs["element_size_um"] = np.array(volume.geometry.spacing) * scale
        for dimension, axis in zip(dataset.dims, plan.axes, strict=True):
            dimension.label = axis
        for box, slab in slabs(volume, plan.axes, memory, math.lcm(32, chunks[0] if chunks else 1)):
            dataset[box.slices] = slab
