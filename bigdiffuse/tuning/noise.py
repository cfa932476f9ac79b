"""A model of the sample's noise: its variance by brightness, and its correlation by axis."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bigdiffuse.scheme.parameters import checked_parameters
from bigdiffuse.tuning.measures import pooled_eigenvalues
from bigdiffuse.tuning.sample import equal_neighbours, long_axes, neighbours

Patches = Sequence[np.ndarray]

_BRIGHTNESS_BINS = 8
_FEWEST_IN_A_BIN = 2000
_BUMP = 1.3
# The widths, in voxels, of the Gaussians that may have blurred the noise along an axis.
# Whatever is smoother than the last cannot be told from structure.
_WIDTHS = np.linspace(0.3, 1.5, 61)
# Fine structure can feign the first width, so it counts as none. The second is believed, and
# those between in part, so that the choice does not jump with the data.
_DOUBTFUL_WIDTHS = 0.48, 0.6
# Calm regions that are this much rougher than the model hold noise or texture that it misses.
_UNEXPLAINED = 4.0
# Smooth shapes pass for correlated noise, except that they leave some brightness free of it.
# So the variance of such noise may only vary by this factor.
_UNEVENNESS = 4.0
# An eigenvalue that float32 rounding can cause in values of about 1.
_ROUNDING = 1e-14
# Noise is not worth a filter if the image's squared slopes are this many times its own. What
# looks correlated (True) and is so faint is likely the finest part of smooth shapes.
_NEGLIGIBLE = {False: 30_000, True: 300}


@dataclass(frozen=True)
class Noise:
    # For each patch, random values that are distributed like its noise.
    imitations: tuple[np.ndarray, ...]
    correlated: bool


def estimate_noise(patches: Patches, dimension: int) -> Noise | None:
    """None if the patches show no noise."""
    axes = _axes_with_noise(patches)
    if not axes or _is_cartoon(patches, axes):
        return None
    axes = _unbroken(patches, axes)
    brightness = [_local_mean(np.nan_to_num(patch)) for patch in patches]
    steepness = [_steepness(each, axes) for each in brightness]
    widths = {axis: _width(patches, steepness, axes, axis) for axis in axes}
    if min(widths.values()) >= _WIDTHS[-1]:
        return None
    imitations = _imitations(patches, brightness, steepness, widths)
    ratios = _roughness(patches, imitations, dimension)
    if ratios is None:
        return None
    calm, median = ratios
    # Noise cannot be rougher than the image. And where it is correlated, the finest differences
    # say little about its size, so the calm regions have the last word.
    blurred = _belief(widths) > 0.5
    gain = min(calm, median, _UNEXPLAINED ** (_belief(widths) ** 2))
    imitations = [imitation * math.sqrt(gain) for imitation in imitations]
    if _slope_energy(patches) > _NEGLIGIBLE[blurred] * _slope_energy(imitations):
        return None
    return Noise(tuple(imitations), blurred or calm > _UNEXPLAINED)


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
    """High near edges. Its central differences hardly share noise with second differences."""
    slopes = np.concatenate([np.gradient(brightness, axis=axis) for axis in axes])
    return _local_mean(np.square(slopes).sum(axis=0))


def _differences(patch: np.ndarray, axes: list[int]) -> np.ndarray:
    """Second differences along each axis in turn, which leave noise and little structure."""
    for axis in axes:
        patch = np.diff(patch, 2, axis)
    return patch


def _centres(patch: np.ndarray, axes: list[int]) -> np.ndarray:
    return patch[..., *(slice(1, -1) if axis in axes else slice(None) for axis in (-3, -2, -1))]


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
    """Selects the half that lies farthest from edges."""
    return steepness <= (np.median(steepness) if len(steepness) else 0)


def _kernel(width: float) -> np.ndarray:
    """A Gaussian that keeps the variance of white noise."""
    if width == 0:
        return np.ones(1)
    weights = np.exp(-0.5 * (np.arange(-6, 7) / width) ** 2)
    return weights / np.linalg.norm(weights)


def _difference_variance(width: float, order: int) -> float:
    return float(np.square(np.diff(np.pad(_kernel(width), order), order)).sum())


def _width(patches: Patches, steepness: Patches, axes: list[int], axis: int) -> float:
    """The blur under which first and second differences have the ratio that they have here."""
    across = [_differences(patch, [a for a in axes if a != axis]) for patch in patches]
    steps = [neighbours(np.diff(each, 1, axis), axis) for each in across]
    ahead, behind = _pooled([a for a, _ in steps]), _pooled([b for _, b in steps])
    steep = _pooled(
        [
            np.broadcast_to(_centres(s, axes), a.shape)
            for s, (a, _) in zip(steepness, steps, strict=True)
        ]
    )
    valid = np.flatnonzero(~np.isnan(ahead + behind))
    calm = valid[_calm(steep[valid])]
    first, second = _variance(ahead[calm]), _variance(ahead[calm] - behind[calm])
    if second == 0:
        return 0.0
    ratios = [_difference_variance(w, 1) / _difference_variance(w, 2) for w in _WIDTHS]
    width = float(np.interp(first / second, ratios, _WIDTHS))
    doubted, believed = _DOUBTFUL_WIDTHS
    if width <= doubted:
        return 0.0
    return (
        width
        if width > believed
        else float(np.interp(width, _DOUBTFUL_WIDTHS, (_WIDTHS[0], believed)))
    )


def _belief(widths: dict[int, float]) -> float:
    """From 0 for white noise to 1 for noise that is clearly correlated."""
    return float(np.interp(max(widths.values()), (_WIDTHS[0], _DOUBTFUL_WIDTHS[1]), (0, 1)))


def _imitations(
    patches: Patches, brightness: Patches, steepness: Patches, widths: dict[int, float]
) -> list[np.ndarray]:
    axes, random = list(widths), np.random.default_rng(0)
    gain = math.prod(_difference_variance(width, 2) for width in widths.values())
    imitations = [_unit_noise(patch, widths, random) for patch in patches]
    steep = _pooled([_centres(each, axes) for each in steepness])
    for channel in range(len(patches[0])):
        levels, variances = _variance_curve(
            _pooled([_differences(patch[channel], axes) for patch in patches]),
            _pooled([_centres(each[channel], axes) for each in brightness]),
            steep,
        )
        if belief := _belief(widths):
            variances = np.minimum(variances, _UNEVENNESS / belief**2 * variances.min())
        for imitation, level in zip(imitations, brightness, strict=True):
            imitation[channel] *= np.interp(level[channel], levels, np.sqrt(variances / gain))
    return imitations


def _unit_noise(
    patch: np.ndarray, widths: dict[int, float], random: np.random.Generator
) -> np.ndarray:
    noise = random.standard_normal(patch.shape, np.float32)
    for axis, width in widths.items():
        if width:
            noise = ndimage.correlate1d(noise, _kernel(width), axis, mode="wrap")
    noise[np.isnan(patch)] = np.nan
    return noise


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
    """Between two phases, a level may occur on edges alone. So none may far exceed a chord."""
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
