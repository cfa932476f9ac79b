"""From the structure tensor S to the diffusion tensor D, in place on tensors[z, y, component, x].

In 3D, the eigenvalue that lies apart from the other two, and its eigenvector, are well
conditioned in closed form. The other two are a 2D problem in the plane across that vector. So D
is positive definite to rounding, even where eigenvalues coincide or differ by many orders.
"""

import math

import numpy as np

from bigdiffuse.kernels.compiling import inlined, kernel
from bigdiffuse.kernels.elementary import LOG2_E, exp2, log2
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
from bigdiffuse.kernels.layout import LANES, METHODS

Array = np.ndarray
Vector = tuple[Lanes, Lanes, Lanes]
# The entries zz, yy, xx, zy, zx, yx.
Tensor = tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]
# The addresses of the first components of two segments, which are worked on together.
Place = tuple[int, int]
# Method, 1 / threshold, exponent, alpha.
Law = tuple[int, float, float, float]

_EED, _CEED, _ISOTROPIC, _CED = map(METHODS.index, ("EED", "cEED", "isotropic", "CED"))
_TINY, _HUGE = 1e-35, 1e30
# Relative to the trace, a spread of eigenvalues below this is far under rounding.
_NO_SPREAD = 1e-12


@inlined
def _dot(a: Vector, b: Vector) -> Lanes:
    return fma(a[0], b[0], fma(a[1], b[1], a[2] * b[2]))


@inlined
def _times(s: Tensor, v: Vector) -> Vector:
    zz, yy, xx, zy, zx, yx = s
    return _dot((zz, zy, zx), v), _dot((zy, yy, yx), v), _dot((zx, yx, xx), v)


@inlined
def _scaled(v: Vector, factor: Lanes) -> Vector:
    return v[0] * factor, v[1] * factor, v[2] * factor


@inlined
def _choose(mask: Lanes, a: Vector, b: Vector) -> Vector:
    return where(mask, a[0], b[0]), where(mask, a[1], b[1]), where(mask, a[2], b[2])


@inlined
def _isolated_eigenvector(s: Tensor) -> Vector:
    """The unit eigenvector of the eigenvalue farthest from the mean. The trace is at most 1."""
    # The diagonal minus its mean. Differences keep its sum at zero where S is nearly isotropic.
    a, b, c = s[0] - s[1], s[1] - s[2], s[2] - s[0]
    diagonal, rest = _scaled((a - c, b - a, c - b), 1 / 3), (s[3], s[4], s[5])
    spread = sqrt(fma(_dot(diagonal, diagonal), 1 / 6, _dot(rest, rest) * (1 / 3)))
    inverse = 1 / maximum(spread, _NO_SPREAD)
    (zz, yy, xx), (zy, zx, yx) = _scaled(diagonal, inverse), _scaled(rest, inverse)
    # These eigenvalues solve t^3 - 3 t = det. The outer root is +-2 cos(acos(r) / 3), with
    # r = |det| / 2: a cubic through its values and slopes at 0 and 1, then a Newton step.
    det = _dot((zz, zy, zx), (yy * xx - yx * yx, yx * zx - zy * xx, zy * yx - yy * zx))
    r = minimum(absolute(det) * 0.5, 1.0)
    t = fma(fma(fma(r, 0.019657, -0.085041), r, 1 / 3), r, math.sqrt(3))
    t = fma(t * t, t, r) * 2 / fma(t * 3, t, -3.0)
    t = where(det < 0, 0 - t, t)
    # Every column of the adjugate of (matrix - t) is a multiple of the eigenvector.
    zz, yy, xx = zz - t, yy - t, xx - t
    azz, ayy, axx = yy * xx - yx * yx, zz * xx - zx * zx, zz * yy - zy * zy
    azy, azx, ayx = yx * zx - zy * xx, zy * yx - yy * zx, zy * zx - zz * yx
    column = _choose(azz > ayy, (azz, azy, azx), (azy, ayy, ayx))
    column = _choose(axx > maximum(azz, ayy), (azx, ayx, axx), column)
    return _scaled(column, 1 / sqrt(_dot(column, column)))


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
def _compose_2d(low: Lanes, high: Lanes, cosine: Lanes, sine: Lanes) -> Vector:
    mean, radius = (high + low) * 0.5, (high - low) * 0.5
    return fma(radius, cosine, mean), mean - radius * cosine, radius * sine


