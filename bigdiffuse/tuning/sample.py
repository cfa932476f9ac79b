"""A fixed sample of patches, without their padding, saturated regions and hot voxels."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from bigdiffuse.boxes import Box, Index
from bigdiffuse.scheme.artefacts import hot_voxels_in, saturated_in
from bigdiffuse.scheme.filters import Filters
from bigdiffuse.scheme.image import Image
from bigdiffuse.scheme.padding import padding_in
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.tuning.defects import clipped_voxels
from bigdiffuse.tuning.places import Place, passes

_PATCHES = 24
_MOST_VOXELS = 1_200_000
# By the number of axes along which the image extends.
_PATCH_SIDE = {0: 1, 1: 4096, 2: 128, 3: 32}
# Over 100 voxels, so that low counts are seldom constant by chance.
_FLAT_SIDE = {0: 1, 1: 101, 2: 11, 3: 5}
# A voxel is left out if it lies this many times the usual range outside it.
_EXTREME = 10
_FEWEST_SATURATED, _FEWEST_OTHERS = 32, 1000


@dataclass(frozen=True)
class Sample:
    """Patches[channel, z, y, x] of (value - centre) / unit, with NaN at what is ignored."""

    patches: tuple[np.ndarray, ...]
    time_points: tuple[int, ...]
    boxes: tuple[Box, ...]
    # The median of each channel, in a shape that broadcasts.
    centre: np.ndarray
    unit: float
    # The patches show flat shapes alone, so their flat regions were kept.
    flat: bool
    # Valid regions of one value were seen.
    padded: bool
    # The greatest value, if it fills regions.
    saturation: float | None = None
    hot_share: float = 0.0

    @cached_property
    def clipped(self) -> list[np.ndarray] | None:
        return clipped_voxels(self.patches)


class _RawPatch(NamedTuple):
    time_point: int
    box: Box
    values: np.ndarray
    keep: np.ndarray


def draw_sample(
    images: Sequence[Image], parameters: Parameters, own_passes: Iterable[list[Place]] | None = None
) -> Sample:
    """The same patches on every call. There is none if all that was read is constant.

    `own_passes` are read in place of the usual ones.
    """
    shape = images[0].shape
    cell = patch_shape(shape, parameters)
    wanted = min(_PATCHES * math.prod(cell), _MOST_VOXELS)
    found: list[_RawPatch] = []
    padded = False
    for places in passes(shape, cell, len(images)) if own_passes is None else own_passes:
        for time_point, box in places:
            values = images[time_point].read(box)
            keep = _usable(values) if varies(values) else np.zeros(box.shape, bool)
            padded |= bool((~keep & ~np.isnan(values[0])).any())
            if varies(values):
                found.append(_RawPatch(time_point, box, values.copy(), keep))
        if sum(int(raw.keep.sum()) for raw in found) > wanted / 3 or len(found) > 4 * _PATCHES:
            break
    if not found:
        return Sample((), (), (), np.zeros(1), 1.0, flat=True, padded=padded)
    # Slivers hold the rims of shapes, not their noise.
    roomy = [raw for raw in found if raw.keep.sum() >= min(64, raw.keep.size / 2)]
    chosen = roomy or [raw._replace(keep=~np.isnan(raw.values[0])) for raw in found]
    chosen = _thinned(chosen, wanted)
    if not roomy:
        return _normalised(chosen, flat=True, padded=padded)
    saturation, voxels, hot = _saturation(found), sum(raw.keep.sum() for raw in chosen), 0
    for _, _, values, keep in chosen:
        if saturation is not None and not (full := saturated_in(values, saturation))[keep].all():
            keep &= ~full
        for (_, z, y, x), _ in hot_voxels_in(values):
            # At a patch's faces, a few pass for hot by chance.
            is_inside = (np.minimum(y, x) > 1) & (y < keep.shape[1] - 2) & (x < keep.shape[2] - 2)
            keep[z, y, x], hot = False, hot + int(is_inside.sum())
    sample = _normalised(chosen, flat=False, padded=padded)
    return replace(sample, saturation=saturation, hot_share=float(hot / voxels))


def _saturation(found: list[_RawPatch]) -> float | None:
    """The greatest value, if it fills regions. Voxels that reach it by chance are scattered."""
    top = max(float(np.nanmax(raw.values)) for raw in found)
    full = [raw.values for raw in found if saturated_in(raw.values, top).any()]
    in_regions = sum(int(padding_in(values, top).sum()) for values in full)
    total = sum(int(saturated_in(values, top).sum()) for values in full)
    # In a drawing without noise, little but the rims of its shapes would be left.
    rest = sum(int((raw.keep & ~saturated_in(raw.values, top)).sum()) for raw in found)
    if 2 * in_regions <= total or in_regions < _FEWEST_SATURATED or rest < _FEWEST_OTHERS:
        return None
    # The flat top of a smooth hill has more voxels just below it.
    below = np.concatenate([values[values < top] for values in full])
    return top if np.count_nonzero(below == below.max()) < total else None


def varies(values: np.ndarray) -> bool:
    voxels = values.reshape(len(values), -1)
    return bool((np.fmin.reduce(voxels, axis=1) < np.fmax.reduce(voxels, axis=1)).any())


def _usable(values: np.ndarray) -> np.ndarray:
    """The valid voxels outside regions of one value, which are padding or saturated."""
    valid = ~np.isnan(values[0])
    axes = long_axes(valid.shape)
    if not axes or equal_neighbours(values, axes[-1]) < 0.01:
        return valid
    side = _FLAT_SIDE[sum(length >= _FLAT_SIDE[3] for length in valid.shape) or len(axes)]
    changes = np.zeros(valid.shape, bool)
    for axis in axes:
        ahead, behind = neighbours(values, axis)
        neighbours(changes, axis)[0][...] |= ((ahead > behind) | (ahead < behind)).any(axis=0)
    flat = ~ndimage.maximum_filter(changes, side) & valid
    return valid & ~ndimage.maximum_filter(flat, side + 2)


def long_axes(shape: Sequence[int], least: int = 2) -> list[int]:
    """The spatial axes with at least this length, counted from the end."""
    return [axis for axis in (-3, -2, -1) if shape[axis] >= least]


def neighbours(values: np.ndarray, axis: int, lag: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Views of all pairs of voxels that lie `lag` apart."""
    values = np.moveaxis(values, axis, 0)
    return np.moveaxis(values[lag:], 0, axis), np.moveaxis(values[:-lag], 0, axis)


