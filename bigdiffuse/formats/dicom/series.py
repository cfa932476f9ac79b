"""A volume from one series of a folder, a pattern or a file."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from bigdiffuse.boxes import Box, Index
from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.options import ReadOptions
from bigdiffuse.formats.common.scenes import choose_largest
from bigdiffuse.formats.common.stacking import LEAST_EDGE, gathered, squeezed
from bigdiffuse.formats.common.stored import Axis, Stored
from bigdiffuse.formats.common.voxels import as_input_error
from bigdiffuse.formats.dicom.finding import candidates, has_magic, is_file, is_named_dicom
from bigdiffuse.formats.dicom.frames import (
    CODING,
    Frame,
    PixelFormat,
    frames_of,
    read_frame,
    without_warnings,
)
from bigdiffuse.formats.dicom.placing import place
from bigdiffuse.formats.slices.files import DAMAGED
from bigdiffuse.storage import Location


@dataclass(frozen=True)
class _DicomArray:
    # For each frame: its file, its number and offset there, its slope and its intercept.
    frames: tuple[tuple[Location, int, int | None, float, float], ...]
    pixel_format: PixelFormat
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        is_plain = all(offset is not None for _, _, offset, _, _ in self.frames)
        return (1, 1, 1, LEAST_EDGE if is_plain else self.shape[3], *self.shape[4:])

    def read(self, box: Box) -> np.ndarray:
        return gathered(box, 3, self.dtype, self._read_frame)

    def _read_frame(self, index: Index, within: Box) -> np.ndarray:
        file, number, offset, slope, intercept = self.frames[
            np.ravel_multi_index(index, self.shape[:3])
        ]
        with as_input_error(file, DAMAGED):
            values = read_frame(file, number, offset, self.pixel_format, within)
        return values if (slope, intercept) == (1, 0) else values.astype("f8") * slope + intercept


def read(location: Location, options: ReadOptions) -> Stored:
    notices: list[str] = []
    with without_warnings():
        series = _series(location, notices)
        sizes = [(_label(own[0]), _size(own)) for own in series]
        number = choose_largest(location, sizes, options.scene, notices)
        source = str(location) if len(series) == 1 else f"{sizes[number][0]} in {location}"
        placed = place(series[number], source, notices)
    frames, pixel_format = placed.frames, placed.frames[0].pixel_format
    scales = [_scale(frame) for frame in frames]
    entries = tuple((f.file, f.number, f.offset, *s) for f, s in zip(frames, scales, strict=True))
    array = _DicomArray(
        entries,
        pixel_format,
        (*placed.counts, *pixel_format.shape),
        _dtype(pixel_format, set(scales)),
    )
    # A decoder that is missing shows now, even if only some slices need it.
    for each in {frame.tags[CODING]: frame for frame in reversed(frames)}.values():
        with as_input_error(each.file, DAMAGED):
            pixel = Box.of_shape((1,) * len(pixel_format.shape))
            read_frame(each.file, each.number, each.offset, pixel_format, pixel)
    files = tuple(dict.fromkeys(frame.file for frame in frames))
    is_colour = len(pixel_format.shape) > 2
    stored = Stored(array, placed.axes + [Axis("c")] * is_colour, "dicom", files, notices=notices)
    stored.sources = (location,) if location.exists() else files
    stored.direction, stored.vector_pixels = placed.direction, is_colour
    stored.metadata["voxel_sources"] = files
    _adopt_display(stored, frames[0], placed.counts[1])
    if array.dtype.name != pixel_format.dtype.name:
        notices.append(f"{source} has a slope or intercept, so its values are {array.dtype}.")
    if placed.flat_by and options.axes is None:
        axes = "z" + "c" * (placed.counts[1] > 1) + "yx" + "c" * is_colour
        notices.append(
            f"By {placed.flat_by}, the frames of {source} are no slices, and are filtered in 2D. "
            f"If they are slices, set input.axes: {axes}."
        )
    if len(frames) == 1 and is_file(location):
        notices.append(f"{location} is one slice. For its whole series, give its folder as input.")
    return squeezed(stored)


def _series(location: Location, notices: list[str]) -> list[list[Frame]]:
    # Above its series, a study has indexes and reports, which are DICOM too.
    found = candidates(location, lambda file: bool(_frames_of(file)))
    files = {file: is_named_dicom(file.name) or has_magic(file) for file in found}
    if is_file(location) or not any(files.values()):
        files = dict.fromkeys(files, True)
    patterns = {_pattern(file) for file, is_dicom in files.items() if is_dicom}
    groups = defaultdict(list)
    # A slice that was cut short may have lost the mark of DICOM, but not its name.
    for file in (
        file for file, is_dicom in files.items() if is_dicom or _pattern(file) in patterns
    ):
        for frame in _frames_of(file):
            groups[frame.tags.get("SeriesInstanceUID"), _is_scout(frame)].append(frame)
    if not groups:
        raise InputError(f"{location} holds no DICOM images. Give the folder of a series.")
    return sorted(
        groups.values(), key=lambda own: (own[0].value("SeriesNumber"), _is_scout(own[0]))
    )


def _frames_of(file: Location) -> list[Frame]:
    with as_input_error(file, DAMAGED):
        return frames_of(file)


def _pattern(file: Location) -> str:
    return f"{file.parent}/{re.sub('[0-9]+', '#', file.name)}"


def _is_scout(frame: Frame) -> bool:
    return "LOCALIZER" in frame.tags.get("ImageType", ())


def _label(frame: Frame) -> str:
    words = ("series", frame.tags.get("SeriesNumber"), frame.tags.get("SeriesDescription"))
    return " ".join(str(word) for word in words if word is not None)


def _size(frames: list[Frame]) -> int:
    """A series' size, by which the largest is chosen. Any volume outranks a single image.

    A scout view or a screenshot can have more pixels than a small volume.
    """
    is_volume = len(frames) > 1 and not _is_scout(frames[0])
    return len(frames) * math.prod(frames[0].pixel_format.shape[:2]) * (2**32 if is_volume else 1)


def _scale(frame: Frame) -> tuple[float, float]:
    slope = (frame.value("RescaleSlope") or 1.0) * (frame.value("DoseGridScaling") or 1.0)
    return slope, frame.value("RescaleIntercept")


def _dtype(pixel_format: PixelFormat, scales: set[tuple[float, float]]) -> np.dtype:
    """The type of the rescaled values: int16 if that holds every possible one, or else a float."""
    if scales == {(1, 0)}:
        return np.dtype(pixel_format.dtype.name)
    low = -(2 ** (pixel_format.bits - 1)) if pixel_format.dtype.kind == "i" else 0
    ends = [s * value + i for s, i in scales for value in (low, low + 2**pixel_format.bits - 1)]
    is_whole = pixel_format.dtype.kind != "f" and all(
        n.is_integer() for pair in scales for n in pair
    )
    if is_whole and min(ends) >= -(2**15) and max(ends) < 2**15:
        return np.dtype("int16")
    return np.promote_types(pixel_format.dtype.name, "float32")


def _adopt_display(stored: Stored, frame: Frame, channels: int) -> None:
    stored.white_is_zero = frame.tags.get("PhotometricInterpretation") == "MONOCHROME1"
    if (width := frame.value("WindowWidth")) and channels == 1:
        centre = frame.value("WindowCenter")
        stored.display_ranges = [(centre - width / 2, centre + width / 2)]
