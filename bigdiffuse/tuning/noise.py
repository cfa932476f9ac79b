"""A model of the sample's noise: its variance by brightness and place, and its spectrum."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bigdiffuse.scheme.parameters import checked_parameters
from bigdiffuse.tuning.measures import pooled_eigenvalues
from bigdiffuse.tuning.sample import equal_neighbours, long_axes, neighbours
from bigdiffuse.tuning.spectra import Patches, Spectrum, estimate_spectrum, finest_part
from bigdiffuse.tuning.unevenness import NoiseLevels

_BRIGHTNESS_BINS = 8
_FEWEST_IN_A_BIN = 2000
_BUMP = 1.3
# The rise of the variance from the darkest bin to the brightest that marks photon noise.
_PHOTON_RISE = 2.0
# Whatever joins neighbours more closely along all axes cannot be told from structure.
_SMOOTHEST = 0.89
_SMOOTH = 0.78
# Calm regions that are this much rougher than the model hold noise or texture that it misses.
_UNEXPLAINED = 4.0
# Smooth shapes pass for correlated noise, except that they leave some brightness free of it.
# So the variance of such noise may only vary by this factor.
_UNEVENNESS = 30.0
# A roughness that is the same in calm and in usual places, and not far above the model's, is a
# floor of noise however faint. The finest part of shapes is higher, and comes and goes with them.
_STEADY, _HIGHEST_FLOOR = 1.25, 20.0
# The finest part of smooth noise is a small share of it, so its model tends to be too low. It is
# raised to the calm regions' roughness, less what structure usually adds, and within limits.
_USUAL_EXCESS, _MOST_MISSED = 1.1, 1.5
# An eigenvalue that float32 rounding can cause in values of about 1.
_ROUNDING = 1e-14
# Noise is not worth a filter if the image's squared slopes are this many times its own. What is
# so faint, and looks like one of the later kinds, is likely the finest part of the shapes.
_NEGLIGIBLE = {"white": 30_000, "correlated": 300, "rough": 60, "smooth": 3}


@dataclass(frozen=True)
class Noise:
    # For each patch, random values that are distributed like its noise.
    imitations: tuple[np.ndarray, ...]
    # Whether its size rests on more than the finest differences: a model of its spectrum, or
    # calm regions that are rougher than any model.
    doubtful: bool = False
    notices: tuple[str, ...] = ()

    @property
    def deviation(self) -> float:
        return math.sqrt(np.nanmean(np.square(_pooled(self.imitations), dtype=np.float64)))

    def neighbour_correlations(self) -> list[float]:
        """The noise's correlation along z, y and x, and 0 where there are no neighbours."""
        found = []
        for axis in -3, -2, -1:
            pairs = [neighbours(each, axis) for each in self.imitations]
            squares = sum(np.nansum(a * a + b * b) / 2 for a, b in pairs)
            found.append(float(sum(np.nansum(a * b) for a, b in pairs) / (squares or 1)))
        return found


def estimate_noise(patches: Patches, dimension: int, levels: NoiseLevels) -> Noise | None:
    """The noise of patches with these local levels, or None if they show none."""
    axes = _axes_with_noise(patches)
    if not axes or _is_cartoon(patches, axes):
        return None
    axes = _unbroken(patches, axes)
    spectrum = estimate_spectrum(patches, axes)
    if (joint := spectrum.neighbour_correlations()[axes].min()) > _SMOOTHEST:
        return None
    imitations = _imitations(patches, spectrum, axes)
    if levels.is_uneven and levels.differs_from(NoiseLevels(imitations, dimension)):
        imitations = _imitations(patches, spectrum, axes, levels.of_voxels())
    ratios = _roughness(patches, imitations, dimension)
    if ratios is None:
        return None
    # Noise cannot be rougher than the image.
    imitations = [imitation * math.sqrt(min(*ratios, 1)) for imitation in imitations]
    correlated, unexplained = bool(spectrum.factors), ratios[0] > _UNEXPLAINED
    is_floor = ratios[0] < _HIGHEST_FLOOR and ratios[1] < _STEADY * ratios[0]
    kinds = {
        "white": True,
        "correlated": correlated and not is_floor,
        "rough": unexplained and not is_floor,
        "smooth": joint > _SMOOTH,
    }
    negligible: float = min(_NEGLIGIBLE[kind] for kind, applies in kinds.items() if applies)
    negligible *= ratios[0] if is_floor and unexplained else 1
    if _slope_energy(patches) > negligible * _slope_energy(imitations):
        return None
    if spectrum.blurred or np.median(spectrum.neighbour_correlations()[axes]) > _SMOOTHEST:
        missed = math.sqrt(min(max(ratios[0] / _USUAL_EXCESS, 1), _MOST_MISSED))
        imitations = [imitation * missed for imitation in imitations]
    return Noise(tuple(imitations), correlated or unexplained)


