"""Micro-Manager's stacks and NDTiff, whose own indices say where each plane belongs."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import tifffile

from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.binary import truncated
from bigdiffuse.formats.common.scenes import choose_scene
from bigdiffuse.formats.common.stored import Stored, even_step
from bigdiffuse.formats.tiffs import planes
from bigdiffuse.formats.tiffs.pages import open_tiff
from bigdiffuse.storage import Location

INDEX = "NDTiff.index"
_STACK = "_MMStack"
_COUNTS = ("Channels", "Slices", "Frames")
_DIMENSIONS = ("time", "z", "channel")


def is_named_as_stack(name: str) -> bool:
    return _STACK in name or "NDTiffStack" in name


def _header(tiff: Any) -> dict[str, Any]:
    return (tiff.micromanager_metadata or {}) if tiff.is_micromanager else {}


def is_stack(tiff: Any) -> bool:
    own = _header(tiff)
    return "Frames" in own.get("Summary", {}) and len(own.get("IndexMap", ())) > 0


def is_ndtiff(tiff: Any) -> bool:
    """Whether a file is an NDTiff. Unlike tifffile's flag, this holds without the index."""
    return bool(_header(tiff).get("MajorVersion"))


def has_lost_index(tiff: Any) -> bool:
    """Whether a stack mixes several axes, and has nothing left that tells them apart."""
    summary = _header(tiff).get("Summary", {})
    is_mixed = any(int(summary.get(key, 1)) > 1 for key in ("Channels", "Frames", "Positions"))
    return is_mixed and tiff.pages.is_multipage and tiff.series[0].kind not in ("ome", "imagej")


def _index_map(tiff: Any) -> np.ndarray:
    """A stack's index: rows of channel, slice, frame, position, and the page's offset."""
    own = tifffile.read_micromanager_metadata(tiff.filehandle, {"IndexMap"})
    rows = np.array(own.get("IndexMap", ()), np.int64).reshape(-1, 5)
    # Room that an aborted acquisition never used is zero.
    return rows[rows[:, 4] > 0]


def read_stack(tiff: Any, file: Location, given: Location, scene: str | None) -> tuple[Stored, int]:
    """Read the position that `given` holds or `scene` names, and return its number too."""
    summary, page = tiff.micromanager_metadata["Summary"], tiff.pages.first
    maps = {file: _index_map(tiff)}
    own = np.unique(maps[file][:, 3]).tolist()
    is_chosen = given == file and scene is None and len(own) == 1
    planned = np.prod([int(summary.get(key, 1)) for key in _COUNTS])
    if _STACK in file.name and not (is_chosen and len(maps[file]) >= planned):
        maps |= _other_maps(file, given)
    numbers = own if is_chosen else np.unique(np.concatenate(list(maps.values()))[:, 3]).tolist()
    labels = [entry.get("Label") for entry in summary.get("StagePositions") or ()]
    labels = [labels[n] if n < len(labels) else f"Pos{n}" for n in numbers]
    position = numbers[choose_scene(given, labels, scene)]
    found: dict[tuple[int, int, int], tuple[int, int]] = {}
    for number, (each, rows) in enumerate(maps.items()):
        rows = rows[rows[:, 3] == position]
        if len(rows) and (needed := int(rows[:, 4].max()) + page.nbytes) > each.size():
            raise truncated(each, each.size(), needed)
        found |= {(t, z, c): (number, at) for c, z, t, _, at in rows.tolist()}
    order = "tzc" if summary.get("SlicesFirst", True) else "tcz"
    stored = planes.stack(found, list(maps), page, order)
    stored.companions += maps
    if len(found) < planned:
        stored.notices.append(
            f"{given} has {len(found)} of the {planned} planes that were planned. Unless the "
            "acquisition was stopped early, some of its files are missing."
        )
    return stored, position


def _other_maps(file: Location, given: Location) -> dict[Location, np.ndarray]:
    prefix, maps = file.name.split(_STACK)[0] + _STACK, {}
    for name in sorted(file.parent.names()):
        if name == file.name or name[0] == "." or not name.lower().endswith(".tif"):
            continue
        if name.startswith(prefix):
            with open_tiff(file.parent / name) as other:
                maps[file.parent / name] = _index_map(other)
        elif _STACK in name and given != file:
            raise InputError(
                f"{given} holds several acquisitions, such as {file.name} and {name}. "
                "Give one file of the one that you want as input."
            )
    return maps


