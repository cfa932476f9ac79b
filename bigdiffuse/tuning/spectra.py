"""The noise's power spectrum, as a product of one along an axis and one in the plane across it.

Back-projection has that form: the ramp filter and the missing wedge act within the slices, and
the detector's blur joins them. So have a Gaussian blur, interpolation, and white noise. Each
factor is measured where the other direction's frequencies are high, since structure is weak there.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

Patches = Sequence[np.ndarray]
Axes = tuple[int, ...]

_SPACE = (-3, -2, -1)
# Covariances are kept up to these lags.
_LAGS_ALONG, _LAGS_ACROSS = 5, 10
# A share of a factor's mean. Below it, the estimate is mostly chance.
_FLOOR = 1e-3
_FEWEST_VOXELS = 1000
_SHORTEST_AXIS = 12
# Noise is white unless that misses the measured spectrum by so much (the deviation of the
# logarithm), and by so many times what a product does. Fine structure alone reaches 1.3 times.
_WHITE_MISFIT, _BETTER_FIT = 0.3, 1.45
# A soft kernel's noise is smooth within slices and independent between them, as structure is not.
# No product fits it well, since rounding rules its highest frequencies.
_SOFT, _BETTER_FIT_IF_SOFT = 0.8, 1.1
# Above this correlation of neighbours, the highest frequencies hold too little of the noise.
_BLURRED = 0.25


@dataclass(frozen=True)
class Spectrum:
    """The spectrum of noise with variance 1. A factor is a covariance[z, y, x] around lag 0."""

    factors: tuple[np.ndarray, ...] = ()
    # The axes of the plane, and whether it was measured below the highest frequencies.
    plane: Axes = ()
    blurred: bool = False

    def power(self, shape: Sequence[int]) -> np.ndarray:
        """The power at the frequencies of a real Fourier transform of this shape."""
        power = np.ones((*shape[:-1], shape[-1] // 2 + 1), np.float32)
        for covariance in self.factors:
            wrapped = np.zeros(np.where(np.greater(covariance.shape, 1), shape, 1))
            lags = (np.arange(-(side // 2), side // 2 + 1) for side in covariance.shape)
            np.add.at(wrapped, np.ix_(*map(np.mod, lags, wrapped.shape)), covariance)
            power *= np.maximum(fft.rfftn(wrapped).real, _FLOOR)
        return power

    def neighbour_correlations(self) -> np.ndarray:
        """The correlation of neighbours along z, y and x."""
        covariance = fft.irfftn(self.power((32, 32, 32)), (32, 32, 32))
        return covariance[tuple(np.eye(3, dtype=int))] / covariance[0, 0, 0]

    def imitation(self, patch: np.ndarray, random: np.random.Generator) -> np.ndarray:
        # Signs give a steadier estimate of a trace than normal values do.
        noise = random.choice(np.array([-1, 1], np.float32), patch.shape)
        if self.factors:
            shape = patch.shape[1:]
            shaped = fft.rfftn(noise, axes=_SPACE) * np.sqrt(self.power(shape))
            noise = fft.irfftn(shaped, shape, axes=_SPACE).astype(np.float32)
        return np.where(np.isnan(patch), np.float32(np.nan), noise)


def estimate_spectrum(patches: Patches, axes: Sequence[int]) -> Spectrum:
    """The noise's spectrum along these axes. Each is tried as the one across the plane."""
    axes = [axis for axis in axes if min(p.shape[axis] for p in patches) >= _SHORTEST_AXIS]
    if len(axes) < 2:
        return Spectrum()
    calm = calm_halves(patches, axes)
    measured = _calm_covariance(patches, calm, axes, False, axes, _LAGS_ALONG + 1)
    planes = [tuple(a for a in axes if a != axis) for axis in axes]
    products = list(filter(None, (_product(patches, calm, axes, each, False) for each in planes)))
    if measured is None or not products:
        return Spectrum()
    best = min(products, key=lambda each: _misfit(each, measured, axes))
    white = _misfit(Spectrum(), measured, axes)
    least, middle, *_ = np.sort(best.neighbour_correlations()[axes])
    needed = _BETTER_FIT_IF_SOFT if least < _BLURRED and middle > _SOFT else _BETTER_FIT
    if white < max(_WHITE_MISFIT, needed * _misfit(best, measured, axes)):
        return Spectrum()
    if least < _BLURRED:
        return best
    return _product(patches, calm, axes, best.plane, True) or best


