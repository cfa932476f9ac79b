"""BMP and JPEG images through Pillow, and JPEG 2000 through imagecodecs."""

from __future__ import annotations

import struct
from dataclasses import dataclass

import numpy as np
from PIL import BmpImagePlugin, JpegImagePlugin

from bigdiffuse.boxes import Box
from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.binary import truncated
from bigdiffuse.formats.common.options import ReadOptions
from bigdiffuse.formats.common.registry import require
from bigdiffuse.formats.common.stored import Stored
from bigdiffuse.formats.png import PillowArray, as_image, check_end, palette_samples
from bigdiffuse.storage import Location

_SAMPLES = {"1": 1, "L": 1, "RGB": 3, "RGBA": 4}
_JPEG_END = b"\xff\xd9"
# A JPEG 2000 codestream begins with its size: the far and near corner, and the components.
_CODESTREAM = b"\xff\x4f\xff\x51"
_SIZE = struct.Struct(">8x4I16xHB")
_HEAD = 2**16


@dataclass(frozen=True)
class _Jpeg2000:
    """A JPEG 2000 image, which imagecodecs decodes.

    Pillow would stretch 12 bits to 16, and shift signed values.
    """

    location: Location
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.shape

    def read(self, box: Box) -> np.ndarray:
        import imagecodecs

        return imagecodecs.jpeg2k_decode(self.location.read()).reshape(self.shape)[box.slices]


def read(location: Location, options: ReadOptions) -> Stored:
    with location.open() as file:
        head = file.read(_HEAD)
        is_bmp = head.startswith(b"BM")
        if not is_bmp and not head.startswith(b"\xff\xd8"):
            return as_image(_jpeg_2000(location, head), "picture", location)
        file.seek(0)
        kind = BmpImagePlugin.BmpImageFile if is_bmp else JpegImagePlugin.JpegImageFile
        image = kind(file)
    if not is_bmp:
        check_end(location, _JPEG_END)
    elif location.size() < (stated := int.from_bytes(head[2:6], "little")):
        raise truncated(location, location.size(), stated)
    samples = palette_samples(image) if image.mode == "P" else _SAMPLES.get(image.mode)
    if samples is None:
        raise InputError(f"{location} has {image.mode} colours. Save it as grey or RGB.")
    shape = (image.height, image.width, samples)[: 2 + (samples > 1)]
    return as_image(PillowArray(location, kind, shape, np.dtype("uint8")), "picture", location)


def _jpeg_2000(location: Location, head: bytes) -> _Jpeg2000:
    if _CODESTREAM not in head:
        head = location.read()
    if _CODESTREAM not in head:
        raise ValueError("it is no BMP, JPEG or JPEG 2000 image")
    require("imagecodecs", f"The JPEG 2000 image {location}")
    check_end(location, _JPEG_END)
    right, bottom, left, top, samples, depth = _SIZE.unpack_from(head, head.index(_CODESTREAM))
    is_signed, bits = depth >> 7, depth % 128 + 1
    dtype = np.dtype(f"{'ui'[is_signed]}{1 if bits <= 8 else 2 if bits <= 16 else 4}")
    return _Jpeg2000(location, (bottom - top, right - left, samples)[: 2 + (samples > 1)], dtype)
