"""Coarse levels for a large volume that has none: every n-th voxel, read in the background.

A zoomed-out plane touches all chunks of a slab, which can be gigabytes. So such a view is blank at
first, and fills in.
"""

from __future__ import annotations

import logging
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from bigdiffuse.boxes import Box, Grid, Index
from bigdiffuse.formats import Voxels
from bigdiffuse.viewer.tasks import is_python_ending

logger = logging.getLogger("bigdiffuse")

# A level needs coarser ones if one of its images, or the chunks of one plane, are larger.
_LARGE_IMAGE, _LARGE_PLANE = 2**31, 2**28
# What is read without returning first, and in one piece.
_AT_ONCE = 2**25
_BOX_BYTES = 2**26
_LAST_PLANE, _LAST_SIDE = 512, 256
# napari asks a level for the view and for the thumbnail.
_MOST_CACHED = 2

# Whoever has more urgent work holds this, and overviews wait.
turn = threading.Lock()


def needs_overview(voxels: Voxels) -> bool:
    if voxels.chunks == voxels.shape:
        # It is decoded whole in any case.
        return False
    image = Box.of_shape((1, 1, *voxels.shape[2:]))
    too_large = image.size * voxels.dtype.itemsize > _LARGE_IMAGE
    return too_large or _decoded_bytes(voxels, image.with_range(2, 0, 1)) > _LARGE_PLANE


def overview_strides(shape: Index) -> list[Index]:
    """The strides along z, y, x of each coarse level.

    All planes are kept, except in the last level, which is also that for 3D.
    """

    def stride(length: int, side: int) -> int:
        return 2 ** max(0, math.ceil(math.log2(length / side)))

    _, height, width = (stride(length, _LAST_PLANE) for length in shape)
    steps = (2**power for power in range(1, max(height, width).bit_length()))
    strides: list[Index] = [(1, min(step, height), min(step, width)) for step in steps]
    return list(dict.fromkeys([*strides, tuple(stride(length, _LAST_SIDE) for length in shape)]))


def _decoded_bytes(voxels: Voxels, box: Box) -> int:
    chunks = Grid(voxels.shape, voxels.chunks).span(box).size
    return chunks * math.prod(voxels.chunks) * voxels.dtype.itemsize


@dataclass(eq=False)
class _CachedBox:
    """The voxels of a box of a level, which fill in as they are read."""

    box: Box
    values: np.ndarray
    wanted: bool = True
    done: threading.Event = field(default_factory=threading.Event)


class Overview:
    """One coarse level, as `Voxels`. Without `look_again`, reading waits until all is there."""

    def __init__(
        self,
        source: Voxels,
        strides: Index,
        look_again: Callable[[Overview], object] | None = None,
        on_error: Callable[[str], object] = logger.error,
    ) -> None:
        self._source, self._strides = source, (1, 1, *strides)
        self._look_again, self._on_error = look_again, on_error
        self.shape = tuple(n // s for n, s in zip(source.shape, self._strides, strict=True))
        self.chunks = Grid(source.chunks, self._strides).counts
        self.dtype = source.dtype
        self._cached: list[_CachedBox] = []
        self.pieces_read = 0

    def __reduce__(self) -> tuple:
        return Overview, (self._source, self._strides[2:], self._look_again, self._on_error)

    @property
    def is_loading(self) -> bool:
        return any(not cached.done.is_set() for cached in self._cached)

    def read(self, box: Box) -> np.ndarray:
        cached = next((each for each in self._cached if each.box & box == box), None)
        if cached is None:
            if not self._look_again or _decoded_bytes(self._source, self._span(box)) <= _AT_ONCE:
                return self._read_now(box)
            cached = self._begin(self._thickened(box))
        if self._look_again and not cached.done.is_set():
            self._look_again(self)
        return cached.values[box.relative_to(cached.box).slices]

    def abandon(self, keep: int = 0) -> None:
        while len(self._cached) > keep:
            self._cached.pop(0).wanted = False

    def _read_now(self, box: Box) -> np.ndarray:
        cached = _CachedBox(box, np.empty(box.shape, self.dtype))
        for piece in self._pieces(box):
            self._take(piece, cached)
        return cached.values

    def _begin(self, box: Box) -> _CachedBox:
        self.abandon(keep=_MOST_CACHED - 1)
        self._cached.append(cached := _CachedBox(box, np.zeros(box.shape, self.dtype)))
        threading.Thread(target=self._fill, args=(cached,), daemon=True).start()
        return cached

    def _fill(self, cached: _CachedBox) -> None:
        try:
            for piece in self._pieces(cached.box):
                with turn:
                    if not cached.wanted:
                        return
                self._take(piece, cached)
                self.pieces_read += 1
        except Exception as error:
            if not is_python_ending(error):
                self._on_error(f"The zoomed-out view stays incomplete. {error}")
        finally:
            cached.done.set()

    def _thickened(self, box: Box) -> Box:
        """A box with its neighbouring planes, since those are decoded anyway."""
        axis = 2 + int(np.argmin(box.shape[2:]))
        room = _BOX_BYTES // (box.size * self.dtype.itemsize)
        if box.shape[axis] > 1 or room < 2:
            return box
        depth = min(self.chunks[axis], 2 ** (room.bit_length() - 1))
        start = box.start[axis] // depth * depth
        return box.with_range(axis, start, min(start + depth, self.shape[axis]))

    def _pieces(self, box: Box) -> list[Box]:
        """The pieces to read of a box, from the middle outward, where the user looks first."""
        cell = list(self.chunks)
        for axis in 4, 3, 2:
            while cell[axis] < box.shape[axis] and self._piece_bytes(cell) * 2 <= _AT_ONCE:
                cell[axis] *= 2
        grid, middle = Grid(self.shape, tuple(cell)), np.add(box.start, box.stop)
        pieces = [grid.box(index) & box for index in grid.touching(box)]
        return sorted(pieces, key=lambda p: np.abs(np.add(p.start, p.stop) - middle).max())

    def _piece_bytes(self, cell: list[int]) -> int:
        return _decoded_bytes(self._source, self._span(Box.of_shape(cell)))

    def _span(self, box: Box) -> Box:
        """The source's voxels from the first that a box shows to the last. Each is a middle one."""
        ends = zip(box.start, box.stop, self._strides, strict=True)
        ranges = ((a * s + s // 2, (b - 1) * s + s // 2 + 1) for a, b, s in ends)
        return Box(*zip(*ranges, strict=True))

    def _take(self, piece: Box, cached: _CachedBox) -> None:
        every = tuple(slice(None, None, stride) for stride in self._strides)
        values = self._source.read(self._span(piece))[every]
        cached.values[piece.relative_to(cached.box).slices] = values
