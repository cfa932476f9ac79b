"""Separable filters: the gradient, and the smoothing of its products.

Rows are `width` floats long, a whole number of segments. A table of `taps` gives the address
of every sample along the filtered axis. The caller builds the border rule and the ring buffers
into it, so one loop serves all three axes.
"""

import numpy as np

from bigdiffuse.kernels.compiling import inlined, kernel
from bigdiffuse.kernels.lanes import Lanes, fma, like, load, prefetch, slid, store, to_mask, where
from bigdiffuse.kernels.layout import LANES

Array = np.ndarray
# The weights of a filter's centre and positive half, along z, y and x.
Filters = tuple[Array, Array, Array]

EVEN, ODD = 1.0, -1.0


@inlined
def _correlate_row(
    target: Array,
    to: int,
    source: Array,
    base: int,
    taps: Array,
    centre: int,
    weights: Array,
    parity: float,
    width: int,
) -> None:
    """target[to + x] = sum over k of weights[k] * (sample k ahead + parity * sample k behind)."""
    middle = base + taps[np.uintp(centre)]
    x = 0
    # Four independent sums hide the latency of each.
    while x + 4 * LANES <= width:
        a = load(source, middle + x) * weights[0]
        b = load(source, middle + x + LANES) * weights[0]
        c = load(source, middle + x + 2 * LANES) * weights[0]
        d = load(source, middle + x + 3 * LANES) * weights[0]
        for k in range(1, len(weights)):
            ahead = base + x + taps[np.uintp(centre + k)]
            behind = base + x + taps[np.uintp(centre - k)]
            w = weights[np.uintp(k)]
            a = fma(_pair(source, ahead, behind, 0, parity), w, a)
            b = fma(_pair(source, ahead, behind, LANES, parity), w, b)
            c = fma(_pair(source, ahead, behind, 2 * LANES, parity), w, c)
            d = fma(_pair(source, ahead, behind, 3 * LANES, parity), w, d)
        store(target, to + x, a)
        store(target, to + x + LANES, b)
        store(target, to + x + 2 * LANES, c)
        store(target, to + x + 3 * LANES, d)
        x += 4 * LANES
    while x < width:
        a = load(source, middle + x) * weights[0]
        for k in range(1, len(weights)):
            ahead = base + x + taps[np.uintp(centre + k)]
            behind = base + x + taps[np.uintp(centre - k)]
            a = fma(_pair(source, ahead, behind, 0, parity), weights[np.uintp(k)], a)
        store(target, to + x, a)
        x += LANES


@inlined
def _smooth_rows(
    target: Array, rows: tuple[int, int, int], source: Array, base: int, taps: Array, weights: Array
) -> None:
    """Smooth across rows, given by the first one's address, their distance and their number.

    The sums are those of `_correlate_row`. Four rows share each load, which is what limits it.
    """
    (first, distance, count), width, radius = rows, target.shape[-1], len(weights) - 1
    for row in range(0, count - 3, 4):
        to, centre = first + row * distance, np.uintp(row + radius)
        for x in range(base, base + width, LANES):
            a0, a1 = load(source, x + taps[centre]), load(source, x + taps[centre + np.uintp(1)])
            a2 = load(source, x + taps[centre + np.uintp(2)])
            a3 = load(source, x + taps[centre + np.uintp(3)])
            b0, b1, b2, b3 = a0, a1, a2, a3
            s0, s1, s2, s3 = a0 * weights[0], a1 * weights[0], a2 * weights[0], a3 * weights[0]
            for k in range(1, radius + 1):
                a0, a1, a2, a3 = a1, a2, a3, load(source, x + taps[centre + np.uintp(3 + k)])
                b0, b1, b2, b3 = load(source, x + taps[centre - np.uintp(k)]), b0, b1, b2
                w = weights[np.uintp(k)]
                s0, s1 = fma(a0 + b0, w, s0), fma(a1 + b1, w, s1)
                s2, s3 = fma(a2 + b2, w, s2), fma(a3 + b3, w, s3)
            store(target, to + x - base, s0)
            store(target, to + x - base + distance, s1)
            store(target, to + x - base + 2 * distance, s2)
            store(target, to + x - base + 3 * distance, s3)
    for row in range(count - count % 4, count):
        to = first + row * distance
        _correlate_row(target, to, source, base, taps, row + radius, weights, EVEN, width)


