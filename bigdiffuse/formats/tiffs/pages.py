"""Reading boxes of voxels from TIFF pages, decoding only the strips or tiles that they touch."""

from __future__ import annotations

import logging
import math
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import tifffile

from bigdiffuse.boxes import Box, Grid
from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.binary import Contiguous, truncated
from bigdiffuse.storage import Location

# tifffile sees every page as: separate samples, depth, height, width, interleaved samples.
_PAGE_AXES = 5


@contextmanager
def open_tiff(location: Location, **flags: Any) -> Iterator[Any]:
    """Open a file, and keep tifffile's complaints out of the log: we check for damage ourselves."""
    thread, logger = threading.get_ident(), logging.getLogger("tifffile")

    def from_other_thread(record: logging.LogRecord) -> bool:
        return record.thread != thread

    with ExitStack() as stack:
        logger.addFilter(from_other_thread)
        stack.callback(logger.removeFilter, from_other_thread)
        source = location.url if location.is_local else stack.enter_context(location.open())
        yield stack.enter_context(tifffile.TiffFile(source, **flags))


def check_page(page: Any, location: Location) -> None:
    ends = list(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True)))
    if len(ends) < math.prod(page.keyframe.chunked):
        raise InputError(f"{location} is damaged or truncated: a page lacks data. Copy it again.")
    if max(ends) > page.parent.filehandle.size:
        raise truncated(location, page.parent.filehandle.size, max(ends))


def place_of(page: Any, location: Location, number: int = 0) -> tuple[int, ...]:
    """A row of `Pages.places` that does not rely on the page's own directory."""
    check_page(page, location)
    return (number, page.keyframe.offset, *page.dataoffsets, *page.databytecounts)


def check_codec(page: Any, location: Location) -> None:
    codecs = tifffile.TIFF
    if page.compression not in codecs.DECOMPRESSORS or page.predictor not in codecs.UNPREDICTORS:
        raise InputError(
            f"{location} has the compression {getattr(page.compression, 'name', page.compression)}"
            ", which needs the package imagecodecs: pip install imagecodecs"
        )


def page_chunks(page: Any) -> tuple[int, ...]:
    _, _, height, width, samples = page.shaped
    if page.is_final:
        return (1, 1, 1, width, samples)
    if page.is_tiled:
        return (1, page.tiledepth, page.tilelength, page.tilewidth, samples)
    return (1, 1, page.rowsperstrip or height, width, samples)


def read_page(page: Any, location: Location, box: Box) -> np.ndarray:
    """Read a box along the five axes of a page."""
    file = page.parent.filehandle
    if page.is_final:
        dtype = page.dtype.newbyteorder(page.parent.byteorder)
        return Contiguous(location, page.dataoffsets[0], page.shaped, dtype).read_from(file, box)
    result, grid = np.empty(box.shape, page.dtype), Grid(page.shaped, page_chunks(page))
    for index in grid.touching(box):
        number, cell = int(np.ravel_multi_index(index, grid.counts)), grid.box(index)
        part = cell & box
        if not page.databytecounts[number]:
            result[part.relative_to(box).slices] = page.nodata
            continue
        file.seek(page.dataoffsets[number])
        data = file.read(page.databytecounts[number])
        segment = page.decode(data, number, jpegtables=page.jpegtables)[0]
        result[part.relative_to(box).slices] = segment[None][part.relative_to(cell).slices]
    return result


@dataclass(frozen=True)
class Pages:
    """An array whose first axes count pages, and whose other axes lie within a page."""

    files: tuple[Location, ...]
    # For each page, the number of its file and the position of its directory there. Where
    # that is missing or wrong, a like page's follows, with the offsets and sizes of the data.
    places: np.ndarray
    # For each axis within a page, which of tifffile's five it is. None for one of length 1.
    inner: tuple[int | None, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]

    @classmethod
    def of(
        cls, files: tuple[Location, ...], places: Any, page: Any, shape: tuple[int, ...]
    ) -> Pages:
        """Lay pages like `page` out as an array of `shape`."""
        long_axes = [axis for axis, length in enumerate(page.shaped) if length > 1]
        outer = len(shape)
        while outer and math.prod(shape[outer:]) < math.prod(page.shaped):
            outer -= 1
        within = [length for length in shape[outer:] if length > 1]
        if within != [page.shaped[a] for a in long_axes] or math.prod(shape[:outer]) != len(places):
            raise ValueError(f"its {len(places)} pages of {page.shape} do not make {shape}")
        remaining = iter(long_axes)
        inner = tuple(next(remaining) if length > 1 else None for length in shape[outer:])
        chunks = (1,) * outer + tuple(1 if a is None else page_chunks(page)[a] for a in inner)
        table = np.array(places, np.int64).reshape(*shape[:outer], -1)
        return cls(files, table, inner, tuple(shape), page.dtype, chunks)

    def read(self, box: Box) -> np.ndarray:
        outer, within = self.places.ndim - 1, Box.of_shape((1,) * _PAGE_AXES)
        for axis, start, stop in zip(self.inner, box.start[outer:], box.stop[outer:], strict=True):
            within = within if axis is None else within.with_range(axis, start, stop)
        result, places = np.empty(box.shape, self.dtype), self.places[box.slices[:outer]]
        for number in np.unique(places[..., 0]):
            location = self.files[number]
            # For these kinds, tifffile would go through every page on opening.
            with open_tiff(location, is_lsm=False, is_scanimage=False) as tiff:
                for index in map(tuple, np.argwhere(places[..., 0] == number)):
                    _, directory, *data = places[index].tolist()
                    tiff.filehandle.seek(directory)
                    page = tifffile.TiffPage(tiff, index=0)
                    if half := len(data) // 2:
                        page.dataoffsets, page.databytecounts = (*data[:half],), (*data[half:],)
                    result[index] = read_page(page, location, within).reshape(box.shape[outer:])
        return result
