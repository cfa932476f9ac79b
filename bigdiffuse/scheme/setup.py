"""What stays the same over all the rounds of one image."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigdiffuse.boxes import Box, Index
from bigdiffuse.errors import InputError
from bigdiffuse.scheme.filters import Filters, in_3d
from bigdiffuse.scheme.halos import input_radius
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.scheme.values import ValueRange, working_dtype

# Kernels hold S in float32, with the largest possible trace near 1e30.
_FAINTEST_THRESHOLD = 1e-30
_SMALLEST_UNIT = 1e-270


@dataclass(frozen=True)
class Setup:
    parameters: Parameters
    shape: Index  # z, y, x
    channels: int
    dtype: np.dtype
    # None where each block goes by its own, as it can if the parameters are local.
    range: ValueRange | None
    # For linear diffusion, D's components follow the image's channels in the same array.
    linear: bool = False

    @classmethod
    def of(cls, values: np.ndarray, parameters: Parameters) -> Setup:
        """The setup for values[channel, z, y, x], in which NaN marks the invalid voxels."""
        dtype = working_dtype(values.dtype)
        return cls(parameters, values.shape[1:], len(values), dtype, ValueRange.of(values))

    def __post_init__(self) -> None:
        if self.range:
            self.range.check_fits(self.dtype)

    @property
    def values(self) -> ValueRange:
        assert self.range
        return self.range

    @property
    def offset(self) -> float:
        """What the kernels subtract from the values, to keep their digits in float32.

        With a fixed step, the result must not depend on the block's range where that can be helped.
        """
        values = self.values
        is_far = self.dtype == np.float64 and abs(values.offset) > 2 * (values.high - values.low)
        return values.offset if is_far or not self.parameters.is_fixed else 0.0

    @property
    def whole_weight(self) -> float:
        """A blurred mask above this counts as 1, so that far from it a mask changes no bit."""
        return 1 - 1e-5 if self.parameters.is_fixed else math.inf

    @property
    def image(self) -> Box:
        return Box.of_shape(self.shape)

    @property
    def dimension(self) -> int:
        return self.parameters.dimension

    @property
    def spacing(self) -> tuple[float, ...]:
        return in_3d(self.parameters.relative_spacing, 1.0)

    @cached_property
    def filters(self) -> Filters:
        return Filters.of(self.parameters)

    @property
    def tensor_radius(self) -> Index:
        return (0, 0, 0) if self.linear else self.filters.radius

    @property
    def input_radius(self) -> Index:
        return input_radius(self.parameters, self.tensor_radius)

    @property
    def gain(self) -> float:
        """The kernels' gradient, divided by this, is the gradient of the method."""
        return self.values.scale * self.parameters.length_unit

    def tensor_unit(self, trace: float | None) -> float:
        """The kernels' S, divided by this, is the S of the method."""
        if trace is not None:
            return trace
        return self.gain * self.gain

    def checked_tensor_unit(self, trace: float | None) -> float:
        """`tensor_unit`, for those who compute the S of the method in float64."""
        if self.tensor_unit(trace) < _SMALLEST_UNIT:
            raise InputError(
                f"The structure tensor of values from {self.values.low:g} to {self.values.high:g} "
                "overflows float64. Turn rescale_trace on, or scale the image down."
            )
        return self.tensor_unit(trace)

    def rescaling_factor(self, trace: float | None) -> float:
        """What S was multiplied by: 1 / (the largest trace), in the image's own units."""
        return self.tensor_unit(None) / trace if trace else 1.0

    def kernel_threshold(self, trace: float | None) -> float:
        threshold = float(self.parameters.threshold) * self.tensor_unit(trace)
        if threshold < _FAINTEST_THRESHOLD and trace is None:
            raise InputError(
                f"threshold {self.parameters.threshold:g} is too small for values from "
                f"{self.values.low:g} to {self.values.high:g}: the limit is about 1e-60 of the "
                "squared range. Mask the extreme values, or raise the threshold."
            )
        return min(max(threshold, _FAINTEST_THRESHOLD), math.ldexp(1, 120))


def needs_range(p: Parameters, dtype: np.dtype, tolerance: float) -> bool:
    """Whether blocks must agree on the whole image's range before they start."""
    return not p.is_local or (tolerance == 0 and dtype == np.float64)
