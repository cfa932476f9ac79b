"""Geometry and channels in TIFF tags, ImageJ descriptions and OME-XML.

A screen's or printer's resolution counts as none: whole dpi up to 4800 that are no multiple of 127,
and 72, 96, 150, 300 or 600 dpi stated by the centimetre.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from bigdiffuse.formats.common import attributes, units
from bigdiffuse.formats.common.stored import UNNAMED, Axis, Stored
from bigdiffuse.formats.common.volume import Volume
from bigdiffuse.formats.tiffs import imagej, lsm, microscopes, sets
from bigdiffuse.formats.tiffs.planes import set_steps

_TAG_UNITS = {2: "inch", 3: "centimeter", 4: "millimeter", 5: "micrometer"}
# Dots an inch that programs also state inexactly, or by the centimetre.
_USUAL_DPI = (72, 96, 150, 300, 600)
_FINEST_DPI = 4800
# Our additions to an ImageJ description, which ImageJ passes over.
_UNIT_KEY, _DIRECTION_KEY = "bigdiffuse_unit", "bigdiffuse_direction"


def adopt(stored: Stored, tiff: Any, page: Any, series: int = 0) -> None:
    axes = {axis.name: axis for axis in stored.axes}
    if "z" not in axes and stored.names.count(UNNAMED) == 1:
        axes["z"] = axes[UNNAMED]
    x, y, z, t = (axes.get(name, Axis()) for name in "xyzt")
    if not microscopes.adopt(stored, tiff, page, (x, y, z)):
        _adopt_tags(stored, page, x, y)
    if tiff.is_scanimage and x.unit == "centimeter" and x.spacing and y.spacing:
        set_steps(stored, x=x.spacing * 1e4, y=y.spacing * 1e4)
    images = sets.images_of(tiff) if tiff.is_ome else []
    if series < len(images):
        _adopt_ome(stored, images[series].find("{*}Pixels"), {"X": x, "Y": y, "Z": z}, t)
    elif tiff.is_lsm:
        lsm.adopt(stored, tiff.lsm_metadata)
    elif tiff.is_imagej:
        _adopt_imagej(stored, tiff.imagej_metadata, page, (x, y, z), t)
    elif page.is_shaped and page.shaped_description.startswith("{"):
        own = json.loads(page.shaped_description)
        if attributes.KEY in own:
            _adopt_own(stored, own[attributes.KEY])
        elif isinstance(own.get("spacing"), int | float):
            z.spacing, z.unit = own["spacing"], own.get("unit")
            x.unit, y.unit = z.unit or x.unit, z.unit or y.unit
    imagej.adopt_display(stored, tiff, page)
    if stored.format == "slices" and sets.is_member(tiff):
        stored.notices.append(
            "These files belong to an OME-TIFF set, but are stacked by their names. To follow its "
            "metadata, which may make them time points or channels, give one file as input."
        )


def _adopt_own(stored: Stored, description: Mapping[str, Any]) -> None:
    names = "".join(axis["name"] for axis in description["axes"])
    if names == stored.names:
        attributes.restore(stored, description)


def _pixel_size(page: Any, tag: str) -> float | None:
    pixels, length = page.tags.valueof(tag, default=(0, 0))
    return length / pixels if pixels and length else None


def _adopt_tags(stored: Stored, page: Any, x: Axis, y: Axis) -> None:
    sizes = _pixel_size(page, "XResolution"), _pixel_size(page, "YResolution")
    unit = _TAG_UNITS.get(page.resolutionunit)
    is_default = unit in (None, "inch") and sizes == (1, 1)
    if not is_default and not all(_is_for_print(size, unit) for size in sizes):
        (x.spacing, y.spacing), x.unit, y.unit = sizes, unit, unit


def _is_for_print(size: float | None, unit: str | None) -> bool:
    """Whether a pixel size is a screen's or a printer's."""
    if not size or unit not in ("inch", "centimeter"):
        return False
    dpi = units.factor("inch", unit) / size
    # ITK states sizes by the inch, where a round metric one gives a multiple of 127.
    is_whole = abs(dpi - round(dpi)) < 1e-3 and round(dpi) % 127 > 0 and dpi <= _FINEST_DPI
    return (unit == "inch" and is_whole) or any(abs(dpi - usual) < 0.05 for usual in _USUAL_DPI)


def _adopt_imagej(
    stored: Stored, fields: Mapping[str, Any], page: Any, space: tuple[Axis, ...], t: Axis
) -> None:
    x, y, z = space
    z.spacing = fields.get("spacing", z.spacing)
    if "unit" in fields:
        x.spacing, y.spacing = _pixel_size(page, "XResolution"), _pixel_size(page, "YResolution")
        x.unit, y.unit = fields["unit"], fields.get("yunit", fields["unit"])
        z.unit = fields.get("zunit", fields["unit"])
    # ImageJ converts the tags for this one pair of units, as Micro-Manager writes it.
    has_metric_tags = fields.get("unit") == "um" and page.resolutionunit == 3
    if has_metric_tags:
        x.spacing, y.spacing = (axis.spacing and axis.spacing * 1e4 for axis in (x, y))
    if "unit" in fields and "z" in stored.names and not (z.spacing or page.is_micromanager):
        stored.notices.append(
            f"ImageJ saves no z step if it is exactly 1 {z.unit}. If so, state it in input.spacing."
        )
    for name, axis in zip("xyz", space, strict=True):
        if _UNIT_KEY in fields and axis.spacing:
            unit = units.unit_name(fields[_UNIT_KEY])
            scale = units.factor(units.unit_name(axis.unit), unit or "millimeter")
            axis.spacing, axis.unit = float(f"{axis.spacing * scale:.9g}"), unit
        # ImageJ states which pixel lies at zero.
        axis.origin = -float(fields.get(f"{name}origin", 0)) * (axis.spacing or 1) + 0.0
    if fields.get("finterval"):
        t.spacing, t.unit = fields["finterval"], fields.get("tunit", "second")
    direction = np.array(json.loads(fields.get(_DIRECTION_KEY, "[]")))
    if len(direction) == sum(name in "zyx" for name in stored.names):
        stored.direction = direction
    stored.metadata["imagej_unit"] = (
        _UNIT_KEY not in fields and "unit" in fields and not has_metric_tags
    )
    if stored.names == "cyx" and stored.array.shape[0] > 4:
        stored.notices.append("The file calls its planes channels. If not, set input.axes: zyx.")


def _adopt_ome(stored: Stored, pixels: Any, space: Mapping[str, Axis], t: Axis) -> None:
    planes = [plane.attrib for plane in pixels.findall("{*}Plane")]
    first: Any = next((p for p in planes if all(p.get(f"The{a}") == "0" for a in "ZCT")), {})
    for name, axis in space.items():
        if size := pixels.get(f"PhysicalSize{name}"):
            axis.spacing = float(size)
            axis.unit = units.unit_name(pixels.get(f"PhysicalSize{name}Unit", "micrometer"))
        position_unit = units.unit_name(first.get(f"Position{name}Unit"))
        axis.origin = float(first.get(f"Position{name}", 0)) * units.factor(
            position_unit, axis.unit
        )
    if step := pixels.get("TimeIncrement"):
        t.spacing, t.unit = float(step), pixels.get("TimeIncrementUnit", "second")
    channels = pixels.findall("{*}Channel")
    if any(channel.get("Name") for channel in channels):
        stored.channel_names = [c.get("Name") or str(i) for i, c in enumerate(channels)]
    if any(channel.get("Color") for channel in channels):
        stored.channel_colours = [f"{int(c.get('Color', -1)) % 2**32 >> 8:06X}" for c in channels]


def resolution_tags(volume: Volume) -> dict[str, Any]:
    """The resolution tags, in pixels a centimetre, which every reader understands.

    As in ITK, a spacing without a unit is taken as millimetres.
    """
    scale = units.factor(volume.geometry.unit or "millimeter", "centimeter")
    resolution = [1 / (step * scale) for step in volume.geometry.spacing[:-3:-1]]
    is_uncalibrated = volume.geometry.unit is None and set(volume.geometry.spacing) == {1}
    is_foreign = volume.geometry.unit not in (None, *units.METRES)
    if is_uncalibrated or is_foreign or not all(2**-31 < value < 2**31 for value in resolution):
        return {}
    return {"resolution": tuple(resolution), "resolutionunit": "CENTIMETER"}


def imagej_settings(volume: Volume) -> dict[str, Any]:
    """The tags and the ImageJ description of a volume, as arguments for tifffile."""
    geometry = volume.geometry
    tags = {} if volume.metadata.get("imagej_unit") else resolution_tags(volume)
    fields: dict[str, Any] = {"unit": units.ascii_symbol(geometry.unit or "pixel")}
    scale = 1.0
    if tags:
        # ImageJ converts tags in centimetres to this unit alone, which Bio-Formats assumes of z.
        fields = {"unit": "um", _UNIT_KEY: fields["unit"]}
        scale = units.factor(geometry.unit or "millimeter", "micrometer")
    else:
        tags = {"resolution": tuple(1 / step for step in geometry.spacing[:-3:-1])}
    if "z" in volume.axes:
        fields["spacing"] = geometry.spacing[0] * scale
    for name, step, at in zip(volume.spatial_axes, geometry.spacing, geometry.origin, strict=True):
        if at:
            fields[f"{name}origin"] = -at / step
    if geometry.time_step and geometry.time_unit:
        fields["finterval"] = geometry.time_step * units.factor(geometry.time_unit, "second")
    if geometry.direction is not None:
        fields[_DIRECTION_KEY] = json.dumps(geometry.direction)
    return tags | {"imagej": True, "metadata": fields}


def ome_settings(volume: Volume, pages: int, *, is_rgb: bool) -> dict[str, Any]:
    geometry = volume.geometry
    unit = units.SYMBOLS.get(geometry.unit or "", "pixel")
    fields: dict[str, Any] = {}
    position: dict[str, Any] = {}
    names = volume.spatial_axes.upper()
    for name, step, at in zip(names, geometry.spacing, geometry.origin, strict=True):
        fields |= {f"PhysicalSize{name}": step, f"PhysicalSize{name}Unit": unit}
        # z changes fastest after the channel, or the fastest if pixels are colours.
        planes = np.arange(pages) // (1 if is_rgb else volume.length("c")) % volume.length("z")
        positions = (at + step * planes * (name == "Z")).tolist()
        position |= {f"Position{name}": positions, f"Position{name}Unit": [unit] * pages}
    if any(geometry.origin):
        fields["Plane"] = position
    if geometry.time_step and geometry.time_unit in units.SECONDS:
        symbol = units.SYMBOLS[geometry.time_unit]
        fields |= {"TimeIncrement": geometry.time_step, "TimeIncrementUnit": symbol}
    channels: dict[str, Any] = {}
    if volume.channel_names:
        channels["Name"] = list(volume.channel_names)
    if volume.channel_colours:
        rgba = (bytes.fromhex(f"{colour}FF")[:4] for colour in volume.channel_colours)
        channels["Color"] = [int.from_bytes(colour, signed=True) for colour in rgba]
    if channels and not is_rgb:
        fields["Channel"] = channels
    return resolution_tags(volume) | {"ome": True, "metadata": fields}
