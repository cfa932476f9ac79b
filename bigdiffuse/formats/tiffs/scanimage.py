"""ScanImage's files: a run of frames that only its settings divide into volumes."""

from __future__ import annotations

import math
import re
from collections import Counter
from typing import Any

import numpy as np
import tifffile

from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.stored import Stored, even_step
from bigdiffuse.formats.tiffs import planes
from bigdiffuse.formats.tiffs.pages import place_of
from bigdiffuse.storage import Location

_PREFIX = re.compile(r"(scanimage\.)?SI\d?\.|state\.")
# Each setting's names, from the newest version to the oldest.
_NAMES = {
    "channels": ("hChannels.channelSave", "channelsSave"),
    "channel count": ("acq.numberOfChannelsSave",),
    "is stack": ("hStackManager.enable",),
    "is fast": ("hFastZ.enable", "fastZEnable"),
    "slices": (
        "hStackManager.actualNumSlices",
        "hStackManager.numSlices",
        "stackNumSlices",
        "acq.numberOfZSlices",
    ),
    "repeats": ("hStackManager.framesPerSlice", "acqNumFrames", "acq.numberOfFrames"),
    "averaged": ("hScan2D.logAverageFactor", "acqNumAveragedFrames", "acq.numAvgFramesSave"),
    "frames": ("hStackManager.numFramesPerVolume",),
    "with flyback": ("hStackManager.numFramesPerVolumeWithFlyback", "hFastZ.numFramesPerVolume"),
    "flyback": ("hFastZ.numDiscardFlybackFrames", "fastZNumDiscardFrames"),
    "discards": ("hFastZ.discardFlybackFrames", "fastZDiscardFlybackFrames"),
    "depths": ("hStackManager.zs",),
    "z step": (
        "hStackManager.actualStackZStepSize",
        "hStackManager.stackZStepSize",
        "stackZStepSize",
        "acq.zStepSize",
    ),
    "period": ("hRoiManager.scanFramePeriod", "scanFramePeriod"),
    "has regions": ("hRoiManager.mroiEnable",),
    "frame number": ("frameNumberAcquisition", "frameNumbers"),
}


def _settings(tiff: Any) -> dict[str, Any]:
    page = tiff.pages.first
    lines = (line.partition("=") for line in f"{page.software}\n{page.description}".splitlines())
    texts = {_PREFIX.sub("", key.strip(), count=1): text.strip() for key, _, text in lines}
    parsed = tiff.scanimage_metadata.get("FrameData", {})
    parsed = {_PREFIX.sub("", key, count=1): value for key, value in parsed.items()}
    settings = {}
    for key, names in _NAMES.items():
        for name in reversed(names):
            if name in parsed or texts.get(name):
                settings[key] = (
                    parsed[name] if name in parsed else tifffile.matlabstr2py(texts[name])
                )
    return {key: value for key, value in settings.items() if value not in ("", [])}


def _count(value: Any) -> int:
    """A setting as a number of frames. ScanImage has Inf for no limit, which counts as 1."""
    return max(1, int(value)) if math.isfinite(value) else 1


def read(tiff: Any, location: Location, *, has_axes: bool) -> Stored:
    # Each page repeats all the settings, which a frame does not parse.
    tiff.pages.useframes = True
    settings, pages = _settings(tiff), list(tiff.pages)
    regions = tiff.scanimage_metadata.get("RoiGroups", {}).get("imagingRoiGroup", {}).get("rois")
    if settings.get("has regions") and isinstance(regions, list) and regions[1:] and not has_axes:
        raise InputError(
            f"Each frame of {location} holds {len(regions)} regions, one above the other, which "
            "would blur together. Export each region, or set input.axes to filter whole frames."
        )
    channels = int(settings.get("channel count") or np.size(settings.get("channels", 1)))
    slices = _count(settings.get("slices", 1)) if settings.get("is stack", True) else 1
    averaged = _count(settings.get("averaged", 1))
    repeats, cycle = _cycle(settings, slices, averaged)
    if (
        settings.get("is fast")
        and slices > 1
        and averaged > 1
        and repeats * averaged > _count(settings.get("repeats", 1))
    ):
        raise InputError(
            f"{location} has frames of different depths averaged into one, so it holds no volume."
        )
    # A long acquisition goes on in further files, which can begin within a volume.
    first = (_count(settings.get("frame number", 1)) - 1) // averaged
    found = {}
    for number, page in enumerate(pages):
        volume, frame = divmod(first + number // channels, cycle)
        z, repeat = divmod(frame, repeats)
        if z < slices:
            found[volume * repeats + repeat, z, number % channels] = place_of(page, location)
    found, notices = _whole_volumes(found, slices, repeats, channels, location)
    is_by_slice = repeats > 1 and len(pages) <= cycle * channels
    stored = planes.stack(found, [location], tiff.pages.first, "ztc" if is_by_slice else "tzc")
    stored.notices += notices
    depths = np.ravel(settings.get("depths", ())).tolist()
    step = even_step(depths, stored.notices) if len(depths) == slices else None
    period = settings.get("period", 0) * averaged * cycle
    is_regular = slices == 1 or (settings.get("is fast") and repeats == 1)
    planes.set_steps(stored, z=step or settings.get("z step"), t=period if is_regular else None)
    return stored


def _cycle(settings: dict[str, Any], slices: int, averaged: int) -> tuple[int, int]:
    """How many frames are saved of each slice, and of each volume with its flyback."""
    if slices == 1:
        return 1, 1
    repeats = _count(settings.get("repeats", 1))
    if not settings.get("is fast"):
        return max(1, repeats // averaged), slices * max(1, repeats // averaged)
    # Older versions scan each slice of a fast stack once, whatever that setting says.
    repeats = max(1, _count(settings.get("frames", slices)) // slices // averaged)
    flyback = int(settings.get("flyback", 0)) if settings.get("discards", True) else 0
    stated = _count(settings.get("with flyback", 1)) // averaged
    return repeats, stated if stated >= slices * repeats else slices * repeats + flyback


def _whole_volumes(
    found: dict[tuple[int, int, int], Any], slices: int, repeats: int, channels: int, file: Location
) -> tuple[dict[tuple[int, int, int], Any], list[str]]:
    """Leave out the volumes that the file has only part of, or else the slices."""
    for part_of, size, word in (
        (lambda t, z: t // repeats, slices * repeats * channels, "volumes"),
        (lambda t, z: (t // repeats, z), repeats * channels, "slices"),
    ):
        counts = Counter(part_of(t, z) for t, z, _ in found)
        if kept := {key: at for key, at in found.items() if counts[part_of(*key[:2])] == size}:
            is_all = len(kept) == len(found) and word == "volumes"
            notice = f"{file} begins or ends within a volume. Only its whole {word} are read."
            return kept, [] if is_all else [notice]
    raise InputError(f"{file} holds no whole slice of its stack. Check that it is complete.")