def finest_part(patch: np.ndarray, axes: Sequence[int], blurred: bool) -> np.ndarray:
    """The Laplacian in these axes, applied twice. NaN where it would need a missing voxel.

    In blurred noise that would leave only rounding and aliasing, so the top is damped again.
    """

    def filtered(values: np.ndarray, weights: tuple[int, ...], axis: int) -> np.ndarray:
        return ndimage.correlate1d(values, weights, axis, mode="constant", cval=np.nan)

    for _ in range(2):
        patch = np.sum([filtered(patch, (-1, 2, -1), axis) for axis in axes], axis=0)
    for axis in axes if blurred else ():
        patch = filtered(patch, (1, 4, 1), axis)
    return patch


def calm_halves(
    patches: Patches,
    axes: Sequence[int],
    filled: Callable[[np.ndarray], np.ndarray] = np.nan_to_num,
) -> list[np.ndarray]:
    """The voxels farthest from edges. Low frequencies decide, which the factors do not share."""
    slopes = []
    for patch in patches:
        smooth = ndimage.gaussian_filter(filled(patch), 1.2, axes=axes)
        squared = np.square(np.gradient(smooth, axis=axes)).sum(axis=(0, 1))
        slopes.append(ndimage.gaussian_filter(squared, 1.2, axes=axes))
    pairs = zip(slopes, patches, strict=True)
    middle = np.median(np.concatenate([s[~np.isnan(patch[0])][::3] for s, patch in pairs]))
    return [each <= middle for each in slopes]


def _product(
    patches: Patches, calm: Patches, axes: Sequence[int], plane: Axes, blurred: bool
) -> Spectrum | None:
    line = [axis for axis in axes if axis not in plane]
    along = _calm_covariance(patches, calm, plane, blurred, line, _LAGS_ALONG)
    across = _calm_covariance(patches, calm, line, blurred, plane, _LAGS_ACROSS)
    return None if along is None or across is None else Spectrum((along, across), plane, blurred)


def _misfit(spectrum: Spectrum, measured: np.ndarray, axes: Sequence[int]) -> float:
    """How far a spectrum is from the measured covariance of the finest part along all axes."""
    shape = [16 if axis in axes else 1 for axis in _SPACE]
    frequencies = np.ix_(*map(fft.fftfreq, shape[:2]), fft.rfftfreq(shape[2]))
    gain = sum(2 - 2 * np.cos(2 * np.pi * each) for each in frequencies) ** 4
    powers = Spectrum((measured,)).power(shape), spectrum.power(shape) * gain
    found, expected = (np.log(power / power.mean() + 0.01) for power in powers)
    return float((found - expected)[gain > 1].std())


def _calm_covariance(
    patches: Patches,
    calm: Patches,
    passed: Sequence[int],
    blurred: bool,
    axes: Sequence[int],
    most_lags: int,
) -> np.ndarray | None:
    """The covariance along `axes` of the finest part along `passed`. None if little is calm."""
    pairs = zip(patches, calm, strict=True)
    fine = [np.where(keep, finest_part(patch, passed, blurred), np.nan) for patch, keep in pairs]
    return _covariance(fine, tuple(axes), most_lags)


def _covariance(patches: Patches, axes: Axes, most_lags: int) -> np.ndarray | None:
    """The covariance over the pairs of voxels that are both there, as a share of the variance."""
    reach = [
        min(most_lags, min(p.shape[a] for p in patches) // 3) if a in axes else 0 for a in _SPACE
    ]
    lags = [np.arange(-n, n + 1) for n in reach]
    products, pairs = (
        np.sum([_lagged_products(part(patch), axes, lags) for patch in patches], axis=0)
        for part in (np.nan_to_num, np.isfinite)
    )
    if pairs[tuple(reach)] < _FEWEST_VOXELS or products[tuple(reach)] <= 0:
        return None
    covariance = products / np.maximum(pairs, pairs.max() / 50)
    # Short lags count in full, or a blur's high frequencies would be filled in.
    tapers = (np.clip(2 - 2 * np.abs(lag) / (lag[-1] + 1), 0, 1) for lag in lags)
    return covariance * math.prod(np.ix_(*tapers)) / covariance[tuple(reach)]


def _lagged_products(values: np.ndarray, axes: Axes, lags: list[np.ndarray]) -> np.ndarray:
    sides = [fft.next_fast_len(values.shape[a] + int(lags[a][-1]), True) for a in axes]
    power = np.abs(fft.rfftn(values.astype(np.float32), sides, axes)) ** 2
    others = tuple(a for a in (-4, *_SPACE) if a not in axes)
    return fft.irfftn(power.sum(others, np.float64, keepdims=True), sides, axes)[0][np.ix_(*lags)]
