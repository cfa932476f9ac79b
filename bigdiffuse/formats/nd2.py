"""Nikon ND2, through nd2."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import nd2
import numpy as np

from bigdiffuse.boxes import Box, Index
from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.options import ReadOptions
from bigdiffuse.formats.common.scenes import choose_scene
from bigdiffuse.formats.common.stacking import LEAST_EDGE, gathered, squeezed
from bigdiffuse.formats.common.stored import Axis, Stored
from bigdiffuse.storage import Location

_CONVERT = "Convert it to OME-Zarr with bioformats2raw, or export it from NIS-Elements."


@contextmanager
def _opened(location: Location) -> Iterator[Any]:
    with ExitStack() as stack:
        source: Any = location.url if location.is_local else stack.enter_context(location.open())
        yield stack.enter_context(nd2.ND2File(source))


@dataclass(frozen=True)
class _Nd2Array:
    location: Location
    # The loops, and then a frame: c, y, x, or y, x and the colours.
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]
    is_colour: bool

    def read(self, box: Box) -> np.ndarray:
        def read_frame(index: Index, within: Box) -> np.ndarray:
            number = np.ravel_multi_index(index, self.shape[:-3]) if index else 0
            frame = file.read_frame(number).reshape(self.shape[-3:])
            # Nikon stores blue first, and the library hands that on under the name of red.
            frame = frame[..., ::-1] if self.is_colour else frame
            # A frame is a view of the mapped file, which must not outlive it.
            return frame[within.slices].copy()

        with _opened(self.location) as file:
            return gathered(box, len(self.shape) - 3, self.dtype, read_frame)


def read(location: Location, options: ReadOptions) -> Stored:
    with _opened(location) as file:
        if file.is_legacy:
            raise InputError(f"{location} is an ND2 of the old JPEG 2000 kind. {_CONVERT}")
        sizes, notices = dict(file.sizes), list[str]()
        loops = {name: length for name, length in sizes.items() if name not in "CYXS"}
        _check_axes(file, loops, location)
        scene = choose_scene(location, _positions(file, loops.get("P", 1)), options.scene)
        loops = _recorded(file, loops, scene, location, notices)
        frame = {name: sizes.get(name, 1) for name in ("YXS" if "S" in sizes else "CYX")}
        chunk = (
            frame if file.attributes.compressionType == "lossless" else frame | {"Y": LEAST_EDGE}
        )
        chunks = (*(1,) * len(loops), *chunk.values())
        shape = (*loops.values(), *frame.values())
        array = _Nd2Array(location, shape, file.dtype, chunks, "S" in sizes)
        known = _calibrated_axes(file)
        axes = [known.get(name, Axis(name.lower().replace("s", "c"))) for name in (*loops, *frame)]
        stored = Stored(array, axes, "nd2", (location,), notices=notices)
        if array.is_colour:
            stored.vector_pixels, stored.metadata["reading"] = True, {"colour order": "RGB"}
        channels = [each.channel for each in file.metadata.channels or ()]
        stored.channel_names = [channel.name for channel in channels]
        stored.channel_colours = [bytes(channel.color[:3]).hex().upper() for channel in channels]
    return squeezed(stored, {list(loops).index("P"): scene} if "P" in loops else None)


def _check_axes(file: Any, loops: dict[str, int], location: Location) -> None:
    kinds = [loop.type.removeprefix("NE") for loop in file.experiment if loop.count > 1]
    if set(loops) - set("TPZ") or len(set(kinds)) < len(kinds):
        raise InputError(
            f"{location} has the loops {', '.join(kinds)}, but only one each of time, position and "
            f"z can be followed. {_CONVERT}"
        )
    if {"C", "S"} <= file.sizes.keys():
        raise InputError(f"{location} has several channels in colour. {_CONVERT}")


def _positions(file: Any, count: int) -> list[str | None]:
    loops = [loop for loop in file.experiment if loop.type == "XYPosLoop"]
    names = [point.name for loop in loops for point in loop.parameters.points]
    return names if len(names) == count else [None] * count


def _frame_offsets(file: Any) -> dict[int, int]:
    """Where each frame that was recorded begins.

    nd2 has no public way to tell a missing frame from a black one, so pyproject.toml bounds its
    version from above.
    """
    return file._rdr._frame_offsets


def _recorded(
    file: Any, loops: dict[str, int], scene: int, location: Location, notices: list[str]
) -> dict[str, int]:
    """The lengths of the acquisition's loops, as far as they were run.

    The library gives zeros for a frame that is missing.
    """
    planned, offsets = math.prod(loops.values()), _frame_offsets(file)
    attributes, is_there = file.attributes, np.zeros(planned, bool)
    if offsets and max(offsets) >= planned:
        raise InputError(
            f"{location} has {len(offsets)} frames, but its loops account for {planned}. {_CONVERT}"
        )
    is_packed = attributes.compressionType == "lossless"
    last = location.size() - (0 if is_packed else attributes.heightPx * attributes.widthBytes)
    is_there[[number for number, offset in offsets.items() if is_packed or offset <= last]] = True
    frames = is_there.reshape(tuple(loops.values()))
    frames = frames.take([scene], list(loops).index("P")) if "P" in loops else frames
    if frames.all():
        return loops
    if next(iter(loops), None) == "T":
        whole = int(frames.reshape(len(frames), -1).all(axis=1).argmin())
        if whole and not frames[whole + 1 :].any():
            notices.append(
                f"{location} was stopped early: {whole} of its {loops['T']} time points are whole, "
                "and only those are read."
            )
            return loops | {"T": whole}
    raise InputError(
        f"{location} is incomplete: {frames.size - frames.sum()} of {frames.size} frames are "
        "missing. Copy it again, or crop it to what was recorded in NIS-Elements."
    )


def _calibrated_axes(file: Any) -> dict[str, Axis]:
    axes = {}
    for channel in (file.metadata.channels or ())[:1]:
        volume = channel.volume
        for name, step, known in zip(
            "XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True
        ):
            axes[name] = Axis(name.lower(), step if known else None, unit="micrometer")
    for loop in file.experiment:
        if loop.type == "ZStackLoop" and loop.parameters.stepUm:
            axes["Z"] = Axis("z", abs(loop.parameters.stepUm), unit="micrometer")
        if loop.type == "TimeLoop" and loop.parameters.periodMs:
            axes["T"] = Axis("t", loop.parameters.periodMs / 1000, unit="second")
    return axes
