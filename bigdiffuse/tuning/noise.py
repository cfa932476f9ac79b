"""A model of the sample's noise: its variance by brightness, and its correlation by axis."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bigdiffuse.tuning.sample import equal_neighbours, long_axes, neighbours

_BRIGHTNESS_BINS = 8
_FEWEST_IN_A_BIN = 2000
# The widths, in voxels, of the Gaussians that may have blurred the noise along an axis.
_WIDTHS = np.linspace(0.3, 1.5, 121)
# Below this width (neighbours correlate by 0.17), fine structure is as likely the cause.
_LEAST_WIDTH = 0.45


@dataclass(frozen=True)
class Noise:
    # For each patch, random values that are distributed like its noise.
    imitations: tuple[np.ndarray, ...]
    # Along z, y and x. All are 0 for white noise.
    widths: tuple[float, ...]


def estimate_noise(patches: Sequence[np.ndarray]) -> Noise | None:
    """None if the patches show no noise."""
    axes = long_axes(np.min([patch.shape for patch in patches], axis=0), 3)
    axes = _axes_with_noise(patches, axes)
    if not axes or _is_cartoon(patches, axes):
        return None
    widths = tuple(_width(patches, axes, axis) if axis in axes else 0.0 for axis in (-3, -2, -1))
    gain = math.prod(_difference_variance(widths[axis], 2) for axis in axes)
    brightness = [_brightness(patch) for patch in patches]
    fine = [_differences(patch, axes) for patch in patches]
    centres = [_centres(each, axes) for each in brightness]
    random = np.random.default_rng(0)
    imitations = [_unit_noise(patch.shape, widths, random) for patch in patches]
    for channel in range(len(patches[0])):
        levels, variances = _variance_curve(
            np.concatenate([each[channel].ravel() for each in centres]),
            np.concatenate([each[channel].ravel() for each in fine]),
        )
        for imitation, level in zip(imitations, brightness, strict=True):
            imitation[channel] *= np.interp(level[channel], levels, np.sqrt(variances / gain))
    for imitation, patch in zip(imitations, patches, strict=True):
        imitation[np.isnan(patch)] = np.nan
    if not any((np.abs(imitation) > 0).any() for imitation in imitations):
        return None
    return Noise(tuple(imitations), widths)


def _axes_with_noise(patches: Sequence[np.ndarray], axes: list[int]) -> list[int]:
    """Leave out the axes along which nothing changes, or which a mask cuts too short."""
    return [
        axis
        for axis in axes
        if any((np.abs(np.diff(patch, 2, axis)) > 0).any() for patch in patches)
    ]


def _is_cartoon(patches: Sequence[np.ndarray], axes: list[int]) -> bool:
    """Tell flat shapes from low counts, in both of which most neighbours are equal.

    Across shapes, the mean squared difference doubles with the distance. In noise it stays.
    """
    if np.mean([equal_neighbours(patch, axis) for patch in patches for axis in axes]) < 0.55:
        return False
    near, far = (
        sum(
            np.nansum(np.subtract(*neighbours(patch, axis, lag)) ** 2)
            for patch in patches
            for axis in axes
        )
        for lag in (1, 2)
    )
    return bool(far > 1.5 * near)


def _differences(patch: np.ndarray, axes: list[int]) -> np.ndarray:
    """Second differences along each axis in turn, which leave noise and little structure."""
    for axis in axes:
        patch = np.diff(patch, 2, axis)
    return patch


def _centres(patch: np.ndarray, axes: list[int]) -> np.ndarray:
    return patch[:, *(slice(1, -1) if axis in axes else slice(None) for axis in (-3, -2, -1))]


def _brightness(patch: np.ndarray) -> np.ndarray:
    return ndimage.uniform_filter(np.nan_to_num(patch), (1, 3, 3, 3), mode="nearest")


def _variance(values: np.ndarray) -> float:
    """The mean square, without the outliers that edges give."""
    squares = np.square(values[~np.isnan(values)], dtype=np.float64)
    variance = squares.sum() / max(1, len(squares))
    if np.count_nonzero(squares > 1e-6 * variance) < 0.8 * len(squares):
        # Among low counts, the outliers are the noise.
        return float(variance)
    for _ in range(4):
        kept = squares[squares <= 9 * variance]
        # A normal variable, cut at three deviations, keeps this share of its variance.
        variance = kept.sum() / max(1, len(kept)) / 0.9733
    return float(variance)


def _variance_curve(brightness: np.ndarray, fine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Levels of brightness and the variance at each, since photon noise grows with it."""
    valid = ~np.isnan(fine)
    stride = 3 if np.count_nonzero(valid) > 200_000 else 1
    brightness, fine = brightness[valid][::stride], fine[valid][::stride]
    if not len(fine):
        return np.zeros(1), np.zeros(1)
    count = min(_BRIGHTNESS_BINS, 1 + len(fine) // _FEWEST_IN_A_BIN)
    # Bins shrink towards the bright end, where few voxels can hold most of the noise.
    shares = 1 - np.linspace(1, 0, count + 1)[1:-1] ** 2
    order = np.argsort(brightness, kind="stable")
    bins = np.split(order, (shares * len(order)).astype(int))
    levels = np.array([brightness[each].mean() for each in bins])
    return levels, np.array([_variance(fine[each]) for each in bins])


def _kernel(width: float) -> np.ndarray:
    """A Gaussian that keeps the variance of white noise."""
    if width == 0:
        return np.ones(1)
    weights = np.exp(-0.5 * (np.arange(-6, 7) / width) ** 2)
    return weights / np.linalg.norm(weights)


def _difference_variance(width: float, order: int) -> float:
    return float(np.square(np.diff(np.pad(_kernel(width), order), order)).sum())


def _width(patches: Sequence[np.ndarray], axes: list[int], axis: int) -> float:
    """The blur under which first and second differences have the ratio that they have here."""
    across = [_differences(patch, [a for a in axes if a != axis]) for patch in patches]
    first, second = (
        _variance(np.concatenate([np.diff(each, order, axis).ravel()[::3] for each in across]))
        for order in (1, 2)
    )
    if second == 0:
        return 0.0
    ratios = [_difference_variance(w, 1) / _difference_variance(w, 2) for w in _WIDTHS]
    width = float(np.interp(first / second, ratios, _WIDTHS))
    return width if width > _LEAST_WIDTH else 0.0


def _unit_noise(
    shape: Sequence[int], widths: tuple[float, ...], random: np.random.Generator
) -> np.ndarray:
    noise = random.standard_normal(shape, np.float32)
    for axis, width in enumerate(widths, start=1):
        if width:
            noise = ndimage.correlate1d(noise, _kernel(width), axis, mode="wrap")
    return noise
