"""What ImageJ's metadata says of the values: their calibration, and how they are shown.

Polynomial, exponential, power, log, Rodbard and optical-density calibrations are known.
"""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from bigdiffuse.formats.common import display
from bigdiffuse.formats.common.packing import PACKED
from bigdiffuse.formats.common.stored import Stored
from bigdiffuse.formats.common.volume import Volume, Voxels
from bigdiffuse.formats.common.voxels import Mapped, flip_signedness

# ImageJ holds signed 16-bit values as unsigned ones, which its metadata is about.
_SIGNED_SHIFT = 32768
_COLOUR_MAP_TAG = 320
# Our addition to a description, which has no place for these.
_NAMES_KEY = "bigdiffuse_channels"
# Not in any description: ImageJ takes it from the colour table.
_IS_INVERTED = "is inverted"
_POLYNOMIALS = range(4)
# The other calibration functions, by ImageJ's number for them.
_FUNCTIONS: dict[int, Callable[..., np.ndarray]] = {
    4: lambda x, a, b: a * np.exp(b * x),
    5: lambda x, a, b: np.where(x == 0, 0, a * x**b),
    6: lambda x, a, b: np.where(x == 0, -1000 * a, a * np.log(b * x)),
    7: lambda x, a, b, c, d: d + (a - d) / (1 + np.where(x == 0, 0, (x / c) ** b)),
    11: lambda x, a, b, c: a * np.exp(-b * x) + c,
    13: lambda x, a, b, c: a * (1 - np.exp(-b * x)) + c,
}
_OPTICAL_DENSITY = 21


def _fields(tiff: Any) -> dict[str, Any]:
    if not tiff.imagej_metadata:
        return {}
    page, table = tiff.pages.first, _own_table(tiff.pages.first)
    is_reversed = table is not None and display.ramp_colour(table[:, ::-1]) == display.WHITE
    return tiff.imagej_metadata | {_IS_INVERTED: page.photometric == 0 or is_reversed}


def _own_table(page: Any) -> np.ndarray | None:
    if page.colormap is None or page.colormap.shape != (3, 256):
        return None
    return (page.colormap >> 8 if page.colormap.max() > 255 else page.colormap).astype(np.uint8)


def _is_calibrated(fields: Mapping[str, Any], dtype: np.dtype) -> bool:
    return fields.get("cf", 20) != 20 and dtype.name in ("uint8", "uint16", "int16")


def _calibrated(fields: Mapping[str, Any], values: np.ndarray) -> np.ndarray | None:
    """The values that ImageJ shows for its own unsigned ones. None if we lack the function."""
    x, number = values.astype(float), fields["cf"]
    given = [float(fields[f"c{n}"]) for n in range(5) if f"c{n}" in fields]
    with np.errstate(all="ignore"):
        if number in _POLYNOMIALS and len(given) > number + 1:
            y = np.polynomial.polynomial.polyval(x, given[: number + 2])
        elif number in _FUNCTIONS:
            function = _FUNCTIONS[number]
            y = function(x, *given[: function.__code__.co_argcount - 1])
        elif number == _OPTICAL_DENSITY:
            y = np.log10(255 / np.maximum(255 - x if fields[_IS_INVERTED] else x, 0.5))
        else:
            return None
        return (np.maximum(y, 0) if fields.get("zeroclip") else y).astype(np.float32)


def _looked_up(table: np.ndarray, values: np.ndarray) -> np.ndarray:
    return table[flip_signedness(values) if values.dtype.kind == "i" else values]


def true_values(array: Voxels, tiff: Any) -> Voxels:
    """The array as ImageJ's calibration function makes it."""
    fields = _fields(tiff)
    if not _is_calibrated(fields, array.dtype):
        return array
    levels = np.arange(256**array.dtype.itemsize)
    table = _calibrated(fields, levels)
    if table is None:
        return array
    if np.array_equal(table, levels - _SIGNED_SHIFT * (array.dtype.kind == "i")):
        return array
    if array.dtype.itemsize == 2 and np.array_equal(table, levels - _SIGNED_SHIFT):
        return Mapped(array, np.dtype("int16"), flip_signedness)
    return Mapped(array, table.dtype, partial(_looked_up, table))


