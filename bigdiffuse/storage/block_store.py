"""One generation of an image in scratch: a sharded Zarr v3 array with a checksum on each chunk.

A block is one shard, written whole, atomically and durably. Its chunks are small and raw, and
lie at offsets that follow from the shape. So a halo costs a few ranged reads, not the
neighbouring blocks. Unlike a general Zarr reader, this one never fills in what is missing.
"""

from __future__ import annotations

import itertools
import json
import math
import operator
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import google_crc32c
import numpy as np

from bigdiffuse.boxes import Box, Grid, Index
from bigdiffuse.storage.backend import Buffer, Damaged
from bigdiffuse.storage.locations import Location
from bigdiffuse.storage.retrying import may_pass

_CHUNK_VOXELS = 32**3
_CHECKSUM_BYTES = 4


def _chunk_shape(shard: Index) -> Index:
    """Divisors of the shard's sides, as near to a cube of the usual size as they allow."""
    chunk = [1, 1, 1]
    for remaining, axis in zip((3, 2, 1), np.argsort(shard, kind="stable"), strict=True):
        wanted = (_CHUNK_VOXELS / math.prod(chunk)) ** (1 / remaining)
        divisors = (n for n in range(1, shard[axis] + 1) if shard[axis] % n == 0)
        chunk[axis] = next((n for n in divisors if n >= 0.7 * wanted), shard[axis])
    return tuple(chunk)


def _checksum(data: np.ndarray) -> bytes:
    return int(google_crc32c.value(data)).to_bytes(_CHECKSUM_BYTES, "little")


