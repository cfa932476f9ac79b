"""From the structure tensor S to maps[z, y, row, x], and from those to a tally of directions."""

import math

import numpy as np

from bigdiffuse.kernels.compiling import inlined, kernel
from bigdiffuse.kernels.eigen import (
    Array,
    SegmentPair,
    Vector,
    ascending,
    choose,
    decomposed_2d,
    decomposed_3d,
    dot,
    put,
    put_three,
    scaled,
    segment_pair,
)
from bigdiffuse.kernels.elementary import angle, nearest_whole
from bigdiffuse.kernels.lanes import Lanes, absolute, fma, like, load, maximum, sqrt, store, where
from bigdiffuse.kernels.layout import (
    ANISOTROPY,
    COLOUR,
    DIRECTION,
    EIGENVALUES,
    FAINTEST_TRACE,
    LANES,
    LINEARITY,
    MAP_ROWS,
    NORMAL,
    PLANARITY,
)

_BRIGHTEST = 255


@inlined
def _half_angle(cosine: Lanes, sine: Lanes) -> tuple[Lanes, Lanes]:
    """The cosine and sine of half an angle, up to their common sign."""
    sum_ = absolute(cosine) + 1
    inverse = 1 / sqrt(fma(sum_, sum_, sine * sine))
    return where(cosine < 0, sine, sum_) * inverse, where(cosine < 0, sum_, sine) * inverse


@inlined
def _combined(a: Vector, of_a: Lanes, b: Vector, of_b: Lanes) -> Vector:
    z, y, x = scaled(b, of_b)
    return fma(a[0], of_a, z), fma(a[1], of_a, y), fma(a[2], of_a, x)


@inlined
def _signed(v: Vector, length: Lanes) -> Vector:
    """Of v and -v, the one whose largest component is positive."""
    largest = where(absolute(v[0]) > absolute(v[1]), v[0], v[1])
    largest = where(absolute(largest) > absolute(v[2]), largest, v[2])
    z, y, x = scaled(v, where(largest < 0, 0 - length, length))
    # Adding 0 turns -0 into 0.
    return z + 0, y + 0, x + 0


@inlined
def _put_maps(
    maps: Array, to: SegmentPair, trace: Lanes, values: Vector, least: Lanes, axes: tuple
) -> None:
    """Store all maps of two segments.

    `values` are the ascending eigenvalues of S / trace, and `least` is the first that exists.
    """
    direction, normal, hue, second, second_largest = axes
    exists, most = where(trace > FAINTEST_TRACE, 1.0, 0.0), maximum(values[2], 0.25)
    linearity = (second - least) / most * exists
    put_three(maps, to, DIRECTION, _signed(direction, exists))
    put_three(maps, to, NORMAL, _signed(normal, exists))
    put_three(maps, to, EIGENVALUES, scaled(values, trace * exists))
    red, green, blue = scaled(hue, linearity * _BRIGHTEST)
    put_three(maps, to, COLOUR, (red + 0.5, green + 0.5, blue + 0.5))
    put(maps, to, LINEARITY, linearity)
    put(maps, to, PLANARITY, (most - second_largest) / most * exists)
    put(maps, to, ANISOTROPY, (most - least) / most * exists)


@kernel
def maps_2d(maps: Array, tensors: Array) -> None:
    depth, height, _, width = tensors.shape
    for row in range(depth * height):
        for x in range(0, width, 2 * LANES):
            trace, (low, high, cosine, sine) = decomposed_2d(tensors, segment_pair(tensors, row, x))
            (along_y, along_x), zero = _half_angle(cosine, sine), like(trace, 0.0)
            direction, normal = (zero, 0 - along_x, along_y), (zero, along_y, along_x)
            # Once round the colour circle in half a turn: red along x, green at 60 degrees.
            mean, turn = fma(cosine, -0.25, 0.5), sine * (math.sqrt(3) / 4)
            hue = fma(cosine, 0.5, 0.5), mean - turn, mean + turn
            axes = direction, normal, hue, high, low
            _put_maps(maps, segment_pair(maps, row, x), trace, (zero, low, high), low, axes)


@kernel
def maps_3d(maps: Array, tensors: Array) -> None:
    depth, height, _, width = tensors.shape
    for row in range(depth * height):
        for x in range(0, width, 2 * LANES):
            trace, isolated, plane, (v, a, b) = decomposed_3d(
                tensors, segment_pair(tensors, row, x)
            )
            low, high, cosine, sine = plane
            along_a, along_b = _half_angle(cosine, sine)
            is_sheet = isolated * 2 > low + high
            direction = choose(is_sheet, _combined(a, 0 - along_b, b, along_a), v)
            normal = choose(is_sheet, v, _combined(a, along_a, b, along_b))
            hue = absolute(direction[2]), absolute(direction[1]), absolute(direction[0])
            values = ascending(isolated, low, high)
            axes = direction, normal, hue, values[1], values[1]
            _put_maps(maps, segment_pair(maps, row, x), trace, values, values[0], axes)


@inlined
def _bin(v: Vector, azimuths: int, elevations: int) -> Lanes:
    """A direction's bin in the histogram.

    Bins are centred on whole steps, so that an axis lies in the middle of one.
    """
    z, y, x = scaled(v, where(v[2] < 0, -1.0, 1.0))
    steps = azimuths / math.pi
    azimuth = nearest_whole(angle(y, x) * steps)
    elevation = nearest_whole(angle(z, sqrt(fma(x, x, y * y))) * steps)
    # A negative azimuth is counted as the opposite vector.
    elevation = where(azimuth < 0, 0 - elevation, elevation) + elevations // 2
    return fma(elevation, azimuths, where(azimuth < 0, azimuth + azimuths, azimuth))


@inlined
def _add_moments(sums: Array, first: int, v: Vector, weight: Lanes) -> None:
    z, y, x = scaled(v, weight)
    for i, product in enumerate((z * v[0], y * v[1], x * v[2], z * v[1], z * v[2], y * v[2])):
        store(sums, first + i * LANES, load(sums, first + i * LANES) + product)


@kernel
def tally(histograms: Array, moments: Array, maps: Array, bins: Array, sums: Array) -> None:
    """Add to histograms[weighting, elevation, azimuth] and moments[weighting, component].

    A direction counts once, and then by its linearity. `bins` is a spare row, and `sums` has a
    segment for each moment.
    """
    depth, height, _, width = maps.shape
    _, elevations, azimuths = histograms.shape
    for row in range(depth * height):
        own, first = maps[row // height, row % height], row * MAP_ROWS * width
        for at in range(0, sums.size, LANES):
            store(sums, at, 0.0)
        for x in range(0, width, LANES):
            at = first + DIRECTION * width + x
            v = load(maps, at), load(maps, at + width), load(maps, at + 2 * width)
            store(bins, x, where(dot(v, v) > 0, _bin(v, azimuths, elevations), -1.0))
            _add_moments(sums, 0, v, like(v[0], 1.0))
            _add_moments(sums, sums.size // 2, v, load(maps, first + LINEARITY * width + x))
        for x in range(width):
            if bins[x] >= 0:
                index = np.uintp(bins[x])
                histograms[0].flat[index] += 1
                histograms[1].flat[index] += own[LINEARITY, x]
        for moment in range(moments.size):
            total = 0.0
            for lane in range(LANES):
                total += sums[moment * LANES + lane]
            moments.flat[moment] += total
