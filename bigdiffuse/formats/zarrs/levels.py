"""The arrays of a Zarr output, written and read one whole object at a time.

zarr encodes into memory, and each object is then stored whole. So a task never reads what an
earlier attempt left, and it knows exactly which objects it wrote.
"""

from __future__ import annotations

import operator
from dataclasses import dataclass
from typing import Any

import numpy as np
from zarr.buffer import default_buffer_prototype

from bigdiffuse.boxes import Box, Grid, Index
from bigdiffuse.formats.common.voxels import arranged, box_in, in_five_axes
from bigdiffuse.formats.zarrs import pyramid
from bigdiffuse.formats.zarrs.chunking import Chunking
from bigdiffuse.formats.zarrs.nodes import METADATA_FILES
from bigdiffuse.storage import Location, receipts
from bigdiffuse.storage.receipts import Receipts


@dataclass(frozen=True)
class Level:
    chunking: Chunking
    # With its slash, or empty for a plain array.
    path: str
    # How many voxels of the level before become one, along each of the five axes.
    steps: Index
    averaged: bool = True

    def finer_box(self, box: Box) -> Box:
        return Box(*(tuple(map(operator.mul, end, self.steps)) for end in (box.start, box.stop)))

    def coarser_box(self, finer: Box) -> Box:
        return Grid(finer.stop, self.steps).span(finer)


@dataclass(frozen=True)
class LevelWriter:
    root: Location
    levels: tuple[Level, ...]

    def write(self, box: Box, values: np.ndarray) -> Receipts:
        """Write a box of the first level, and its means in the others. All are whole objects."""
        written = self._write(self.levels[0], box, values)
        for level in self.levels[1:]:
            # A level may leave out the last, incomplete group of voxels.
            box = level.coarser_box(box) & Box.of_shape(level.chunking.shape)
            if not box.size:
                break
            values = pyramid.halved(values, level.steps, level.averaged)
            values = values[Box.of_shape(box.shape).slices]
            written |= self._write(level, box, values)
        return written

    def _write(self, level: Level, box: Box, values: np.ndarray) -> Receipts:
        chunking = level.chunking
        if not chunking.is_whole_objects(box):
            raise AssertionError(f"{box} cuts through objects of {chunking.stored}")
        objects: dict[str, Any] = {}
        written: Receipts = {}
        array, groups = chunking.create(objects), Grid(chunking.shape, chunking.task)
        for part in (groups.box(index) & box for index in groups.touching(box)):
            array[box_in(part, chunking.axes).slices] = arranged(
                values[part.relative_to(box).slices], chunking.axes
            )
            for key in sorted(key for key in objects if key not in METADATA_FILES):
                data = objects.pop(key).as_numpy_array().data
                written |= receipts.write(self.root, level.path + key, data)
        return written


@dataclass(frozen=True)
class StagedLevel:
    """A level that tasks wrote, read back. Unlike zarr, it never fills in a missing object."""

    root: Location
    level: Level
    written: Receipts

    @classmethod
    def of(cls, root: Location, level: Level, box: Box, written: Receipts) -> StagedLevel:
        """A level that holds only the receipts that this box needs."""
        names = (level.path + key for key in level.chunking.keys_in(box))
        return cls(root, level, {name: written[name] for name in names})

    @property
    def shape(self) -> Index:
        return self.level.chunking.shape

    @property
    def dtype(self) -> np.dtype:
        return self.level.chunking.dtype

    @property
    def chunks(self) -> Index:
        return self.level.chunking.stored

    def read(self, box: Box) -> np.ndarray:
        chunking, box = self.level.chunking, box & Box.of_shape(self.shape)
        objects: dict[str, Any] = {}
        array = chunking.create(objects)
        for key in chunking.keys_in(box):
            data = receipts.read(self.root, self.level.path + key, self.written)
            objects[key] = default_buffer_prototype().buffer.from_bytes(data)
        return in_five_axes(np.asarray(array[box_in(box, chunking.axes).slices]), chunking.axes)
