"""PNG images, through Pillow."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, PngImagePlugin

from bigdiffuse.boxes import Box
from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.options import OutputPlan, ReadOptions, WriteOptions
from bigdiffuse.formats.common.registry import require
from bigdiffuse.formats.common.stored import Axis, Stored
from bigdiffuse.formats.common.streaming import planes, sequential_plan
from bigdiffuse.formats.common.volume import Volume, Voxels
from bigdiffuse.storage import Location

_BIT_DEPTH_AT = 24
_SAMPLES_OF_COLOUR_TYPE = {0: 1, 2: 3, 3: 3, 4: 2, 6: 4}
_TAIL = 4096


@dataclass(frozen=True)
class PillowArray:
    location: Location
    # The class of Pillow that opens it.
    kind: Any
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.shape

    def read(self, box: Box) -> np.ndarray:
        if len(self.shape) == 3 and self.dtype.itemsize == 2:
            # Pillow would drop the lower 8 bits.
            import imagecodecs

            return imagecodecs.png_decode(self.location.read())[box.slices]
        # `Image.open` would refuse a large image as a decompression bomb.
        with self.location.open() as file, self.kind(file) as image:
            if image.mode != "P":
                return np.asarray(image).astype(self.dtype, copy=False)[box.slices]
            image.info.pop("transparency", None)
            return np.asarray(image.convert("RGB" if len(self.shape) == 3 else "L"))[box.slices]


def read(location: Location, options: ReadOptions) -> Stored:
    with location.open() as file:
        image = PngImagePlugin.PngImageFile(file)
        file.seek(_BIT_DEPTH_AT)
        depth, colour_type = file.read(2)
    check_end(location, b"IEND")
    if image.n_frames > 1:
        raise InputError(f"{location} is an animation. Save its frames as a folder of slices.")
    samples = palette_samples(image) if image.mode == "P" else _SAMPLES_OF_COLOUR_TYPE[colour_type]
    if samples > 1 and depth == 16:
        require("imagecodecs", f"The 16-bit colour image {location}")
    shape = (image.height, image.width, samples)[: 2 + (samples > 1)]
    dtype = np.dtype("uint16" if depth == 16 else "uint8")
    return as_image(PillowArray(location, type(image), shape, dtype), "png", location)


def check_end(location: Location, mark: bytes) -> None:
    with location.open() as file:
        file.seek(max(0, location.size() - _TAIL))
        if mark not in file.read():
            raise InputError(f"{location} is truncated: its end mark is missing. Copy it again.")


def palette_samples(image: Any) -> int:
    """The samples a pixel of a palette image: 1 for a palette of greys, or else 3."""
    if image.palette is None:
        return 3
    # A BMP's entries have a fourth byte.
    palette, size = bytes(image.palette.palette), len(image.palette.rawmode or "RGB")
    return 1 if palette[0::size] == palette[1::size] == palette[2::size] else 3


def as_image(array: Voxels, format: str, location: Location) -> Stored:
    axes = [Axis(name) for name in "yxc"[: len(array.shape)]]
    return Stored(array, axes, format, (location,), vector_pixels=True)


def plan(
    volume: Volume, target: Location, options: WriteOptions, dtype: np.dtype | None
) -> OutputPlan:
    planned = sequential_plan(
        volume,
        options,
        dtype,
        names=[target.name],
        order="yxc",
        dtypes=("uint8", "uint16"),
        keeps=(),
        compressions=("gzip",),
    )
    if volume.length("c") > 4:
        raise InputError("PNG holds at most 4 channels. Choose an output such as .ome.tif.")
    if volume.length("c") > 1 and planned.dtype.itemsize == 2:
        require("imagecodecs", "A 16-bit colour PNG")
    return replace(planned, whole_in_memory=True, memory=4 * planned.size)


def write(volume: Volume, path: Path, plan: OutputPlan, memory: int) -> None:
    (pixels,) = planes(volume, "yxc" if volume.length("c") > 1 else "yx", memory)
    if pixels.ndim == 3 and pixels.itemsize == 2:
        import imagecodecs

        path.write_bytes(imagecodecs.png_encode(pixels))
    else:
        Image.fromarray(pixels).save(path, format="PNG")
