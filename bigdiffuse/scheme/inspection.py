"""What the filter did in each cell of a box, added up by the regions of a coarse grid.

The sums of blocks add up to the image's. A cell is noisy if most of its finest differences keep
half their size. It is damaged if sums of 2^3 voxels that stood plainly out of their surroundings
have lost half their height. A place is faulty where half the cells of neighbouring regions are.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from bigdiffuse.boxes import Box, Grid, Index
from bigdiffuse.scheme.pairs import finest_detail, in_whole_cells, over_pairs, paired_axes

# A region's number, and then these sums over its cells.
Row = list[float]
FIGURES = ("cells", "noise", "removed", "left", "noisy cells", "plain", "lost", "damaged cells")

_CELL, _THIN_CELL = (16, 32, 32), (16, 128, 128)
_MOST_REGIONS = (48, 12, 12)
_PIECE_VOXELS = 2**19
_FEWEST_PAIRS = 200
# The share of a cell's finest details that keeps half its size: if they look like noise, and
# in any case. They do if the next coarser ones are at most so many times as large.
_NOISY, _UNTOUCHED, _NOISE_LIKE = 0.6, 0.85, 2.5
# In deviations of what was removed.
_PLAIN = 6.0
_MOST_FLAT = 0.2
# Lost voxels in a cell, at half the resolution: their number, and their share of the plain ones.
_FEWEST_LOST, _LEAST_LOST = 3, 0.1


def regions_of(shape: Index) -> Grid:
    cells = Grid(shape, _cell_of(shape))
    sides = zip(cells.cell, cells.counts, _MOST_REGIONS, strict=True)
    return Grid(shape, tuple(side * math.ceil(count / most) for side, count, most in sides))


def inspect(
    before: np.ndarray,
    after: np.ndarray,
    box: Box,
    shape: Index,
    each: Callable[..., Iterable[list[Row]]] = map,
) -> list[Row]:
    """Compare values[channel, z, y, x] on a box before and after. `each` may use threads."""
    cell = _cell_of(shape)
    rows = max(1, _PIECE_VOXELS // (min(cell[0], box.shape[0]) * cell[1] * box.shape[2]))
    pieces = Grid(box.shape, (cell[0], rows * cell[1], box.shape[2]))

    def of_piece(piece: Box) -> list[Row]:
        start = np.add(box.start, piece.start)
        pairs = zip(before[:, *piece.slices], after[:, *piece.slices], strict=True)
        # Values near the type's limit overflow, and their cells are left out.
        with np.errstate(all="ignore"):
            return [row for pair in pairs for row in _rows(*pair, start, shape)]

    return added([row for found in each(of_piece, map(pieces.box, pieces)) for row in found])


def added(rows: list[Row]) -> list[Row]:
    """The rows added up, so that each region has one."""
    table = np.reshape(rows, (-1, 1 + len(FIGURES)))
    regions, own = np.unique(table[:, 0], return_inverse=True)
    sums = [np.bincount(own, column, len(regions)) for column in table.T[1:]]
    return [[float(f"{value:.6g}") for value in row] for row in zip(regions, *sums, strict=True)]


def _cell_of(shape: Index) -> Index:
    return _CELL if shape[0] >= _CELL[0] // 2 else _THIN_CELL


def _rows(before: np.ndarray, after: np.ndarray, start: np.ndarray, shape: Index) -> list[Row]:
    axes, cell = paired_axes(shape), _cell_of(shape)
    if not axes or min(before.shape[axis] for axis in axes) < 2:
        return []
    figures = _figures(before, after, axes, cell).reshape(len(FIGURES), -1)
    cells = Grid(before.shape, cell)
    corners, regions = np.array(list(cells)) * cell + start, regions_of(shape)
    numbers = np.ravel_multi_index(tuple((corners // regions.cell).T), regions.counts)
    table = np.column_stack([numbers, *figures])
    return table[(figures[0] > 0) & np.isfinite(figures).all(axis=0)].tolist()


def _figures(before: np.ndarray, after: np.ndarray, axes: list[int], cell: Index) -> np.ndarray:
    """figures[figure, cell] of values[z, y, x]. All are measured at half the resolution."""
    counts = Grid(before.shape, cell).counts
    by_cell = partial(_by_cell, counts=counts, cell=_halved(cell, axes, before.shape))
    detail, coarse = finest_detail(before, axes), over_pairs(np.add, before, axes)
    # Flat voxels show no noise, and masked ones are NaN.
    shown = by_cell(detail)
    counted = shown > 0
    pairs = counted.sum(axis=-1)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.sum(values, axis=-1, where=counted, dtype=np.float64) / pairs

    noise, left = mean(shown), mean(2 * by_cell(finest_detail(after, axes)) > shown)
    corners = tuple(slice(0, 2 * n, 2) for n in detail.shape)
    removed = mean(by_cell(np.abs(before[corners] - after[corners]))) * math.sqrt(math.pi / 2)
    is_noisy = left > _NOISY
    if is_noisy.any():
        is_noisy &= (left > _UNTOUCHED) | (_coarser(coarse, axes, by_cell) < _NOISE_LIKE * noise)

    there = by_cell(coarse - _local_mean(coarse, axes))
    change = coarse - over_pairs(np.add, after, axes)
    gone = by_cell(change - _local_mean(change, axes))
    # The noise varies within a cell too, and a single bright voxel is no structure.
    local = by_cell(_local_mean(detail, axes))
    deviation = np.maximum(_deviation(gone, counted), _deviation(gone / local, counted) * local)
    least = np.maximum(_PLAIN * deviation, 3 * len(axes) * shown)
    is_plain = np.abs(there) > least
    if (is_flat := detail == 0).any():
        # Nor are speckles in clipped air.
        is_plain &= by_cell(_local_mean(is_flat.astype(np.float32), axes)) < _MOST_FLAT
    plain, lost = is_plain.sum(axis=-1), (is_plain & (gone / there > 0.5)).sum(axis=-1)
    is_damaged = (lost >= _FEWEST_LOST) & (lost > _LEAST_LOST * plain)
    is_counted = pairs >= _FEWEST_PAIRS
    return np.array([is_counted, noise, removed, left, is_noisy, plain, lost, is_damaged], float)


def _halved(cell: Index, axes: list[int], shape: Index) -> Index:
    sides = zip((-3, -2, -1), cell, shape, strict=True)
    return tuple(min(side, length) // 2 if axis in axes else 1 for axis, side, length in sides)


def _by_cell(values: np.ndarray, counts: Index, cell: Index) -> np.ndarray:
    """values[cell, voxel], filled up with NaN."""
    whole = np.multiply(counts, cell)
    values = in_whole_cells(values, tuple(whole.tolist()))
    split = values.reshape(np.column_stack([counts, cell]).ravel())
    return split.transpose(0, 2, 4, 1, 3, 5).reshape(math.prod(counts), -1)


def _local_mean(values: np.ndarray, axes: list[int]) -> np.ndarray:
    """Over three voxels along each axis."""
    for axis in axes:
        along = np.moveaxis(values, axis, 0)
        total = along.copy(order="K")
        total[1:] += along[:-1]
        total[:-1] += along[1:]
        total[0] += along[0]
        total[-1] += along[-1]
        values = np.moveaxis(total, 0, axis)
    return values / 3 ** len(axes)


def _coarser(coarse: np.ndarray, axes: list[int], by_cell: Callable) -> np.ndarray:
    """The noise level of each cell, as measured on sums of pairs. White noise keeps its own."""
    detail = coarse
    for axis in axes:
        detail = np.diff(detail, axis=axis, append=np.nan) if detail.shape[axis] > 1 else detail
    sizes = by_cell(np.abs(detail))
    gain = 2 ** (len(axes) / 2) * math.sqrt(2 ** (len(paired_axes(coarse.shape)) + 1) / math.pi)
    return np.nansum(sizes, axis=-1) / np.isfinite(sizes).sum(axis=-1) / gain


def _deviation(values: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """The deviation of each cell, from the median size of some of its counted values."""
    sizes = np.sort(np.where(counted[:, ::3], np.abs(values[:, ::3]), np.nan))
    middle = np.count_nonzero(sizes == sizes, axis=-1, keepdims=True) // 2
    return np.take_along_axis(sizes, middle, axis=-1) / 0.6745