@inlined
def _four_taps(total: Lanes, a: Lanes, b: Lanes, weights: Array, first: int) -> Lanes:
    total = fma(slid(a, b, first), weights[first], total)
    total = fma(slid(a, b, first + 1), weights[first + 1], total)
    total = fma(slid(a, b, first + 2), weights[first + 2], total)
    return fma(slid(a, b, first + 3), weights[first + 3], total)


@inlined
def _smooth_in_registers(target: Array, to: int, row: Array, weights: Array, width: int) -> None:
    """Smooth along x with all of a kernel's 9, 13 or 17 weights.

    Shifting registers is twice as fast as loads that straddle cache lines.
    """
    for x in range(0, width, LANES):
        a, b = load(row, x), load(row, x + LANES)
        total = _four_taps(a * weights[0], a, b, weights, 1)
        rest = _four_taps(like(a, 0.0), a, b, weights, 5)
        if len(weights) > 9:
            total = _four_taps(total, a, b, weights, 9)
        if len(weights) > 13:
            rest = _four_taps(rest, a, b, weights, 13)
        store(target, to + x, total + rest)


@inlined
def _pair(source: Array, ahead: int, behind: int, shift: int, parity: float) -> Lanes:
    return fma(load(source, behind + shift), parity, load(source, ahead + shift))


@inlined
def _repeat_edges(row: Array, first: int, stop: int) -> None:
    # By whole segments: a vector load stalls on a single value that was just stored.
    for x in range(0, first, LANES):
        outside = to_mask((1 << min(first - x, LANES)) - 1)
        store(row, x, where(outside, row[np.uintp(first)], load(row, x)))
    for x in range(stop & -LANES, len(row), LANES):
        outside = to_mask(-1 << max(stop - x, 0))
        store(row, x, where(outside, row[np.uintp(stop - 1)], load(row, x)))


@kernel
def normalise_plane(
    target: Array, image: Array, x0: int, first: int, stop: int, offset: float, scale: float
) -> None:
    """Fill columns first..stop with (image - offset) * scale, and repeat the edges beyond."""
    for y in range(len(target)):
        row, values = target[y], image[y]
        for x in range(stop - first):
            row[np.uintp(first + x)] = (np.float64(values[np.uintp(x0 + x)]) - offset) * scale
        _repeat_edges(row, first, stop)


@kernel
def split_validity(values: Array, validity: Array) -> None:
    """Replace NaN by 0, and mark all other voxels with 1."""
    for at in range(0, values.size, LANES):
        value = load(values, at)
        store(validity, at, where(value == value, 1.0, 0.0))
        store(values, at, where(value == value, value, 0.0))


@kernel
def gradient_plane(
    gradient: Array,
    planes: Array,
    taps: tuple[Array, Array, Array],
    gaussians: Filters,
    derivatives: Filters,
    work: Array,
    rows: Array,
    with_value: bool,
) -> None:
    """gradient[0:3] = the derivatives along z, y and x. gradient[3] = the smoothed value."""
    z_taps, y_taps, x_taps = taps
    (gz, gy, gx), (dz, dy, dx) = gaussians, derivatives
    _, height, width = gradient.shape
    stride, plane = planes.shape[2], planes[0].size
    rz, ry, rx = len(z_taps) // 2, (len(y_taps) - height) // 2, len(x_taps) // 2
    for at in range(0, plane, stride):
        _correlate_row(work, at, planes, at, z_taps, rz, gz, EVEN, stride)
        _correlate_row(work, plane + at, planes, at, z_taps, rz, dz, ODD, stride)
    for y in range(height):
        _correlate_row(rows, 0, work, plane, y_taps, y + ry, gy, EVEN, stride)
        _correlate_row(rows, stride, work, 0, y_taps, y + ry, dy, ODD, stride)
        _correlate_row(rows, 2 * stride, work, 0, y_taps, y + ry, gy, EVEN, stride)
        to, step = y * width, height * width
        _correlate_row(gradient, to, rows, 0, x_taps, rx, gx, EVEN, width)
        _correlate_row(gradient, to + step, rows, stride, x_taps, rx, gx, EVEN, width)
        _correlate_row(gradient, to + 2 * step, rows, 2 * stride, x_taps, rx, dx, ODD, width)
        if with_value:
            _correlate_row(gradient, to + 3 * step, rows, 2 * stride, x_taps, rx, gx, EVEN, width)