@inlined
def _place(array: Array, row: int, x: int) -> Place:
    """At the end of a row with an odd number of segments, the last one is taken twice."""
    _, _, components, width = array.shape
    at = row * components * width + x
    return at, at + LANES if x + LANES < width else at


@inlined
def _get(array: Array, at: Place, component: int) -> Lanes:
    shift = component * array.shape[3]
    return joined(load(array, at[0] + shift), load(array, at[1] + shift))


@inlined
def _put(array: Array, at: Place, component: int, value: Lanes) -> None:
    first, second = halves(value)
    store(array, at[0] + component * array.shape[3], first)
    store(array, at[1] + component * array.shape[3], second)


@inlined
def _get_three(array: Array, at: Place, first: int) -> Vector:
    return _get(array, at, first), _get(array, at, first + 1), _get(array, at, first + 2)


@inlined
def _put_three(array: Array, at: Place, first: int, values: Vector) -> None:
    _put(array, at, first, values[0])
    _put(array, at, first + 1, values[1])
    _put(array, at, first + 2, values[2])


@inlined
def _load_2d(tensors: Array, at: Place) -> tuple:
    """The trace of S, then the result of `_eigen_2d` for S / trace."""
    s = _get_three(tensors, at, 0)
    trace = maximum(s[0] + s[1], _TINY)
    yy, xx, yx = _scaled(s, 1 / trace)
    return trace, _eigen_2d(yy, xx, yx)


@inlined
def _load_3d(tensors: Array, at: Place) -> tuple:
    """The trace of S, and of S / trace: the isolated eigenvalue, the plane's, and the frame."""
    diagonal, rest = _get_three(tensors, at, 0), _get_three(tensors, at, 3)
    trace = maximum(diagonal[0] + diagonal[1] + diagonal[2], _TINY)
    inverse = 1 / trace
    s = _scaled(diagonal, inverse) + _scaled(rest, inverse)
    v = _isolated_eigenvector(s)
    a, b = _plane_across(v)
    sa = _times(s, a)
    plane = _eigen_2d(_dot(a, sa), _dot(b, _times(s, b)), _dot(b, sa))
    return trace, maximum(_dot(v, _times(s, v)), 0.0), plane, (v, a, b)


@inlined
def _store_3d(tensors: Array, at: Place, isolated: Lanes, plane: Vector, frame: tuple) -> None:
    """Store F B F^T, with the frame as F's columns, and B = diag(isolated, plane)."""
    v, a, b = frame
    z, y, x = (v[0], a[0], b[0]), (v[1], a[1], b[1]), (v[2], a[2], b[2])
    bz, by = _block_times(isolated, plane, z), _block_times(isolated, plane, y)
    xx = _dot(x, _block_times(isolated, plane, x))
    _put_three(tensors, at, 0, (_dot(z, bz), _dot(y, by), xx))
    _put_three(tensors, at, 3, (_dot(y, bz), _dot(x, bz), _dot(x, by)))


@inlined
def _block_times(isolated: Lanes, plane: Vector, v: Vector) -> Vector:
    aa, bb, ab = plane
    return isolated * v[0], fma(aa, v[1], ab * v[2]), fma(ab, v[1], bb * v[2])


