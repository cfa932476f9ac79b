"""The products of gradients, smoothed along x, y and z. Rows and taps are as in `gradients`."""

from typing import NamedTuple

import numpy as np

from bigdiffuse.kernels.compiling import inlined, kernel
from bigdiffuse.kernels.gradients import Gradient, gradient_row, repeat_edges
from bigdiffuse.kernels.lanes import (
    Lanes,
    fma,
    like,
    load,
    load_piece,
    prefetch,
    slid,
    store,
    where,
)
from bigdiffuse.kernels.layout import BATCH, LANES
from bigdiffuse.kernels.processor import PIECE

Array = np.ndarray

_SEGMENTS_AHEAD = 8
# That of the default feature scale. As a constant it unrolls the loop, and changes no sum.
_USUAL_RADIUS = 6


class Products(NamedTuple):
    """The buffers and filters for smoothing the gradient's products within their plane."""

    pairs: Array  # [component, term, 2]: rows of the gradient to multiply, or -1 for no term
    inside: tuple[int, int]  # columns outside these lie beyond the image
    gradient_rows: Array  # the row of the gradient behind each of `y_taps`
    y_taps: Array  # into a component of `along_x`
    y_gaussian: Array
    x_gaussian: Array
    short_kernel: Array  # see `Filters.short_kernel`
    row: Array  # a segment longer than the gradient's
    along_x: Array  # [component, slot, x]: a ring of rows
    result: Array  # [component, slot, y and x]: a ring of planes


@inlined
def _smooth_one(source: Array, x: int, taps: Array, weights: Array) -> Lanes:
    radius = len(weights) - 1
    total = load_piece(source, x + taps[np.uintp(radius)]) * weights[0]
    for k in range(1, radius + 1):
        ahead, behind = x + taps[np.uintp(radius + k)], x + taps[np.uintp(radius - k)]
        total = fma(
            load_piece(source, ahead) + load_piece(source, behind), weights[np.uintp(k)], total
        )
    return total


@inlined
def _smooth_four(source: Array, x: int, taps: Array, weights: Array, radius: int) -> tuple:
    """The sums of `_smooth_one` for four successive centres, which share their loads."""
    a0 = load_piece(source, x + taps[np.uintp(radius)])
    a1 = load_piece(source, x + taps[np.uintp(radius + 1)])
    a2 = load_piece(source, x + taps[np.uintp(radius + 2)])
    a3 = load_piece(source, x + taps[np.uintp(radius + 3)])
    b0, b1, b2, b3 = a0, a1, a2, a3
    s0, s1, s2, s3 = a0 * weights[0], a1 * weights[0], a2 * weights[0], a3 * weights[0]
    for k in range(1, radius + 1):
        a0, a1, a2, a3 = a1, a2, a3, load_piece(source, x + taps[np.uintp(radius + 3 + k)])
        b0, b1, b2, b3 = load_piece(source, x + taps[np.uintp(radius - k)]), b0, b1, b2
        w = weights[np.uintp(k)]
        s0, s1 = fma(a0 + b0, w, s0), fma(a1 + b1, w, s1)
        s2, s3 = fma(a2 + b2, w, s2), fma(a3 + b3, w, s3)
    return s0, s1, s2, s3


@inlined
def _smooth_rows(
    target: Array,
    rows: tuple[int, int, int],
    source: Array,
    columns: tuple[int, int],
    taps: Array,
    weights: Array,
    from_afar: bool,
) -> None:
    """Smooth across rows, into up to four: their first address, their distance and number."""
    (first, distance, count), (start, width) = rows, columns
    if count < BATCH:
        for row in range(count):
            for x in range(0, width, PIECE):
                total = _smooth_one(source, start + x, taps[row:], weights)
                store(target, first + row * distance + x, total)
        return
    for x in range(0, width, PIECE):
        is_prefetching = from_afar and x % LANES == 0
        if is_prefetching:
            for k in range(2 * len(weights) + BATCH - 2):
                prefetch(source, start + x + taps[np.uintp(k)] + _SEGMENTS_AHEAD * LANES)
        if len(weights) == _USUAL_RADIUS + 1:
            sums = _smooth_four(source, start + x, taps, weights, _USUAL_RADIUS)
        else:
            sums = _smooth_four(source, start + x, taps, weights, len(weights) - 1)
        for row in range(BATCH):
            store(target, first + row * distance + x, sums[row])
            if is_prefetching:
                prefetch(target, first + row * distance + x + _SEGMENTS_AHEAD * LANES)


@inlined
def _four(weights: Array, first: int) -> tuple:
    return weights[first], weights[first + 1], weights[first + 2], weights[first + 3]