def _axes_with_noise(patches: Patches) -> list[int]:
    """Leave out the axes along which nothing changes, or which a mask cuts too short."""
    axes = long_axes(patches[0].shape, 3) if patches else []
    return [a for a in axes if any((np.abs(np.diff(p, 2, a)) > 0).any() for p in patches)]


def _unbroken(patches: Patches, axes: list[int]) -> list[int]:
    """Fewer axes, where scattered gaps leave too few whole neighbourhoods along all of them."""
    wanted = min(_FEWEST_IN_A_BIN, sum(np.isfinite(patch).sum() for patch in patches) / 20)
    while len(axes) > 1 and sum(np.isfinite(_differences(p, axes)).sum() for p in patches) < wanted:
        axes = axes[1:]
    return axes


def _slope_energy(patches: Patches) -> float:
    pairs = (neighbours(p, axis, 2) for p in patches for axis in long_axes(p.shape, 3))
    return sum(float(np.nansum(np.square(ahead - behind))) for ahead, behind in pairs)


def _is_cartoon(patches: Patches, axes: list[int]) -> bool:
    """Tell flat shapes from low counts, in both of which most neighbours are equal.

    Across shapes, the mean squared difference doubles with the distance. In noise it stays.
    """
    if np.mean([equal_neighbours(patch, axis) for patch in patches for axis in axes]) < 0.55:
        return False
    steps = [neighbours(np.diff(patch, 1, axis), axis) for patch in patches for axis in axes]
    near = sum(np.nansum(a**2 + b**2) / 2 for a, b in steps)
    far = sum(np.nansum((a + b) ** 2) for a, b in steps)
    return bool(far > 1.5 * near)


def _local_mean(values: np.ndarray) -> np.ndarray:
    return ndimage.uniform_filter(values, 3, mode="nearest", axes=long_axes(values.shape))


def _steepness(brightness: np.ndarray, axes: list[int]) -> np.ndarray:
    """The local squared slope. Central differences hardly share noise with second differences."""
    slopes = np.concatenate([np.gradient(brightness, axis=axis) for axis in axes])
    return _local_mean(np.square(slopes).sum(axis=0))


def _differences(patch: np.ndarray, axes: list[int]) -> np.ndarray:
    """Second differences along each axis in turn, which leave white noise and little structure."""
    for axis in axes:
        patch = ndimage.correlate1d(patch, (1, -2, 1), axis, mode="constant", cval=np.nan)
    return patch


def _pooled(arrays: Patches) -> np.ndarray:
    """The values of all arrays in one row, thinned where there are plenty."""
    values = np.concatenate([array.ravel() for array in arrays])
    return values[:: 1 if len(values) < 300_000 else 7]


def _variance(values: np.ndarray) -> float:
    """The mean square, without the outliers that edges give."""
    squares = np.square(values, dtype=np.float64)
    variance = squares.sum() / max(1, len(squares))
    for _ in range(3):
        kept = squares[squares <= 16 * variance]
        variance = kept.sum() / max(1, len(kept))
    return float(variance)


def _calm(steepness: np.ndarray) -> np.ndarray:
    """A mask of the half of the voxels that lies farthest from edges."""
    return steepness <= (np.median(steepness) if len(steepness) else 0)


