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
            result[piece.relative_to(box).slices] = self._means(Box(*ends), piece.shape)
        return result

    @property
    def _piece(self) -> Index:
        """Whole chunks with all their channels, so that the file's voxels never fill the memory."""
        piece = [1, self.shape[1], *self.chunks[2:]]
        for axis in 4, 3, 2:
            times = _PIECE_VOXELS // (math.prod(piece) * math.prod(self.factors))
            piece[axis] = min(piece[axis] * max(1, times), self.shape[axis])
        return tuple(piece)

    @property
    def read_at_once(self) -> int:
        """The file's voxels that are held for one chunk. Slices are added up one by one."""
        depth = 1 if self.voxels.chunks[2] == 1 else self.factors[0]
        return math.prod(self.chunks) * depth * math.prod(self.factors[1:])

    def _means(self, box: Box, shape: Index) -> np.ndarray:
        """The bins of a box of the file's voxels."""
        sums, is_missing = np.zeros(shape), np.zeros(shape, bool)
        by_slices = self.voxels.chunks[2] == shape[2] == 1
        for part in box.split(2, self.factors[0] if by_slices else 1):
            values, steps = self.voxels.read(part), (part.shape[2] // shape[2], *self.factors[1:])
            # For each place in a bin, that voxel of all bins.
            for place in np.ndindex(steps):
                member = values[:, :, *map(slice, place, (None,) * 3, steps)]
                is_missing |= self._is_missing(member)
                # An infinity of each sign gives NaN, which takes no part either.
                with np.errstate(invalid="ignore"):
                    sums += member
        return self._finished(sums / math.prod(self.factors), is_missing)

    def _is_missing(self, values: np.ndarray) -> np.ndarray | bool:
        if self.no_data is None:
            return False
        is_missing = values == self.no_data
        return is_missing.all(axis=1, keepdims=True) if self.joins_channels else is_missing

    def _finished(self, means: np.ndarray, is_missing: np.ndarray) -> np.ndarray:
        means = (means if self.dtype.kind == "f" else np.rint(means)).astype(self.dtype)
        if self.no_data is not None and self.dtype.kind == "f":
            # A mean that has the value by chance is not missing.
            means[means == self.no_data] = np.nextafter(self.dtype.type(self.no_data), np.inf)
        return means if self.no_data is None else np.where(is_missing, self.no_data, means)


class BinnedMask(Binned):
    """A bin is inside only if all its voxels are, so that none outside has an influence."""

    def _is_missing(self, values: np.ndarray) -> np.ndarray:
        return (values == 0) | (values != values)

    def _finished(self, means: np.ndarray, is_missing: np.ndarray) -> np.ndarray:
        return ~is_missing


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
    chunks = property(lambda self: self.voxels.chunks)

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
    """What decoding a chunk takes, with the file's own voxels if it is binned."""
    if isinstance(voxels, Shifted):
        return decoded_chunk_bytes(voxels.voxels)
    if isinstance(voxels, Binned):
        held = max(voxels.read_at_once, math.prod(voxels.voxels.chunks))
        # With the sums and the means, in float64.
        return held * voxels.voxels.dtype.itemsize + 16 * math.prod(voxels.chunks)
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
