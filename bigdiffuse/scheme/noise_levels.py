"""The local noise level of an input: by cells of its grid, and then the median of 3^d cells.

Each 2 x 2 x 2 voxels give their difference along z, y and x in turn, of which edges and shading
have hardly any. Its size is averaged over the channels and the cell. Flat or nearly invalid cells
have no level. Voxels interpolate between the cells' centres, so blocks play no part.

Importing this needs no numba.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable

import numpy as np

from bigdiffuse.boxes import Box, Grid, Index
from bigdiffuse.scheme.pairs import finest_detail, in_whole_cells, over_pairs, paired_axes
from bigdiffuse.scheme.patch import Patch

# By the image's dimension. Each holds 64 differences.
CELL = {2: (1, 16, 16), 3: (8, 8, 8)}
_FEWEST_DIFFERENCES = 4


def level_reach(dimension: int) -> Index:
    """How far from a voxel the values that shape its level lie."""
    return tuple(5 * side // 2 - 1 if side > 1 else 0 for side in CELL[dimension])


def cells_around(box: Box, grid: Grid) -> Box:
    """The cells between whose centres a box lies."""
    return grid.span(box.grown([side // 2 for side in grid.cell]))


def cell_levels(
    patch: Patch, cells: Box, grid: Grid, each: Callable[..., Iterable[np.ndarray]] = map
) -> np.ndarray:
    """levels[z, y, x] of these cells, and NaN where none is known. `each` may use threads."""
    around = cells.grown((1, 1, 1)) & Box.of_shape(grid.counts)
    voxels = grid.voxels(around)
    if voxels & patch.box != voxels:
        raise AssertionError(f"The noise level needs the halo {voxels}, but has {patch.box}")
    values, depth = patch[voxels], grid.cell[0]
    layers = (values[:, z : z + depth] for z in range(0, values.shape[1], depth))
    means = np.full(cells.grown((1, 1, 1)).shape, np.nan)
    known = means[around.relative_to(cells.grown((1, 1, 1))).slices]
    for target, found in zip(
        known, each(_layer_means, layers, itertools.repeat(grid)), strict=False
    ):
        target[: len(found), : found.shape[1]] = found
    return np.stack([_medians(means[z : z + 3]) for z in range(cells.shape[0])])


def between_centres(box: Box, cells: Box, grid: Grid, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """For each voxel along an axis: the cell before it among `cells`, and its share of the next."""
    side = grid.cell[axis]
    places = (np.arange(box.start[axis], box.stop[axis]) - (side - 1) / 2) / side
    places = np.clip(places, cells.start[axis], cells.stop[axis] - 1) - cells.start[axis]
    return places.astype(np.int64), (places % 1).astype(np.float32)


def level_map(values: np.ndarray, dimension: int) -> np.ndarray:
    """The levels of all cells of values[channel, z, y, x]."""
    grid = Grid(values.shape[1:], CELL[dimension])
    return cell_levels(Patch.whole(values), Box.of_shape(grid.counts), grid)


def _layer_means(values: np.ndarray, grid: Grid) -> np.ndarray:
    """The mean finest detail in one layer of cells. A flat cell says nothing about the noise."""
    axes = paired_axes(grid.shape)
    detail = finest_detail(values, axes).astype(np.float64).sum(axis=0) / len(values)
    if not (axes and detail.size):
        return np.empty((0, 0))
    cell = tuple(side // 2 if a - 3 in axes else 1 for a, side in enumerate(grid.cell))
    detail = in_whole_cells(detail, cell)
    missing = np.isnan(detail)
    sums, counts = (_cell_sums(each, cell) for each in (np.where(missing, 0, detail), ~missing))
    is_known = (counts >= _FEWEST_DIFFERENCES) & (sums > 0)
    return (sums / np.where(is_known, counts, np.nan))[0]


def _cell_sums(values: np.ndarray, cell: Index) -> np.ndarray:
    """Pair by pair, so that a cell's sum has the same bits in any block."""
    axes = [a - 3 for a, side in enumerate(cell) for _ in range(side.bit_length() - 1)]
    return over_pairs(np.add, values, axes)


def _medians(layers: np.ndarray) -> np.ndarray:
    """The median of the known values in each 3 x 3 x 3 cells of three layers."""
    windows = np.lib.stride_tricks.sliding_window_view(layers, (3, 3, 3))[0]
    ordered = np.sort(windows.reshape(*windows.shape[:2], 27))
    count = np.count_nonzero(ordered == ordered, axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, at, -1) for at in ((count - 1) // 2, count // 2))
    return (low / 2 + high / 2)[..., 0]