def _imitations(
    patches: Patches, spectrum: Spectrum, axes: list[int], factors: Patches | None = None
) -> list[np.ndarray]:
    """Random values like each patch's noise. `factors` give its variation from place to place."""
    local = factors or [np.ones(patch.shape[1:], np.float32) for patch in patches]

    def fine(each: Patches, channel: int) -> np.ndarray:
        if not spectrum.factors:
            return _pooled([_differences(patch[channel], axes) for patch in each])
        return _pooled([finest_part(p[channel], spectrum.plane, spectrum.blurred) for p in each])

    random = np.random.default_rng(0)
    imitations = [spectrum.imitation(patch, random) for patch in patches]
    gain = np.nanmean(np.square(fine(imitations, 0))) if spectrum.factors else 6.0 ** len(axes)
    brightness = [_local_mean(np.nan_to_num(patch)) for patch in patches]
    steepness = _pooled([_steepness(each, axes) for each in brightness])
    steepness = steepness / np.square(scale := _pooled(local))
    for channel in range(len(patches[0])):
        pooled = _pooled([each[channel] for each in brightness])
        levels, variances = _variance_curve(fine(patches, channel) / scale, pooled, steepness)
        if spectrum.factors:
            variances = np.minimum(variances, _UNEVENNESS * variances.min())
        for imitation, patch, level in zip(imitations, patches, brightness, strict=True):
            variance = _variance_at(patch[channel], level[channel], levels, variances)
            imitation[channel] *= np.sqrt(variance / gain)
    return [imitation * factor for imitation, factor in zip(imitations, local, strict=True)]


def _variance_at(
    values: np.ndarray, brightness: np.ndarray, levels: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """The variance at each voxel. Photon noise keeps growing beyond the brightest bin."""
    variance = np.interp(brightness, levels, variances)
    if variances[-1] <= _PHOTON_RISE * variances[0]:
        return variance
    slope = (variances[-1] - variances[0]) / (levels[-1] - levels[0])
    # Giving a voxel's own value half the weight also makes up for the skew of low counts.
    light = (values + brightness) / 2
    return np.maximum(variance + slope * (light - np.clip(brightness, *levels[[0, -1]])), 0)


def _variance_curve(
    fine: np.ndarray, brightness: np.ndarray, steepness: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Levels of brightness and the variance at each, since photon noise grows with it."""
    valid = np.flatnonzero(~np.isnan(fine))
    if not len(valid):
        return np.zeros(1), np.zeros(1)
    count = min(_BRIGHTNESS_BINS, 1 + len(valid) // _FEWEST_IN_A_BIN)
    # Bins shrink towards the bright end, where few voxels can hold most of the noise.
    shares = 1 - np.linspace(1, 0, count + 1)[1:-1] ** 2
    order = valid[np.argsort(brightness[valid], kind="stable")]
    bins = [b[_calm(steepness[b])] for b in np.split(order, (shares * len(order)).astype(int))]
    levels = np.array([brightness[each].mean() for each in bins])
    return levels, _without_bumps(levels, np.array([_variance(fine[each]) for each in bins]))


def _without_bumps(levels: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Variances kept near their chords: a level between two phases may occur on edges alone."""
    result = variances.copy()
    for first, last in itertools.combinations(range(len(levels)), 2):
        chord = np.interp(levels[first:last], levels[[first, last]], variances[[first, last]])
        result[first:last] = np.minimum(result[first:last], _BUMP * chord)
    return result


def _roughness(patches: Patches, imitations: Patches, dimension: int) -> tuple[float, float] | None:
    """The smallest eigenvalue of the patches over that of the imitations: calm, and median.

    Edges and fibres hardly raise that eigenvalue, so both are near 1 where the model holds.
    """
    # Along an axis without noise there is no gradient, and so an eigenvalue of 0.
    smallest = dimension - len(_axes_with_noise(patches))
    real, modelled = (
        pooled_eigenvalues(each, checked_parameters(dimension), smallest)
        for each in (patches, imitations)
    )
    if not len(real) or not len(modelled) or np.median(modelled) < _ROUNDING:
        return None
    calm, median = np.quantile(real, [0.2, 0.5]) / np.quantile(modelled, [0.2, 0.5])
    return float(calm), float(median)
