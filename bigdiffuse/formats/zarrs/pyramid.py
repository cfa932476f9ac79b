"""Coarser copies of a volume, for viewers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigdiffuse.boxes import Box, Grid, Index
from bigdiffuse.formats.common.dtypes import convert
from bigdiffuse.formats.common.options import Reduction
from bigdiffuse.formats.common.volume import Volume, Voxels

# By default, levels are added until no axis is longer than this.
_SMALL_ENOUGH = 256
_PIECE_VOXELS = 2**22
_SLAB_VOXELS = 2**18


def reductions(
    volume: Volume, levels: int | None, inherited: Sequence[Reduction] = ()
) -> list[Reduction]:
    """The levels of a pyramid, which begins with the inherited ones.

    In others the finest axes are halved first, so that voxels approach cubes. The list is shorter
    than `levels` if a single voxel is left.
    """
    levels = levels or len(inherited) or None
    spacing = np.ones(5)
    spacing[-len(volume.geometry.spacing) :] = volume.geometry.spacing
    found = list(inherited[:levels]) or [Reduction(tuple(volume.voxels.shape), (1,) * 5)]
    while levels is None or len(found) < levels:
        shape, factors = found[-1]
        lengths = np.array(shape)
        lengths[:2] = 1
        if lengths.max() <= (_SMALL_ENOUGH if levels is None else 1):
            break
        sides = np.where(lengths > 1, spacing * factors, np.inf)
        steps = np.where(sides < sides.min() * np.sqrt(2), 2, 1)
        coarser = reduced_shape(shape, tuple(steps.tolist()))
        found.append(Reduction(coarser, tuple((steps * factors).tolist())))
    return found


def reduced_shape(shape: tuple[int, ...], factors: tuple[int, ...]) -> tuple[int, ...]:
    return Grid(shape, factors).counts


@dataclass(frozen=True)
class Halved:
    """The next coarser level of an array, which `halved` computes as it is read."""

    finer: Voxels
    factors: tuple[int, ...]
    averaged: bool = True

    @property
    def shape(self) -> tuple[int, ...]:
        return reduced_shape(self.finer.shape, self.factors)

    @property
    def dtype(self) -> np.dtype:
        return self.finer.dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        piece = finer_piece(self.finer.chunks, self.factors, self.finer.shape)
        return reduced_shape(piece, self.factors)

    def read(self, box: Box) -> np.ndarray:
        result = np.empty(box.shape, self.dtype)
        pieces = Grid(self.shape, self.chunks)
        for index in pieces.touching(box):
            piece = pieces.box(index) & box
            start, stop = (np.multiply(end, self.factors) for end in (piece.start, piece.stop))
            covered = Box(tuple(start.tolist()), tuple(stop.tolist()))
            result[piece.relative_to(box).slices] = halved(
                self.finer.read(covered), self.factors, self.averaged
            )
        return result


def finer_piece(chunks: Index, factors: Index, shape: Index) -> Index:
    """The shape that is read of the finer level at once: whole groups of voxels.

    It is of whole chunks too, except where a large factor would multiply its size.
    """
    pairs = zip(chunks, factors, strict=True)
    piece = [math.lcm(c, f) if f <= 2 else max(f, c - c % f) for c, f in pairs]
    for axis in (4, 3, 2) * 4:
        if 2 * math.prod(piece) <= _PIECE_VOXELS and piece[axis] < shape[axis]:
            piece[axis] *= 2
    return tuple(piece)


def halved(values: np.ndarray, factors: Index, averaged: bool = True) -> np.ndarray:
    """The mean, or else the first, of each group of so many voxels along each axis."""
    if not averaged:
        return values[tuple(slice(None, None, factor) for factor in factors)]
    result = np.empty(reduced_shape(values.shape, factors), values.dtype)
    whole, axis = Box.of_shape(result.shape), 2 if result.shape[2] > 1 else 3
    # In slabs, whose float copies stay in cache.
    for slab in whole.split(axis, 1 + values.size // _SLAB_VOXELS):
        finer = slab.with_range(
            axis, slab.start[axis] * factors[axis], slab.stop[axis] * factors[axis]
        )
        part = values[(slice(None),) * axis + (finer.slices[axis],)]
        result[slab.slices] = convert(_mean(part, factors), values.dtype)
    return result


def _mean(values: np.ndarray, factors: tuple[int, ...]) -> np.ndarray:
    if values.dtype.kind != "f" or not np.isnan(values.min()):
        return _halve(values, factors)
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return _halve(np.where(known, values, 0), factors) / _halve(known, factors)


def _halve(values: np.ndarray, factors: tuple[int, ...]) -> np.ndarray:
    exact = np.promote_types(values.dtype, np.float32)
    for axis in (axis for axis, factor in enumerate(factors) if factor > 2):
        starts = np.arange(0, length := values.shape[axis], factors[axis])
        counts = np.diff(starts, append=length).reshape(-1, *(1,) * (values.ndim - axis - 1))
        with np.errstate(invalid="ignore"):
            values = np.add.reduceat(values, starts, axis, np.float64) / counts
    for axis in (axis for axis, factor in enumerate(factors) if factor == 2):
        lines = np.moveaxis(values, axis, 0)
        pairs = len(lines) // 2
        # A last voxel without a partner stays as it is.
        mean = lines[::2].astype(exact)
        mean[:pairs] *= 0.5
        with np.errstate(invalid="ignore"):
            mean[:pairs] += np.multiply(lines[1::2], 0.5, dtype=exact)
        values = np.moveaxis(mean, 0, axis)
    return values
