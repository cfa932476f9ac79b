"""What the writers share: checks on an output, and its voxels as a stream of slabs."""

from __future__ import annotations

import bz2
import gzip
import math
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from bigdiffuse.boxes import Box, Grid
from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.dtypes import output_dtype
from bigdiffuse.formats.common.options import OutputPlan, WriteOptions
from bigdiffuse.formats.common.registry import FORMATS
from bigdiffuse.formats.common.volume import Volume
from bigdiffuse.formats.common.voxels import arranged, to_five
from bigdiffuse.storage import Location

WHOLE_GEOMETRY = ("spacing", "unit", "origin", "orientation")
# A slab, the one before it, and what its source needs to make it.
_COPIES = 3
_BEST_PLANES = 32
_LARGEST_SLAB = 2**30
_PIECE_BYTES = 2**22
_AXIS_WORDS = {"t": "time points", "c": "channels", "z": "planes"}


def choose_compression(options: WriteOptions, offered: Sequence[str]) -> str:
    """Return the compression that was asked for, or the first on offer."""
    asked = str(options.compression or offered[0]).lower()
    asked = {"deflate": "gzip", "zlib": "gzip", "blosc": "lz4"}.get(asked, asked)
    if asked not in offered:
        raise InputError(
            f"output.compression is {options.compression!r}, but this {options.format} output "
            f"takes only {', '.join(offered)}."
        )
    return asked


def packing_by_ending(name: str) -> str:
    return {"gz": "gzip", "bz2": "bzip2"}.get(name.lower().rsplit(".", 1)[-1], "none")


def packed(file: Any, compression: str | None) -> Any:
    """A context in which to write compressed data. The file itself stays open."""
    if compression == "gzip":
        return gzip.GzipFile("", "wb", 1, file, mtime=0)
    return bz2.BZ2File(file, "wb") if compression == "bzip2" else nullcontext(file)


def detached_names(
    target: Location, options: WriteOptions, header_ending: str, packed_ending: str
) -> list[str]:
    """An output's files: a header with this ending has its data in a file beside it."""
    if not target.name.lower().endswith(header_ending):
        return [target.name]
    is_plain = str(options.compression or "none").lower() == "none"
    return [_data_file_name(target, ".raw" if is_plain else packed_ending), target.name]


def _data_file_name(header: Location, ending: str) -> str:
    """Name the data file of a detached header, which must be able to state that name."""
    name = header.name.rsplit(".", 1)[0] + ending
    is_plain = name.isprintable() and name.isascii() and name == name.strip() and "%" not in name
    if not is_plain or name.startswith("LIST"):
        raise InputError(
            f"The header {header} cannot refer to a data file named {name!r}. "
            "Choose a plainer name, or an output of one file (.mha, .nrrd)."
        )
    return name


def per_spatial_axis(
    sizes: Sequence[int] | None, axes: Sequence[str], key: str
) -> tuple[int, ...] | None:
    if sizes is None:
        return None
    values = np.atleast_1d(sizes).tolist() * (len(axes) if np.ndim(sizes) == 0 else 1)
    if len(values) != len(axes) or not all(isinstance(v, int) and v > 0 for v in values):
        raise InputError(
            f"{key} is {values}, but needs one positive whole number for each of {', '.join(axes)}."
        )
    return tuple(values)


def is_rotated(volume: Volume) -> bool:
    direction = volume.geometry.direction
    return direction is not None and not np.allclose(direction, np.eye(len(direction)), atol=1e-6)


