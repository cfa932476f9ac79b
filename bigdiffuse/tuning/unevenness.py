"""How the noise level varies within a sample."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bigdiffuse.boxes import Box, Grid
from bigdiffuse.scheme.noise_levels import CELL, between_centres, level_map

# The cells' 95th percentile over their 5th. Chance alone gives up to 1.2.
_UNEVEN = 1.35
# A share of the typical level. What is quieter still is hardly noise, and must not rule the tuning.
_QUIETEST = 0.1


class NoiseLevels:
    """The local noise level in patches[channel, z, y, x], as the filter measures it."""

    def __init__(self, patches: Sequence[np.ndarray], dimension: int) -> None:
        self._patches, self._dimension = patches, dimension
        self._grids = [Grid(patch.shape[1:], CELL[dimension]) for patch in patches]

    @cached_property
    def maps(self) -> list[np.ndarray]:
        return [level_map(patch, self._dimension) for patch in self._patches]

    @cached_property
    def typical(self) -> float:
        return _median(_pooled(self.maps), 0.0)

    @property
    def is_uneven(self) -> bool:
        return _spread(_pooled(self.maps)) > _UNEVEN

    def differs_from(self, model: NoiseLevels) -> bool:
        """Whether no single factor turns the model's levels into these."""
        return _spread(_pooled(self.maps) / _pooled(model.maps)) > _UNEVEN

    def of_patches(self) -> list[float]:
        """Each patch's level, relative to the typical one."""
        return [_median(self._relative(each), 1.0) for each in self.maps]

    def of_voxels(self) -> list[np.ndarray]:
        """For each patch, its voxels' levels[z, y, x], relative to the typical one."""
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
