"""The eigenvalues and eigenvectors of tensors[z, y, component, x], two segments at a time.

In 3D, the eigenvalue that lies apart from the other two, and its eigenvector, are well
conditioned in closed form. The other two are a 2D problem in the plane across that vector. So the
frame is orthonormal to rounding, even where eigenvalues coincide or differ by many orders.
"""

import math

import numpy as np

from bigdiffuse.kernels.compiling import inlined
from bigdiffuse.kernels.lanes import (
    Lanes,
    absolute,
    fma,
    halves,
    joined,
    load,
    maximum,
    minimum,
    sqrt,
    store,
    where,
)
from bigdiffuse.kernels.layout import LANES

Array = np.ndarray
Vector = tuple[Lanes, Lanes, Lanes]
# The entries zz, yy, xx, zy, zx, yx.
Tensor = tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]
# The addresses of the first components of two segments, which are worked on together.
SegmentPair = tuple[int, int]

_TINY = 1e-35
# Relative to the trace, a spread of eigenvalues below this is far under rounding.
_NO_SPREAD = 1e-12


@inlined
def dot(a: Vector, b: Vector) -> Lanes:
    return fma(a[0], b[0], fma(a[1], b[1], a[2] * b[2]))


@inlined
def _times(s: Tensor, v: Vector) -> Vector:
    zz, yy, xx, zy, zx, yx = s
    return dot((zz, zy, zx), v), dot((zy, yy, yx), v), dot((zx, yx, xx), v)


@inlined
def scaled(v: Vector, factor: Lanes) -> Vector:
    return v[0] * factor, v[1] * factor, v[2] * factor


@inlined
def choose(mask: Lanes, a: Vector, b: Vector) -> Vector:
    return where(mask, a[0], b[0]), where(mask, a[1], b[1]), where(mask, a[2], b[2])


@inlined
def _isolated_eigenvector(s: Tensor) -> Vector:
    """The unit eigenvector of the eigenvalue farthest from the mean. The trace is at most 1."""
    # The diagonal minus its mean. Differences keep its sum at zero where S is nearly isotropic.
    a, b, c = s[0] - s[1], s[1] - s[2], s[2] - s[0]
    diagonal, rest = scaled((a - c, b - a, c - b), 1 / 3), (s[3], s[4], s[5])
    spread = sqrt(fma(dot(diagonal, diagonal), 1 / 6, dot(rest, rest) * (1 / 3)))
    inverse = 1 / maximum(spread, _NO_SPREAD)
    (zz, yy, xx), (zy, zx, yx) = scaled(diagonal, inverse), scaled(rest, inverse)
    # These eigenvalues solve t^3 - 3 t = det. The outer root is +-2 cos(acos(r) / 3), with
    # r = |det| / 2: a cubic through its values and slopes at 0 and 1, then a Newton step.
    det = dot((zz, zy, zx), (yy * xx - yx * yx, yx * zx - zy * xx, zy * yx - yy * zx))
    r = minimum(absolute(det) * 0.5, 1.0)
    t = fma(fma(fma(r, 0.019657, -0.085041), r, 1 / 3), r, math.sqrt(3))
    t = fma(t * t, t, r) * 2 / fma(t * 3, t, -3.0)
    t = where(det < 0, 0 - t, t)
    # Every column of the adjugate of (matrix - t) is a multiple of the eigenvector.
    zz, yy, xx = zz - t, yy - t, xx - t
    azz, ayy, axx = yy * xx - yx * yx, zz * xx - zx * zx, zz * yy - zy * zy
    azy, azx, ayx = yx * zx - zy * xx, zy * yx - yy * zx, zy * zx - zz * yx
    column = choose(azz > ayy, (azz, azy, azx), (azy, ayy, ayx))
    column = choose(axx > maximum(azz, ayy), (azx, ayx, axx), column)
    return scaled(column, 1 / sqrt(dot(column, column)))


@inlined
def _plane_across(v: Vector) -> tuple[Vector, Vector]:
    """Two columns of the Householder reflection that takes the third axis to +-v."""
    pivot = v[2] + where(v[2] < 0, -1.0, 1.0)
    inverse = -1 / absolute(pivot)
    a, b = v[0] * inverse, v[1] * inverse
    return (fma(a, v[0], 1.0), a * v[1], a * pivot), (a * v[1], fma(b, v[1], 1.0), b * pivot)


@inlined
def _eigen_2d(aa: Lanes, bb: Lanes, ab: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Both eigenvalues, and the cosine and sine of twice the angle of the larger one's axis."""
    mean, half_difference = (aa + bb) * 0.5, (aa - bb) * 0.5
    radius = sqrt(fma(half_difference, half_difference, ab * ab))
    inverse = 1 / maximum(radius, _NO_SPREAD)
    low, high = maximum(mean - radius, 0.0), maximum(mean + radius, 0.0)
    return low, high, half_difference * inverse, ab * inverse


@inlined
def segment_pair(array: Array, row: int, x: int) -> SegmentPair:
    """The addresses of two neighbouring segments, from column x of a row on.

    At the end of a row with an odd number of segments, the last one is taken twice.
    """
    _, _, components, width = array.shape
    at = row * components * width + x
    return at, at + LANES if x + LANES < width else at


@inlined
def get(array: Array, at: SegmentPair, component: int) -> Lanes:
    shift = component * array.shape[3]
    return joined(load(array, at[0] + shift), load(array, at[1] + shift))


@inlined
def put(array: Array, at: SegmentPair, component: int, value: Lanes) -> None:
    first, second = halves(value)
    store(array, at[0] + component * array.shape[3], first)
    store(array, at[1] + component * array.shape[3], second)


@inlined
def get_three(array: Array, at: SegmentPair, first: int) -> Vector:
    return get(array, at, first), get(array, at, first + 1), get(array, at, first + 2)


@inlined
def put_three(array: Array, at: SegmentPair, first: int, values: Vector) -> None:
    put(array, at, first, values[0])
    put(array, at, first + 1, values[1])
    put(array, at, first + 2, values[2])


@inlined
def decomposed_2d(tensors: Array, at: SegmentPair) -> tuple:
    """The trace of S, then the result of `_eigen_2d` for S / trace."""
    s = get_three(tensors, at, 0)
    trace = maximum(s[0] + s[1], _TINY)
    yy, xx, yx = scaled(s, 1 / trace)
    return trace, _eigen_2d(yy, xx, yx)


@inlined
def decomposed_3d(tensors: Array, at: SegmentPair) -> tuple:
    """The trace of S, then of S / trace: the isolated eigenvalue, `_eigen_2d`, and the frame."""
    diagonal, rest = get_three(tensors, at, 0), get_three(tensors, at, 3)
    trace = maximum(diagonal[0] + diagonal[1] + diagonal[2], _TINY)
    inverse = 1 / trace
    s = scaled(diagonal, inverse) + scaled(rest, inverse)
    v = _isolated_eigenvector(s)
    a, b = _plane_across(v)
    sa = _times(s, a)
    plane = _eigen_2d(dot(a, sa), dot(b, _times(s, b)), dot(b, sa))
    return trace, maximum(dot(v, _times(s, v)), 0.0), plane, (v, a, b)


@inlined
def ascending(isolated: Lanes, low: Lanes, high: Lanes) -> Vector:
    return minimum(isolated, low), minimum(maximum(isolated, low), high), maximum(isolated, high)
