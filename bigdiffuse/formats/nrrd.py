"""NRRD. pynrrd reads the header; the voxels go in pieces."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import nrrd
import numpy as np

from bigdiffuse.errors import InputError
from bigdiffuse.formats.common import units
from bigdiffuse.formats.common.binary import Text, data_file, stored_array, unpacked
from bigdiffuse.formats.common.dtypes import NUMBERS
from bigdiffuse.formats.common.options import OutputPlan, ReadOptions, WriteOptions
from bigdiffuse.formats.common.space import ItkGeometry, numbers
from bigdiffuse.formats.common.stored import UNNAMED, Axis, Stored
from bigdiffuse.formats.common.streaming import (
    WHOLE_GEOMETRY,
    detached_names,
    packed,
    sequential_plan,
    write_voxels,
)
from bigdiffuse.formats.common.volume import Volume, Voxels
from bigdiffuse.storage import Location

_PACKINGS = {"raw": None, "gzip": "gzip", "gz": "gzip", "bzip2": "bzip2", "bz2": "bzip2"}
_DOMAIN_KINDS = ("domain", "space", "none", "???")
_SEPARATE_KINDS = ("list", "stub", "scalar")
_TYPE_WORDS = {"char": "int8", "short": "int16", "int": "int32", "longlong": "int64"}
_FLOAT_NAMES = {"float32": "float", "float64": "double"}


def read(location: Location, options: ReadOptions) -> Stored:
    with location.open() as file:
        header = dict(nrrd.read_header(_header_lines(file)))
        start = file.tell()
    # These fields can be spelt without their space.
    for key in ("data file", "line skip", "byte skip", "axis mins"):
        header.setdefault(key, header.get(key.replace(" ", "")))
    data = location
    if name := header["data file"]:
        if name.startswith("LIST") or ("%" in name and " " in name):
            raise InputError(
                f"{location} is an NRRD header that spreads its voxels over many files, which is "
                f"not read. Join them with Teem: unu save -f nrrd -i {location.name} -o one.nrrd"
            )
        data, start = data_file(location, name), 0
    axes, direction = _axes(header)
    return Stored(
        _array(header, data, start),
        axes[::-1],
        "nrrd",
        tuple(dict.fromkeys((location, data))),
        direction=direction,
        vector_pixels=any(
            kind.lower() not in (*_DOMAIN_KINDS, *_SEPARATE_KINDS, "time")
            for kind in header.get("kinds", ())
        ),
    )


def _header_lines(file: Any) -> Iterator[bytes]:
    """The header's lines, up to a list of data files, whose names pynrrd would take for fields."""
    for line in iter(file.readline, b""):
        yield line
        if re.match(rb"data ?file: *LIST", line):
            return


def _dtype(header: dict[str, Any]) -> np.dtype:
    word = header["type"].lower().removesuffix("_t").replace("unsigned", "u").replace("signed", "")
    word = word.replace(" ", "").replace("shortint", "short").replace("longint", "long")
    name = "u" * word.startswith("u") + _TYPE_WORDS.get(word.lstrip("u"), word.lstrip("u"))
    dtype = np.dtype("float32" if name == "float" else name)
    is_text = header["encoding"].lower() not in _PACKINGS
    if dtype.itemsize > 1 and not is_text and header.get("endian") not in ("big", "little"):
        raise ValueError("its header does not state the byte order")
    return dtype.newbyteorder(">" if header.get("endian") == "big" else "<")


def _array(header: dict[str, Any], data: Location, start: int) -> Voxels:
    shape, encoding = tuple(header["sizes"].tolist())[::-1], header["encoding"].lower()
    skip = header["byte skip"] or 0
    with unpacked(data, None, start) as file:
        start += sum(len(file.readline()) for _ in range(header["line skip"] or 0))
    if encoding in ("ascii", "text", "txt"):
        return Text(data, start + skip, shape, _dtype(header))
    if encoding not in _PACKINGS or skip < -1:
        raise InputError(
            f"{data} has the encoding {encoding!r} or a byte skip that is not read. "
            "Unless its header is truncated, save it as raw or gzip."
        )
    packing = _PACKINGS[encoding]
    return stored_array(data, shape, _dtype(header), start=start, skip=skip, packing=packing)


