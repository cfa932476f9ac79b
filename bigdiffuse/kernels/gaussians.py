"""Separable filters: the gradient, and the smoothing of its products.

Rows are `width` floats long, a whole number of segments. A table of `taps` gives the address
of every sample along the filtered axis. The caller builds the border rule and the ring buffers
into it, so one loop serves all three axes.
"""

import numpy as np

from bigdiffuse.kernels.compiling import inlined, kernel
from bigdiffuse.kernels.lanes import fma, load, store, where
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
def _pair(source: Array, ahead: int, behind: int, shift: int, parity: float) -> object:
    return fma(load(source, behind + shift), parity, load(source, ahead + shift))


@inlined
def _repeat_edges(row: Array, first: int, stop: int) -> None:
    for x in range(first):
        row[x] = row[first]
    for x in range(stop, len(row)):
        row[x] = row[stop - 1]


@kernel
def normalise_plane(
    target: Array, image: Array, corner: tuple, first: int, stop: int, offset: float, scale: float
) -> None:
    """Fill columns first..stop with (image - offset) * scale, and repeat the edges beyond."""
    channel, z, y0, x0 = corner
    for y in range(len(target)):
        row, values = target[y], image[channel, z, y0 + y]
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
    gaussians: Filters,
    work: Array,
    row: Array,
) -> None:
    """Sum the products of the given pairs of gradient planes, and smooth along x and y.

    Columns outside `inside` lie beyond the image, and repeat the product at its edge.
    """
    y_taps, x_taps = taps
    _, gy, gx = gaussians
    _, _, rows, stride = gradients.shape
    height, width = target.shape
    for y in range(rows):
        for pair in range(len(pairs)):
            a, b = (pairs[pair, 0] * rows + y) * stride, (pairs[pair, 1] * rows + y) * stride
            for x in range(0, stride, LANES):
                product = load(gradients, a + x) * load(gradients, b + x)
                store(row, x, product + load(row, x) if pair else product)
        _repeat_edges(row, inside[0], inside[1])
        _correlate_row(work, y * width, row, 0, x_taps, len(gx) - 1, gx, EVEN, width)
    for y in range(height):
        _correlate_row(target, y * width, work, 0, y_taps, y + len(gy) - 1, gy, EVEN, width)


@kernel
def smooth_across_planes(target: Array, ring: Array, taps: Array, gaussian: Array) -> None:
    """Smooth along z into target[z, y, component, x]. A row serves all planes while in cache."""
    depth, height, components, width = target.shape
    for y in range(height):
        for component in range(components):
            base = component * ring[0].size + y * width
            for z in range(depth):
                to = ((z * height + y) * components + component) * width
                centre = z + len(gaussian) - 1
                _correlate_row(target, to, ring, base, taps, centre, gaussian, EVEN, width)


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