@kernel
def mask_gradients(gradients: Array, validity: Array, corner: int) -> None:
    """Turn gradients of m u into gradients of G(m u) / G(m), the mean over valid voxels.

    The last entry of `gradients` is that of the validity m. Its fourth plane becomes m itself.
    Invalid voxels get a gradient of 0.
    """
    count, _, height, width = gradients.shape
    step = height * width
    of_validity = (count - 1) * 4 * step
    for y in range(height):
        for x in range(0, width, LANES):
            at = y * width + x
            valid = load(validity, corner + y * validity.shape[1] + x)
            inverse = where(valid > 0, 1 / load(gradients, of_validity + 3 * step + at), 0.0)
            for channel in range(count - 1):
                of_channel = channel * 4 * step
                mean = load(gradients, of_channel + 3 * step + at) * inverse
                for i in range(at, at + 3 * step, step):
                    slope = mean * load(gradients, of_validity + i)
                    slope = load(gradients, of_channel + i) - slope
                    store(gradients, of_channel + i, slope * inverse)
            store(gradients, of_validity + 3 * step + at, valid)


@kernel
def smooth_product(
    target: Array,
    gradients: Array,
    pairs: Array,
    inside: tuple[int, int],
    taps: tuple[Array, Array],
    gaussians: tuple[Array, Array, Array],
    work: Array,
    row: Array,
) -> None:
    """Sum the products of the given pairs of gradient planes, and smooth along x and y.

    Columns outside `inside` lie beyond the image, and repeat the product at its edge.
    `gaussians` holds the halves along y and x, and `Filters.short_kernel`.
    """
    y_taps, x_taps = taps
    gy, gx, short_kernel = gaussians
    _, _, rows, stride = gradients.shape
    height, width = target.shape
    for y in range(rows):
        for pair in range(len(pairs)):
            a, b = (pairs[pair, 0] * rows + y) * stride, (pairs[pair, 1] * rows + y) * stride
            for x in range(0, stride, LANES):
                product = load(gradients, a + x) * load(gradients, b + x)
                store(row, x, product + load(row, x) if pair else product)
        _repeat_edges(row, inside[0], inside[1])
        # The ring is too large to stay in cache. Fetch its rows while there is arithmetic to do.
        for x in range(0, width, LANES):
            prefetch(target, y * width + x)
        if len(short_kernel):
            _smooth_in_registers(work, y * width, row, short_kernel, width)
        else:
            _correlate_row(work, y * width, row, 0, x_taps, len(gx) - 1, gx, EVEN, width)
    _smooth_rows(target, (0, width, height), work, 0, y_taps, gy)


@kernel
def smooth_across_planes(target: Array, ring: Array, taps: Array, gaussian: Array) -> None:
    """Smooth along z into target[z, y, component, x]."""
    depth, height, components, width = target.shape
    for component in range(components):
        for y in range(height):
            rows = (y * components + component) * width, height * components * width, depth
            _smooth_rows(target, rows, ring, component * ring[0].size + y * width, taps, gaussian)


@kernel
def divide_by_weight(target: Array, sums: Array) -> None:
    """Divide each component by the last, the smoothed validity."""
    depth, height, components, width = target.shape
    for row in range(depth * height):
        for x in range(0, width, LANES):
            at = row * (components + 1) * width + x
            weight = load(sums, at + components * width)
            inverse = where(weight > 0, 1 / weight, 0.0)
            for c in range(components):
                to = (row * components + c) * width + x
                store(target, to, load(sums, at + c * width) * inverse)