def equal_neighbours(values: np.ndarray, axis: int) -> float:
    """The share of the valid pairs of neighbours that have the same value."""
    ahead, behind = neighbours(values, axis)
    pairs = np.count_nonzero((ahead[0] == ahead[0]) & (behind[0] == behind[0]))
    return int(np.count_nonzero((ahead == behind).all(axis=0))) / max(1, int(pairs))


def inner(shape: Sequence[int]) -> tuple:
    """The index of the part of a patch that its faces hardly influence."""
    margin = [-min(3, length // 8) for length in shape[-3:]]
    return (..., *Box.of_shape(shape[-3:]).grown(margin).slices)


def patch_shape(shape: Index, parameters: Parameters) -> Index:
    side = _PATCH_SIDE[len(long_axes(shape, 9)) or len(long_axes(shape))]
    reach = Filters.of(parameters).radius
    return tuple(
        min(length, max(side, min(4 * radius, 2 * side)))
        for length, radius in zip(shape, reach, strict=True)
    )


def _thinned(found: list[_RawPatch], wanted: int) -> list[_RawPatch]:
    """An even selection that holds about the wanted number of usable voxels."""
    fullest = max(int(raw.keep.sum()) for raw in found)
    found = [raw for raw in found if 16 * int(raw.keep.sum()) >= fullest]
    each = np.mean([raw.keep.sum() for raw in found])
    count = min(len(found), 2 * _PATCHES, math.ceil(wanted / each))
    return [found[i * len(found) // count] for i in range(count)]


def _normalised(found: list[_RawPatch], flat: bool, padded: bool) -> Sample:
    voxels = np.concatenate([values[:, keep] for _, _, values, keep in found], axis=1)
    # A prime stride does not fall into step with the rows.
    voxels = voxels[:, :: 7 if voxels.shape[1] > 100_000 else 1].astype(np.float64)
    # Even a small image may have a few hot voxels.
    tail = min(max(0.005, 5 / voxels.shape[1]), 0.1)
    low, centre, high = np.quantile(voxels, [tail, 0.5, 1 - tail], axis=1, method="nearest")
    unit = float((high - low).max() or np.ptp(voxels, axis=1).max()) or 1.0
    patches, centre = [], centre[:, None, None, None]
    for _, _, values, keep in found:
        patch = (values - centre) / unit
        keep = keep & (np.abs(patch) <= _EXTREME).all(axis=0)
        patches.append(np.where(keep, patch, np.nan).astype(np.float32))
    time_points, boxes, *_ = zip(*found, strict=True)
    return Sample(tuple(patches), time_points, boxes, centre, unit, flat, padded)
