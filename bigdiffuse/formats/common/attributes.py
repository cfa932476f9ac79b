"""Axes and geometry in the attributes of a Zarr or HDF5 array."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from bigdiffuse.errors import InputError
from bigdiffuse.formats.common import units
from bigdiffuse.formats.common.stored import FOREIGN, UNNAMED, Axis, Stored, even_step
from bigdiffuse.formats.common.volume import Volume

KEY = "bigdiffuse_geometry"
_VERSION = 1
_LONG_NAMES = {"time": "t", "channel": "c", "channels": "c", "c^": "c"}
_NOT_SPACE = re.compile(
    r"time|frame|angle|rotation|theta|omega|tilt|energy|wavelength|lambda|phase|band|colou?r"
    r"|^(stage.?)?pos|^(tile|scene|well|view|series|fov)"
)
_SPACING_KEYS = ("element_size_um", "voxel_size", "spacing", "resolution")


def axes_of(volume: Volume, names: str) -> list[Axis]:
    geometry = volume.geometry
    axes = {
        "t": Axis("t", geometry.time_step, geometry.time_origin, geometry.time_unit),
        "c": Axis("c"),
    }
    for name, spacing, origin in zip(
        volume.spatial_axes, geometry.spacing, geometry.origin, strict=True
    ):
        axes[name] = Axis(name, float(spacing), float(origin), geometry.unit)
    return [axes[name] for name in names]


def describe(volume: Volume, names: str) -> dict[str, Any]:
    """A volume's axes, geometry and display, as the value of the attribute `KEY`."""
    return {
        "version": _VERSION,
        "axes": [asdict(axis) for axis in axes_of(volume, names)],
        "direction": volume.geometry.direction,
        "vector_pixels": volume.vector_pixels,
        "channel_names": volume.channel_names,
        "channel_colours": volume.channel_colours,
        "display_ranges": volume.display_ranges,
        "white_is_zero": volume.white_is_zero,
    }


def restore(stored: Stored, description: Mapping[str, Any]) -> bool:
    """Take over what `describe` wrote, unless it is about an array with other axes."""
    if description["version"] > _VERSION:
        raise InputError(f"{stored.sources[0]} was written by a newer bigdiffuse. Upgrade it.")
    if len(description["axes"]) != len(stored.axes):
        return False
    stored.axes = [Axis(**axis) for axis in description["axes"]]
    stored.direction = description["direction"]
    stored.vector_pixels = description["vector_pixels"]
    stored.channel_names = description["channel_names"]
    stored.channel_colours = description["channel_colours"]
    stored.display_ranges = description.get("display_ranges")
    stored.white_is_zero = description.get("white_is_zero", False)
    return True


def axis_letter(name: object) -> str:
    name = name.get("name") if isinstance(name, Mapping) else name
    word = name.decode() if isinstance(name, bytes) else str(name)
    word = _LONG_NAMES.get(word.lower(), word.lower())
    if word in tuple("tczyx"):
        return word
    is_coordinate = re.search(r"(^|[^a-z])[xyz]($|[^a-z])", word)
    return FOREIGN if _NOT_SPACE.search(word) and not is_coordinate else UNNAMED


def adopt_conventions(
    stored: Stored, attributes: Mapping[str, Any], names: Sequence[object] | None
) -> None:
    """Take axis names and a voxel size from the attributes that other tools write."""
    count = len(stored.axes)
    for key in ("_ARRAY_DIMENSIONS", "axis_names", "axes"):
        if names is None and isinstance(attributes.get(key), str | bytes | list | np.ndarray):
            names = _names_in(attributes[key])
    if names is not None and len(names) == count:
        letters = [axis_letter(name) for name in names]
        if not {"y", "x"} <= set(letters):
            # The last two axes are an image, whatever they measure.
            letters[-2:] = [letter.replace(FOREIGN, UNNAMED) for letter in letters[-2:]]
        stored.axes = [Axis(letter) for letter in letters]
    for key in _SPACING_KEYS:
        values = np.asarray(attributes.get(key, ()), dtype=object).ravel()
        if len(values) in (2, 3) and all(isinstance(v, int | float | np.number) for v in values):
            _adopt_spacing(stored, key, [float(value) for value in values], attributes)
            return