def sequential_plan(
    volume: Volume,
    options: WriteOptions,
    dtype: np.dtype | None,
    *,
    names: Sequence[str],
    order: str,
    dtypes: Sequence[str],
    keeps: Sequence[str],
    compressions: Sequence[str] = ("none",),
    notices: Sequence[str] = (),
) -> OutputPlan:
    """Plan a file that holds the axes in `order`, and the parts of the geometry in `keeps`."""
    label = FORMATS[str(options.format)].label
    for axis in volume.axes:
        if axis not in order and volume.length(axis) > 1:
            raise InputError(
                f"{label} cannot hold the input's {volume.length(axis)} {_AXIS_WORDS[axis]} "
                f"(its axes are {volume.axes}). Choose an output such as .ome.zarr or .ome.tif."
            )
    axes = "".join(axis for axis in order if axis in volume.axes)
    dtype, widened = output_dtype(volume.voxels.dtype, dtype, dtypes, label)
    geometry = volume.geometry
    present = {
        "spacing": any(step != 1 for step in geometry.spacing),
        "unit": geometry.unit is not None,
        "origin": any(geometry.origin),
        "orientation": is_rotated(volume),
    }
    lost = [part for part, is_present in present.items() if is_present and part not in keeps]
    dropped = [f"{label} does not keep the input's {', '.join(lost)}."] if lost else []
    return OutputPlan(
        format=str(options.format),
        dtype=dtype,
        parallel=False,
        memory=_COPIES * _layer_voxels(volume, axes) * dtype.itemsize,
        whole_in_memory=False,
        size=math.prod(volume.voxels.shape) * dtype.itemsize,
        names=tuple(names),
        notices=(*widened, *dropped, *notices),
        axes=axes,
        options=replace(options, compression=choose_compression(options, compressions)),
    )


def _slab_axis(axes: str) -> int:
    return next(i for i, axis in enumerate(axes) if axis in "zyx")


def _layer_voxels(volume: Volume, axes: str) -> int:
    return math.prod(volume.shape_in(axes[_slab_axis(axes) + 1 :]))


def slabs(
    volume: Volume, axes: str, memory: int, multiple: int = _BEST_PLANES
) -> Iterator[tuple[Box, np.ndarray]]:
    """Yield the voxels in the order of a file with these axes, each slab with its box there."""
    shape, along = volume.shape_in(axes), _slab_axis(axes)
    layer = _layer_voxels(volume, axes) * volume.voxels.dtype.itemsize
    thickness = max(1, min(memory // _COPIES // layer, max(multiple, _LARGEST_SLAB // layer)))
    if multiple < thickness < shape[along]:
        thickness -= thickness % multiple
    grid = Grid(shape, (*(1,) * along, thickness, *shape[along + 1 :]))
    for box in map(grid.box, grid):
        whole = Box(to_five(box.start, axes, absent=0), to_five(box.stop, axes))
        yield box, arranged(volume.voxels.read(whole), axes)


def pieces(volume: Volume, axes: str, memory: int, byte_order: str = "<") -> Iterator[np.ndarray]:
    """Yield the voxels in a file's order, as small, flat, contiguous arrays."""
    dtype = volume.voxels.dtype.newbyteorder(byte_order)  # type: ignore[arg-type]
    for _, slab in slabs(volume, axes, memory):
        layers = slab[(0,) * _slab_axis(axes)]
        count = max(1, _PIECE_BYTES // layers[0].nbytes)
        for start in range(0, len(layers), count):
            yield np.ascontiguousarray(layers[start : start + count], dtype).reshape(-1)


def write_voxels(file: Any, volume: Volume, axes: str, memory: int, byte_order: str = "<") -> None:
    for piece in pieces(volume, axes, memory, byte_order):
        file.write(piece.view(np.uint8).data)


def planes(volume: Volume, axes: str, memory: int) -> Iterator[np.ndarray]:
    """Yield each image of a file whose axes end in yx or yxc."""
    first = axes.index("y")
    shape = volume.shape_in(axes)
    if "z" in axes:
        for _, slab in slabs(volume, axes, memory):
            for index in np.ndindex(slab.shape[:first]):
                yield np.ascontiguousarray(slab[index])
        return
    grid = Grid(volume.voxels.shape, to_five(shape[first:], axes[first:]))
    for index in np.ndindex(shape[:first]):
        box = grid.box(to_five(index, axes[:first], absent=0))
        yield np.ascontiguousarray(arranged(volume.voxels.read(box), axes[first:]))


def with_plane_memory(plan: OutputPlan, volume: Volume) -> OutputPlan:
    """Raise a plan's memory to what `planes` needs."""
    plane = math.prod(volume.shape_in(plan.axes[plan.axes.index("y") :])) * plan.dtype.itemsize
    return replace(plan, memory=max(plan.memory, _COPIES * plane) + plane)
