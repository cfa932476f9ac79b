"""Arrays that lie in a file as one run of bytes: plain, compressed or as text."""

from __future__ import annotations

import bz2
import gzip
import itertools
import math
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.unpacking import Stream, seekable, unpacked_length
from bigdiffuse.formats.common.volume import Voxels
from bigdiffuse.storage import Location

# The `skip` of voxels that end where their file or stream ends.
AT_END = -1
_BUFFER = 2**22
# A last axis up to this long holds the components of a pixel.
_MOST_COMPONENTS = 32
# How many bytes could be read in the time that one more request takes.
_REQUEST_COST = {"local": 2**13, "remote": 2**21}


def compression_of(location: Location) -> str | None:
    """Tell from its first bytes how a whole file is compressed."""
    with location.open() as file:
        start = file.read(10)
    if start.startswith(b"BZh") and start.endswith(b"1AY&SY"):
        return "bzip2"
    return "gzip" if start.startswith(b"\x1f\x8b\x08") else None


def truncated(location: Location, found: int, needed: int) -> InputError:
    return InputError(
        f"{location} is truncated: it holds {found} bytes where {needed} are needed. Copy it again."
    )


def data_file(header: Location, name: str) -> Location:
    """Find the file that a detached header names."""
    local = header.is_local
    data = Location.parse(header.local_path.parent / name) if local else header.parent / name
    if not data.exists():
        raise InputError(f"{header} needs its data file {data}, which is missing. Copy it too.")
    return data


@contextmanager
def unpacked(location: Location, packing: str | None, start: int = 0) -> Iterator[Any]:
    with location.open() as file:
        file.seek(start)
        if packing == "gzip":
            yield gzip.GzipFile(fileobj=file, mode="rb")
        else:
            yield bz2.BZ2File(file) if packing == "bzip2" else file


def stored_array(
    location: Location,
    shape: tuple[int, ...],
    dtype: np.dtype,
    *,
    start: int = 0,
    skip: int = 0,
    packing: str | None = None,
) -> Voxels:
    """The array that begins `skip` bytes into the stream at `start`, if the file is long enough."""
    shape = tuple(map(int, shape))
    needed, size = math.prod(shape) * dtype.itemsize, location.size()
    if packing is None:
        offset = max(start, size - needed) if skip == AT_END else start + skip
        if size < offset + needed:
            raise truncated(location, size, offset + needed)
        return Contiguous(location, offset, shape, dtype)
    stream = Stream(location, packing, start)
    if skip == AT_END or (packing == "gzip" and _gzip_length(location) != (skip + needed) % 2**32):
        length = unpacked_length(stream)
        skip = max(0, length - needed) if skip == AT_END else skip
        if length < skip + needed:
            raise truncated(location, length, skip + needed)
    return _Packed(stream, skip, shape, dtype)


def has_length(location: Location, packing: str | None, length: int) -> bool:
    """Whether a file unpacks to exactly this many bytes, if that shows without unpacking it."""
    if packing == "gzip":
        return _gzip_length(location) == length % 2**32
    return packing is None and location.size() == length


def _gzip_length(location: Location) -> int:
    with location.open() as file:
        file.seek(-4, 2)
        return int.from_bytes(file.read(4), "little")


def row_chunks(shape: tuple[int, ...], *, is_local: bool = True) -> tuple[int, ...]:
    """The chunk shape of a plain array: a row of pixels, or a plane where requests are slow."""
    has_samples = len(shape) > 2 and shape[-1] <= 4
    whole = min(len(shape) - 1, 1 + has_samples + (not is_local))
    return (1,) * (len(shape) - whole) + tuple(shape[len(shape) - whole :])


@dataclass(frozen=True)
class Contiguous:
    location: Location
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        return row_chunks(self.shape, is_local=self.location.is_local)

    def read(self, box: Box) -> np.ndarray:
        with self.location.open() as file:
            return self.read_from(file, box)

    def read_from(self, file: Any, box: Box) -> np.ndarray:
        """Read a box in runs along one axis, each with all of the later axes, and crop the runs."""
        ndim = len(self.shape)
        strides = [math.prod(self.shape[a + 1 :]) * self.dtype.itemsize for a in range(ndim)]
        request = _REQUEST_COST["local" if self.location.is_local else "remote"]
        axis = min(
            (a for a in range(ndim) if strides[a] <= _BUFFER),
            key=lambda a: math.prod(box.shape[:a]) * (request + box.shape[a] * strides[a]),
        )
        result = np.empty(box.shape, self.dtype)
        length = min(box.shape[axis], _BUFFER // strides[axis])
        buffer = np.empty((length, *self.shape[axis + 1 :]), self.dtype)
        crop = (slice(None), *box.slices[axis + 1 :])
        corner = self.offset + sum(box.start[a] * strides[a] for a in range(axis + 1))
        firsts = range(0, box.shape[axis], length)
        for index in itertools.product(*map(range, box.shape[:axis]), firsts):
            target = result[index[:-1]][index[-1] : index[-1] + length]
            run = target if target.shape[1:] == buffer.shape[1:] else buffer[: len(target)]
            position = corner + sum(i * s for i, s in zip(index, strides, strict=False))
            file.seek(position)
            if file.readinto(run.reshape(-1).view(np.uint8)) != run.nbytes:
                raise truncated(self.location, self.location.size(), position + run.nbytes)
            if run is not target:
                target[...] = run[crop]
        return result


@dataclass(frozen=True)
class _Packed:
    stream: Stream
    skip: int
    shape: tuple[int, ...]
    dtype: np.dtype
    # Each opening has its own, so the decoders of a file that was rewritten are never used.
    opening: str = field(default_factory=lambda: uuid.uuid4().hex, compare=False)

    @property
    def chunks(self) -> tuple[int, ...]:
        """The chunk is a plane, since what lies between a box's rows is decoded too."""
        whole = 2 + (len(self.shape) > 3 and self.shape[-1] <= _MOST_COMPONENTS)
        return (1,) * (len(self.shape) - whole) + self.shape[-whole:]

    def read(self, box: Box) -> np.ndarray:
        length = self.skip + math.prod(self.shape) * self.dtype.itemsize
        plain = Contiguous(self.stream.location, self.skip, self.shape, self.dtype)
        with seekable(self.stream, length, self.opening) as file:
            return plain.read_from(file, box)


@dataclass(frozen=True)
class Text:
    """An array that is stored as text: numbers between spaces or commas."""

    location: Location
    start: int
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.shape

    def read(self, box: Box) -> np.ndarray:
        parse = float if self.dtype.kind == "f" else int
        with unpacked(self.location, None, self.start) as file:
            words = (word for line in file for word in line.replace(b",", b" ").split())
            values = np.fromiter(map(parse, words), self.dtype, math.prod(self.shape))
        return values.reshape(self.shape)[box.slices]
