"""Where the blocks of a result go, and the filtered images seen as one volume for the writers."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdiffuse.boxes import Box, Grid, Index
from bigdiffuse.formats import BlockWriter
from bigdiffuse.storage import Location
from bigdiffuse.storage.block_store import BlockStore

# Gets an image's number and a box, and returns values[channel, z, y, x].
ImageReader = Callable[[int, Box], np.ndarray]


@dataclass(frozen=True)
class ResultStores:
    """Where one result of every image lies in scratch."""

    scratch: Location
    name: str
    grid: Grid
    channels: int
    dtype: np.dtype

    def of(self, image: int) -> BlockStore:
        location = self.scratch / f"image-{image}" / self.name
        return BlockStore(location, self.grid, self.channels, self.dtype)

    def read(self, image: int, box: Box) -> np.ndarray:
        return self.of(image).read(box)


@dataclass(frozen=True)
class OutputSink:
    """Writes the blocks of one image straight into the staged output."""

    writer: BlockWriter
    grid: Grid
    time_point: int
    first_channel: int
    attempt: str

    def __call__(self, block: Index, values: np.ndarray) -> dict[str, Any]:
        box, t, c = self.grid.box(block), self.time_point, self.first_channel
        whole = Box((t, c, *box.start), (t + 1, c + len(values), *box.stop))
        return {"attempt": self.attempt, "files": self.writer.write(whole, values[None])}


@dataclass(frozen=True)
class ResultVoxels:
    shape: Index
    dtype: np.dtype
    channels_per_image: int
    read_image: ImageReader

    @property
    def chunks(self) -> Index:
        return 1, self.channels_per_image, *(min(side, 32) for side in self.shape[2:])

    def read(self, box: Box) -> np.ndarray:
        size = self.channels_per_image
        (t0, c0), (t1, c1), part = box.start[:2], box.stop[:2], Box(box.start[2:], box.stop[2:])
        images = list(itertools.product(range(t0, t1), range(c0 // size, -(-c1 // size))))

        def channels(t: int, group: int) -> np.ndarray:
            values = self.read_image(t * (self.shape[1] // size) + group, part)
            return values[max(c0 - group * size, 0) : c1 - group * size]

        if len(images) == 1:
            return channels(*images[0])[None]
        result = np.empty(box.shape, self.dtype)
        for t, group in images:
            first = max(group * size - c0, 0)
            result[t - t0, first : (group + 1) * size - c0] = channels(t, group)
        return result
