"""N5, through tensorstore, with the voxel size in any of the usual attributes."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from bigdiffuse.boxes import Grid
from bigdiffuse.formats.common.attributes import axis_letter
from bigdiffuse.formats.common.options import ReadOptions
from bigdiffuse.formats.common.stored import UNNAMED, Axis, Stored, choose_dataset, unnamed_axes
from bigdiffuse.formats.common.tensorstores import check_chunks, json_in, open_array
from bigdiffuse.formats.common.volume import Voxels
from bigdiffuse.storage import Location

_ATTRIBUTES = "attributes.json"
_DEEPEST = 8
_IMAGEJ_COUNTS = {"t": "numFrames", "z": "numSlices", "c": "numChannels"}


def _attributes(folder: Location) -> dict[str, Any]:
    return json_in(folder / _ATTRIBUTES)


def recognises(location: Location) -> bool:
    is_inside = location.parent.name.lower().endswith(".n5")
    keys = _attributes(location).keys() | _attributes(location / "s0").keys()
    return is_inside or bool({"n5", "blockSize"} & keys)


def _images(folder: Location, path: str = "") -> Iterator[str]:
    """The arrays, and the groups s0, s1, ... that are the levels of one image."""
    if "blockSize" in (own := _attributes(folder)):
        yield from [path] * (len(own["dimensions"]) > 1)
    elif "blockSize" in _attributes(folder / "s0"):
        yield path
    elif path.count("/") < _DEEPEST:
        for name in folder.names():
            if (folder / name).is_folder():
                yield from _images(folder / name, f"{path}/{name}".lstrip("/"))


def array_in(folder: Location, notices: list[str]) -> Voxels:
    array = open_array({"driver": "n5"}, folder)
    found = sum(file.name.replace("/", "").isdecimal() for file in folder.files())
    check_chunks(folder, found, len(Grid(array.shape, array.chunks)), notices)
    return array


def read(location: Location, options: ReadOptions) -> Stored:
    path = str(options.dataset or "").strip("/")
    if not path or "blockSize" not in _attributes(location / path):
        path = choose_dataset(location, list(_images(location)), options.dataset)
    folder, notices = location / path if path else location, list[str]()
    folder = folder if "blockSize" in _attributes(folder) else folder / "s0"
    array = array_in(folder, notices)
    axes = (
        _ome_axes(folder, len(array.shape))
        or _imagej_axes(folder, array.shape)
        or _axes(folder, len(array.shape))
    )
    metadata = {"voxel_sources": (folder,), "dataset": path}
    stored = Stored(array, axes, "n5", (location,), notices=notices, metadata=metadata)
    if folder == location and (above := folder.parent / _ATTRIBUTES).exists():
        stored.companions.append(above)
    return stored


def _ome_axes(folder: Location, count: int) -> list[Axis] | None:
    """The axes in the OME-Zarr attributes that Fiji can give an N5, with x first or last."""
    for image in _attributes(folder.parent).get("multiscales") or ():
        entries = [entry for entry in image.get("axes") or () if isinstance(entry, dict)]
        levels = [d for d in image.get("datasets", ()) if str(d["path"]).strip("/") == folder.name]
        if len(entries) != count or not levels:
            continue
        axes = [Axis(axis_letter(entry), unit=entry.get("unit")) for entry in entries]
        for owner in levels[0], image:
            for transform in owner.get("coordinateTransformations") or ():
                for axis, scale in zip(axes, transform.get("scale", ()), strict=False):
                    axis.spacing, axis.origin = scale * (axis.spacing or 1), scale * axis.origin
                for axis, shift in zip(axes, transform.get("translation", ()), strict=False):
                    axis.origin += shift
        return axes[::-1] if axes[0].name == "x" else axes
    return None


def _imagej_axes(folder: Location, shape: tuple[int, ...]) -> list[Axis] | None:
    """The axes in ImageJ's attributes, whose order is x, y, c, z, t, without axes of length 1."""
    own = _attributes(folder)
    if "pixelWidth" not in own:
        return None
    counts = {name: own.get(key, 1) for name, key in _IMAGEJ_COUNTS.items()}
    names = [name for name, count in counts.items() if count > 1 or len(shape) == 5]
    if tuple(counts[name] for name in names) != shape[:-2]:
        names = [UNNAMED] * (len(shape) - 2)
    sizes = {"z": "pixelDepth", UNNAMED: "pixelDepth", "y": "pixelHeight", "x": "pixelWidth"}
    return [
        Axis(name, own.get(sizes[name]), unit=own.get("pixelUnit")) if name in sizes else Axis(name)
        for name in (*names, "y", "x")
    ]


def _axes(folder: Location, count: int) -> list[Axis]:
    own = _attributes(folder)
    group = _attributes(folder.parent) if re.fullmatch(r"s\d+", folder.name) else {}
    if isinstance(transform := own.get("transform"), dict) and "scale" in transform:
        # COSEM's convention, which alone lists x last.
        order = -1 if transform.get("ordering") == "F" else 1
        names, steps = transform.get("axes", ())[::order], transform["scale"][::order]
        units = transform.get("units", ())[::order]
        origins = transform.get("translate", ())[::order]
        return _described(count, names, steps, units, origins)
    given = group | own
    steps, units = given.get("pixelResolution", given.get("resolution", ())), given.get("units", ())
    if isinstance(steps, dict):
        steps, units = steps.get("dimensions", ()), steps.get("unit")
    elif "pixelResolution" in given:
        units = units or "um"
    units = units if isinstance(units, list) and units else [units or given.get("unit")] * count
    # These are the steps of the finest level, except for a level's own `resolution`.
    factors = own.get("downsamplingFactors")
    if factors is None and group and folder.name != "s0":
        levels = group.get("scales") or group.get("downsamplingFactors") or ()
        factors = next(iter(levels[int(folder.name[1:]) :]), 0)
    if factors is not None and ("pixelResolution" in given or "resolution" not in own):
        steps = np.multiply(steps, np.ravel(factors)[: len(steps)]).tolist()
    axes = _described(count, given.get("axes", ())[::-1], (), (), ())
    for axis, step, unit in zip(axes[::-1], steps, units, strict=False):
        axis.spacing, axis.unit = step, unit
    return axes


def _described(count: int, names: Any, steps: Any, units: Any, origins: Any) -> list[Axis]:
    axes = unnamed_axes(count)
    letters = [axis_letter(name) for name in names]
    for key, values in {
        "name": letters,
        "spacing": steps,
        "unit": units,
        "origin": origins,
    }.items():
        for axis, value in zip(axes, values if len(values) == count else (), strict=False):
            setattr(axis, key, value)
    return axes
