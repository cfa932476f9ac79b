"""A threshold that follows the noise: S is divided by the square of the relative noise level."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from bigdiffuse.boxes import Box, Grid
from bigdiffuse.kernels import tensors as kernels
from bigdiffuse.kernels.layout import LANES
from bigdiffuse.scheme.noise_levels import CELL, between_centres, cell_levels, cells_around
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.setup import Setup

# The most that a level may differ from `noise_level`. Beyond it, S would overflow float32.
_LARGEST_RATIO = 1000


class LocalThreshold:
    """The threshold's factor on a box. The last channels of the patch are the input's."""

    def __init__(
        self, patch: Patch, box: Box, setup: Setup, each: Callable[..., Iterable[np.ndarray]]
    ) -> None:
        grid, self._box = Grid(setup.shape, CELL[setup.dimension]), box
        cells, given = cells_around(box, grid), Patch(patch.values[-setup.channels :], patch.box)
        with np.errstate(over="ignore"):
            ratios = cell_levels(given, cells, grid, each) / setup.parameters.noise_level
        ratios = np.clip(np.nan_to_num(ratios, nan=1), 1 / _LARGEST_RATIO, _LARGEST_RATIO)
        ratios = np.pad(ratios.astype(np.float32), (0, 1), "edge")
        self._z, self._y = (between_centres(box, cells, grid, axis) for axis in (0, 1))
        in_segments = box.with_range(2, box.start[2], box.stop[2] + LANES)
        before, share = between_centres(in_segments, cells, grid, 2)
        rows = ratios[..., before] + share * (ratios[..., before + 1] - ratios[..., before])
        self._rows = np.ascontiguousarray(rows)

    def apply(self, batch: Box, tensors: np.ndarray) -> None:
        corner = tuple(map(int, batch.relative_to(self._box).start))
        kernels.divide_by_level(tensors, corner, self._rows, self._z, self._y)