def adopt_summary(stored: Stored, tiff: Any) -> None:
    summary = _header(tiff).get("Summary", {})
    first = tiff.pages.first.tags.valueof("MicroManagerMetadata") or {}
    stated = [
        fields[key]
        for fields in (summary, first if isinstance(first, Mapping) else {})
        for key in ("PixelSize_um", "PixelSizeUm")
        if key in fields
    ]
    size = next(filter(None, map(float, stated)), None)
    if stated and not size:
        # The tags of an uncalibrated camera hold a placeholder.
        for axis in stored.axes:
            axis.spacing = None if axis.name in "yx" else axis.spacing
    interval = float(summary.get("Interval_ms") or 0) / 1000
    planes.set_steps(stored, x=size, y=size, z=float(summary.get("z-step_um") or 0), t=interval)
    stored.channel_names = stored.channel_names or summary.get("ChNames")
    stored.channel_colours = stored.channel_colours or [*map(_colour, summary.get("ChColors", ()))]


def _colour(argb: int) -> str:
    return f"{int(argb) % 2**24:06X}"


def read_ndtiff(tiff: Any, file: Location, scene: str | None) -> Stored:
    folder, page = file.parent, tiff.pages.first
    index = folder / INDEX
    if not (index.is_local and index.exists()):
        raise InputError(
            f"{file} is NDTiff, and only the {INDEX} beside it says where its planes belong. "
            "Copy the whole dataset to a local folder."
        )
    entries = _in_scene(list(tifffile.read_ndtiff_index(index.local_path)), folder, scene)
    t, z, c = (_numbered([entry[0].get(key, 0) for entry in entries]) for key in _DIMENSIONS)
    names = list(dict.fromkeys(entry[1] for entry in entries))
    files, found, headers = [folder / name for name in names], {}, []
    for each in files:
        if not each.exists():
            raise InputError(f"{index} names the file {each.name}, which is missing. Copy it too.")
        with open_tiff(each) as other:
            headers.append((other.pages.first.offset, other.filehandle.size))
    for key, entry in zip(zip(t, z, c, strict=True), entries, strict=True):
        _, name, at, width, height, _, compression, *_ = entry
        if (height, width) != page.shape[:2] or compression:
            raise InputError(
                f"The planes of {folder} differ in size, or are compressed. Export them."
            )
        number = names.index(name)
        header, size = headers[number]
        if at + page.nbytes > size:
            raise truncated(files[number], size, at + page.nbytes)
        found[key] = (number, header, at, page.nbytes)
    stored = planes.stack(found, files, page)
    stored.sources += (index,)
    slices = dict(zip(z[::-1], entries[::-1], strict=True))
    depths = [
        _plane_metadata(folder, slices[k]).get("ZPosition_um_Intended") for k in sorted(slices)
    ]
    if None not in depths:
        planes.set_steps(stored, z=even_step(np.array(depths, float), stored.notices))
    _adopt_channels(stored, folder, dict(zip(c[::-1], entries[::-1], strict=True)))
    return stored


def _in_scene(entries: list[tuple], folder: Location, scene: str | None) -> list[tuple]:
    """The index entries of the chosen scene.

    Every axis but time, z and channel, such as position, row and column, makes scenes.
    """
    groups: dict[str, list[tuple]] = {}
    for entry in entries:
        others = sorted((key, value) for key, value in entry[0].items() if key not in _DIMENSIONS)
        label = "_".join(v if isinstance(v, str) else f"{key}{v}" for key, v in others)
        groups.setdefault(label, []).append(entry)
    return list(groups.values())[choose_scene(folder, list(groups), scene)]


def _numbered(values: list[int | str]) -> list[int]:
    """An index from 0 for each value along an axis.

    Numbers keep their order and their gaps. Names count in the order of their first use.
    """
    if all(isinstance(value, int) for value in values):
        shifted = np.array(values) - min(values)
        return (shifted // max(1, np.gcd.reduce(shifted))).tolist()
    numbers = {value: number for number, value in enumerate(dict.fromkeys(values))}
    return [numbers[value] for value in values]


def _plane_metadata(folder: Location, entry: tuple) -> dict[str, Any]:
    with (folder / entry[1]).open() as file:
        file.seek(entry[7])
        return json.loads(file.read(entry[8]).decode(errors="replace").rstrip("\0") or "{}")


def _adopt_channels(stored: Stored, folder: Location, entries: Mapping[int, tuple]) -> None:
    names: list[Any] = []
    for _, entry in sorted(entries.items()):
        name = entry[0].get("channel")
        names.append(
            name if isinstance(name, str) else _plane_metadata(folder, entry).get("Channel")
        )
    if not all(names):
        return
    stored.channel_names = names
    try:
        settings = json.loads((file := folder / "display_settings.txt").read())
        stored.companions.append(file)
        shown = [settings[name] for name in names]
        stored.channel_colours = [_colour(each["Color"]) for each in shown]
        # A viewer that was never adjusted has the camera's whole range.
        stored.display_ranges = [
            (s["Min"], s["Max"]) if s["Min"] or s["Max"] < 2 ** s["BitDepth"] - 1 else None
            for s in shown
        ]
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        # Each viewer has its own form of this file, and none is needed.
        return
