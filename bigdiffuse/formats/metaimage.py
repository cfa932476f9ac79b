"""MetaImage (.mha, .mhd): a header of `key = value` lines, and the voxels in pieces."""

from __future__ import annotations

import zlib
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from bigdiffuse.errors import InputError
from bigdiffuse.formats.common import units
from bigdiffuse.formats.common.binary import Text, data_file, stored_array, truncated
from bigdiffuse.formats.common.dtypes import NUMBERS
from bigdiffuse.formats.common.options import OutputPlan, ReadOptions, WriteOptions
from bigdiffuse.formats.common.space import ItkGeometry, numbers
from bigdiffuse.formats.common.stored import Axis, Stored
from bigdiffuse.formats.common.streaming import (
    WHOLE_GEOMETRY,
    detached_names,
    pieces,
    sequential_plan,
    write_voxels,
)
from bigdiffuse.formats.common.volume import Volume, Voxels
from bigdiffuse.storage import Location

_TYPES = {
    "MET_UCHAR": "uint8",
    "MET_CHAR": "int8",
    "MET_USHORT": "uint16",
    "MET_SHORT": "int16",
    "MET_UINT": "uint32",
    "MET_INT": "int32",
    "MET_ULONG_LONG": "uint64",
    "MET_LONG_LONG": "int64",
    "MET_FLOAT": "float32",
    "MET_DOUBLE": "float64",
    "MET_ULONG": "uint32",
    "MET_LONG": "int32",
}
# MetaImage has no units or axis names, but readers pass over keys that they do not know.
_UNITS_KEY, _AXES_KEY = "BigdiffuseUnits", "BigdiffuseAxes"
_MOST_LINES, _LONGEST_LINE = 10_000, 2**16


def _read_header(location: Location) -> tuple[dict[str, str], int]:
    header = {}
    with location.open() as file:
        length = 0
        for _ in range(_MOST_LINES):
            line = file.readline(_LONGEST_LINE) if location.is_local else file.readline()
            length += len(line)
            key, _equals, value = line.decode(errors="replace").partition("=")
            header[key.strip()] = value.strip()
            if "ElementDataFile" in header:
                return header, length
    raise ValueError("it has no MetaImage header that ends in ElementDataFile")


def _is_true(header: dict[str, str], *keys: str) -> bool:
    return any(header.get(key, "").lower() in ("true", "t", "1") for key in keys)


def _values(header: dict[str, str], keys: tuple[str, ...], default: np.ndarray) -> np.ndarray:
    for key in (key for key in keys if key in header):
        return np.array(header[key].split()[: default.size], float).reshape(default.shape)
    return default


def read(location: Location, options: ReadOptions) -> Stored:
    header, start = _read_header(location)
    name, data = header["ElementDataFile"], location
    if name.startswith("LIST") or ("%" in name and " " in name):
        raise InputError(f"{location} spreads its voxels over many files. Save it as one .mha.")
    if name.upper() != "LOCAL":
        data, start = data_file(location, name), 0
    count = int(header["NDims"])
    itk_geometry = ItkGeometry(
        _values(header, ("ElementSpacing", "ElementSize"), np.zeros(count)),
        _values(header, ("Offset", "Position", "Origin"), np.zeros(count)),
        _values(header, ("TransformMatrix", "Rotation", "Orientation"), np.eye(count)).T,
    )
    names = header.get(_AXES_KEY, "")
    names = names if len(names) == count else "xyztc"[:count].ljust(count, "?")
    axes = itk_geometry.axes(names, [*header.get(_UNITS_KEY, "").split(), *[None] * count])
    shape = tuple(int(length) for length in header["DimSize"].split()[:count])[::-1]
    if (channels := int(header.get("ElementNumberOfChannels", 1))) > 1:
        axes, shape = [*axes, Axis("c")], (*shape, channels)
    array, sources = _array(header, data, start, shape), tuple(dict.fromkeys((location, data)))
    return Stored(array, axes, "metaimage", sources, itk_geometry.orientation(names), channels > 1)


def _array(header: dict[str, str], data: Location, start: int, shape: tuple[int, ...]) -> Voxels:
    is_big = _is_true(header, "BinaryDataByteOrderMSB", "ElementByteOrderMSB")
    dtype = np.dtype(_TYPES[header["ElementType"].removesuffix("_ARRAY")])
    if "BinaryData" in header and not _is_true(header, "BinaryData"):
        return Text(data, start, shape, dtype)
    dtype, skip = dtype.newbyteorder(">" if is_big else "<"), int(header.get("HeaderSize", 0))
    if skip > 0:
        start, skip = skip, 0
    if not _is_true(header, "CompressedData"):
        return stored_array(data, shape, dtype, start=start, skip=skip)
    needed = start + int(header.get("CompressedDataSize", 0))
    if data.size() < needed:
        raise truncated(data, data.size(), needed)
    return stored_array(data, shape, dtype, start=start, packing="zlib")


def plan(
    volume: Volume, target: Location, options: WriteOptions, dtype: np.dtype | None
) -> OutputPlan:
    return sequential_plan(
        volume,
        options,
        dtype,
        names=detached_names(target, options, ".mhd", ".zraw"),
        order="tzyxc",
        dtypes=NUMBERS,
        keeps=WHOLE_GEOMETRY,
        compressions=("none", "gzip"),
    )


def _header(volume: Volume, plan: OutputPlan, packed_size: int) -> bytes:
    names = volume.spatial_axes[::-1] + "t" * (volume.length("t") > 1)
    itk_geometry = ItkGeometry.of_volume(volume, names)
    is_packed = plan.options.compression == "gzip"
    each = [volume.geometry.time_unit if name == "t" else volume.geometry.unit for name in names]
    fields = {
        "ObjectType": "Image",
        "NDims": len(names),
        "BinaryData": True,
        "BinaryDataByteOrderMSB": False,
        "CompressedData": is_packed,
        # Its width is fixed, since it is filled in after the voxels.
        "CompressedDataSize": f"{packed_size:<20}" if is_packed else None,
        "TransformMatrix": numbers(itk_geometry.direction.T.ravel()),
        "Offset": numbers(itk_geometry.origin),
        "ElementSpacing": numbers(itk_geometry.spacing),
        _UNITS_KEY: " ".join(units.ascii_symbol(u or "none") for u in each) if any(each) else None,
        _AXES_KEY: names if names == "xyt" else None,
        "DimSize": numbers(volume.shape_in(names)),
        "ElementNumberOfChannels": volume.length("c"),
        "ElementType": next(key for key, name in _TYPES.items() if name == plan.dtype.name),
        "ElementDataFile": plan.names[0] if len(plan.names) > 1 else "LOCAL",
    }
    return "".join(f"{k} = {value}\n" for k, value in fields.items() if value is not None).encode()


def _write_packed(file: Any, volume: Volume, plan: OutputPlan, memory: int) -> int:
    encoder = zlib.compressobj(1)
    size = sum(file.write(encoder.compress(p.data)) for p in pieces(volume, plan.axes, memory))
    return size + file.write(encoder.flush())


def write(volume: Volume, path: Path, plan: OutputPlan, memory: int) -> None:
    with ExitStack() as stack:
        file = data = stack.enter_context(path.open("wb"))
        file.write(_header(volume, plan, 0))
        if len(plan.names) > 1:
            data = stack.enter_context(path.with_name(plan.names[0]).open("wb"))
        if plan.options.compression == "gzip":
            size = _write_packed(data, volume, plan, memory)
            file.seek(0)
            file.write(_header(volume, plan, size))
        else:
            write_voxels(data, volume, plan.axes, memory)
