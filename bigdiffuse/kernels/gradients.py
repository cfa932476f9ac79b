"""The gradient of the smoothed image, a row at a time.

Rows are a whole number of segments long. A table of `taps` gives the address of every sample
along a filtered axis. The caller builds the border rule and the ring buffers into it.
"""

from typing import NamedTuple

import numpy as np

from bigdiffuse.kernels.compiling import inlined, kernel
from bigdiffuse.kernels.lanes import fma, like, load, prefetch, store, to_mask, where
from bigdiffuse.kernels.layout import GRADIENT_ROWS, LANES

Array = np.ndarray
# The weights of a filter's centre and positive half, along z, y and x.
Filters = tuple[Array, ...]

_ROWS_AHEAD = 2
# That of the default noise scale. As a constant it unrolls the loops, and changes no sum.
_USUAL_RADIUS = 2


class Gradient(NamedTuple):
    """The buffers and filters for the gradient. If `masked`, the last channel is the validity."""

    inputs: Array  # [channel, slot, y, x]: a ring of normalised planes
    z_taps: Array  # into a channel of `inputs`
    source_rows: Array  # the row of `inputs` behind each of `y_taps`
    y_taps: Array  # into a channel of `along_z`
    gaussians: Filters  # as long as the derivatives
    derivatives: Filters
    along_z: Array  # [channel, slot, (smoothed, differentiated), x]: a ring of rows
    along_y: Array  # [(differentiated along z, along y, neither), x]
    result: Array  # [channel, (d/dz, d/dy, d/dx, smoothed value), x]
    masked: bool
    whole_weight: float  # see `Setup.whole_weight`


@inlined
def repeat_edges(row: Array, first: int, stop: int) -> None:
    # By whole segments: a vector load stalls on a single value that was just stored.
    for x in range(0, first, LANES):
        outside = to_mask((1 << min(first - x, LANES)) - 1)
        store(row, x, where(outside, row[np.uintp(first)], load(row, x)))
    for x in range(stop & -LANES, len(row), LANES):
        outside = to_mask(-1 << max(stop - x, 0))
        store(row, x, where(outside, row[np.uintp(stop - 1)], load(row, x)))


@kernel
def normalise_planes(
    ring: Array,
    planes: tuple[int, int],
    image: Array,
    strides: tuple[int, int],
    columns: tuple[int, int],
    offset: float,
    scale: float,
) -> None:
    """Fill these columns with (image - offset) * scale, and repeat the edges beyond them.

    `image` is flat, and starts at the first voxel of plane 0.
    """
    first, stop = columns
    for z in range(planes[0], planes[1]):
        for y in range(ring.shape[1]):
            row, start = ring[z % len(ring), y], z * strides[0] + y * strides[1]
            for x in range(0, stop - first, LANES):
                prefetch(image, start + _ROWS_AHEAD * strides[1] + x)
            for x in range(stop - first):
                value = np.float64(image[np.uintp(start + x)])
                row[np.uintp(first + x)] = (value - offset) * scale
            repeat_edges(row, first, stop)


@kernel
def split_validity(values: Array, validity: Array) -> None:
    """Replace NaN by 0, and mark all other voxels with 1."""
    for at in range(0, values.size, LANES):
        value = load(values, at)
        store(validity, at, where(value == value, 1.0, 0.0))
        store(values, at, where(value == value, value, 0.0))


@inlined
def _filter_along_z(g: Gradient, channel: int, z: int, y: int, radius: int) -> None:
    inputs, gaussian, derivative = g.inputs[channel], g.gaussians[0], g.derivatives[0]
    width, taps, target = inputs.shape[2], g.z_taps[z:], g.along_z[channel, y % g.along_z.shape[1]]
    for x in range(0, width, LANES):
        at = y * width + x
        smoothed = load(inputs, at + taps[np.uintp(radius)]) * gaussian[0]
        slope = like(smoothed, 0.0)
        for k in range(1, radius + 1):
            ahead = load(inputs, at + taps[np.uintp(radius + k)])
            behind = load(inputs, at + taps[np.uintp(radius - k)])
            smoothed = fma(ahead + behind, gaussian[np.uintp(k)], smoothed)
            slope = fma(ahead - behind, derivative[np.uintp(k)], slope)
        store(target, x, smoothed)
        store(target, width + x, slope)


