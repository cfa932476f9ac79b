"""The Fourier shell correlation of two halves, pooled over boxes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from bigdiffuse.tuning.bands import filled

_SPACE = (-3, -2, -1)
_MOST_SHELLS = 32


class Shells(NamedTuple):
    # In cycles for each finest voxel side.
    frequencies: np.ndarray
    # NaN in a shell that holds nothing.
    correlation: np.ndarray


def shell_correlation(
    pairs: Iterable[tuple[np.ndarray, np.ndarray]], spacing: Sequence[float], side: int
) -> Shells:
    """The FSC of values[channel, z, y, x] in boxes of about this side, with the same gaps."""
    count = min(_MOST_SHELLS, max(2, side // 2))
    sums = np.zeros((3, count))
    for pair in pairs:
        window, shells = _window(np.isfinite(pair[0][0])), _shells(pair[0].shape, spacing, count)
        a, b = (fft.fftn(filled(half) * window, axes=_SPACE) for half in pair)
        for total, (first, second) in zip(sums, ((a, b), (a, a), (b, b)), strict=True):
            products = (first * second.conj()).real.sum(axis=0)
            total += np.bincount(shells.ravel(), products.ravel(), count + 1)[1 : count + 1]
    sizes = np.sqrt(sums[1] * sums[2])
    return Shells(np.arange(1, count + 1) / (2 * count), sums[0] / np.where(sizes, sizes, np.nan))


def _window(valid: np.ndarray) -> np.ndarray:
    """A window that fades faces and masks, which both halves share and so would correlate."""
    window = math.prod(np.ix_(*(np.hanning(length + 2)[1:-1] for length in valid.shape)))
    if valid.all():
        return np.asarray(window)
    return window * np.clip(2 * ndimage.gaussian_filter(valid.astype(float), 3) - 1, 0, 1) ** 2


def _shells(shape: Sequence[int], spacing: Sequence[float], count: int) -> np.ndarray:
    axes = np.ix_(*(fft.fftfreq(n, h) for n, h in zip(shape[1:], spacing, strict=True)))
    return np.rint(2 * count * np.sqrt(sum(each**2 for each in axes))).astype(int)
