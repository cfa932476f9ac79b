"""Orientation maps of a Dask array, made only where they are asked for."""

from __future__ import annotations

import itertools
from functools import partial

import dask.array as da
import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.engine.lazy_blocks import Placed, blockwise
from bigdiffuse.scheme.maps import Maps
from bigdiffuse.scheme.orientation import Orienting
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.workspace import Workspace


def lazy_maps(values: da.Array, orienting: Orienting, dtype: np.dtype) -> dict[str, da.Array]:
    """Each map of the marked values[channel, z, y, x], with a chunk for each of theirs."""
    maps = orienting.maps
    cuts = (itertools.accumulate(lengths, initial=0) for lengths in values.chunks[1:])
    thinned = (
        sorted({-(-cut // step) for cut in c}) for c, step in zip(cuts, maps.stride, strict=True)
    )
    together = blockwise(
        partial(_block, orienting, dtype),
        lambda box: orienting.needed(_spanned(maps, box)),
        [Placed.at(values, (0, 0, 0))],
        maps.thinned(orienting.setup.image),
        [tuple(np.diff(each).tolist()) for each in thinned],
        dtype,
        maps.channels(maps.names),
    ).array
    return {name: _one_map(together, maps, name) for name in maps.names}


def _spanned(maps: Maps, thinned: Box) -> Box:
    """The image's box from the first of these voxels of the maps to the last."""
    start, stop = (
        np.multiply(thinned.start, maps.stride),
        np.subtract(thinned.stop, 1) * maps.stride + 1,
    )
    return Box(tuple(start.tolist()), tuple(stop.tolist()))


def _block(orienting: Orienting, dtype: np.dtype, thinned: Box, values: Patch) -> np.ndarray:
    maps = orienting.maps
    together = np.empty((maps.channels(maps.names), *thinned.shape), dtype)
    results = {
        name: Patch(part, thinned) for name, part in maps.split(maps.names, together).items()
    }
    orienting.fill(results, values, _spanned(maps, thinned), Workspace())
    return together


def _one_map(together: da.Array, maps: Maps, name: str) -> da.Array:
    # Indexing would make a task for every chunk at once.
    meta = np.empty((0,) * 4, np.uint8 if name == "colour" else together.dtype)
    chunks = ((maps.channels([name]),), *together.chunks[1:])
    return together.map_blocks(partial(_picked, maps, name, meta.dtype), chunks=chunks, meta=meta)


def _picked(maps: Maps, name: str, dtype: np.dtype, together: np.ndarray) -> np.ndarray:
    # A copy, so that a chunk of one map does not keep the others in memory.
    return maps.split(maps.names, together)[name].astype(dtype)