@inlined
def _add_four_taps(later: Lanes, later_ahead: Lanes, samples: tuple, w: tuple) -> Lanes:
    """Put four taps in front of the sum over the later ones, given here and a piece ahead."""
    total = fma(samples[1], w[1], fma(samples[0], w[0], slid(later, later_ahead, 4)))
    return fma(samples[3], w[3], fma(samples[2], w[2], total))


@inlined
def _smooth_in_registers(target: Array, row: Array, weights: Array) -> None:
    """Smooth along x with all of a kernel's 13 or 17 weights, by Horner's rule in shifts of four.

    That shifts each sum once in place of each sample, and runs from right to left.
    """
    w0, w4, w8, last = _four(weights, 0), _four(weights, 4), _four(weights, 8), weights[-1]
    w12 = _four(weights, len(weights) - 5)
    from_4 = from_8 = from_12 = from_16 = like(load_piece(row, 0), 0.0)
    for x in range(len(target) + LANES - PIECE, -1, -PIECE):
        samples = (
            load_piece(row, x),
            load_piece(row, x + 1),
            load_piece(row, x + 2),
            load_piece(row, x + 3),
        )
        total = samples[0] * last
        if len(weights) > 13:
            total, from_16 = _add_four_taps(total, from_16, samples, w12), total
        total, from_12 = _add_four_taps(total, from_12, samples, w8), total
        total, from_8 = _add_four_taps(total, from_8, samples, w4), total
        total, from_4 = _add_four_taps(total, from_4, samples, w0), total
        if x < len(target):
            store(target, x, total)


@inlined
def _smooth_by_loads(target: Array, row: Array, weights: Array) -> None:
    """Smooth along x with the half of a kernel of any length."""
    radius = len(weights) - 1
    for x in range(0, len(target), LANES):
        total = load(row, x + radius) * weights[0]
        for k in range(1, radius + 1):
            pair = load(row, x + radius + k) + load(row, x + radius - k)
            total = fma(pair, weights[np.uintp(k)], total)
        store(target, x, total)


@inlined
def _multiply(row: Array, gradients: Array, pairs: Array) -> None:
    width = gradients.shape[2]
    for term in range(len(pairs)):
        a, b = pairs[term, 0] * width, pairs[term, 1] * width
        if a < 0:
            break
        for x in range(0, width, LANES):
            product = load(gradients, a + x) * load(gradients, b + x)
            store(row, x, product + load(row, x) if term else product)


@kernel
def smooth_products(p: Products, gradient: Gradient, planes: tuple[int, int], height: int) -> None:
    """For these planes of the gradient, sum the products and smooth them along x and y."""
    components, slots, width = p.along_x.shape
    radius = len(p.y_gaussian) - 1
    for z in range(planes[0], planes[1]):
        plane, filled = z % p.result.shape[1] * p.result.shape[2], 0
        for first in range(0, height, BATCH):
            count = min(BATCH, height - first)
            while filled <= p.gradient_rows[first + count - 1 + 2 * radius]:
                gradient_row(gradient, z, filled)
                for component in range(components):
                    _multiply(p.row, gradient.result, p.pairs[component])
                    repeat_edges(p.row, p.inside[0], p.inside[1])
                    # The ring of planes is too large for the near caches.
                    ahead = plane + max(filled - 2 * radius, 0) * width
                    for x in range(0, width, LANES):
                        prefetch(p.result[component], ahead + x)
                    target = p.along_x[component, filled % slots]
                    if len(p.short_kernel):
                        _smooth_in_registers(target, p.row, p.short_kernel)
                    else:
                        _smooth_by_loads(target, p.row, p.x_gaussian)
                filled += 1
            rows, taps = (plane + first * width, width, count), p.y_taps[first:]
            for component in range(components):
                target, source = p.result[component], p.along_x[component]
                _smooth_rows(target, rows, source, (0, width), taps, p.y_gaussian, False)


@kernel
def smooth_across_planes(target: Array, ring: Array, taps: Array, gaussian: Array) -> None:
    """Smooth along z into target[z, y, component, x], which has up to four planes."""
    depth, height, components, width = target.shape
    for component in range(components):
        for y in range(height):
            rows = (y * components + component) * width, height * components * width, depth
            _smooth_rows(target, rows, ring[component], (y * width, width), taps, gaussian, True)


@kernel
def divide_by_weight(target: Array, sums: Array, whole: float) -> None:
    """Divide each component by the last, the smoothed validity, unless that is `whole`."""
    depth, height, components, width = target.shape
    for row in range(depth * height):
        for x in range(0, width, LANES):
            at = row * (components + 1) * width + x
            weight = load(sums, at + components * width)
            inverse = where(weight > 0, 1 / where(weight > whole, 1.0, weight), 0.0)
            for c in range(components):
                to = (row * components + c) * width + x
                store(target, to, load(sums, at + c * width) * inverse)
