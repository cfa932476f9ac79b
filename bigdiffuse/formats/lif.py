"""Leica LIF. liffile finds the images; their voxels lie uncompressed, and are read in pieces."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import liffile
import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.binary import Contiguous, truncated
from bigdiffuse.formats.common.options import ReadOptions
from bigdiffuse.formats.common.scenes import choose_scene
from bigdiffuse.formats.common.stacking import squeezed
from bigdiffuse.formats.common.stored import Axis, Stored
from bigdiffuse.storage import Location

_DESCRIPTION = "Data/Image/ImageDescription"
_NAMES = {1: "x", 2: "y", 3: "z", 4: "t"}
_SPECTRA = (5, 9)
_WORDS = {5: "emission", 6: "rotation", 7: "xt slice", 8: "t slice", 9: "excitation", 10: "tile"}
_COLOURS = {
    **{"red": "FF0000", "green": "00FF00", "blue": "0000FF", "gray": "FFFFFF"},
    **{"cyan": "00FFFF", "magenta": "FF00FF", "yellow": "FFFF00"},
}
_BLUE_GREEN_RED = ["3", "2", "1"]


@dataclass
class _Dimension:
    # Named in words if it is none of t, c, z, y, x.
    axis: Axis
    length: int
    stride: int


@dataclass(frozen=True)
class _Pixels:
    """An image's voxels, without the padding of its rows, and with colours in the order RGB."""

    padded: Contiguous
    shape: tuple[int, ...]
    is_reversed: bool

    @property
    def dtype(self) -> np.dtype:
        return self.padded.dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.padded.chunks

    def read(self, box: Box) -> np.ndarray:
        if not self.is_reversed:
            return self.padded.read(box)
        return self.padded.read(box.with_range(-1, 0, 3))[..., ::-1][..., box.slices[-1]]


def _channels(image: Any) -> list[Any]:
    found = image.xml_element.findall(f"{_DESCRIPTION}/Channels/ChannelDescription")
    return sorted(found, key=lambda channel: int(channel.get("BytesInc")))


def _dimensions(image: Any) -> list[_Dimension]:
    """An image's dimensions that are longer than 1, slowest first."""
    channels, found = _channels(image), []
    has_channels = len(channels) > 1
    if has_channels:
        found.append(_Dimension(Axis("c"), len(channels), int(channels[1].get("BytesInc"))))
    for each in image.xml_element.iterfind(f"{_DESCRIPTION}/Dimensions/DimensionDescription"):
        code, length = int(each.get("DimID")), int(each.get("NumberOfElements"))
        if length == 1:
            continue
        axis = Axis(_NAMES.get(code) or _WORDS.get(code, "loop"))
        if code in _SPECTRA and not has_channels:
            axis.name, has_channels = "c", True
        if code in _NAMES and length and each.get("Unit"):
            factor, axis.unit = (1e6, "um") if each.get("Unit") == "m" else (1, each.get("Unit"))
            # The length runs from the first voxel's centre to the last one's.
            axis.spacing = float(f"{abs(float(each.get('Length'))) * factor / (length - 1):.12g}")
        found.append(_Dimension(axis, length, int(each.get("BytesInc"))))
    return sorted(found, key=lambda dimension: -dimension.stride)


def _scenes(image: Any) -> list[tuple[str, dict[int, int]]]:
    """A name, and an index along each further axis, for each of an image's tiles or turns."""
    further = {n: d for n, d in enumerate(_dimensions(image)) if len(d.axis.name) > 1}
    scenes = []
    for indices in itertools.product(*(range(d.length) for d in further.values())):
        fixed = dict(zip(further, indices, strict=True))
        words = (f"{further[number].axis.name} {index}" for number, index in fixed.items())
        scenes.append((" ".join([image.path, *words]), fixed))
    return scenes


def read(location: Location, options: ReadOptions) -> Stored:
    with location.open() as stream, liffile.LifFile(stream) as file:
        scenes = [(*scene, image) for image in file.images for scene in _scenes(image)]
        name, fixed, image = scenes[choose_scene(location, [s[0] for s in scenes], options.scene)]
        source, channels, dimensions = f"{name} in {location}", _channels(image), _dimensions(image)
        if image.is_flim or len({(c.get("DataType"), _bytes(c)) for c in channels}) != 1:
            raise InputError(
                f"{source} holds photon counts, or channels of different types. "
                "Export its intensities from LAS X."
            )
        notices = []
        if "y" not in (dimension.axis.name for dimension in dimensions):
            # Just before x, so that `fixed` still counts the slower axes rightly.
            at = next(n for n, d in enumerate(dimensions) if d.axis.name == "x")
            row = dimensions[at].length * dimensions[at].stride
            dimensions.insert(at, _Dimension(Axis("y"), 1, row))
            notices.append(f"{source} was scanned along one line, so y has the length 1.")
        padded = _layout(image, dimensions, location, source)
    is_colour = dimensions[-1].axis.name == "c"
    is_reversed = is_colour and [c.get("ChannelTag") for c in channels] == _BLUE_GREEN_RED
    array = _Pixels(padded, tuple(dimension.length for dimension in dimensions), is_reversed)
    axes = [dimension.axis for dimension in dimensions]
    stored = Stored(array, axes, "lif", (location,), vector_pixels=is_colour, notices=notices)
    colours = [_COLOURS.get(channel.get("LUTName", "").lower(), "") for channel in channels]
    stored.channel_colours = colours if all(colours) and not is_colour else None
    return squeezed(stored, fixed)


def _bytes(channel: Any) -> int:
    return math.ceil(int(channel.get("Resolution")) / 8)


def _layout(image: Any, dimensions: list[_Dimension], file: Location, source: str) -> Contiguous:
    """The array with its padding, if the strides make one."""
    strides = [dimension.stride for dimension in dimensions]
    shape = (dimensions[0].length, *(a // b for a, b in itertools.pairwise(strides)))
    starts = [int(channel.get("BytesInc")) for channel in _channels(image)]
    is_regular = (
        strides[-1] == image.dtype.itemsize
        and all(a % b == 0 for a, b in itertools.pairwise(strides))
        and all(room >= d.length for room, d in zip(shape, dimensions, strict=True))
        and starts == [number * starts[:2][-1] for number in range(len(starts))]
    )
    if not is_regular:
        raise InputError(
            f"The rows or channels of {source} lie unevenly in the file. "
            "Convert it to OME-Zarr with bioformats2raw."
        )
    memory = image.xml_element.find("Memory")
    block = image.parent.memory_blocks.get(memory is not None and memory.get("MemoryBlockID"))
    needed = dimensions[0].length * strides[0]
    if block is None or block.size < needed:
        raise InputError(
            f"The voxels of {source} are missing: the file is truncated, or the scan was stopped. "
            "Copy it again, or crop the image in LAS X."
        )
    if file.size() < block.offset + needed:
        raise truncated(file, file.size(), block.offset + needed)
    return Contiguous(file, block.offset, shape, image.dtype)
