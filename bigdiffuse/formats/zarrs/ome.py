"""The metadata of OME-Zarr.

Up to 0.5, the scales of a level and of its image multiply. In 0.6 the voxel size is the level's
own, in the coordinate system that it names.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bigdiffuse.formats.common import attributes, display, units
from bigdiffuse.formats.common.stored import FOREIGN, UNNAMED, Axis, Stored
from bigdiffuse.formats.common.volume import Volume

_TYPES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}
_MEAN = "Each voxel is the mean of those that it covers, without NaN."
_NEAREST = "Each voxel is the first of those that it covers."


def section(group_attributes: Mapping[str, Any]) -> Mapping[str, Any]:
    """The OME part of a group's attributes, which version 0.5 moved under a key."""
    inner = group_attributes.get("ome")
    return inner if isinstance(inner, Mapping) else group_attributes


def level_paths(group_attributes: Mapping[str, Any]) -> list[str]:
    """The arrays of an image, the finest first. Nothing if the group is no image."""
    multiscales = section(group_attributes).get("multiscales") or []
    return [str(level["path"]).strip("/") for m in multiscales for level in m["datasets"]]


def levels_from(
    group_attributes: Mapping[str, Any], path: str
) -> list[tuple[str, list[float] | None]]:
    """The path and scale of a level, and of those that follow it in its pyramid."""
    for multiscale in section(group_attributes)["multiscales"]:
        if path in (paths := level_paths({"multiscales": [multiscale]})):
            scales = map(_scale, multiscale["datasets"])
            return list(zip(paths, scales, strict=True))[paths.index(path) :]
    return []


def _scale(level: Mapping[str, Any]) -> list[float] | None:
    transforms = level.get("coordinateTransformations") or ()
    return next((each["scale"] for each in transforms if "scale" in each), None)


def version_of(group_attributes: Mapping[str, Any], zarr_format: int) -> str:
    """The OME version of an image or plate. Without one, it is the usual one of its Zarr format."""
    ome = section(group_attributes)
    owners = (*ome.get("multiscales", ()), ome.get("plate", {}))
    stated = (each.get("version") for each in ((ome, *owners) if zarr_format == 3 else owners))
    return str(next(filter(None, stated), "0.4" if zarr_format == 2 else "0.5"))


