"""One generation of an image in scratch: a sharded Zarr v3 array with a checksum on each chunk.

A block is one shard, written whole, atomically and durably. Its chunks are small and raw, and
lie at offsets that follow from the shape. So a halo costs a few ranged reads, not the
neighbouring blocks. Unlike a general Zarr reader, this one never fills in what is missing.
"""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import google_crc32c
import numpy as np

from bigdiffuse.boxes import Box, Grid, Index
from bigdiffuse.errors import RunError
from bigdiffuse.locations import Location

_CHUNK_VOXELS = 32**3
_CHECKSUM_BYTES = 4
_CHUNKS_PER_READ = 32


class DamagedScratch(RunError):
    """A scratch chunk is missing, cut short or changed."""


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
        values = record[:-_CHECKSUM_BYTES].view(self.dtype.newbyteorder("<"))
        return values.reshape(self.channels, *self._chunk)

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
        records = np.empty((len(chunks), self._record_bytes), np.uint8)
        table = np.full((*Grid(self._shard, self._chunk).counts, 2), 2**64 - 1, "<u8")
        for number, (chunk, record) in enumerate(zip(chunks, records, strict=True)):
            box = chunks.box(chunk)
            if box.shape != self._chunk:
                record[:] = 0
            self._voxels(record)[:, *map(slice, box.shape)] = values[:, *box.slices]
            record[-_CHECKSUM_BYTES:].data[:] = _checksum(record[:-_CHECKSUM_BYTES])
            table[chunk] = number * self._record_bytes, self._record_bytes
        self._file(index).write(records, table, _checksum(table))

    def write_whole(self, values: np.ndarray) -> None:
        self.create()
        for index in self.grid:
            self.write(index, values[:, *self.grid.box(index).slices])

    def read(self, box: Box, dtype: np.dtype | None = None) -> np.ndarray:
        """Return values[channel, z, y, x] of any box, or raise `DamagedScratch`."""
        values = np.empty((self.channels, *box.shape), dtype or self.dtype)
        for index in self.grid.touching(box):
            block = self.grid.box(index)
            wanted = box.relative_to(block)
            for chunk, voxels in self._chunks(index, wanted):
                part = chunk & wanted
                source = voxels[:, *part.relative_to(chunk).slices]
                values[:, *part.relative_to(wanted).slices] = source
        return values

    def is_intact(self, index: Index) -> bool:
        try:
            for _ in self._chunks(index, Box.of_shape(self._shard)):
                pass
        except DamagedScratch:
            return False
        return True

    def _chunks(self, index: Index, wanted: Box) -> Iterator[tuple[Box, np.ndarray]]:
        """The checked chunks of a block that touch `wanted`, counted from the block's start."""
        chunks, file = Grid(self.grid.box(index).shape, self._chunk), self._file(index)
        _, rows, columns = chunks.counts
        numbered = {(z * rows + y) * columns + x: (z, y, x) for z, y, x in chunks.touching(wanted)}
        runs = _consecutive_runs(list(numbered), _CHUNKS_PER_READ if file.is_local else math.inf)
        size = self._record_bytes
        try:
            pieces = file.read_ranges([(run[0] * size, len(run) * size) for run in runs])
            for run, piece in zip(runs, pieces, strict=True):
                if len(piece) != len(run) * size:
                    raise DamagedScratch(f"The scratch chunk {file} is cut short.")
                records = np.frombuffer(piece, np.uint8).reshape(len(run), size)
                for number, record in zip(run, records, strict=True):
                    if _checksum(record[:-_CHECKSUM_BYTES]) != record[-_CHECKSUM_BYTES:].tobytes():
                        raise DamagedScratch(f"The scratch chunk {file} fails its checksum.")
                    yield chunks.box(numbered[number]), self._voxels(record)
        except FileNotFoundError:
            raise DamagedScratch(f"The scratch chunk {file} is missing.") from None


def _consecutive_runs(numbers: list[int], longest: float) -> list[list[int]]:
    runs: list[list[int]] = []
    for number in numbers:
        if not runs or number != runs[-1][-1] + 1 or len(runs[-1]) >= longest:
            runs.append([])
        runs[-1].append(number)
    return runs
