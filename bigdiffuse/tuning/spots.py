"""Small spots and pores that plainly stand out of the noise, and how much of them a filter keeps.

They hold too few voxels to count in a sum of squares, yet they are what many users look for.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from bigdiffuse.tuning.sample import long_axes

_RADIUS = 2
# In voxels: of the spot that is looked for, and of the surroundings that it is compared with.
_WIDTH, _SURROUNDINGS = 0.8, 3.0
# In deviations of the noise's response.
_PLAIN = 8.0
# Shares of a spot's height. One that is lost must not outweigh many that are frail.
_TO_KEEP, _MOST_LACKING = 0.72, 0.3


class Spots:
    """The spots in values[channel, z, y, x]. The probe is distributed like the values' noise."""

    def __init__(self, values: np.ndarray, probe: np.ndarray, scored: np.ndarray) -> None:
        axes = long_axes(values.shape, 2 * _RADIUS + 1)
        self._weights = _centre_less_surroundings(axes)
        response, noise = (np.abs(_responses(each, axes)) for each in (values, probe))
        power = np.nan_to_num(np.square(noise))
        # Photon noise is larger at a spot, and a local mean alone is often too small by chance.
        power = np.maximum(ndimage.uniform_filter(power, 7, axes=axes), _median_power(noise))
        # The voxels in which a spot could have been found.
        self.voxels = int(np.count_nonzero(scored & ~np.isnan(response)))
        response = np.where(scored, np.nan_to_num(response), 0)
        is_peak = response == ndimage.maximum_filter(response, 2 * _RADIUS + 1, axes=axes)
        places = np.flatnonzero(is_peak & (np.square(response) > _PLAIN**2 * power))
        places = places if axes else places[:0]
        offsets = (
            np.indices(self._weights.shape).reshape(3, -1).T - np.array(self._weights.shape) // 2
        )
        self._windows = places[:, None] + offsets @ np.cumprod([1, *values.shape[:1:-1]])[::-1]
        self._heights = self._heights_in(values)

    def loss(self, result: np.ndarray) -> float:
        """The sum of squares of what each spot lacks of the height that it should keep."""
        kept = self._heights_in(result) / self._heights
        return float(np.square(np.clip(_TO_KEEP - kept, 0, _MOST_LACKING)).sum())

    def _heights_in(self, values: np.ndarray) -> np.ndarray:
        windows = values.ravel()[self._windows]
        return ((windows - windows[:, :1]) * self._weights.ravel()).sum(axis=1)


def _bell(width: float) -> np.ndarray:
    weights = np.exp(-0.5 * (np.arange(-_RADIUS, _RADIUS + 1) / width) ** 2)
    return weights / weights.sum()


def _centre_less_surroundings(axes: list[int]) -> np.ndarray:
    centre, around = (
        math.prod(np.ix_(*(_bell(width) if axis in axes else np.ones(1) for axis in (-3, -2, -1))))
        for width in (_WIDTH, _SURROUNDINGS)
    )
    return np.asarray(centre - around)


def _responses(values: np.ndarray, axes: list[int]) -> np.ndarray:
    """The values filtered with `_centre_less_surroundings`. NaN where that lacks a voxel."""

    def blurred(width: float) -> np.ndarray:
        result = values
        for axis in axes:
            result = ndimage.correlate1d(result, _bell(width), axis, mode="constant", cval=np.nan)
        return result

    return blurred(_WIDTH) - blurred(_SURROUNDINGS)


def _median_power(sizes: np.ndarray) -> float:
    known = sizes[~np.isnan(sizes)]
    return float(np.median(known[::3]) / 0.6745) ** 2 if len(known) else 0.0
