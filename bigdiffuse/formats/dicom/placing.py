"""Putting the frames of a series in order, by their positions and not by their names."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from bigdiffuse.errors import InputError
from bigdiffuse.formats.common import space
from bigdiffuse.formats.common.stored import Axis
from bigdiffuse.formats.dicom.frames import (
    CHANNEL_TAGS,
    CONVERT,
    OTHER_VECTORS,
    OWN_POSITION,
    TIME_TAGS,
    Frame,
)

_POSITION, _ORIENTATION = "ImagePositionPatient", "ImageOrientationPatient"
# How far a slice may lie from its place on an even grid, as a share of the step.
_SLACK, _MOST_SLACK = 0.02, 0.2
_PICK = "pick a part of the series with a pattern in input.path"


@dataclass(frozen=True)
class PlacedFrames:
    # In the order of an array with the axes t, c and z.
    frames: list[Frame]
    counts: tuple[int, int, int]
    # t, c, z, y and x.
    axes: list[Axis]
    direction: np.ndarray | None
    # What makes its frames a series of 2D images, if they are one.
    flat_by: str | None


def place(frames: list[Frame], source: str, notices: list[str]) -> PlacedFrames:
    _check_alike(frames, source)
    first = frames[0]
    rows, columns = np.reshape(first.numbers(_ORIENTATION) or (1, 0, 0, 0, 1, 0), (2, 3))
    normal = np.cross(rows, columns)
    pixel = first.numbers("PixelSpacing") or first.numbers("ImagerPixelSpacing") or (0.0, 0.0)
    points = _points(frames, normal)
    time, flat_by = Axis("t"), None
    if points is not None:
        stacks = _stacks(frames, points @ normal, source)
        own = points[stacks[0][0]]
        step = _even_step(own, [frames[n] for n in stacks[0][0]], source)
        _check_same_places(points, stacks, own, pixel, source)
        ordered = [frames[n] for channels in stacks for stack in channels for n in stack]
        counts, origin = (len(stacks), len(stacks[0]), len(own)), own[0]
        flat_by = "their common position" if len(own) == 1 < len(stacks) else None
    else:
        ordered = _by_number(frames, source, notices)
        origin = np.array(ordered[0].numbers(_POSITION) or (0.0, 0.0, 0.0))
        step = normal * abs(first.value("SpacingBetweenSlices") or first.value("SliceThickness"))
        flat_by = _not_slices(first, source) if len(frames) > 1 else None
        counts = (len(frames), 1, 1) if flat_by else (1, 1, len(frames))
        if interval := first.value("FrameTime"):
            time = Axis("t", interval, unit="millisecond")
    steps = np.array([rows * pixel[-1], columns * pixel[0], step]).T
    itk_geometry = space.ItkGeometry.of_steps(steps, origin)
    axes = itk_geometry.axes("xyz", ["millimeter"] * 3)
    for axis, stated in zip(axes, (float(f"{axes[0].spacing:.9g}"), *pixel), strict=False):
        axis.spacing = stated
    is_oriented = _ORIENTATION in first.tags and counts[2] > 1 and itk_geometry.spacing.all()
    direction = itk_geometry.orientation("xyz") if is_oriented else None
    return PlacedFrames(ordered, counts, [time, Axis("c"), *axes], direction, flat_by)


def _not_slices(frame: Frame, source: str) -> str | None:
    """The evidence, in words, that frames without positions of their own do not lie along z."""
    varying = [tag for tag in (*OTHER_VECTORS, "SliceVector") if len(set(frame.numbers(tag))) > 1]
    if varying[1:] and "SliceVector" in varying:
        raise InputError(
            f"The frames of {source} are counted by slices and by {varying[0]}, which is not read. "
            "Export each of its volumes by itself."
        )
    if varying:
        return None if varying == ["SliceVector"] else f"their {varying[0]}"
    if OWN_POSITION in frame.tags:
        return "their common position"
    return "their frame times" if {"FrameTime", "FrameTimeVector"} & frame.tags.keys() else None


def _check_alike(frames: list[Frame], source: str) -> None:
    first, seen = frames[0], dict[tuple, Frame]()
    for frame in frames:
        if obstacle := frame.pixel_format.obstacle:
            raise InputError(f"{frame.file} has {obstacle}, which is not read. {CONVERT}")
        for what, tag in ("orientation", _ORIENTATION), ("pixel size", "PixelSpacing"):
            own, other = frame.numbers(tag), first.numbers(tag)
            if len(own) != len(other) or not np.allclose(
                own, other, 1e-3, 1e-3 * (tag == _ORIENTATION)
            ):
                raise InputError(
                    f"{source} is no volume: {first} and {frame} differ in {what}, as scout views "
                    f"do. Give another series or one file, or {_PICK}."
                )
        polarities = {each.tags.get("PhotometricInterpretation") for each in (first, frame)}
        if frame.pixel_format != first.pixel_format or len(polarities) > 1:
            raise InputError(
                f"In {source}, {first} and {frame} differ in size, type or polarity. Replace one, "
                f"or {_PICK}."
            )
        # Some exporters give all slices one UID.
        place = (frame.numbers(_POSITION), frame.value("InstanceNumber"), frame.number)
        if (name := frame.tags.get("SOPInstanceUID")) and (name, place) in seen:
            raise InputError(f"In {source}, {frame} is a copy of {seen[name, place]}. Remove it.")
        seen[name, place] = frame


def _points(frames: list[Frame], normal: np.ndarray) -> np.ndarray | None:
    """The position of each frame's first pixel, unless the files give none."""
    offsets = frames[0].numbers("GridFrameOffsetVector")
    locations = frames[0].numbers("SliceLocationVector")
    if len(set(locations)) > 1 and len(locations) == len(frames):
        corner = frames[0].numbers(_POSITION) or normal * locations[0]
        return np.add(corner, np.outer(np.subtract(locations, locations[0]), normal))
    is_enhanced = {"TemporalPositionIndex", "EffectiveEchoTime"} & frames[0].tags.keys()
    # A plain file of many frames has the position of the first alone.
    is_plain_stack = any(frame.number for frame in frames) and not (offsets or is_enhanced)
    if is_plain_stack and len({frame.numbers(_POSITION) for frame in frames}) == 1:
        return None
    if all(len(frame.numbers(_POSITION)) == 3 for frame in frames):
        points = np.array([frame.numbers(_POSITION) for frame in frames])
        if len(offsets) == len(frames):
            points += np.outer(np.subtract(offsets, offsets[0]), normal)
        return points
    if all("SliceLocation" in frame.tags and not frame.number for frame in frames):
        return np.outer([frame.value("SliceLocation") for frame in frames], normal)
    return None


