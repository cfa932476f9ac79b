"""How the noise level varies within a sample."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bigdiffuse.boxes import Box, Grid
from bigdiffuse.scheme.noise_levels import CELL, between_centres, level_map

# Between the 5th and the 95th percentile of the cells. Chance alone gives up to 1.2.
_UNEVEN = 1.35
# Of the typical level. What is quieter still is hardly noise, and must not rule the tuning.
_QUIETEST = 0.1


class Levels:
    """The local noise level in patches[channel, z, y, x], as the filter measures it."""

    def __init__(self, patches: Sequence[np.ndarray], dimension: int) -> None:
        self._grids = [Grid(patch.shape[1:], CELL[dimension]) for patch in patches]
        self.maps = [level_map(patch, dimension) for patch in patches]
        self.typical = _median(_pooled(self.maps), 0.0)

    @property
    def is_uneven(self) -> bool:
        return _spread(_pooled(self.maps)) > _UNEVEN

    def differs_from(self, model: Levels) -> bool:
        """Whether no single factor turns the model's levels into these."""
        return _spread(_pooled(self.maps) / _pooled(model.maps)) > _UNEVEN

    def of_patches(self) -> list[float]:
        """Relative to the typical level."""
        return [_median(self._relative(each), 1.0) for each in self.maps]

    def of_voxels(self) -> list[np.ndarray]:
        """Relative to the typical level, as factors[z, y, x] for each patch."""
        found = []
        for grid, levels in zip(self._grids, map(self._relative, self.maps), strict=True):
            levels = np.pad(np.nan_to_num(levels, nan=_median(levels, 1.0)), (0, 1), "edge")
            whole = Box.of_shape(grid.shape), Box.of_shape(grid.counts), grid
            for axis in range(3):
                before, share = between_centres(*whole, axis)
                first, second = (levels.take(before + n, axis) for n in (0, 1))
                levels = first + share.reshape(-1, *[1] * (2 - axis)) * (second - first)
            found.append(levels.astype(np.float32))
        return found

    def _relative(self, levels: np.ndarray) -> np.ndarray:
        return np.maximum(levels / (self.typical or 1), _QUIETEST)


def _pooled(maps: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty(0), *(each.ravel() for each in maps)])


def _median(values: np.ndarray, otherwise: float) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else otherwise


def _spread(values: np.ndarray) -> float:
    if not len(known := values[~np.isnan(values)]):
        return 1.0
    low, high = np.quantile(known, [0.05, 0.95])
    return float(high / low)
