"""Selling's algorithm on many voxels at once: M = sum of w e e^T, with w >= 0 and whole e.

A superbase b gives each pair (i, j) the weight w_ij = -<b_i, M b_j>. Its offsets are the edges
v_i - v_j of a lattice triangle or tetrahedron. Flipping a pair of weight -m needs no matrix
product: the pair gets weight m, the others change by multiples of m, and one vertex moves.
Vertices are packed into one integer each (see `layout`).

A flip lowers the sum of the weights by m. Only weights below -tolerance are flipped, and the
tolerance exceeds what rounding can add to that sum, so the loop cannot cycle.
"""

from bigdiffuse.kernels.compiling import inlined
from bigdiffuse.kernels.lanes import (
    Lanes,
    absolute,
    fma,
    like,
    maximum,
    minimum,
    to_bits,
    to_floats,
    where,
)
from bigdiffuse.kernels.layout import OFFSET_BITS

# Times the trace of M. A weight closer to zero than this is rounding noise, and counts as zero.
_TOLERANCE = 2.0**-22
# Nearer to underflow than this, a matrix has lost the digits that keep it positive.
_FAINTEST_WEIGHT = 1e-35
# Of the trace. A dropped weight on the longest offset takes 3.8%, and an offset that overflows
# its field and wraps back into range at least 5.4%.
_MISSING_SHARE = 0.05

X, Y, Z = 1, 1 << OFFSET_BITS, 1 << 2 * OFFSET_BITS
_HALF = Y // 2
# Added to a packed offset, this makes each field positive and keeps its parity.
BIAS = _HALF * (X + Y + Z)


@inlined
def tolerance_of(trace: Lanes) -> Lanes:
    return maximum(trace * _TOLERANCE, _FAINTEST_WEIGHT)