@inlined
def _filter_along_y(g: Gradient, channel: int, y: int, radius: int) -> None:
    rows, gaussian, derivative = g.along_z[channel], g.gaussians[1], g.derivatives[1]
    width, taps = rows.shape[2], g.y_taps[y:]
    for x in range(0, width, LANES):
        centre = x + taps[np.uintp(radius)]
        smoothed, dz = load(rows, centre) * gaussian[0], load(rows, centre + width) * gaussian[0]
        dy = like(dz, 0.0)
        for k in range(1, radius + 1):
            ahead, behind = x + taps[np.uintp(radius + k)], x + taps[np.uintp(radius - k)]
            a, b, weight = load(rows, ahead), load(rows, behind), gaussian[np.uintp(k)]
            smoothed, dy = fma(a + b, weight, smoothed), fma(a - b, derivative[np.uintp(k)], dy)
            dz = fma(load(rows, ahead + width) + load(rows, behind + width), weight, dz)
        store(g.along_y, x, dz)
        store(g.along_y, width + x, dy)
        store(g.along_y, 2 * width + x, smoothed)


@inlined
def _filter_along_x(g: Gradient, channel: int, with_value: bool, radius: int) -> None:
    rows, gaussian, derivative = g.along_y, g.gaussians[2], g.derivatives[2]
    target = g.result[channel]
    stride, width = rows.shape[1], target.shape[1]
    for x in range(0, width, LANES):
        of_z, of_y, plain = x + radius, stride + x + radius, 2 * stride + x + radius
        dz, dy = load(rows, of_z) * gaussian[0], load(rows, of_y) * gaussian[0]
        dx, value = like(dz, 0.0), load(rows, plain) * gaussian[0]
        for k in range(1, radius + 1):
            weight = gaussian[np.uintp(k)]
            dz = fma(load(rows, of_z + k) + load(rows, of_z - k), weight, dz)
            dy = fma(load(rows, of_y + k) + load(rows, of_y - k), weight, dy)
            a, b = load(rows, plain + k), load(rows, plain - k)
            dx, value = fma(a - b, derivative[np.uintp(k)], dx), fma(a + b, weight, value)
        store(target, x, dz)
        store(target, width + x, dy)
        store(target, 2 * width + x, dx)
        if with_value:
            store(target, 3 * width + x, value)


@inlined
def _mask(gradients: Array, validity: Array, start: int, whole: float) -> None:
    """Turn gradients of m u into gradients of G(m u) / G(m), the mean over valid voxels.

    The last channel is that of the validity m. Its fourth row becomes m itself. Invalid voxels
    get a gradient of 0.
    """
    count, _, width = gradients.shape
    of_validity = (count - 1) * GRADIENT_ROWS * width
    for x in range(0, width, LANES):
        valid = load(validity, start + x)
        weight = load(gradients, of_validity + 3 * width + x)
        inverse = where(valid > 0, 1 / where(weight > whole, 1.0, weight), 0.0)
        for of_channel in range(0, of_validity, GRADIENT_ROWS * width):
            mean = load(gradients, of_channel + 3 * width + x) * inverse
            for i in range(x, 3 * width, width):
                slope = load(gradients, of_channel + i) - mean * load(gradients, of_validity + i)
                store(gradients, of_channel + i, slope * inverse)
        store(gradients, of_validity + 3 * width + x, valid)


@inlined
def _differentiate(g: Gradient, z: int, y: int, radii: tuple[int, int, int], masked: bool) -> None:
    rz, ry, rx = radii
    first_new = g.source_rows[y - 1 + 2 * ry] + 1 if y else 0
    for channel in range(len(g.inputs)):
        for row in range(first_new, g.source_rows[y + 2 * ry] + 1):
            _filter_along_z(g, channel, z, row, rz)
        _filter_along_y(g, channel, y, ry)
        _filter_along_x(g, channel, masked, rx)


@inlined
def gradient_row(g: Gradient, z: int, y: int) -> None:
    """Fill `g.result` with one row's gradient. A plane's rows must be asked for in order."""
    rz, ry, rx = len(g.gaussians[0]) - 1, len(g.gaussians[1]) - 1, len(g.gaussians[2]) - 1
    if rz == ry == rx == _USUAL_RADIUS and not g.masked:
        _differentiate(g, z, y, (_USUAL_RADIUS, _USUAL_RADIUS, _USUAL_RADIUS), False)
    else:
        _differentiate(g, z, y, (rz, ry, rx), g.masked)
    if g.masked:
        start = g.z_taps[z + rz] + g.source_rows[y + ry] * g.inputs.shape[3] + rx
        _mask(g.result, g.inputs[len(g.inputs) - 1], start, g.whole_weight)
