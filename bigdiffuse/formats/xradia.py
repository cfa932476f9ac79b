"""Zeiss Xradia volumes (.txm) and projections (.txrm), whose container olefile reads."""

from __future__ import annotations

import io
from dataclasses import dataclass
from typing import Any

import numpy as np
import olefile

from bigdiffuse.boxes import Box, Index
from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.binary import truncated
from bigdiffuse.formats.common.options import ReadOptions
from bigdiffuse.formats.common.stacking import LEAST_EDGE, gathered, squeezed
from bigdiffuse.formats.common.stored import Axis, Stored
from bigdiffuse.storage import Location

_DTYPES = {3: "u1", 5: "<u2", 10: "<f4"}
_IMAGES_IN_A_FOLDER = 100


@dataclass(frozen=True)
class _Images:
    """The images of a container, read from their known offsets.

    Opening the container reads its whole table of sectors, too slow to do for each box.
    """

    location: Location
    # For each image the (position, length) of its pieces, or the bytes of a tiny one.
    images: tuple[np.ndarray | bytes, ...]
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        return (1, LEAST_EDGE, self.shape[2])

    def read(self, box: Box) -> np.ndarray:
        row = self.shape[2] * self.dtype.itemsize

        def read_image(index: Index, within: Box) -> np.ndarray:
            data = _read(file, self.images[index[0]], within.start[0] * row, within.stop[0] * row)
            return np.frombuffer(data, self.dtype).reshape(-1, self.shape[2])[:, within.slices[1]]

        with self.location.open() as file:
            return gathered(box, 1, self.dtype, read_image)


def _read(file: Any, image: np.ndarray | bytes, start: int, stop: int) -> bytes:
    if isinstance(image, bytes):
        return image[start:stop]
    data, passed = io.BytesIO(), 0
    for position, length in image.tolist():
        first, last = max(start - passed, 0), min(stop - passed, length)
        if first < last:
            file.seek(position + first)
            data.write(file.read(last - first))
        passed += length
    return data.getvalue()


def _pieces(container: Any, entry: Any, location: Location) -> np.ndarray:
    sectors, size = [entry.isectStart], container.sectorsize
    while len(sectors) * size < entry.size:
        sectors.append(container.fat[sectors[-1]])
    runs = np.split(np.array(sectors), np.flatnonzero(np.diff(sectors) != 1) + 1)
    # The header takes the place of a sector.
    pieces = np.array([((run[0] + 1) * size, len(run) * size) for run in runs])
    pieces[-1, 1] -= len(sectors) * size - entry.size
    if (end := int(pieces.sum(axis=1).max())) > location.size():
        raise truncated(location, location.size(), end)
    return pieces


def _image(container: Any, number: int, size: int, location: Location) -> np.ndarray | bytes:
    folder, name = f"imagedata{number // _IMAGES_IN_A_FOLDER + 1}", f"image{number + 1}"
    parent = container.root.kids_dict.get(folder)
    entry = parent and parent.kids_dict.get(name)
    if entry is None or entry.size != size:
        raise InputError(
            f"{location} is incomplete: image {number + 1} is missing, or not of {size} bytes. "
            "Copy it again, or export it as TIFF."
        )
    if size < container.minisectorcutoff:
        return container.openstream([folder, name]).read()
    return _pieces(container, entry, location)


def _field(container: Any, name: str, dtype: str = "<i4") -> Any:
    if not container.exists(f"ImageInfo/{name}"):
        return 0
    return np.frombuffer(container.openstream(f"ImageInfo/{name}").read(4), dtype)[0]


def read(location: Location, options: ReadOptions) -> Stored:
    with location.open() as file, olefile.OleFileIO(file) as container:
        shape = tuple(
            int(_field(container, n)) for n in ("NoOfImages", "ImageHeight", "ImageWidth")
        )
        if (code := int(_field(container, "DataType"))) not in _DTYPES or min(shape) < 1:
            raise InputError(
                f"{location} is truncated, or holds no Xradia images of a known type. "
                "Copy it again, or export it as TIFF."
            )
        dtype, step = np.dtype(_DTYPES[code]), float(str(_field(container, "PixelSize", "<f4")))
        size = shape[1] * shape[2] * dtype.itemsize
        images = tuple(_image(container, number, size, location) for number in range(shape[0]))
    axes = [Axis(name, step, unit="micrometer") for name in "zyx"]
    stored = Stored(_Images(location, images, shape, dtype), axes, "xradia", (location,))
    if not location.name.lower().endswith(".txm"):
        axes[0] = Axis("t")
        if shape[0] > 1 and options.axes is None:
            stored.notices.append(
                f"{location} holds projections, so each is filtered as a 2D image, with no "
                "reference correction. The reconstructed volume is the .txm file."
            )
    return squeezed(stored)