@inlined
def unpack(biased: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The z, y and x of an offset plus `BIAS`, for lanes or a single integer."""
    return (
        ((biased >> 2 * OFFSET_BITS) & (Y - 1)) - _HALF,
        ((biased >> OFFSET_BITS) & (Y - 1)) - _HALF,
        (biased & (Y - 1)) - _HALF,
    )


@inlined
def parity(biased: Lanes) -> Lanes:
    """An offset modulo 2, as a number from 1 to 7."""
    return (
        (biased & 1) | ((biased >> (OFFSET_BITS - 1)) & 2) | ((biased >> (2 * OFFSET_BITS - 2)) & 4)
    )


@inlined
def is_far(biased: Lanes) -> Lanes:
    """The lanes whose offset is longer than 1 along some axis. 0 stands for no offset."""
    # Plus 1, each field of a near offset is 0, 1 or 2: it has no high bit, and not both low ones.
    ones = X + Y + Z
    moved = biased - BIAS + ones
    high_bits, both_low_bits = moved & ~(3 * ones), moved & (moved >> 1) & ones
    return (biased > 0) & ((high_bits | both_low_bits) != 0)


@inlined
def _edge(a: Lanes, b: Lanes) -> Lanes:
    """The offset between two vertices, plus `BIAS`. Of e and -e, it is the positive one."""
    return where(a > b, a - b, b - a) + BIAS


@inlined
def _flip_2d(
    ij: Lanes, ik: Lanes, jk: Lanes, vi: Lanes, vk: Lanes, limit: Lanes
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    flip = ij < limit
    change = where(flip, ij + ij, 0.0)
    return ij - change, ik + change, jk + change, where(flip, vk + vk - vi, vi)


@inlined
def decompose_2d(yy: Lanes, xx: Lanes, yx: Lanes, tolerance: Lanes) -> tuple:
    """The three weights and offsets of a 2D tensor's stencil."""
    v1 = where(yx > 0, -X, X)
    v0, v2 = like(v1, Y), like(v1, 0)
    w01 = absolute(yx)
    w02, w12 = yy - w01, xx - w01
    limit = 0 - tolerance
    while to_bits((minimum(minimum(w01, w02), w12) < limit) & (w01 + w02 + w12 > 0)):
        w02, w01, w12, v0 = _flip_2d(w02, w01, w12, v0, v1, limit)
        w12, w01, w02, v1 = _flip_2d(w12, w01, w02, v1, v0, limit)
        w01, w02, w12, v0 = _flip_2d(w01, w02, w12, v0, v2, limit)
    return (w01, w02, w12), (_edge(v0, v1), _edge(v0, v2), _edge(v1, v2))


@inlined
def _flip_3d(
    ij: Lanes,
    kl: Lanes,
    ik: Lanes,
    il: Lanes,
    jk: Lanes,
    jl: Lanes,
    vi: Lanes,
    vk_plus_vl: Lanes,
    limit: Lanes,
) -> tuple:
    """Mirror vertex i in the middle of the edge kl. Edges ik and il swap their offsets."""
    flip = ij < limit
    return (
        where(flip, 0 - ij, ij),
        where(flip, kl - ij, kl),
        where(flip, il + ij, ik),
        where(flip, ik + ij, il),
        where(flip, jk + ij, jk),
        where(flip, jl + ij, jl),
        where(flip, vk_plus_vl - vi, vi),
    )


@inlined
def decompose_3d(
    zz: Lanes, yy: Lanes, xx: Lanes, zy: Lanes, zx: Lanes, yx: Lanes, tolerance: Lanes
) -> tuple:
    """The six weights and offsets of a 3D tensor's stencil."""
    # Start from axes whose signs make two weights positive: that saves the first flips.
    v0, v1 = where(zx > 0, -Z, Z), where(yx > 0, -Y, Y)
    v2, v3 = like(v0, X), like(v0, 0)
    w02, w12 = absolute(zx), absolute(yx)
    w01 = zy * where(zx > 0, 1.0, -1.0) * where(yx > 0, -1.0, 1.0)
    w03, w13, w23 = zz - w01 - w02, yy - w01 - w12, xx - w02 - w12
    limit = 0 - tolerance
    while True:
        w01, w23, w02, w03, w12, w13, v0 = _flip_3d(
            w01, w23, w02, w03, w12, w13, v0, v2 + v3, limit
        )
        w03, w12, w01, w02, w13, w23, v0 = _flip_3d(
            w03, w12, w01, w02, w13, w23, v0, v1 + v2, limit
        )
        w13, w02, w01, w12, w03, w23, v1 = _flip_3d(
            w13, w02, w01, w12, w03, w23, v1, v0 + v2, limit
        )
        w23, w01, w02, w12, w03, w13, v2 = _flip_3d(
            w23, w01, w02, w12, w03, w13, v2, v0 + v1, limit
        )
        w02, w13, w01, w03, w12, w23, v0 = _flip_3d(
            w02, w13, w01, w03, w12, w23, v0, v1 + v3, limit
        )
        w12, w03, w01, w13, w02, w23, v1 = _flip_3d(
            w12, w03, w01, w13, w02, w23, v1, v0 + v3, limit
        )
        least = minimum(minimum(minimum(w01, w02), minimum(w03, w13)), w23)
        # The sum is positive for every positive matrix; any other must not loop for ever.
        if not to_bits((least < limit) & (w01 + w02 + w03 + w12 + w13 + w23 > 0)):
            break
    return (w01, w02, w03, w12, w13, w23), (
        _edge(v0, v1),
        _edge(v0, v2),
        _edge(v0, v3),
        _edge(v1, v2),
        _edge(v1, v3),
        _edge(v2, v3),
    )


@inlined
def misses_trace(weights: tuple, offsets: tuple, trace: Lanes, tolerance: Lanes) -> Lanes:
    """The lanes whose stencil fails to give M's trace back, as when an offset overflows."""
    missing = trace
    for i in range(len(weights)):
        z, y, x = unpack(offsets[i])
        kept = where(weights[i] > tolerance, weights[i], 0.0)
        missing = fma(kept, to_floats(0 - z * z - y * y - x * x), missing)
    return absolute(missing) > maximum(trace * _MISSING_SHARE, tolerance * 2.0**16)
