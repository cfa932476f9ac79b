"""Five-axis views of the arrays that files hold."""

from __future__ import annotations

import math
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from bigdiffuse.boxes import Box, Grid
from bigdiffuse.errors import BigdiffuseError, InputError, RunError
from bigdiffuse.formats.common.volume import AXES, Volume, Voxels
from bigdiffuse.storage import redact, tally
from bigdiffuse.storage.retrying import may_pass, retried

_decoded: dict[str, np.ndarray] = {}
_decoding = threading.Lock()


@contextmanager
def as_input_error(source: object, remedy: str = "") -> Iterator[None]:
    """Turn whatever a decoder raises into an `InputError` that names the file."""
    try:
        yield
    except (BigdiffuseError, MemoryError):
        raise
    except Exception as error:
        cause = f"Cannot read {source}: {redact(str(error)).rstrip('.') or type(error).__name__}."
        library = type(error).__module__.split(".")[0]
        if isinstance(error, ConnectionError | TimeoutError) or library in ("botocore", "aiohttp"):
            raise RunError(f"{cause} Check the connection and the credentials.") from None
        if may_pass(error):
            raise RunError(f"{cause} Check the storage, and run again to continue.") from error
        if isinstance(error, PermissionError | FileNotFoundError):
            raise InputError(f"{cause} Check the path and its permissions.") from error
        remedy = remedy or "It is damaged or truncated, or input.format must name its format."
        raise InputError(f"{cause} {remedy}") from None


def release_cache() -> None:
    """Free the last file that this process decoded whole."""
    with _decoding:
        _decoded.clear()


def to_five(values: Sequence[int], axes: str, absent: int = 1) -> tuple[int, ...]:
    """Turn one number for each of `axes` into one for each of t, c, z, y, x."""
    return tuple(int(values[axes.index(a)]) if a in axes else absent for a in AXES)


def from_five(values: Sequence[int], axes: str) -> tuple[int, ...]:
    return tuple(values[AXES.index(axis)] for axis in axes)


def box_in(box: Box, axes: str) -> Box:
    return Box(from_five(box.start, axes), from_five(box.stop, axes))


def in_five_axes(values: np.ndarray, axes: str) -> np.ndarray:
    order = [axes.index(axis) for axis in AXES if axis in axes]
    return values.transpose(order).reshape(to_five(values.shape, axes))


def arranged(values: np.ndarray, axes: str) -> np.ndarray:
    """View a 5D array with the given axes. The others must have length 1."""
    absent = [axis for axis in AXES if axis not in axes]
    moved = values.transpose([AXES.index(axis) for axis in (*absent, *axes)])
    return moved.squeeze(tuple(range(len(absent))))


@dataclass(frozen=True)
class FileVoxels:
    """An array with the file's own axes and byte order, seen as `Voxels`."""

    array: Voxels
    axes: str
    source: str
    # Each opening has its own, so a rewritten file is never served from the cache.
    token: str = field(default_factory=lambda: uuid.uuid4().hex, compare=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return to_five(self.array.shape, self.axes)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.array.dtype.name)

    @property
    def chunks(self) -> tuple[int, ...]:
        return tuple(map(min, to_five(self.array.chunks, self.axes), self.shape))

    def read(self, box: Box) -> np.ndarray:
        box &= Box.of_shape(self.shape)
        if not box.size:
            return np.empty(box.shape, self.dtype)
        if self.chunks != self.shape:
            return self._decode(box)
        with _decoding:
            if self.token not in _decoded:
                _decoded.clear()
                whole = self._decode(Box.of_shape(self.shape))
                whole.flags.writeable = False
                _decoded[self.token] = whole
            return _decoded[self.token][box.slices]

    def _decode(self, box: Box) -> np.ndarray:
        own = box_in(box, self.axes)
        with as_input_error(self.source, "It is damaged or truncated: restore it from a copy."):
            values = np.asarray(retried(lambda: self.array.read(own)))
            if values.shape != own.shape:
                raise ValueError(f"it gave {values.shape} voxels where {own.shape} should be")
        touched = Grid(self.shape, self.chunks).span(box).size * math.prod(self.chunks)
        tally.add(bytes_read=min(touched, math.prod(self.shape)) * self.dtype.itemsize)
        return in_five_axes(values.astype(self.dtype, copy=False), self.axes)


@dataclass(frozen=True)
class Mapped:
    """An array whose stored numbers stand for other values. `function` must pickle."""

    array: Voxels
    dtype: np.dtype
    function: Callable[[np.ndarray], np.ndarray]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.array.chunks

    def read(self, box: Box) -> np.ndarray:
        return self.function(self.array.read(box))


def flip_signedness(values: np.ndarray) -> np.ndarray:
    """Shift integers by half their range, from signed to unsigned or back."""
    size, is_signed = values.dtype.itemsize, values.dtype.kind == "i"
    flipped = values.astype(f"u{size}")
    flipped ^= 1 << (8 * size - 1)
    return flipped if is_signed else flipped.view(f"i{size}")


@dataclass(frozen=True)
class _Channels:
    voxels: Voxels
    indices: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.voxels.shape[0], len(self.indices), *self.voxels.shape[2:])

    @property
    def dtype(self) -> np.dtype:
        return self.voxels.dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        times, channels, *space = self.voxels.chunks
        together = channels > 1 or self.voxels.chunks == self.voxels.shape
        return (times, len(self.indices) if together else 1, *space)

    def read(self, box: Box) -> np.ndarray:
        box &= Box.of_shape(self.shape)
        wanted = self.indices[box.start[1] : box.stop[1]]
        result = np.empty(box.shape, self.dtype)
        depth = self.voxels.chunks[1]
        for chunk in sorted({channel // depth for channel in wanted}):
            members = [channel for channel in wanted if channel // depth == chunk]
            first = min(members)
            values = self.voxels.read(box.with_range(1, first, max(members) + 1))
            for channel in members:
                result[:, wanted.index(channel)] = values[:, channel - first]
        return result


def select_channels(volume: Volume, indices: Sequence[int]) -> Volume:
    """Keep the given channels, in the given order."""
    count, chosen = volume.length("c"), tuple(indices)
    if not chosen or len(set(chosen)) < len(chosen) or not all(0 <= c < count for c in chosen):
        raise InputError(
            f"Cannot pick channels {list(chosen)}: the input has {count}. "
            f"List numbers from 0 to {count - 1}, each at most once."
        )
    if chosen == tuple(range(count)):
        return volume

    def picked(items: Sequence | None) -> tuple | None:
        return tuple(items[c] for c in chosen) if items else None

    metadata = dict(volume.metadata)
    if omero := metadata.get("omero"):
        metadata["omero"] = omero | {"channels": list(picked(omero["channels"]) or ())}
    return replace(
        volume,
        voxels=_Channels(volume.voxels, chosen),
        vector_pixels=volume.vector_pixels and len(chosen) > 1,
        channel_names=picked(volume.channel_names),
        channel_colours=picked(volume.channel_colours),
        colour_tables=picked(volume.colour_tables),
        display_ranges=picked(volume.display_ranges),
        metadata=metadata,
    )
