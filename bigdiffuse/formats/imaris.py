"""Imaris 5.5 and later, which is HDF5 with padded stacks."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from bigdiffuse.errors import InputError
from bigdiffuse.formats import hdf5
from bigdiffuse.formats.common.options import ReadOptions
from bigdiffuse.formats.common.scenes import choose_scene
from bigdiffuse.formats.common.stacking import squeezed
from bigdiffuse.formats.common.stored import Axis, Stored
from bigdiffuse.formats.hdf5.stacks import stacked
from bigdiffuse.storage import Location

_PATH = re.compile(
    r"(DataSet\d*)/ResolutionLevel (\d+)(?:/TimePoint (\d+)(?:/Channel (\d+)(?:/Data)?)?)?"
)


def recognises(location: Location) -> bool:
    with hdf5.opened(location) as file:
        return "DataSetInfo/Image" in file and "DataSet/ResolutionLevel 0" in file


def _text(node: Any, key: str) -> str:
    """An attribute's text. Imaris stores all attributes as arrays of single characters."""
    value = np.ravel(node.attrs.get(key, b"") if node is not None else b"").tolist()
    parts = (part if isinstance(part, bytes) else str(part).encode() for part in value)
    joined = b"".join(parts).strip(b"\0 ")
    try:
        return joined.decode()
    except UnicodeDecodeError:
        return joined.decode("latin-1")


def _numbers(node: Any, key: str) -> list[float]:
    return [float(word) for word in _text(node, key).replace(",", ".").split()]


def _count(names: Iterable[str], word: str) -> int:
    found = (re.fullmatch(rf"{word} (\d+)", name) for name in names)
    return 1 + max((int(match[1]) for match in found if match), default=0)


def read(location: Location, options: ReadOptions) -> Stored:
    part = _PATH.fullmatch(str(options.dataset).strip("/"))
    if options.dataset is not None and not part:
        return hdf5.read(location, options)
    with hdf5.opened(location) as file:
        if part:
            choose_scene(location, [None], options.scene)
            image, level, time, channel = part.groups()
        else:
            images = sorted(n for n in file if re.fullmatch(r"DataSet\d*", n))
            images.sort(key=len)
            image = images[choose_scene(location, images, options.scene)]
            level, time, channel = "0", None, None
        root, info = f"{image}/ResolutionLevel {level}", image.replace("Set", "SetInfo")
        if f"{root}/TimePoint 0/Channel 0" not in file or f"{info}/Image" not in file:
            raise InputError(f"{location} has no Imaris image at {root}. Check input.dataset.")
        stated = _numbers(file.get(f"{info}/TimeInfo"), "FileTimePoints")
        times = [int(time)] if time else range(int(max([_count(file[root], "TimePoint"), *stated])))
        count = max(_count(group, "Channel") for group in file[root].values())
        channels = [int(channel)] if channel else range(count)
        names = [[f"{root}/TimePoint {t}/Channel {c}/Data" for c in channels] for t in times]
        size = _size(file[f"{root}/TimePoint 0/Channel 0"], file[f"{info}/Image"], level, location)
        stored = stacked(file, location, names, size, "imaris")
        stored.axes[0] = _time_axis(file.get(f"{info}/TimeInfo"), len(times))
        stored.axes[2:] = _space(file[f"{info}/Image"], size)
        _adopt_channels(stored, [file.get(f"{info}/Channel {c}") for c in channels])
    stored.metadata["dataset"] = part[0] if part else ""
    return squeezed(stored)


def _size(channel: Any, image: Any, level: str, location: Location) -> tuple[int, ...]:
    size = [n for name in "ZYX" for n in _numbers(channel, f"ImageSize{name}")]
    if not size and level == "0":
        size = [n for name in "ZYX" for n in _numbers(image, name)]
    if len(size) != 3:
        raise InputError(f"{location} does not say how much of it is padding. Save it in Imaris.")
    return tuple(map(int, size))


def _space(image: Any, size: tuple[int, ...]) -> list[Axis]:
    axes = []
    for number, name, length in zip((2, 1, 0), "zyx", size, strict=True):
        # The extent runs between the outer faces of the voxels.
        ends = _numbers(image, f"ExtMin{number}") + _numbers(image, f"ExtMax{number}")
        low, high = ends if len(ends) == 2 else (0, 0)
        step = float(f"{(high - low) / length:.12g}")
        axes.append(Axis(name, step, low + step / 2, _text(image, "Unit") or "um"))
    return axes


def _time_axis(info: Any, count: int) -> Axis:
    try:
        first, last = (np.datetime64(_text(info, f"TimePoint{n}"), "ms") for n in (1, count))
    except ValueError:
        return Axis("t")
    seconds = float((last - first) / np.timedelta64(1, "s"))
    return Axis("t", seconds / (count - 1), unit="second") if seconds > 0 else Axis("t")


def _adopt_channels(stored: Stored, channels: list[Any]) -> None:
    names = [_text(channel, "Name") for channel in channels]
    if all(name and name != "(name not specified)" for name in names):
        stored.channel_names = names
    colours = [np.clip(_numbers(channel, "Color"), 0, 1) for channel in channels]
    if all(len(colour) == 3 for colour in colours):
        stored.channel_colours = [
            bytes(round(255 * share) for share in colour).hex().upper() for colour in colours
        ]
    ranges = (_numbers(channel, "ColorRange") for channel in channels)
    stored.display_ranges = [pair if len(pair) == 2 else None for pair in ranges]
