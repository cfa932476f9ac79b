"""Defects of a scan that would mislead tuning: clipping, metal, fixed patterns and flicker."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from bigdiffuse.tuning.spectra import Patches, calm_halves

# Where more than this share of the voxels around has the least value, the noise is cut off.
_CLIPPED, _AROUND = 0.3, 7
# Shares of the sample: what must be clipped for that to matter, and what must be left.
_LEAST_CLIPPED, _LEAST_LEFT = 0.03, 0.15
# The share of the other voxels there that have the next value. Photon counts have more.
_SINGLE_COUNTS = 0.25
# Metal lies this many times the usual range, and this many deviations, from the usual values.
_RANGES, _DEVIATIONS = 4, 60
_MARGIN, _MOST_LEFT_OUT = 4, 0.3
# In deviations: the usual range of a smoothed image that shows something besides the metal.
_LEAST_RANGE = 4
_FEWEST_SLICES = 12
# In cycles a voxel: a pattern is looked for from the first, and in full from the second.
_PATTERN_BAND = 0.25, 0.35
# The correlation between the finest parts of a patch's lower and upper third.
_REPEATS = 0.4
# The slices' median second difference, over what chance gives and over the noise's own.
_FLICKER_OVER_CHANCE, _FLICKER_OVER_NOISE = 4.0, 0.15


def clipped_voxels(patches: Patches) -> list[np.ndarray] | None:
    """Air that an export has cut off at the least value. None if there is too little to matter."""
    floor = min(np.nanmin(patch, initial=np.inf) for patch in patches)
    at_floor = [(patch == floor).all(axis=0) for patch in patches]
    valid = [~np.isnan(patch[0]) for patch in patches]
    total = sum(each.sum() for each in valid)
    if sum(each.sum() for each in at_floor) < _LEAST_CLIPPED * _CLIPPED * total:
        return None
    clipped = []
    for low, known in zip(at_floor, valid, strict=True):
        share, weight = (ndimage.uniform_filter(np.float32(each), _AROUND) for each in (low, known))
        clipped.append(known & (share > _CLIPPED * weight))
    above = np.concatenate(
        [p[0][c & ~f] for p, c, f in zip(patches, clipped, at_floor, strict=True)]
    )
    if not len(above) or np.mean(above == above.min()) > _SINGLE_COUNTS:
        return None
    share = sum(each.sum() for each in clipped) / total
    return clipped if _LEAST_CLIPPED < share < 1 - _LEAST_LEFT else None


def near_metal(patches: Patches, probes: Patches) -> list[np.ndarray] | None:
    """The surroundings of a few extreme values, whose edges would rule a sum of squares."""
    smooth = [ndimage.uniform_filter(np.nan_to_num(p), 3, axes=(1, 2, 3)) for p in patches]
    pairs = zip(smooth, patches, strict=True)
    values = np.concatenate([each[:, ~np.isnan(p[0])][:, ::7] for each, p in pairs], axis=1)
    low, high = np.quantile(values, [0.05, 0.95], axis=1)[..., None, None, None]
    deviation = np.median([np.sqrt(np.nanmean(np.square(probe))) for probe in probes])
    if (high - low).max() < _LEAST_RANGE * deviation:
        return None
    distance = np.maximum(_RANGES * (high - low), _DEVIATIONS * deviation)
    found = [((p > high + distance) | (p < low - distance)).any(axis=0) for p in patches]
    return _surroundings(found)


def near_saturation(patches: Patches, saturation: np.ndarray) -> list[np.ndarray] | None:
    """The steep flanks of saturated regions. The patches' usual value is 0."""
    return _surroundings([(patch > saturation / 2).any(axis=0) for patch in patches])


def _surroundings(found: list[np.ndarray]) -> list[np.ndarray] | None:
    """The voxels found, with a margin. None unless they are a small part of the sample."""
    found = [ndimage.maximum_filter(m, 2 * _MARGIN + 1) if m.any() else m for m in found]
    return found if 0 < np.mean([each.mean() for each in found]) < _MOST_LEFT_OUT else None


def without_pattern(patches: Patches) -> list[np.ndarray] | None:
    """The patches less a fine pattern that repeats in every slice, or None if there is none."""
    if min(min(patch.shape[1:]) for patch in patches) < _FEWEST_SLICES:
        return None
    sums = np.zeros(3)
    for patch, calm in zip(patches, calm_halves(patches, (-3, -2, -1)), strict=True):
        third = patch.shape[1] // 3
        lower, upper = _fine_mean(patch[:, :third]), _fine_mean(patch[:, -third:])
        # The edges of what runs along z repeat too.
        there = (calm.mean(axis=0) > 0.5) & ~np.isnan(patch[0]).any(axis=0)
        lower, upper = lower[..., there], upper[..., there]
        sums += np.sum(lower * upper), np.sum(lower**2), np.sum(upper**2)
    if not sums[0] > _REPEATS * np.sqrt(sums[1] * sums[2]):
        return None
    return [patch - _fine_mean(patch) for patch in patches]


def _fine_mean(patch: np.ndarray) -> np.ndarray:
    """The high frequencies of the mean slice."""
    valid = ~np.isnan(patch)
    counts = valid.sum(axis=1, keepdims=True)
    mean = np.where(valid, patch, 0).sum(axis=1, keepdims=True) / np.maximum(counts, 1)
    if not counts.all():
        gaps = ndimage.distance_transform_edt(
            counts == 0, return_distances=False, return_indices=True
        )
        mean = mean[tuple(gaps)]
    frequencies = np.hypot(*np.ix_(*(np.arange(n) / (2 * n) for n in patch.shape[2:])))
    gain = np.interp(frequencies, _PATTERN_BAND, (0, 1))
    return fft.idctn(fft.dctn(mean, axes=(2, 3)) * gain, axes=(2, 3)).astype(np.float32)


def flicker_in(patches: Sequence[np.ndarray]) -> float | None:
    """The typical jump of a whole slice's brightness, if most patches show one."""
    found = (_flicker(patch[0]) for patch in patches if patch.shape[1] >= _FEWEST_SLICES)
    jumps = [each for each in found if each is not None]
    return float(np.median(jumps)) if jumps and np.median(jumps) > 0 else None


def _flicker(values: np.ndarray) -> float | None:
    """One patch's flicker: 0 if there is none, and None if the patch cannot tell."""
    bends = np.diff(values, 2, axis=0).reshape(len(values) - 2, -1)
    if (bends := bends[:, ~np.isnan(bends).any(axis=0)]).shape[1] < 100:
        return None
    # Each half of the slices on its own: chance moves them apart, and flicker together.
    first, second = (np.median(half, axis=1) for half in np.array_split(bends, 2, axis=1))
    common = (first + second) / 2
    size, chance = np.median(np.abs(common)), np.median(np.abs(first - second)) / 2
    noise = np.median(np.abs(bends - common[:, None]))
    # Layers in the specimen bend the same way in neighbouring slices.
    alternates = common[1:] @ common[:-1] < -0.3 * (common @ common)
    is_clear = size > max(_FLICKER_OVER_CHANCE * chance, _FLICKER_OVER_NOISE * noise)
    return float(size / 0.6745 / np.sqrt(6)) if alternates and is_clear else 0.0
