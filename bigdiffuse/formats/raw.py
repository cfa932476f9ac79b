"""Headerless data."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from bigdiffuse.errors import InputError
from bigdiffuse.formats.common import nabu, opening, sidecars, strides
from bigdiffuse.formats.common.binary import Contiguous
from bigdiffuse.formats.common.dtypes import EVERY_TYPE, parse_dtype, real_dtype
from bigdiffuse.formats.common.options import OutputPlan, ReadOptions, WriteOptions
from bigdiffuse.formats.common.stored import Stored, unnamed_axes
from bigdiffuse.formats.common.streaming import sequential_plan, write_voxels
from bigdiffuse.formats.common.volume import Volume
from bigdiffuse.storage import Location


def read(location: Location, options: ReadOptions) -> Stored:
    size, info = location.size(), location.parent / f"{location.name}.info"
    options = _as_described(info, options) if options.shape is None else options
    if options.shape is None or options.dtype is None:
        headers = "".join(f" Or give its header, {h.name}, as input." for h in _headers(location))
        raise InputError(
            f"{location} is {size} bytes without a header. Set input.shape (such as [z, y, x]) "
            f'and input.dtype (such as uint16, or ">u2" for big-endian).{headers}'
        )
    shape, dtype = tuple(map(int, options.shape)), parse_dtype(options.dtype)
    real_dtype(dtype, "input.dtype")
    needed = options.offset + math.prod(shape) * dtype.itemsize
    # Spare bytes nearly always mean a wrong shape or type, which would give a scrambled volume.
    if options.offset < 0 or needed != size:
        raise InputError(
            f"{location} holds {size} bytes, but input.shape {list(shape)}, input.dtype {dtype} "
            f"and input.offset {options.offset} make {needed}. "
            "Correct them, unless the file is truncated."
        )
    array = Contiguous(location, options.offset, shape, dtype)
    stored = Stored(array, unnamed_axes(len(shape)), "raw", (location,))
    stored.notices = strides.shape_notices(array)
    nabu.adopt_sidecar(stored, info)
    return stored


def _as_described(info: Location, options: ReadOptions) -> ReadOptions:
    """The options, completed by the .info file of PyHST's or nabu's float32 .vol file."""
    fields = sidecars.fields_in(sidecars.text_of(info))
    shape = [int(fields.get(f"num_{name}", 0)) for name in "zyx"]
    dtype = ">f4" if fields.get("byteorder") == "HIGHBYTEFIRST" else "<f4"
    return replace(options, shape=shape, dtype=options.dtype or dtype) if all(shape) else options


def _headers(location: Location) -> list[Location]:
    stem = location.name.removesuffix(".gz").rsplit(".", 1)[0]
    beside = (location.parent / f"{stem}{ending}" for ending in (".mhd", ".mha", ".nhdr"))
    return [header for header in beside if header.exists()]


def is_volume(location: Location) -> bool:
    """Whether a header beside the file names it as its data. Bytes alone prove nothing."""
    return any(location in opening.open_volume(header).sources for header in _headers(location))


def plan(
    volume: Volume, target: Location, options: WriteOptions, dtype: np.dtype | None
) -> OutputPlan:
    shape = list(volume.shape_in(volume.axes))
    return sequential_plan(
        volume,
        options,
        dtype,
        names=[target.name],
        order=volume.axes,
        dtypes=EVERY_TYPE,
        keeps=(),
        notices=[f"The output has no header: it is {volume.axes} {shape}, little-endian."],
    )


def write(volume: Volume, path: Path, plan: OutputPlan, memory: int) -> None:
    with path.open("wb") as file:
        write_voxels(file, volume, plan.axes, memory)
