"""The values that a run works on: their type, which are valid, and their range.

Gradients are taken in float32, after the range is shifted to touch zero and scaled by a power of
two. A fixed step shifts only float64 values that lie far from zero.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdiffuse.errors import InputError

# The range is scaled to about 2^50 before gradients are squared in float32. That leaves room
# above for sums, and 34 orders of magnitude below for faint structure beside a hot voxel.
_RANGE_EXPONENT = 50
_LARGEST_VALUE = {4: 1e37, 8: 1e300}


def working_dtype(dtype: Any) -> np.dtype:
    """The float type in which values of this type are stepped without losing digits."""
    dtype = np.dtype(dtype)
    if dtype.kind not in "biuf":
        raise InputError(f"Voxels must be real numbers, not {dtype}.")
    return np.dtype(np.float64 if dtype.itemsize > (4 if dtype.kind == "f" else 2) else np.float32)


def mark_invalid(values: np.ndarray, mask: Any = None, no_data: float | None = None) -> np.ndarray:
    """Return values[channel, ...] with NaN in every channel of a voxel that takes no part.

    Where all voxels take part, that is `values` itself.
    """
    valid = np.isfinite(values).all(axis=0) if values.dtype.kind == "f" else None
    if no_data is not None:
        # One dark channel does not make a colour pixel empty.
        has_data = (values != no_data).any(axis=0)
        valid = has_data if valid is None else valid & has_data
    if mask is not None:
        inside = (mask != 0) & (mask == mask)
        valid = inside if valid is None else valid & inside
    if valid is None or valid.all():
        return values
    marked = values.astype(working_dtype(values.dtype))
    np.copyto(marked, np.nan, where=~valid)
    return marked


@dataclass(frozen=True)
class ValueRange:
    """The range of the valid voxels. Where there is none, `low` exceeds `high`."""

    low: float
    high: float
    masked: bool

    @classmethod
    def of(cls, marked: np.ndarray) -> ValueRange:
        low = float(marked.min())
        if not math.isnan(low):
            return cls(low, float(marked.max()), masked=False)
        low, high = np.fmin.reduce(marked, axis=None), np.fmax.reduce(marked, axis=None)
        if np.isnan(low):
            return cls(math.inf, -math.inf, masked=True)
        return cls(float(low), float(high), masked=True)

    @classmethod
    def union(cls, ranges: Iterable[ValueRange]) -> ValueRange:
        lows, highs, masked = zip(*((r.low, r.high, r.masked) for r in ranges), strict=True)
        return cls(min(lows), max(highs), any(masked))

    @property
    def is_empty(self) -> bool:
        return self.low > self.high

    @property
    def is_flat(self) -> bool:
        return self.low >= self.high

    @property
    def offset(self) -> float:
        """The value nearest zero. Unlike the middle, a hot voxel does not move it."""
        return 0.0 if self.is_empty else min(max(0.0, self.low), self.high)

    @property
    def scale(self) -> float:
        """A power of two, so that scaling rounds nothing."""
        if self.is_flat:
            return 1.0
        return 2.0 ** min(_RANGE_EXPONENT - math.frexp(self.high - self.low)[1], 1000)

    def check_fits(self, dtype: np.dtype) -> None:
        extreme, limit = max(-self.low, self.high), _LARGEST_VALUE[dtype.itemsize]
        if extreme > limit:
            raise InputError(
                f"The image holds a value of size {extreme:.3g}, and differences overflow {dtype} "
                f"above {limit:g}. If it marks missing data, mask it or name it as input.no_data."
            )

    def check_flow_fits(self, diagonal: float, dtype: np.dtype, headroom: float = 1) -> None:
        """A step sums conductances times differences, before dt makes them small again."""
        if headroom * diagonal * (self.high - self.low) > float(np.finfo(dtype).max):
            raise InputError(
                f"Conductances of {diagonal:.3g} on values from {self.low:g} to {self.high:g} "
                f"overflow {dtype}. Keep the method's eigenvalues near 1, or scale the image down."
            )
