"""PNG images, through Pillow."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from PIL import Image, PngImagePlugin

from bigdiffuse.boxes import Box
from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.options import OutputPlan, ReadOptions, WriteOptions
from bigdiffuse.formats.common.registry import require
from bigdiffuse.formats.common.stored import Axis, Stored
from bigdiffuse.formats.common.streaming import planes, sequential_plan
from bigdiffuse.formats.common.volume import Volume
from bigdiffuse.storage import Location

_BIT_DEPTH_AT = 24
_SAMPLES_OF_COLOUR_TYPE = {0: 1, 2: 3, 3: 3, 4: 2, 6: 4}
_TAIL = 4096


@dataclass(frozen=True)
class PngArray:
    location: Location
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
        with self.location.open() as file, PngImagePlugin.PngImageFile(file) as image:
            if image.mode != "P":
                return np.asarray(image).astype(self.dtype, copy=False)[box.slices]
            image.info.pop("transparency", None)
            return np.asarray(image.convert("RGB" if len(self.shape) == 3 else "L"))[box.slices]


def read(location: Location, options: ReadOptions) -> Stored:
    with location.open() as file:
        image = PngImagePlugin.PngImageFile(file)
        file.seek(_BIT_DEPTH_AT)
        depth, colour_type = file.read(2)
        file.seek(max(0, location.size() - _TAIL))
        if b"IEND" not in file.read():
            raise InputError(f"{location} is truncated: its end mark is missing. Copy it again.")
    if image.n_frames > 1:
        raise InputError(f"{location} is an animation. Save its frames as a folder of slices.")
    samples = _SAMPLES_OF_COLOUR_TYPE[colour_type]
    if image.mode == "P" and image.palette is not None:
        palette = bytes(image.palette.palette)
        samples = 1 if palette[0::3] == palette[1::3] == palette[2::3] else 3
    if samples > 1 and depth == 16:
        require("imagecodecs", f"The 16-bit colour image {location}")
    shape = (image.height, image.width, samples)[: 2 + (samples > 1)]
    array = PngArray(location, shape, np.dtype("uint16" if depth == 16 else "uint8"))
    axes = [Axis(name) for name in "yxc"[: len(shape)]]
    return Stored(array, axes, "png", (location,), vector_pixels=True)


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
