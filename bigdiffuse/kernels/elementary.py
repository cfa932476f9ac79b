"""exp, pow and angles on lanes, to float32 precision. The library's versions are scalar calls."""

import math

from bigdiffuse.kernels.compiling import inlined
from bigdiffuse.kernels.lanes import (
    Lanes,
    bit_patterns,
    fma,
    from_bit_patterns,
    maximum,
    minimum,
    sqrt,
    to_floats,
)

LOG2_E = 1 / math.log(2)

_MANTISSA_BITS = 23
_EXPONENT_BIAS = 127
# Adding this rounds to a whole number, which then sits in the mantissa's low bits.
_ROUNDER = 1.5 * 2**_MANTISSA_BITS
_PATTERN_OF_ROOT_HALF = 0x3F3504F3


@inlined
def exp2(x: Lanes) -> Lanes:
    """2^x, with x held within 60 of zero so that later products stay normal numbers."""
    x = minimum(maximum(x, -60.0), 60.0)
    rounded = x + _ROUNDER
    r = (x - (rounded - _ROUNDER)) * math.log(2)
    series = fma(fma(fma(r, 1 / 720, 1 / 120), r, 1 / 24), r, 1 / 6)
    series = fma(fma(fma(series, r, 1 / 2), r, 1.0), r, 1.0)
    return series * from_bit_patterns((bit_patterns(rounded) + _EXPONENT_BIAS) << _MANTISSA_BITS)


@inlined
def log2(x: Lanes) -> Lanes:
    """log2 of a positive x = 2^n m with m near 1, as n + 2 atanh((m - 1) / (m + 1)) / ln 2."""
    n = (bit_patterns(x) - _PATTERN_OF_ROOT_HALF) >> _MANTISSA_BITS
    m = from_bit_patterns(bit_patterns(x) - (n << _MANTISSA_BITS))
    t = (m - 1) / (m + 1)
    t2 = t * t
    atanh = t * fma(fma(fma(t2, 1 / 7, 1 / 5), t2, 1 / 3), t2, 1.0)
    return fma(atanh, 2 * LOG2_E, to_floats(n))


@inlined
def nearest_whole(x: Lanes) -> Lanes:
    return (x + _ROUNDER) - _ROUNDER


@inlined
def angle(y: Lanes, x: Lanes) -> Lanes:
    """atan2(y, x) for x >= 0: four times the series for a quarter of the angle."""
    half = y / maximum(sqrt(fma(x, x, y * y)) + x, 1e-18)
    t = half / (sqrt(fma(half, half, 1.0)) + 1)
    t2 = t * t
    series = fma(fma(fma(t2, 1 / 13, -1 / 11), t2, 1 / 9), t2, -1 / 7)
    return fma(fma(fma(series, t2, 1 / 5), t2, -1 / 3), t2, 1.0) * t * 4