def name_by_coordinate(stored: Stored, number: int, label: str, unit: str | None) -> None:
    """Name an axis that has no name yet, by its coordinate's label and unit."""
    letter, unit = axis_letter(label), _coordinate_unit(unit)
    if letter == UNNAMED and str(unit).startswith(("deg", "rad", "eV", "keV")):
        letter = FOREIGN
    elif letter in (UNNAMED, FOREIGN) and unit in units.SECONDS:
        letter = "t"
    is_length = unit in units.METRES and "wavelength" not in label.lower()
    is_in_image = number >= len(stored.axes) - 2 and not {"y", "x"} <= set(stored.names)
    if letter == FOREIGN and (is_length or is_in_image):
        letter = UNNAMED
    if stored.axes[number].name == UNNAMED:
        stored.axes[number].name = letter


def adopt_coordinate(stored: Stored, number: int, places: np.ndarray, unit: str | None) -> None:
    """Give an axis that has no step yet the step and origin of its coordinate."""
    axis, unit = stored.axes[number], _coordinate_unit(unit)
    if axis.spacing is not None or axis.name in ("c", FOREIGN):
        return
    if places.size < 2 or places.dtype.kind not in "iuf":
        return
    if unit not in (units.SECONDS if axis.name == "t" else (None, *units.METRES)):
        return
    places = places.astype(float)
    axis.spacing, axis.unit = even_step(places, stored.notices), unit
    # The filter knows no reversed axes, and an origin at the far end would misplace the volume.
    axis.origin = float(places[0]) if places[-1] > places[0] else 0.0


def adopt_dimension(
    stored: Stored, number: int, label: str, places: np.ndarray, attributes: Mapping[str, Any]
) -> None:
    """Take over one of netCDF's or xarray's coordinate variables, unless it merely counts."""
    unit = _unit_in(attributes)[0]
    if unit or not np.array_equal(places, np.arange(len(places))):
        name_by_coordinate(stored, number, label, unit)
        adopt_coordinate(stored, number, places, unit)


def _coordinate_unit(text: str | None) -> str | None:
    # Dates are written as "seconds since 2024-03-01".
    return units.unit_name(str(text or "").partition(" since ")[0])


def _unit_in(attributes: Mapping[str, Any]) -> list[Any]:
    unit = attributes.get("unit", attributes.get("units"))
    each = list(unit) if isinstance(unit, list | np.ndarray) else [unit]
    return [name.decode() if isinstance(name, bytes) else name for name in each] or [None]


def _names_in(value: Any) -> list[object]:
    """The axis names in a list, or in a text such as "tyx" or Data Exchange's "theta:y:x"."""
    if isinstance(value, np.ndarray):
        value = value.item() if value.size == 1 else value.tolist()
    text = value.decode(errors="replace") if isinstance(value, bytes) else value
    if not isinstance(text, str):
        return list(np.atleast_1d(np.array(text, object)))
    words = re.split(r"\s*[:,]\s*|\s+", text.strip())
    return list(words if words[1:] else text)


def _adopt_spacing(
    stored: Stored, key: str, spacing: list[float], attributes: Mapping[str, Any]
) -> None:
    if key == "element_size_um":
        # This one is z, y, x whatever the array's order.
        stored.spatial_steps = [Axis(spacing=step, unit="micrometer") for step in spacing]
        return
    space = [axis for axis in stored.axes if axis.name not in ("t", "c", FOREIGN)]
    if len(space) != len(spacing):
        return
    stored.notices.append(
        f"The voxel size {spacing} is the attribute {key!r}, taken in array order. "
        "Set input.spacing if that is wrong."
    )
    for axis, step, unit in zip(space, spacing, itertools.cycle(_unit_in(attributes))):
        axis.spacing, axis.unit = step, unit
