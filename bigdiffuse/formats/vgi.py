"""VGStudio's .vgi header, with its raw .vol file."""

from __future__ import annotations

import math
import re
from collections import defaultdict

import numpy as np

from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.binary import Contiguous
from bigdiffuse.formats.common.options import ReadOptions
from bigdiffuse.formats.common.scenes import choose_scene
from bigdiffuse.formats.common.sidecars import beside, check_size, described_volume
from bigdiffuse.formats.common.stored import Axis, Stored
from bigdiffuse.storage import Location

_KINDS = {"unsigned integer": "u", "signed integer": "i", "integer": "i", "float": "f"}
# The fields of each [section] of each {object}.
_Objects = dict[str, dict[str, dict[str, str]]]


def recognises(location: Location) -> bool:
    return beside(location, "vgi").exists()


def _parse(header: Location) -> _Objects:
    objects: _Objects = defaultdict(lambda: defaultdict(dict))
    name = section = ""
    for line in map(str.strip, header.read().decode(errors="replace").splitlines()):
        key, _, value = line.lstrip("\ufeff").partition("=")
        if key.startswith("{"):
            name, section = key.strip("{}").lower(), ""
        elif key.startswith("["):
            section = key.strip("[]").lower()
        elif value:
            objects[name][section][key.strip().lower()] = value.strip()
    return objects


def read(location: Location, options: ReadOptions) -> Stored:
    is_header = not location.name.lower().endswith((".vol", ".raw", ".bin"))
    header = location if is_header else beside(location, "vgi")
    objects = _parse(header)
    volumes = [name for name in objects if re.fullmatch(r"volume\d+", name)]
    name = volumes[choose_scene(header, volumes, options.scene)]
    files = [fields for key, fields in objects[name].items() if re.fullmatch(r"file\d+", key)]
    if len(files) != 1 or files[0].get("fileformat", "raw").lower() != "raw":
        raise InputError(
            f"{header} describes no single raw file. Give the folder of its slices as input, or "
            "export the volume from VGStudio as one .vol."
        )
    # The representation is what VGStudio makes of the file, perhaps in another type.
    fields = objects[name]["representation"] | files[0]
    data = described_volume(header, fields.get("name", ""), location)
    array = _array(fields, header, data)
    return Stored(array, _axes(objects, name), "vgi", (header, data))


def _array(fields: dict[str, str], header: Location, data: Location) -> Contiguous:
    shape = tuple(map(int, fields.get("size", "").split()))[::-1]
    kind, bits = _KINDS.get(fields.get("datatype", "").lower()), fields.get("bitsperelement")
    if len(shape) != 3 or kind is None or bits not in ("8", "16", "32", "64"):
        raise InputError(
            f"{header} states no size, or no type of grey values. Give {data.name} as input, with "
            "input.shape and input.dtype."
        )
    is_big = any("big" in fields.get(key, "").lower() for key in ("endian", "byteorder"))
    dtype = np.dtype(f"{'>' if is_big else '<'}{kind}{int(bits) // 8}")
    skip = int(fields.get("skipheader", 0))
    check_size(data, skip + math.prod(shape) * dtype.itemsize, header)
    return Contiguous(data, skip, shape, dtype)


def _axes(objects: _Objects, volume: str) -> list[Axis]:
    own = (
        sections["geometry"]
        for name, sections in objects.items()
        if name.startswith("volumeprimitive")
        and sections["volume"].get("volume", name.replace("primitive", "")).lower() == volume
    )
    geometry = next(own, {})
    steps = [float(word) for word in geometry.get("resolution", "").replace(",", ".").split()]
    steps = steps[::-1] if len(steps) == 3 else [0.0] * 3
    return [Axis(n, step, unit=geometry.get("unit")) for n, step in zip("zyx", steps, strict=True)]