def _axes(header: dict[str, Any]) -> tuple[list[Axis], np.ndarray | None]:
    """The axes, fastest first, and their orientation."""
    count = len(header["sizes"])
    kinds = [kind.lower() for kind in header.get("kinds", ["domain"] * count)]
    axes = [Axis("t" if k == "time" else UNNAMED if k in _DOMAIN_KINDS else "c") for k in kinds]
    for key, field in (("spacings", "spacing"), ("axis mins", "origin"), ("units", "unit")):
        for axis, value in zip(axes, () if header.get(key) is None else header[key], strict=False):
            setattr(axis, field, value)
    if "space directions" not in header:
        return axes, None
    vectors = {
        number: vector
        for number, vector in enumerate(header["space directions"])
        if vector is not None and not np.isnan(vector).any()
    }
    steps = np.array(list(vectors.values())).T
    origin = np.nan_to_num(header.get("space origin", np.zeros(len(steps))))
    signs = _signs(header.get("space", ""), len(steps))
    itk_geometry = ItkGeometry.of_steps(steps * signs[:, None], origin * signs)
    spare = iter("xyzt")
    names = "".join("t" if kinds[n] == "time" else next(spare, UNNAMED) for n in vectors)
    placed = itk_geometry.axes(names, [*header.get("space units", ()), *[None] * count])
    for number, axis in zip(vectors, placed[::-1], strict=True):
        axes[number] = axis
    for axis in axes:
        if axis.name == UNNAMED and not any(other.name == "c" for other in axes):
            axis.name = "c"
    return axes, itk_geometry.orientation(names)


def _signs(space: str, count: int) -> np.ndarray:
    """The signs that turn coordinates in a named space into LPS."""
    signs, space = np.ones(count), space.lower()
    if space.startswith(("right-anterior", "ras")):
        signs[:2] = -1
    elif space.startswith(("left-anterior", "las")):
        signs[1] = -1
    return signs


def plan(
    volume: Volume, target: Location, options: WriteOptions, dtype: np.dtype | None
) -> OutputPlan:
    return sequential_plan(
        volume,
        options,
        dtype,
        names=detached_names(target, options, ".nhdr", ".raw.gz"),
        order="tzyxc",
        dtypes=NUMBERS,
        keeps=WHOLE_GEOMETRY,
        compressions=("none", "gzip"),
    )


def _fields(volume: Volume, plan: OutputPlan) -> dict[str, object]:
    names = volume.spatial_axes[::-1] + "t" * (volume.length("t") > 1)
    itk_geometry = ItkGeometry.of_volume(volume, names)
    kinds = ["time" if name == "t" else "domain" for name in names]
    vectors = [f"({numbers(step, ',')})" for step in itk_geometry.steps.T]
    has_channels = volume.length("c") > 1
    channel_kind = "vector" if volume.vector_pixels else "list"
    fields: dict[str, object] = {
        "type": _FLOAT_NAMES.get(plan.dtype.name, plan.dtype.name),
        "dimension": len(names) + has_channels,
        **(
            {"space": "left-posterior-superior"}
            if names == "xyz"
            else {"space dimension": len(names)}
        ),
        "sizes": numbers(volume.shape_in("c" * has_channels + names)),
        "space directions": " ".join(["none"] * has_channels + vectors),
        "kinds": " ".join([channel_kind] * has_channels + kinds),
        "endian": "little",
        "encoding": "gzip" if plan.options.compression == "gzip" else "raw",
        "space origin": f"({numbers(itk_geometry.origin, ',')})",
    }
    each = [volume.geometry.time_unit if name == "t" else volume.geometry.unit for name in names]
    if any(each):
        fields["space units"] = " ".join(f'"{units.ascii_symbol(unit or "")}"' for unit in each)
    if len(plan.names) > 1:
        fields["data file"] = plan.names[0]
    return fields


def write(volume: Volume, path: Path, plan: OutputPlan, memory: int) -> None:
    lines = "".join(f"{key}: {value}\n" for key, value in _fields(volume, plan).items())
    with ExitStack() as stack:
        file = stack.enter_context(path.open("wb"))
        file.write(f"NRRD0004\n{lines}\n".encode())
        if len(plan.names) > 1:
            file = stack.enter_context(path.with_name(plan.names[0]).open("wb"))
        write_voxels(
            stack.enter_context(packed(file, plan.options.compression)), volume, plan.axes, memory
        )