@dataclass(frozen=True)
class BlockStore:
    location: Location
    grid: Grid
    channels: int
    dtype: np.dtype

    @cached_property
    def _shard(self) -> Index:
        # A side that spans the whole axis can be rounded up to one with good divisors.
        sides = zip(self.grid.cell, self.grid.shape, strict=True)
        return tuple(c if c < n else n if n <= 32 else -(-n // 32) * 32 for c, n in sides)

    @cached_property
    def _chunk(self) -> Index:
        return _chunk_shape(self._shard)

    @cached_property
    def _record_bytes(self) -> int:
        return self.channels * math.prod(self._chunk) * self.dtype.itemsize + _CHECKSUM_BYTES

    def _file(self, index: Index) -> Location:
        return self.location / "/".join(map(str, ("c", 0, *index)))

    def _voxels(self, record: np.ndarray) -> np.ndarray:
        values = record[..., :-_CHECKSUM_BYTES].view(self.dtype.newbyteorder("<"))
        return values.reshape(*record.shape[:-1], self.channels, *self._chunk)

    def create(self) -> None:
        codecs = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]
        sharding = {
            "chunk_shape": [self.channels, *self._chunk],
            "codecs": codecs,
            "index_codecs": codecs,
            "index_location": "end",
        }
        shards = {"chunk_shape": [self.channels, *self._shard]}
        metadata = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": [self.channels, *self.grid.shape],
            "data_type": self.dtype.name,
            "chunk_grid": {"name": "regular", "configuration": shards},
            "chunk_key_encoding": {"name": "default"},
            "fill_value": False if self.dtype == bool else 0,
            "codecs": [{"name": "sharding_indexed", "configuration": sharding}],
        }
        (self.location / "zarr.json").write(json.dumps(metadata).encode())

    def write(self, index: Index, values: np.ndarray) -> None:
        """Store values[channel, z, y, x] as the block of this index."""
        chunks = Grid(self.grid.box(index).shape, self._chunk)
        if values.shape != (self.channels, *chunks.shape):
            raise AssertionError(f"block {index} of {self.grid} cannot hold {values.shape}")
        self._file(index).write_parts(lambda: self._encoded(chunks, values))

    def _encoded(self, chunks: Grid, values: np.ndarray) -> Iterator[Buffer]:
        """A shard's bytes, a chunk at a time, so that each is written while it is in cache."""
        table = np.full((*Grid(self._shard, self._chunk).counts, 2), 2**64 - 1, "<u8")
        for number, chunk in enumerate(chunks):
            box = chunks.box(chunk)
            record = (np.empty if box.shape == self._chunk else np.zeros)(
                self._record_bytes, np.uint8
            )
            self._voxels(record)[:, *map(slice, box.shape)] = values[:, *box.slices]
            record[-_CHECKSUM_BYTES:].data[:] = _checksum(record[:-_CHECKSUM_BYTES])
            table[chunk] = number * self._record_bytes, self._record_bytes
            yield record
        yield from (table, _checksum(table))

    def write_whole(self, values: np.ndarray) -> None:
        self.create()
        self.write_box(Box.of_shape(self.grid.shape), values)

    def write_box(self, box: Box, values: np.ndarray) -> None:
        """Store the values[channel, z, y, x] of a box that consists of whole blocks."""
        for index in self.grid.touching(box):
            self.write(index, values[:, *self.grid.box(index).relative_to(box).slices])

    def read(self, box: Box) -> np.ndarray:
        """Return values[channel, z, y, x] of any box, or raise `Damaged`."""
        values = np.empty((self.channels, *box.shape), self.dtype)
        self.read_into(values, box)
        return values

    def read_into(self, values: np.ndarray, box: Box) -> None:
        for index in self.grid.touching(box):
            block = self.grid.box(index)
            wanted = box.relative_to(block)
            for row, voxels in self._rows(index, wanted):
                _copy_row(values, wanted, voxels, row, row & wanted & Box.of_shape(block.shape))

    def remove_row(self, z: int, y: int) -> None:
        """Remove the blocks that differ only in their index along x."""
        self._file((z, y)).discard()

    def is_intact(self, index: Index) -> bool:
        try:
            for _ in self._rows(index, Box.of_shape(self._shard)):
                pass
        except Damaged:
            return False
        return True

    def _rows(self, index: Index, wanted: Box) -> Iterator[tuple[Box, np.ndarray]]:
        """The checked chunks of a block that touch `wanted`, a row along x at a time.

        Yields the row's box within the block, and its voxels[channel, z, y, chunk, x].
        """
        chunks, file = Grid(self.grid.box(index).shape, self._chunk), self._file(index)
        span, size = chunks.span(wanted), self._record_bytes
        (_, height, width), count = chunks.counts, span.shape[2]
        rows = list(itertools.product(*map(range, span.start[:2], span.stop[:2])))
        ranges = [
            (((z * height + y) * width + span.start[2]) * size, count * size) for z, y in rows
        ]
        try:
            for (z, y), piece in zip(rows, file.read_ranges(ranges), strict=True):
                if len(piece) != count * size:
                    raise Damaged(f"The scratch chunk {file} is cut short.")
                records = np.frombuffer(piece, np.uint8).reshape(count, size)
                for record in records:
                    if _checksum(record[:-_CHECKSUM_BYTES]) != record[-_CHECKSUM_BYTES:].tobytes():
                        raise Damaged(f"The scratch chunk {file} fails its checksum.")
                start, stop = (z, y, span.start[2]), (z + 1, y + 1, span.stop[2])
                row = Box(*(tuple(map(operator.mul, end, self._chunk)) for end in (start, stop)))
                yield row, np.moveaxis(self._voxels(records), 0, 3)
        except FileNotFoundError:
            raise Damaged(f"The scratch chunk {file} is missing.") from None
        except OSError as error:
            if not may_pass(error):
                raise
            raise Damaged(f"The scratch chunk {file} cannot be read: {error}.") from error


def _copy_row(values: np.ndarray, box: Box, voxels: np.ndarray, row: Box, part: Box) -> None:
    """Copy a part of a row of chunks into the values of a box.

    The chunks between the two ends go in one call, which fills long runs of `values`.
    """
    side, inside = voxels.shape[4], part.relative_to(row)
    (z, y, _), start, stop = inside.slices, inside.start[2], inside.stop[2]
    target = values[:, *part.relative_to(box).slices]
    for a, b in itertools.pairwise(
        sorted({start, min(side, stop), max(stop // side * side, start), stop})
    ):
        source = voxels[:, z, y, a // side : -(-b // side), a % side : (b - 1) % side + 1]
        target[..., a - start : b - start].reshape(source.shape, copy=False)[:] = source
