"""GE phoenix's .pcr header, with its raw .vol file."""

from __future__ import annotations

import math
import re

import numpy as np

from bigdiffuse.errors import InputError
from bigdiffuse.formats.common import sidecars
from bigdiffuse.formats.common.binary import Contiguous
from bigdiffuse.formats.common.options import ReadOptions
from bigdiffuse.formats.common.stored import Axis, Stored
from bigdiffuse.storage import Location

_DTYPES = {"1": "u1", "5": "<u2", "10": "<f4"}
_SECTION = re.compile(r"(?ims)^\[VolumeData\](.*?)(?=^\[|\Z)")


def recognises(location: Location) -> bool:
    return sidecars.beside(location, "pcr").exists()


def read(location: Location, options: ReadOptions) -> Stored:
    is_data = location.name.lower().endswith((".vol", ".raw", ".bin"))
    header = sidecars.beside(location, "pcr") if is_data else location
    fields = sidecars.fields_in("".join(_SECTION.findall(sidecars.text_of(header))))
    shape = tuple(int(fields.get(f"volume_size{name}", 0)) for name in "zyx")
    if not all(shape) or fields.get("format") not in _DTYPES:
        raise InputError(
            f"{header} states no size, or no known type, of a GE phoenix volume. Give its .vol "
            "file as input, with input.shape and input.dtype."
        )
    data = sidecars.described_volume(header, fields.get("vol_file", ""), location)
    dtype = np.dtype(_DTYPES[fields["format"]])
    sidecars.check_size(data, math.prod(shape) * dtype.itemsize, header)
    step = float(fields.get("voxelsizerec", "0").replace(",", "."))
    axes = [Axis(name, step, unit="millimeter") for name in "zyx"]
    return Stored(Contiguous(data, 0, shape, dtype), axes, "pcr", (header, data))
