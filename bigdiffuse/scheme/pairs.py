"""Sums and differences of pairs of voxels: one level of the Haar transform."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from bigdiffuse.boxes import Index


def paired_axes(shape: Index) -> list[int]:
    """The axes of an image that have a pair, counted from the end."""
    return [axis for axis in (-3, -2, -1) if shape[axis] > 1]


def over_pairs(join: np.ufunc, values: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """Join voxels 2 i and 2 i + 1 along each axis in turn. An odd last one is left out."""
    dtype = np.result_type(values.dtype, np.float32)
    for axis in axes:
        values = join(*_even_and_odd(values, axis), dtype=dtype)
    return values


def _even_and_odd(values: np.ndarray, axis: int) -> Iterator[np.ndarray]:
    end, before = values.shape[axis] // 2 * 2, [slice(None)] * (values.ndim + axis)
    return (values[*before, first:end:2] for first in (0, 1))


def finest_detail(values: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """The size of the difference along all these axes, which edges and shading hardly have.

    In white noise its mean is the standard deviation.
    """
    gain = math.sqrt(2 ** (len(axes) + 1) / math.pi)
    return np.abs(over_pairs(np.subtract, values, axes)) / np.float32(gain)


def in_whole_cells(values: np.ndarray, cell: Index) -> np.ndarray:
    """values[..., z, y, x], filled up with NaN."""
    missing = [(0, -length % side) for length, side in zip(values.shape[-3:], cell, strict=True)]
    if not any(after for _, after in missing):
        return values
    return np.pad(values, [(0, 0)] * (values.ndim - 3) + missing, constant_values=np.nan)
