"""Legacy VTK structured points: sections of text lines, each followed by big-endian data."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from bigdiffuse.errors import InputError
from bigdiffuse.formats.common import units
from bigdiffuse.formats.common.binary import Text, stored_array
from bigdiffuse.formats.common.dtypes import NUMBERS
from bigdiffuse.formats.common.options import OutputPlan, ReadOptions, WriteOptions
from bigdiffuse.formats.common.space import ItkGeometry, numbers
from bigdiffuse.formats.common.stored import Axis, Stored, choose_dataset
from bigdiffuse.formats.common.streaming import sequential_plan, write_voxels
from bigdiffuse.formats.common.volume import Volume, Voxels
from bigdiffuse.storage import Location

_TYPES = {
    "unsigned_char": "uint8",
    "char": "int8",
    "unsigned_short": "uint16",
    "short": "int16",
    "unsigned_int": "uint32",
    "int": "int32",
    "vtktypeuint64": "uint64",
    "vtktypeint64": "int64",
    "float": "float32",
    "double": "float64",
    "signed_char": "int8",
    "unsigned_long": "uint64",
    "long": "int64",
    "vtkidtype": "int32",
}
_COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
# The format has no unit, so ours goes in the title.
_TITLE = "bigdiffuse, unit: "


@dataclass(frozen=True)
class _Section:
    name: str
    owner: str
    components: int
    dtype: np.dtype
    start: int


def _words(file: Any) -> list[str]:
    """The words of the next line that is not blank, or none at the file's end."""
    while line := file.readline():
        if words := line.decode(errors="replace").split():
            return words
    return []


def _sections(file: Any, is_binary: bool, settings: dict[str, list[str]]) -> Iterator[_Section]:
    """Yield each array, and put all other lines into `settings`."""
    owner, count, fields_left = "", 0, 0
    while words := _words(file):
        key, tuples = words[0].upper(), count
        if key == "METADATA":
            while file.readline().strip():
                pass
            continue
        if fields_left:
            name, components, tuples, kind = words[0], int(words[1]), int(words[2]), words[3]
            fields_left -= 1
        elif key == "SCALARS":
            name, kind, components = words[1], words[2], int([*words, "1"][3])
            _skip_table_name(file)
        elif key in _COMPONENTS:
            name, kind, components = words[1], words[2], _COMPONENTS[key]
        elif key in ("COLOR_SCALARS", "LOOKUP_TABLE"):
            name, kind = words[1], "unsigned_char" if is_binary else "float"
            components, tuples = (4, int(words[2])) if key[0] == "L" else (int(words[2]), count)
        else:
            settings[key] = words[1:]
            fields_left = int(words[2]) if key == "FIELD" else 0
            owner, count = (key, int(words[1])) if key.endswith("_DATA") else (owner, count)
            continue
        dtype = np.dtype(_TYPES[kind.lower()]).newbyteorder(">")
        if owner and key != "LOOKUP_TABLE":
            yield _Section(unquote(name), owner, components, dtype, file.tell())
        _skip_values(file, components * tuples, dtype.itemsize if is_binary else None)


def _skip_table_name(file: Any) -> None:
    position = file.tell()
    is_named = file.read(12).upper() == b"LOOKUP_TABLE"
    file.seek(position)
    if is_named:
        file.readline()


def _skip_values(file: Any, count: int, itemsize: int | None) -> None:
    if itemsize:
        file.seek(count * itemsize, 1)
        return
    while count > 0:
        if not (words := _words(file)):
            raise EOFError("its numbers end early")
        count -= len(words)


def read(location: Location, options: ReadOptions) -> Stored:
    settings: dict[str, list[str]] = {}
    with location.open() as file:
        if file.read(14).lower() != b"# vtk datafile":
            raise ValueError("it has no legacy VTK header")
        _, title = file.readline(), file.readline().decode(errors="replace")
        is_binary, kind = _words(file)[0].upper() == "BINARY", _words(file)[-1].upper()
        if kind != "STRUCTURED_POINTS":
            raise InputError(f"{location} holds a {kind}. Resample it to STRUCTURED_POINTS.")
        sections = list(_sections(file, is_binary, settings))
    section = _choose(location, sections, options.dataset)
    unit = re.match(rf"{_TITLE}(\w+)", title)
    axes, shape = _grid(settings, section, unit[1] if unit else None)
    array: Voxels = Text(location, section.start, shape, section.dtype)
    if is_binary:
        array = stored_array(location, shape, section.dtype, start=section.start)
    metadata = {"dataset": section.name, "arrays": len(sections)}
    return Stored(array, axes, "vtk", (location,), vector_pixels=True, metadata=metadata)


def _choose(location: Location, sections: list[_Section], asked: str | None) -> _Section:
    at_points = [section for section in sections if section.owner == "POINT_DATA"]
    offered = at_points if asked is None and at_points else sections
    name = choose_dataset(location, [section.name for section in offered], asked)
    return next(section for section in (*at_points, *sections) if section.name == name)


def _grid(
    settings: dict[str, list[str]], section: _Section, unit: str | None
) -> tuple[list[Axis], tuple[int, ...]]:
    lengths = np.array(settings["DIMENSIONS"], int)
    spacing = np.array(settings.get("SPACING") or settings.get("ASPECT_RATIO") or ["0"] * 3, float)
    origin = np.array(settings.get("ORIGIN", [0] * 3), float)
    if section.owner == "CELL_DATA":
        lengths, origin = np.maximum(lengths - 1, 1), origin + spacing / 2 * (lengths > 1)
    if math.prod(lengths.tolist()) != int(settings[section.owner][0]):
        raise ValueError(f"its {section.owner} does not match its DIMENSIONS")
    names = "xyz" if lengths[2] > 1 else "xy"
    axes = ItkGeometry(spacing, origin, np.eye(3)).axes(names, [unit] * 3)
    shape = tuple(lengths[: len(names)].tolist())[::-1]
    if section.components > 1:
        return [*axes, Axis("c")], (*shape, section.components)
    return axes, shape


def is_volume(location: Location) -> bool:
    return read(location, ReadOptions()).metadata["arrays"] == 1


def plan(
    volume: Volume, target: Location, options: WriteOptions, dtype: np.dtype | None
) -> OutputPlan:
    if volume.length("c") > 4:
        raise InputError("VTK scalars hold at most 4 channels. Choose an output such as .nrrd.")
    keeps = ("spacing", "unit", "origin")
    return sequential_plan(
        volume, options, dtype, names=[target.name], order="zyxc", dtypes=NUMBERS, keeps=keeps
    )


def write(volume: Volume, path: Path, plan: OutputPlan, memory: int) -> None:
    itk_geometry, lengths = ItkGeometry.of_volume(volume, "xyz"), volume.shape_in("xyz")
    kind = next(key for key, name in _TYPES.items() if name == plan.dtype.name)
    lines = [
        "# vtk DataFile Version 3.0",
        _TITLE + units.ascii_symbol(volume.geometry.unit or "none"),
        "BINARY",
        "DATASET STRUCTURED_POINTS",
        f"DIMENSIONS {numbers(lengths)}",
        f"SPACING {numbers(itk_geometry.spacing)}",
        f"ORIGIN {numbers(itk_geometry.origin)}",
        f"POINT_DATA {math.prod(lengths)}",
        f"SCALARS scalars {kind} {volume.length('c')}",
        "LOOKUP_TABLE default\n",
    ]
    with path.open("wb") as file:
        file.write("\n".join(lines).encode())
        write_voxels(file, volume, plan.axes, memory, ">")
        file.write(b"\n")
