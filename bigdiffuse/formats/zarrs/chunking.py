"""The version, chunks, shards and compression of a Zarr output.

Chunks and shards that are not given are fitted to the blocks, so that each block writes whole
objects of its own. The levels that a block covers then have smaller shards, and chunks down to half
the usual side.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import zarr

from bigdiffuse.boxes import Box, Grid, nested_count
from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.options import WriteOptions
from bigdiffuse.formats.common.streaming import choose_compression, per_spatial_axis
from bigdiffuse.formats.common.volume import Volume
from bigdiffuse.formats.common.voxels import from_five, to_five

_ZARR_OF_OME = {"0.4": 2, "0.5": 3}
_TASK_BYTES = 2**24
_SHARD_VOXELS = 2**24
_SHARD_BYTES = 2**26
_MOST_CHUNKS_IN_SHARD = 4096
_LARGEST_CHUNK = 2**31 - 2**10


def with_defaults(
    volume: Volume, options: WriteOptions, axes: str, dtype: np.dtype
) -> WriteOptions:
    """Check the options, and fill in their defaults."""
    version = _zarr_format(volume, options)
    space = [axis for axis in axes if axis in "zyx"]
    lengths = [volume.length(axis) for axis in space]
    voxel = dtype.itemsize * _channels_in_chunk(volume, options)
    shards = per_spatial_axis(options.shards, space, "output.shards")
    chunks = per_spatial_axis(options.chunks, space, "output.chunks")
    if chunks is None:
        edges = [64 if len(space) == 3 else 512] * len(space)
        chunks = _grown(edges, lengths, 64**3 if version == 3 else 128**3)
        if shards is not None:
            chunks = tuple(map(_largest_divisor, shards, chunks))
    if shards is None and version == 3:
        most = min(_SHARD_VOXELS, _SHARD_BYTES // voxel, _MOST_CHUNKS_IN_SHARD * math.prod(chunks))
        shards = _grown(chunks, lengths, most)
    if shards is not None and any(s % c for s, c in zip(shards, chunks, strict=True)):
        raise InputError(
            f"output.shards {list(shards)} must be multiples of output.chunks {list(chunks)}."
        )
    if math.prod(map(min, chunks, lengths)) * voxel > _LARGEST_CHUNK:
        raise InputError(f"output.chunks {list(chunks)} makes chunks of 2 GiB or more. Lower it.")
    is_ome = options.format == "ome-zarr"
    return replace(
        options,
        chunks=chunks,
        shards=shards,
        zarr_format=version,
        ome_version={2: "0.4", 3: "0.5"}[version] if is_ome else None,
        compression=choose_compression(options, ("lz4", "zstd", "gzip", "none")),
    )


def fitted(
    settled: WriteOptions, given: WriteOptions, sides: Sequence[float | None], dtype: np.dtype
) -> WriteOptions | None:
    """Options whose objects tile blocks with these sides. None stands for a whole axis."""
    chunks, shards = tuple(settled.chunks or ()), settled.shards
    if (
        not given.chunks
        and not given.shards
        and all(side is None or side % 1 == 0 for side in sides)
    ):
        chunks = tuple(map(_chunk_within, sides, chunks))
    stored = shards if given.shards and shards else chunks
    if any(side and side % length for side, length in zip(sides, stored, strict=True)):
        return None
    if shards and not given.shards:
        most = min(_SHARD_VOXELS, _SHARD_BYTES // dtype.itemsize) // math.prod(chunks)
        counts = [
            int(side or s) // c or 1 for side, s, c in zip(sides, shards, chunks, strict=True)
        ]
        while math.prod(counts) > max(1, min(most, _MOST_CHUNKS_IN_SHARD)):
            axis = counts.index(max(counts))
            counts[axis] = _largest_divisor(counts[axis], counts[axis] - 1)
        shards = tuple(count * chunk for count, chunk in zip(counts, chunks, strict=True))
    return replace(settled, chunks=chunks, shards=shards)


def _chunk_within(side: float | None, usual: int) -> int:
    """A divisor of the side near the usual length, if it has one."""
    if side is None:
        return usual
    divisor = _largest_divisor(int(side), usual)
    return divisor if 2 * divisor >= min(usual, side) else int(side) if side < 2 * usual else usual


def _zarr_format(volume: Volume, options: WriteOptions) -> int:
    version = options.zarr_format
    if version not in (None, 2, 3):
        raise InputError(f"output.zarr_format is {version!r}. Use 2 or 3.")
    if options.ome_version is not None:
        needed = _ZARR_OF_OME.get(str(options.ome_version))
        if needed is None or version not in (None, needed):
            raise InputError(
                "output.ome_version must be 0.4, which is Zarr 2, or 0.5, which is Zarr 3. "
                "Choose one, and leave out output.zarr_format."
            )
        version = needed
    if options.shards is not None and version == 2:
        raise InputError("output.shards needs Zarr 3 (OME-Zarr 0.5). Remove it, or the version.")
    keeps_version = options.shards is None and volume.format == options.format
    return version or (volume.metadata.get("zarr_format", 3) if keeps_version else 3)


def _channels_in_chunk(volume: Volume, options: WriteOptions) -> int:
    interleaved = options.format == "zarr" and volume.axes.endswith("c")
    return volume.length("c") if interleaved else 1


def _largest_divisor(number: int, limit: int) -> int:
    return next(size for size in range(min(number, limit), 0, -1) if number % size == 0)


def _grown(cell: Sequence[int], lengths: Sequence[int], most: int) -> tuple[int, ...]:
    """Double the shortest edge that does not cover its axis, while the size stays within `most`."""
    edges = list(cell)
    while 2 * math.prod(map(min, edges, lengths)) <= most:
        short = [axis for axis in reversed(range(len(edges))) if edges[axis] < lengths[axis]]
        if not short:
            break
        edges[min(short, key=edges.__getitem__)] *= 2
    return tuple(edges)


@dataclass(frozen=True)
class Chunking:
    """The chunks and shards of one array of the output. Shapes have five axes."""

    axes: str
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]
    # The shard, or the chunk if there are no shards.
    stored: tuple[int, ...]
    options: WriteOptions

    @classmethod
    def of(
        cls,
        volume: Volume,
        shape: tuple[int, ...],
        axes: str,
        dtype: np.dtype,
        options: WriteOptions,
    ) -> Chunking:
        names = "c" + "".join(axis for axis in axes if axis in "zyx")
        channels = _channels_in_chunk(volume, options)
        chunks = to_five((channels, *(options.chunks or ())), names)
        shards = to_five((channels, *options.shards), names) if options.shards else chunks
        counts = map(min, Grid(shards, chunks).counts, Grid(shape, chunks).counts)
        chunks = tuple(map(min, chunks, shape))
        stored = tuple(count * chunk for count, chunk in zip(counts, chunks, strict=True))
        return cls(axes, shape, dtype, chunks, stored, options)

    @property
    def task(self) -> tuple[int, ...]:
        """The shape of the box that one task writes, which is of whole storage objects."""
        most = 2 * _TASK_BYTES // (self.dtype.itemsize * self.stored[1]) - 1
        most = min(most, _MOST_CHUNKS_IN_SHARD * math.prod(self.chunks[2:]))
        return (*self.stored[:2], *_grown(self.stored[2:], self.shape[2:], most))

    @property
    def inodes(self) -> int:
        """The most files and folders that the array can take."""
        return nested_count(from_five(Grid(self.shape, self.stored).counts, self.axes)) + 3

    def is_whole_objects(self, box: Box) -> bool:
        ends = zip(box.start, box.stop, self.stored, self.shape, strict=True)
        return all(a % side == 0 and (b % side == 0 or b == length) for a, b, side, length in ends)

    def keys_in(self, box: Box) -> list[str]:
        prefix = () if self.options.zarr_format == 2 else ("c",)
        indices = Grid(self.shape, self.stored).touching(box)
        return ["/".join(map(str, (*prefix, *from_five(index, self.axes)))) for index in indices]

    def boxes(self) -> list[Box]:
        grid = Grid(self.shape, self.task)
        return [grid.box(index) for index in grid]

    def create(self, objects: dict[str, Any], attributes: dict[str, Any] | None = None) -> Any:
        """Make the array in memory, with `objects` as its store."""
        settings: dict[str, Any] = {"attributes": attributes or {}}
        if self.options.zarr_format == 2:
            settings["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
            settings["attributes"] = settings["attributes"] | {"_ARRAY_DIMENSIONS": list(self.axes)}
        else:
            settings["dimension_names"] = list(self.axes)
            if self.stored != self.chunks:
                settings["shards"] = from_five(self.stored, self.axes)
        return zarr.create_array(
            zarr.storage.MemoryStore(objects),
            shape=from_five(self.shape, self.axes),
            dtype=self.dtype,
            chunks=from_five(self.chunks, self.axes),
            compressors=self._compressor(),
            zarr_format=2 if self.options.zarr_format == 2 else 3,
            config={"write_empty_chunks": True},
            **settings,
        )

    def _compressor(self) -> Any:
        name, is_v2 = self.options.compression, self.options.zarr_format == 2
        if name == "none":
            return None
        settings: dict[str, Any] = {"level": 1}
        if name != "gzip":
            settings = {"cname": name, "clevel": 1 if name == "zstd" else 5, "blocksize": 0}
            shuffle = {"shuffle": "shuffle", "typesize": self.dtype.itemsize}
            name, settings = "blosc", settings | ({"shuffle": 1} if is_v2 else shuffle)
        return {"id": name, **settings} if is_v2 else {"name": name, "configuration": settings}
