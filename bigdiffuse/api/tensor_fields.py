"""A caller's tensors (..., d, d), checked and as the kernels' components, and the way back."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from bigdiffuse.api.arrays import AnyArray, as_array, result_dtype, stacked
from bigdiffuse.errors import InputError
from bigdiffuse.kernels.layout import COMPONENTS

# Relative to a tensor's trace: what float32 arithmetic can explain.
_ROUNDING = 1e-5


def as_tensors(tensors: Any) -> AnyArray:
    tensors = as_array("tensors", tensors)
    if tensors.shape[-2:] not in ((2, 2), (3, 3)):
        raise InputError(
            f"tensors must have the shape (..., 2, 2) or (..., 3, 3), not {tensors.shape}."
        )
    return tensors


def _entries(dimension: int) -> list[tuple[int, int]]:
    return [(a + dimension - 3, b + dimension - 3) for a, b in COMPONENTS[dimension]]


def to_components(tensors: AnyArray) -> AnyArray:
    """Tensors (..., d, d) as (component, ...)."""
    return stacked([tensors[..., a, b] for a, b in _entries(tensors.shape[-1])])


def to_matrices(components: AnyArray) -> AnyArray:
    """Tensors (component, ...) as (..., d, d)."""
    axes = range(2 if len(components) == 3 else 3)
    entries = _entries(len(axes))
    rows = [[components[entries.index((min(a, b), max(a, b)))] for b in axes] for a in axes]
    return stacked([stacked(row, -1) for row in rows], -2)


def checked_tensors(tensors: np.ndarray) -> np.ndarray:
    """Return the tensors if they are finite, symmetric and have no negative eigenvalue."""
    if not np.isfinite(tensors).all():
        raise InputError("tensors must be finite, but they hold NaN or infinite entries.")
    size = np.abs(tensors, dtype=np.float64).max(axis=(-2, -1), keepdims=True)
    # Below its type's smallest normal number, rounding no longer shrinks with the tensor.
    m = tensors / np.maximum(size, np.finfo(result_dtype(tensors.dtype)).smallest_normal)
    if (np.abs(m - m.swapaxes(-2, -1)) > _ROUNDING).any():
        raise InputError("tensors must be symmetric in their last two axes.")
    # Sylvester's criterion, with room for rounding on the diagonal.
    m += _ROUNDING * np.eye(m.shape[-1])
    pairs = itertools.combinations(range(m.shape[-1]), 2)
    minors = [m[..., a, a] * m[..., b, b] - m[..., a, b] ** 2 for a, b in pairs]
    if m.shape[-1] == 3:
        minors.append((m[..., 0, :] * np.cross(m[..., 1, :], m[..., 2, :])).sum(axis=-1))
    if any((minor <= 0).any() for minor in (m[..., 0, 0], *minors)):
        raise InputError("tensors must have no negative eigenvalue.")
    return tensors