@inlined
def _diffusivity(value: Lanes, least: Lanes, most: Lanes, unit: Lanes, law: Law) -> Lanes:
    """D's eigenvalue for one of S's. In the eigenvalues' unit, the threshold is `unit`."""
    method, _, exponent, alpha = law
    if method == _EED:
        s = value - least
    elif method == _CEED:
        s = value
    elif method == _ISOTROPIC:
        s = most
    else:
        s = most - value
        if method != _CED:
            unit = unit + value
    ratio = minimum(unit / s, 1e15)
    power = ratio * ratio if exponent == 2 else exp2(log2(ratio) * exponent)
    edge = where(s > 0, exp2(power * -LOG2_E), 0.0)
    return fma(edge, alpha - 1, 1.0) if method <= _ISOTROPIC else fma(edge, 1 - alpha, alpha)


@inlined
def _threshold_over(trace: Lanes, law: Law) -> Lanes:
    return 1 / minimum(maximum(trace * law[1], 1 / _HUGE), _HUGE)


@kernel
def diffusion_tensors_2d(tensors: Array, law: Law) -> None:
    depth, height, _, width = tensors.shape
    for row in range(depth * height):
        for x in range(0, width, 2 * LANES):
            at = _place(tensors, row, x)
            trace, (low, high, cosine, sine) = _load_2d(tensors, at)
            unit = _threshold_over(trace, law)
            of_low = _diffusivity(low, low, high, unit, law)
            of_high = _diffusivity(high, low, high, unit, law)
            _put_three(tensors, at, 0, _compose_2d(of_low, of_high, cosine, sine))


@kernel
def diffusion_tensors_3d(tensors: Array, law: Law) -> None:
    depth, height, _, width = tensors.shape
    for row in range(depth * height):
        for x in range(0, width, 2 * LANES):
            at = _place(tensors, row, x)
            trace, isolated, (low, high, cosine, sine), frame = _load_3d(tensors, at)
            least, most = minimum(isolated, low), maximum(isolated, high)
            unit = _threshold_over(trace, law)
            of_isolated = _diffusivity(isolated, least, most, unit, law)
            of_low = _diffusivity(low, least, most, unit, law)
            of_high = _diffusivity(high, least, most, unit, law)
            plane = _compose_2d(of_low, of_high, cosine, sine)
            _store_3d(tensors, at, of_isolated, plane, frame)


@kernel
def eigenvalues(values: Array, tensors: Array) -> None:
    """values[z, y, i, x] = S's eigenvalues, ascending."""
    depth, height, dimension, width = values.shape
    for row in range(depth * height):
        for x in range(0, width, 2 * LANES):
            at, to = _place(tensors, row, x), _place(values, row, x)
            if dimension == 2:
                trace, (low, high, _, _) = _load_2d(tensors, at)
                _put(values, to, 0, low * trace)
                _put(values, to, 1, high * trace)
            else:
                trace, isolated, (low, high, _, _), _ = _load_3d(tensors, at)
                middle = minimum(maximum(isolated, low), high)
                ascending = minimum(isolated, low), middle, maximum(isolated, high)
                _put_three(values, to, 0, _scaled(ascending, trace))


@kernel
def replace_eigenvalues(tensors: Array, values: Array) -> None:
    """Give S the eigenvalues values[z, y, i, x], in the order of its own ascending ones."""
    depth, height, dimension, width = values.shape
    for row in range(depth * height):
        for x in range(0, width, 2 * LANES):
            at, of = _place(tensors, row, x), _place(values, row, x)
            first, second = _get(values, of, 0), _get(values, of, 1)
            if dimension == 2:
                _, (_, _, cosine, sine) = _load_2d(tensors, at)
                _put_three(tensors, at, 0, _compose_2d(first, second, cosine, sine))
            else:
                third = _get(values, of, 2)
                _, isolated, (low, high, cosine, sine), frame = _load_3d(tensors, at)
                own, of_low, of_high = _choose(
                    isolated * 2 > low + high, (third, first, second), (first, second, third)
                )
                _store_3d(tensors, at, own, _compose_2d(of_low, of_high, cosine, sine), frame)