def _stacks(frames: list[Frame], depths: np.ndarray, source: str) -> list[list[list[int]]]:
    """For each time point and channel, the numbers of its frames from the lowest up."""
    order, levels = np.argsort(depths, kind="stable").tolist(), np.round(depths, 6)
    if len(set(levels)) == len(frames):
        return [[order]]
    for channel in (None, *CHANNEL_TAGS):
        for time in (None, *TIME_TAGS):
            groups = defaultdict(list)
            for n in order:
                groups[tuple(frames[n].value(tag) if tag else 0 for tag in (time, channel))].append(
                    n
                )
            times, channels = (sorted(set(values)) for values in zip(*groups, strict=True))
            is_full = len(groups) == len(times) * len(channels) and all(
                len(set(levels[own])) == len(own) == len(set(levels)) for own in groups.values()
            )
            # Echoes often have acquisition numbers of their own, and are no time points.
            echoes = any(
                len({frames[own[0]].value(tag) for own in groups.values()}) > 1
                for tag in CHANNEL_TAGS
            )
            if is_full and (channel or not echoes):
                return [[groups[t, c] for c in channels] for t in times]
    at = next(n for n in range(len(order)) if levels[order[n]] == levels[order[n + 1]])
    raise InputError(
        f"In {source}, {frames[order[at]]} and {frames[order[at + 1]]} lie at the same position, "
        "and no tag sorts the slices into complete time points or echoes. Remove duplicates, "
        f"restore missing files, or {_PICK}."
    )


def _even_step(points: np.ndarray, frames: list[Frame], source: str) -> np.ndarray:
    """The vector from one slice to the next, which a tilted gantry makes oblique."""
    if len(points) == 1:
        return np.zeros(3)
    step = (points[-1] - points[0]) / (len(points) - 1)
    length = float(np.linalg.norm(step))
    # Positions are text, often with too few digits for a micro-CT's slices.
    digit = next(
        (10.0**-n for n in range(2, 7) if np.allclose(points, points.round(n), 0, 1e-9)), 0
    )
    slack = min(max(_SLACK * length, digit), _MOST_SLACK * length)
    errors = np.linalg.norm(points - points[0] - np.outer(range(len(points)), step), axis=1)
    if errors.max() <= slack:
        return step
    gaps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    usual = np.quantile(gaps, 0.5, method="lower")
    at = int(np.abs(gaps - usual).argmax())
    raise InputError(
        f"The slices of {source} are unevenly spaced: {frames[at]} and {frames[at + 1]} lie "
        f"{gaps[at]:g} mm apart, and others {usual:g} mm. Restore missing files, or {_PICK}. "
        f"If it was scanned so, it must be resampled. {CONVERT}"
    )


def _check_same_places(
    points: np.ndarray, stacks: list[list[list[int]]], own: np.ndarray, pixel: tuple, source: str
) -> None:
    for stack in (stack for channels in stacks for stack in channels):
        if np.abs(points[stack] - own).max() > max(min(pixel) / 2, 1e-5):
            raise InputError(f"The stacks of {source} lie in different places. For one, {_PICK}.")


def _by_number(frames: list[Frame], source: str, notices: list[str]) -> list[Frame]:
    numbers = sorted({frame.file: frame.value("InstanceNumber") for frame in frames}.values())
    if len(numbers) > 1:
        for tag in "TemporalPositionIdentifier", *CHANNEL_TAGS:
            if len({frame.value(tag) for frame in frames}) > 1:
                raise InputError(
                    f"The files of {source} differ in {tag}, and do not all state their "
                    f"positions, so they cannot be sorted into stacks. For one stack, {_PICK}."
                )
        if set(np.diff(numbers)) != {1} or any(frame.number for frame in frames):
            raise InputError(
                f"The files of {source} do not all state their positions, and are no unbroken run "
                f"of numbered slices. Restore missing files, or {_PICK}."
            )
        notices.append(f"{source} states no positions, so its instance numbers give the order.")
    return sorted(frames, key=lambda frame: (frame.value("InstanceNumber"), frame.number))
