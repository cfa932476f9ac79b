"""Give each block of a Dask array its halo, through `dask.array.map_overlap`."""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from bigdiffuse.boxes import Box, Index
from bigdiffuse.scheme.patch import Patch

BlockFunction = Callable[[Patch, Box], Any]
# The lengths of the chunks along z, y and x.
Chunks = tuple[Index, ...]


def thick_enough(lengths: Sequence[int], least: int) -> Index:
    """Merge chunks until none is thinner than `least`, or there is just one."""
    merged = [0]
    for length in lengths:
        if merged[-1] >= max(least, 1):
            merged.append(0)
        merged[-1] += length
    if len(merged) > 1 and merged[-1] < max(least, 1):
        merged[-2:] = [sum(merged[-2:])]
    return tuple(merged)


def in_chunks(patch: Patch, cuts: Sequence[Sequence[int]]) -> da.Array:
    """A patch as a Dask array, cut at these places along z, y and x. Nothing is copied."""
    name, graph = f"read-{uuid.uuid4().hex}", {}
    ranges = [list(enumerate(itertools.pairwise(axis))) for axis in cuts]
    for (i, z), (j, y), (k, x) in itertools.product(*ranges):
        graph[name, 0, i, j, k] = patch[Box(*zip(z, y, x, strict=True))]
    chunks = ((len(patch.values),), *(tuple(np.diff(axis).tolist()) for axis in cuts))
    return da.Array(graph, name, chunks, meta=np.empty((0,) * 4, patch.values.dtype))


@dataclass(frozen=True)
class _OnBlock:
    function: BlockFunction
    box: Box
    cores: Box
    chunks: Chunks
    depth: Index
    boxed: bool
    # Dask would otherwise name it by its whole repr.
    __name__ = "block"

    def __call__(self, values: np.ndarray, block_id: Index) -> Any:
        cuts = (
            list(itertools.accumulate(lengths, initial=start))[i : i + 2]
            for lengths, start, i in zip(self.chunks, self.box.start, block_id[1:], strict=True)
        )
        chunk = Box(*zip(*cuts, strict=True))
        patch = Patch(np.ascontiguousarray(values), chunk.grown(self.depth) & self.box)
        if values.shape[1:] != patch.box.shape:
            raise AssertionError(f"map_overlap gave {values.shape} for {patch.box}")
        result = self.function(patch, chunk & self.cores)
        if not self.boxed:
            return result
        holder = np.empty((1, 1, 1, 1), object)
        holder[0, 0, 0, 0] = result
        return holder


def _overlap(array: da.Array, on_block: _OnBlock, chunks: tuple, dtype: Any) -> da.Array:
    # Left to itself, map_overlap would rechunk thin chunks and so move the blocks.
    return da.map_overlap(
        on_block,
        array,
        depth=(0, *on_block.depth),
        boundary="none",
        trim=False,
        allow_rechunk=False,
        chunks=chunks,
        meta=np.empty((0, 0, 0, 0), dtype),
        name=f"bigdiffuse-{uuid.uuid4().hex}",
    )


def _depth(array: da.Array, halo: Index) -> Index:
    return tuple(h if n > 1 else 0 for h, n in zip(halo, array.numblocks[1:], strict=True))


def block_results(
    function: BlockFunction, array: da.Array, box: Box, cores: Box, halo: Index
) -> da.Array:
    """One Python object for each block of array[channel, z, y, x], which covers `box`.

    The outermost chunks may hold the halo around `cores`.
    """
    on_block = _OnBlock(function, box, cores, array.chunks[1:], _depth(array, halo), boxed=True)
    return _overlap(array, on_block, tuple((1,) * n for n in array.numblocks), object)


def block_values(
    function: BlockFunction, array: da.Array, halo: Index, channels: int, dtype: Any
) -> da.Array:
    """New values for each core of a whole image."""
    image = Box.of_shape(array.shape[1:])
    on_block = _OnBlock(function, image, image, array.chunks[1:], _depth(array, halo), boxed=False)
    return _overlap(array, on_block, ((channels,), *array.chunks[1:]), dtype)
