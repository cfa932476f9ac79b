"""A volume on another grid than its file's: binned, cropped, or with its voxels repeated."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from bigdiffuse.boxes import Box, Grid, Index
from bigdiffuse.formats.common.volume import Volume, Voxels

# Binning reads at least so many of the file's voxels at once, if its chunks are smaller.
_PIECE_VOXELS = 2**21


@dataclass(frozen=True)
class Binned:
    """The means of bins of voxels. What is left over at the end of an axis is dropped."""

    voxels: Voxels
    # Along z, y and x.
    factors: Index
    # The means' own type. They are rounded if that is an integer type.
    dtype: np.dtype
    # A bin that holds this value in any voxel has it too, so that it is never mixed in.
    no_data: float | None = None
    # Whether only a voxel with that value in all channels has no data.
    joins_channels: bool = False

    @property
    def shape(self) -> Index:
        return tuple(map(int.__floordiv__, self.voxels.shape, self._steps))

    @property
    def chunks(self) -> Index:
        return tuple(map(min, Grid(self.voxels.chunks, self._steps).counts, self.shape))

    @property
    def _steps(self) -> Index:
        return 1, 1, *self.factors

    def read(self, box: Box) -> np.ndarray:
        box &= Box.of_shape(self.shape)
        result, pieces = np.empty(box.shape, self.dtype), Grid(self.shape, self._piece)
        for piece in (pieces.box(index) & box for index in pieces.touching(box)):
            ends = (tuple(map(int.__mul__, end, self._steps)) for end in (piece.start, piece.stop))
            values = self.voxels.read(Box(*ends))
            result[piece.relative_to(box).slices] = self._reduced(values)
        return result

    @property
    def _piece(self) -> Index:
        """Whole chunks with all their channels, so that the file's voxels never fill the memory."""
        piece = [1, self.shape[1], *self.chunks[2:]]
        for axis in 4, 3, 2:
            times = _PIECE_VOXELS // (math.prod(piece) * math.prod(self.factors))
            piece[axis] = min(piece[axis] * max(1, times), self.shape[axis])
        return tuple(piece)

    def _reduced(self, values: np.ndarray) -> np.ndarray:
        members = self._members(values)
        sums = np.zeros(members[0].shape)
        # An infinity of each sign gives NaN, which takes no part either.
        with np.errstate(invalid="ignore"):
            for member in members:
                sums += member
        means = sums / len(members)
        if self.no_data is not None:
            is_missing = values == self.no_data
            is_missing = (
                is_missing.all(axis=1, keepdims=True) if self.joins_channels else is_missing
            )
            np.copyto(means, self.no_data, where=np.any(self._members(is_missing), axis=0))
        return means if self.dtype.kind == "f" else np.rint(means)

    def _members(self, values: np.ndarray) -> list[np.ndarray]:
        """For each place in a bin, that voxel of all bins."""
        places = (map(slice, at, (None,) * 3, self.factors) for at in np.ndindex(self.factors))
        return [values[:, :, *place] for place in places]


class BinnedMask(Binned):
    """A bin is inside only if all its voxels are, so that none outside has an influence."""

    def _reduced(self, values: np.ndarray) -> np.ndarray:
        return np.all(self._members((values != 0) & (values == values)), axis=0)


@dataclass(frozen=True)
class Shifted:
    """A box of voxels, counted from its start."""

    voxels: Voxels
    box: Box

    shape = property(lambda self: self.box.shape)
    dtype = property(lambda self: self.voxels.dtype)
    chunks = property(lambda self: self.voxels.chunks)

    def read(self, box: Box) -> np.ndarray:
        return self.voxels.read(box.moved(self.box.start) & self.box)


@dataclass(frozen=True)
class Repeated:
    """A coarser level, with each voxel repeated. The last ones also cover what is left over."""

    voxels: Voxels
    factors: Index
    shape: Index

    dtype = property(lambda self: self.voxels.dtype)

    @property
    def chunks(self) -> Index:
        grown = map(int.__mul__, self.voxels.chunks, (1, 1, *self.factors))
        return tuple(map(min, grown, self.shape))

    def read(self, box: Box) -> np.ndarray:
        box &= Box.of_shape(self.shape)
        if not box.size:
            return np.empty(box.shape, self.dtype)
        axes = zip(box.start, box.stop, (1, 1, *self.factors), self.voxels.shape, strict=True)
        coarse = [np.minimum(np.arange(a, b) // step, n - 1) for a, b, step, n in axes]
        values = self.voxels.read(
            Box(*zip(*((int(c[0]), int(c[-1]) + 1) for c in coarse), strict=True))
        )
        for axis, indices in enumerate(coarse):
            values = values.take(indices - indices[0], axis)
        return values


def with_exact_means(voxels: Voxels, dtype: np.dtype) -> Voxels:
    """The voxels, with means in this float type if they are binned."""
    if isinstance(voxels, Shifted):
        return replace(voxels, voxels=with_exact_means(voxels.voxels, dtype))
    return replace(voxels, dtype=dtype) if type(voxels) is Binned else voxels


def decoded_chunk_bytes(voxels: Voxels) -> int:
    """What decoding a chunk takes, which under binning is a chunk of the file."""
    while isinstance(voxels, Shifted | Binned):
        voxels = voxels.voxels
    return math.prod(voxels.chunks) * voxels.dtype.itemsize


def binned(volume: Volume, voxels: Binned) -> Volume:
    """The volume with these bins of its voxels. A bin's place is the centre of its voxels."""
    factors = np.array(voxels.factors)
    return _on_grid(volume, voxels, (factors - 1) / 2, factors)


def cropped(volume: Volume, box: Box) -> Volume:
    """The volume within a box along z, y and x."""
    whole = Box((0, 0, *box.start), (*volume.voxels.shape[:2], *box.stop))
    return _on_grid(volume, Shifted(volume.voxels, whole), np.array(box.start), np.ones(3))


def _on_grid(volume: Volume, voxels: Voxels, start: np.ndarray, steps: np.ndarray) -> Volume:
    geometry, count = volume.geometry, len(volume.spatial_axes)
    shift = start[-count:] * geometry.spacing
    shift = shift if geometry.direction is None else np.array(geometry.direction) @ shift
    spacing, origin = steps[-count:] * geometry.spacing, shift + geometry.origin
    geometry = replace(geometry, spacing=tuple(spacing.tolist()), origin=tuple(origin.tolist()))
    metadata, notices = dict(volume.metadata), volume.notices
    if voxels.shape[2] != volume.length("z") and metadata.pop("mrc_extended_header", None):
        notices += ("The input's extended header describes other sections, and is left out.",)
    return replace(
        volume,
        voxels=voxels,
        geometry=geometry,
        metadata=metadata,
        notices=notices,
        on_file_grid=False,
    )