def foreign_attributes(group_attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes that other programs have added to an image."""
    known = ("ome", "multiscales", "omero", "image-label", "version", "bigdiffuse", attributes.KEY)
    return {key: value for key, value in group_attributes.items() if key not in known}


def adopt(stored: Stored, group_attributes: Mapping[str, Any], path: str) -> None:
    """Give an image's array its axes, geometry and channels."""
    ome = section(group_attributes)
    multiscale, level = next(
        (multiscale, level)
        for multiscale in ome["multiscales"]
        for level in multiscale["datasets"]
        if str(level["path"]).strip("/") == path
    )
    own = group_attributes.get(attributes.KEY)
    if own:
        attributes.restore(stored, own)
    stored.format = "ome-zarr"
    transforms = list(level.get("coordinateTransformations") or [])
    system = _system(multiscale, transforms)
    stored.axes = _axes(system or multiscale, len(stored.array.shape))
    further = multiscale.get("coordinateTransformations") or []
    if system is None:
        transforms += further
    elif further:
        stored.notices.append(
            "The input's transforms to other coordinate systems are neither applied nor kept."
        )
    for transform in transforms:
        _apply(transform, stored)
    stored.metadata["name"] = multiscale.get("name")
    if (ome.get("omero") or {}).get("channels"):
        _adopt_omero(stored, ome["omero"], own or {})


def _adopt_omero(stored: Stored, omero: Mapping[str, Any], own: Mapping[str, Any]) -> None:
    channels = omero["channels"]
    stored.metadata["omero"] = dict(omero)
    if any(channel.get("label") for channel in channels):
        stored.channel_names = [str(c.get("label") or i) for i, c in enumerate(channels)]
    colours = tuple(_colour(channel.get("color")) for channel in channels)
    # What our writer filled in was nobody's choice.
    if not own or own["channel_colours"] or colours != display.usual_colours(len(channels)):
        stored.channel_colours = colours
    windows = [channel.get("window") or {} for channel in channels]
    stored.display_ranges = [(w.get("start") or 0, w.get("end") or 0) for w in windows]
    stored.white_is_zero = all(channel.get("inverted") for channel in channels)


def _colour(text: object) -> str:
    digits = re.match(r"#?([0-9a-fA-F]{6})", str(text))
    return digits[1] if digits else display.WHITE


def _system(multiscale: Mapping[str, Any], transforms: Sequence[Mapping[str, Any]]) -> Any:
    """The coordinate system to which a level's own transform leads, from version 0.6 on."""
    systems = multiscale.get("coordinateSystems")
    if not systems:
        return None
    output = transforms[-1].get("output") if transforms else None
    # Drafts gave the bare name.
    name = output.get("name") if isinstance(output, Mapping) else output
    named = [system for system in systems if name in (None, system.get("name"))]
    if not named:
        raise ValueError(f"its metadata lacks the coordinate system {name!r}, which it names")
    return named[0]


def _axes(owner: Mapping[str, Any], count: int) -> list[Axis]:
    # Before version 0.3 there were always five axes, and before 0.4 they were bare names.
    entries = owner.get("axes") or list("tczyx"[-count:])
    if len(entries) != count:
        raise ValueError(f"its metadata names {len(entries)} axes, but its array has {count}")
    axes = []
    for entry in ({"name": e} if isinstance(e, str) else e for e in entries):
        kind, letter = entry.get("type") or "array", attributes.axis_letter(entry["name"])
        if kind == "space":
            letter = letter.replace(FOREIGN, UNNAMED)
        elif kind != "array" and letter == UNNAMED:
            letter = FOREIGN
        axes.append(Axis({"time": "t", "channel": "c"}.get(kind, letter), unit=entry.get("unit")))
    return axes


def _apply(transform: Mapping[str, Any], stored: Stored) -> None:
    kind = transform["type"]
    if kind == "sequence":
        for step in transform["transformations"]:
            _apply(step, stored)
    elif kind == "scale" and kind in transform:
        for axis, scale in zip(stored.axes, transform[kind], strict=True):
            axis.spacing = scale * (1.0 if axis.spacing is None else axis.spacing)
            axis.origin *= scale
    elif kind == "translation" and kind in transform:
        for axis, shift in zip(stored.axes, transform[kind], strict=True):
            axis.origin += shift
    elif kind != "identity":
        stored.notices.append(
            f"The input's {kind} transform is not understood, and is left out. "
            "Check the voxel size, and set input.spacing if it is wrong."
        )


def describe(
    volume: Volume, names: str, reductions: Sequence[Sequence[int]], version: str
) -> dict[str, Any]:
    """The attributes of an image whose levels are reduced by the given factors along `names`."""
    axes, averaged = attributes.axes_of(volume, names), volume.can_be_averaged
    multiscale = {
        "name": volume.metadata.get("name") or "image",
        "axes": [
            {"name": axis.name, "type": _TYPES[axis.name]}
            | ({"unit": axis.unit} if axis.unit in units.SYMBOLS else {})
            for axis in axes
        ],
        "datasets": [
            {"path": str(number), "coordinateTransformations": _transforms(axes, factors, averaged)}
            for number, factors in enumerate(reductions)
        ],
        "type": "mean" if averaged else "nearest",
        "metadata": {"description": _MEAN if averaged else _NEAREST},
    }
    ome = {"multiscales": [multiscale], "omero": _omero(volume)}
    if version == "0.4":
        multiscale["version"] = version
        return ome
    return {"ome": {"version": version} | ome}


def _transforms(
    axes: Sequence[Axis], factors: Sequence[int], averaged: bool
) -> list[dict[str, Any]]:
    steps = np.array([axis.spacing or 1.0 for axis in axes])
    # Coordinates are those of voxel centres, which move as voxels merge.
    shift = (
        np.array([axis.origin for axis in axes]) + steps * (np.array(factors) - 1) / 2 * averaged
    )
    return [
        {"type": "scale", "scale": (steps * factors).tolist()},
        {"type": "translation", "translation": shift.tolist()},
    ]


def _omero(volume: Volume) -> dict[str, Any]:
    count, dtype = volume.length("c"), volume.voxels.dtype
    colours = volume.channel_colours or display.usual_colours(count)
    own = {
        key: value for key, value in volume.metadata.get("omero", {}).items() if key != "version"
    }
    channels = []
    for number, channel in enumerate(own.get("channels") or [{}] * count):
        start, end = (volume.display_ranges or ())[number] or (0.0, 1.0)
        low, high = (
            (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else (start, end)
        )
        slider = {"min": float(min(low, start)), "max": float(max(high, end))}
        channel = {"active": True} | channel | {"color": colours[number]}
        channel["window"] = slider | (channel.get("window") or {}) | {"start": start, "end": end}
        if volume.white_is_zero:
            channel["inverted"] = True
        if volume.channel_names:
            channel["label"] = volume.channel_names[number]
        channels.append(channel)
    return own | {"channels": channels}
