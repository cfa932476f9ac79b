"""From the structure tensor S to the diffusion tensor D, in tensors[z, y, component, x]."""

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
    get,
    put,
    put_three,
    scaled,
    segment_pair,
)
from bigdiffuse.kernels.elementary import LOG2_E, exp2, log2
from bigdiffuse.kernels.lanes import (
    Lanes,
    fma,
    halves,
    load,
    maximum,
    minimum,
    store,
    to_bits,
    where,
)
from bigdiffuse.kernels.layout import LANES, METHODS

# Method, 1 / threshold, exponent, alpha, and the trace below which D is taken to be the identity.
DiffusivityLaw = tuple[int, float, float, float, float]

_EED, _CEED, _ISOTROPIC, _CED = map(METHODS.index, ("EED", "cEED", "isotropic", "CED"))
_HUGE = 1e30


@inlined
def _compose_2d(low: Lanes, high: Lanes, cosine: Lanes, sine: Lanes) -> Vector:
    mean, radius = (high + low) * 0.5, (high - low) * 0.5
    return fma(radius, cosine, mean), mean - radius * cosine, radius * sine


@inlined
def _store_3d(
    tensors: Array, at: SegmentPair, isolated: Lanes, plane: Vector, frame: tuple
) -> None:
    """Store F B F^T, with the frame as F's columns, and B = diag(isolated, plane)."""
    v, a, b = frame
    z, y, x = (v[0], a[0], b[0]), (v[1], a[1], b[1]), (v[2], a[2], b[2])
    bz, by = _block_times(isolated, plane, z), _block_times(isolated, plane, y)
    xx = dot(x, _block_times(isolated, plane, x))
    put_three(tensors, at, 0, (dot(z, bz), dot(y, by), xx))
    put_three(tensors, at, 3, (dot(y, bz), dot(x, bz), dot(x, by)))


@inlined
def _block_times(isolated: Lanes, plane: Vector, v: Vector) -> Vector:
    aa, bb, ab = plane
    return isolated * v[0], fma(aa, v[1], ab * v[2]), fma(ab, v[1], bb * v[2])


@inlined
def _diffusivity(
    value: Lanes, least: Lanes, most: Lanes, unit: Lanes, law: DiffusivityLaw
) -> Lanes:
    """D's eigenvalue for one of S's. In the eigenvalues' unit, the threshold is `unit`."""
    method, _, exponent, alpha, _ = law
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
def _threshold_over(trace: Lanes, law: DiffusivityLaw) -> Lanes:
    return 1 / minimum(maximum(trace * law[1], 1 / _HUGE), _HUGE)


@kernel
def diffusion_tensors_2d(tensors: Array, law: DiffusivityLaw) -> None:
    depth, height, _, width = tensors.shape
    for row in range(depth * height):
        for x in range(0, width, 2 * LANES):
            at = segment_pair(tensors, row, x)
            trace, (low, high, cosine, sine) = decomposed_2d(tensors, at)
            unit = _threshold_over(trace, law)
            of_low = _diffusivity(low, low, high, unit, law)
            of_high = _diffusivity(high, low, high, unit, law)
            put_three(tensors, at, 0, _compose_2d(of_low, of_high, cosine, sine))


@inlined
def _diffusion_tensor_3d(tensors: Array, at: SegmentPair, law: DiffusivityLaw) -> None:
    trace, isolated, (low, high, cosine, sine), frame = decomposed_3d(tensors, at)
    least, most = minimum(isolated, low), maximum(isolated, high)
    unit = _threshold_over(trace, law)
    of_isolated = _diffusivity(isolated, least, most, unit, law)
    of_low = _diffusivity(low, least, most, unit, law)
    of_high = _diffusivity(high, least, most, unit, law)
    _store_3d(tensors, at, of_isolated, _compose_2d(of_low, of_high, cosine, sine), frame)


@kernel
def diffusion_tensors_3d(tensors: Array, law: DiffusivityLaw) -> None:
    depth, height, components, width = tensors.shape
    for row in range(depth * height):
        for x in range(0, width, 2 * LANES):
            at = segment_pair(tensors, row, x)
            trace = get(tensors, at, 0) + get(tensors, at, 1) + get(tensors, at, 2)
            first, second = halves(trace)
            if to_bits(maximum(first, second) >= law[4]):
                _diffusion_tensor_3d(tensors, at, law)
            # Lane by lane, so that a voxel's D does not depend on its neighbours.
            if to_bits(minimum(first, second) < law[4]):
                for i in range(components):
                    put(tensors, at, i, where(trace < law[4], 1.0 * (i < 3), get(tensors, at, i)))


@inlined
def _between_rows(rows: Array, at: int, share: float) -> Lanes:
    first = load(rows, at)
    return fma(load(rows, at + rows.shape[2]) - first, share, first)


@kernel
def divide_by_level(
    tensors: Array,
    corner: tuple[int, int, int],
    rows: Array,
    along_z: tuple[Array, Array],
    along_y: tuple[Array, Array],
) -> None:
    """Divide S by the square of a level, which is interpolated linearly between rows[z, y].

    Each voxel along z and y has the row before it, and its share of the next.
    """
    depth, height, components, width = tensors.shape
    plane = rows.shape[1] * rows.shape[2]
    for row in range(depth * height):
        z, y = corner[0] + row // height, corner[1] + row % height
        start = along_z[0][z] * plane + along_y[0][y] * rows.shape[2] + corner[2]
        for x in range(0, width, LANES):
            below = _between_rows(rows, start + x, along_y[1][y])
            above = _between_rows(rows, start + plane + x, along_y[1][y])
            level = fma(above - below, along_z[1][z], below)
            factor = 1 / (level * level)
            for at in range(row * components * width + x, (row + 1) * components * width, width):
                store(tensors, at, load(tensors, at) * factor)


@kernel
def eigenvalues(values: Array, tensors: Array) -> None:
    """values[z, y, i, x] = S's eigenvalues, ascending."""
    depth, height, dimension, width = values.shape
    for row in range(depth * height):
        for x in range(0, width, 2 * LANES):
            at, to = segment_pair(tensors, row, x), segment_pair(values, row, x)
            if dimension == 2:
                trace, (low, high, _, _) = decomposed_2d(tensors, at)
                put(values, to, 0, low * trace)
                put(values, to, 1, high * trace)
            else:
                trace, isolated, (low, high, _, _), _ = decomposed_3d(tensors, at)
                put_three(values, to, 0, scaled(ascending(isolated, low, high), trace))


@kernel
def replace_eigenvalues(tensors: Array, values: Array) -> None:
    """Give S the eigenvalues values[z, y, i, x], in the order of its own ascending ones."""
    depth, height, dimension, width = values.shape
    for row in range(depth * height):
        for x in range(0, width, 2 * LANES):
            at, of = segment_pair(tensors, row, x), segment_pair(values, row, x)
            first, second = get(values, of, 0), get(values, of, 1)
            if dimension == 2:
                _, (_, _, cosine, sine) = decomposed_2d(tensors, at)
                put_three(tensors, at, 0, _compose_2d(first, second, cosine, sine))
            else:
                third = get(values, of, 2)
                _, isolated, (low, high, cosine, sine), frame = decomposed_3d(tensors, at)
                own, of_low, of_high = choose(
                    isolated * 2 > low + high, (third, first, second), (first, second, third)
                )
                _store_3d(tensors, at, own, _compose_2d(of_low, of_high, cosine, sine), frame)