def adopt_display(stored: Stored, tiff: Any, page: Any) -> None:
    """Take over polarity, colours and display ranges. Any TIFF can have the first two."""
    fields = _fields(tiff)
    stored.white_is_zero |= page.photometric == 0
    tables = fields.get("LUTs", _own_table(page))
    if tables is not None:
        _adopt_tables(stored, np.array(tables, np.uint8).reshape(-1, 3, 256))
    if _NAMES_KEY in fields:
        stored.channel_names = json.loads(fields[_NAMES_KEY])
    stored.metadata["imagej"] = {key: fields[key] for key in ("mode", "vunit") if key in fields}
    ranges = np.reshape(fields.get("Ranges", (fields.get("min", 0), fields.get("max", 0))), (-1, 2))
    is_calibrated = _is_calibrated(fields, page.dtype)
    shown = _calibrated(fields, ranges) if is_calibrated else None
    if is_calibrated and shown is None:
        stored.notices.append(
            f"ImageJ's calibration function {fields['cf']} is not understood, so the output has "
            "uncalibrated values. To apply it, save the input from ImageJ as 32-bit."
        )
        stored.metadata["imagej"].pop("vunit", None)
    elif is_calibrated and stored.array.dtype.kind == "f":
        stored.notices.append("ImageJ's calibration function is applied, which gives float32.")
    if shown is None:
        shown = ranges.astype(float) - _SIGNED_SHIFT * (page.dtype == "int16")
    if "Ranges" in fields or ("max" in fields and page.photometric != 2):
        stored.display_ranges = np.sort(shown).tolist()


def _adopt_tables(stored: Stored, tables: np.ndarray) -> None:
    if all(display.ramp_colour(table[:, ::-1]) == display.WHITE for table in tables):
        stored.white_is_zero = True
        return
    colours = [display.ramp_colour(table) for table in tables]
    if set(colours) != {display.WHITE}:
        stored.channel_colours = stored.channel_colours or [c or display.WHITE for c in colours]
        stored.colour_tables = [
            None if colour else table.tobytes()
            for colour, table in zip(colours, tables, strict=True)
        ]


def add_display(settings: dict[str, Any], volume: Volume, dtype: np.dtype, pages: int) -> None:
    """Add how a volume of grey channels is shown to the arguments for tifffile."""
    fields, count = settings["metadata"], volume.length("c")
    own = volume.metadata.get("imagej", {})
    if "vunit" in own:
        fields["vunit"] = str(own["vunit"]).encode("ascii", "replace").decode()
    if PACKED in volume.metadata:
        scale, offset = volume.metadata[PACKED]
        # A straight line, from ImageJ's unsigned numbers. Without a unit, it would be ignored.
        fields |= {"cf": 0, "c0": offset - scale * _SIGNED_SHIFT * (dtype == "int16"), "c1": scale}
        fields.setdefault("vunit", "Gray Value")
    if volume.channel_names:
        # Escaped, since ImageJ and tifffile give these signs a meaning.
        fields[_NAMES_KEY] = json.dumps(volume.channel_names).replace("=", "\\u003d")
        fields["Labels"] = list(volume.channel_names) * math.ceil(pages / count)
    if volume.display_ranges and None not in volume.display_ranges:
        ranges = np.array(volume.display_ranges, float) + _SIGNED_SHIFT * (dtype == "int16")
        fields["min"], fields["max"] = ranges[0].tolist()
        if count > 1:
            fields["Ranges"] = ranges.ravel().tolist()
    tables = _tables(volume)
    if count > 1:
        fields["mode"] = own.get("mode", "composite" if volume.channel_colours else "grayscale")
        if tables:
            fields["LUTs"] = tables
    elif tables:
        # Other programs would take the voxels of a palette image for mere indices.
        entries = tables[0].astype(np.uint16).ravel() * 257
        settings["extratags"] = [(_COLOUR_MAP_TAG, "H", entries.size, entries, False)]


def _tables(volume: Volume) -> list[np.ndarray]:
    count = volume.length("c")
    colours = volume.channel_colours or (display.WHITE,) * count
    own = volume.colour_tables or (None,) * count
    if not volume.channel_colours or (count == 1 and colours[0] == display.WHITE and not own[0]):
        return []
    return [
        np.frombuffer(table, np.uint8).reshape(3, 256) if table else display.ramp(colour)
        for table, colour in zip(own, colours, strict=True)
    ]
