"""Gives each block of Dask arrays its halo, through `dask.array.map_overlap`."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import dask.array as da
import numpy as np

from bigdiffuse.boxes import Box, Cuts, Index, box_between, cuts_of, lengths_of
from bigdiffuse.scheme.patch import Patch

# Gets a block's core, and a patch of each source that holds the core and its halo.
BlockFunction = Callable[..., Any]


@dataclass(frozen=True)
class PlacedArray:
    """array[channel, z, y, x], and where its first voxel lies in the image."""

    array: da.Array
    start: Index = (0, 0, 0)

    @property
    def cuts(self) -> Cuts:
        return cuts_of(self.array.chunks[1:], self.start)

    @property
    def box(self) -> Box:
        return Box(self.start, tuple(map(int.__add__, self.start, self.array.shape[1:])))

    @classmethod
    def viewing(cls, patch: Patch, cuts: Cuts) -> PlacedArray:
        """A patch in chunks that are views of it. The outermost ones reach to its faces."""
        chunks = (len(patch.values),), *lengths_of(_extended(cuts, patch.box))
        meta = empty_meta(patch.values.dtype)
        return cls(da.from_array(_View(patch.values), chunks, meta=meta), patch.box.start)

    def cut(self, cuts: Cuts) -> da.Array:
        """The part between the outermost cuts, in chunks between all cuts."""
        box, array = box_between(cuts), self.array
        if box != self.box:
            array = array[:, *box.relative_to(self.box).slices]
        chunks = (len(array),), *lengths_of(cuts)
        return array if array.chunks == chunks else array.rechunk(chunks)


def block_results(
    function: BlockFunction, sources: Sequence[PlacedArray], cuts: Cuts, halo: Index
) -> da.Array:
    """One Python object for each block between the cuts, which must be `thickened`."""
    chunks = (1,), *((1,) * (len(axis) - 1) for axis in cuts)
    return _map_overlap(_Boxed(function), sources, cuts, halo, chunks, object)


def block_values(
    function: BlockFunction,
    sources: Sequence[PlacedArray],
    cuts: Cuts,
    halo: Index,
    channels: int,
    dtype: Any,
    stride: Index = (1, 1, 1),
) -> da.Array:
    """An array with a chunk for each block between the cuts, of every so many of its voxels."""
    thick = thickened(cuts, halo)
    made, wanted = (((channels,), *lengths_of(each, stride)) for each in (thick, cuts))
    array = _map_overlap(function, sources, thick, halo, made, dtype)
    return array if made == wanted else array.rechunk(wanted)


def thickened(cuts: Cuts, halo: Index) -> Cuts:
    """Drop cuts until no block is thinner than the halo, which only direct neighbours lend."""

    def along(axis: Index, least: int) -> Index:
        kept = [axis[0]]
        for cut in axis[1:-1]:
            kept += [cut] * (min(cut - kept[-1], axis[-1] - cut) >= max(least, 1))
        return *kept, axis[-1]

    return tuple(map(along, cuts, halo))


def empty_meta(dtype: Any, axes: int = 4) -> np.ndarray:
    """What tells Dask the kind of a chunk, so that it need not try the function."""
    return np.empty((0,) * axes, dtype)


def _map_overlap(
    function: BlockFunction,
    sources: Sequence[PlacedArray],
    cuts: Cuts,
    halo: Index,
    chunks: tuple[Index, ...],
    dtype: Any,
) -> da.Array:
    box = box_between(cuts).grown(halo) & sources[0].box
    depth = (width if len(axis) > 2 else 0 for width, axis in zip(halo, cuts, strict=True))
    # Left to itself, map_overlap would rechunk, and so move the blocks.
    return da.map_overlap(
        _OnBlock(function, cuts, halo, box),
        *(source.cut(_extended(cuts, box)) for source in sources),
        depth=(0, *depth),
        boundary="none",
        trim=False,
        align_arrays=False,
        allow_rechunk=False,
        chunks=chunks,
        meta=empty_meta(dtype),
    )


def _extended(cuts: Cuts, box: Box) -> Cuts:
    ends = zip(box.start, cuts, box.stop, strict=True)
    return tuple((start, *axis[1:-1], stop) for start, axis, stop in ends)


@dataclass(frozen=True)
class _Unique:
    """Has a random name, where Dask would hash all that it refers to."""

    token: str = field(default_factory=lambda: uuid.uuid4().hex, kw_only=True)

    def __dask_tokenize__(self) -> str:
        return self.token


@dataclass(frozen=True)
class _View(_Unique):
    """Hides a NumPy array from `from_array`, which would copy it."""

    values: np.ndarray
    ndim = 4
    shape = property(lambda self: self.values.shape)
    dtype = property(lambda self: self.values.dtype)

    def __getitem__(self, slices: Any) -> np.ndarray:
        return self.values[slices]


@dataclass(frozen=True)
class _OnBlock(_Unique):
    function: BlockFunction
    cuts: Cuts
    halo: Index
    box: Box
    __name__ = "bigdiffuse"

    def __call__(self, *arrays: np.ndarray, block_id: Index) -> Any:
        ends = (axis[i : i + 2] for axis, i in zip(self.cuts, block_id[1:], strict=True))
        core = box_between(tuple(ends))
        box = core.grown(self.halo) & self.box
        if (shapes := {each.shape[1:] for each in arrays}) != {box.shape}:
            raise AssertionError(f"map_overlap gave {shapes} for {box}")
        return self.function(core, *(Patch(np.ascontiguousarray(each), box) for each in arrays))


@dataclass(frozen=True)
class _Boxed:
    function: BlockFunction

    def __call__(self, *arguments: Any) -> np.ndarray:
        holder = np.empty((1, 1, 1, 1), object)
        holder[0, 0, 0, 0] = self.function(*arguments)
        return holder
