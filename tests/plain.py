"""The method in float64 NumPy, written to be obvious. The product is tested against it."""

import itertools
import math

import numpy as np
from scipy import ndimage, special


def gaussian(width):
    radius = int(3 * width + 0.5)
    if radius == 0:
        return np.ones(1)
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / width) ** 2)
    return weights / weights.sum()


def derivative(width):
    if len(gaussian(width)) <= 3:
        return np.array([-0.5, 0, 0.5])
    x = np.arange(len(gaussian(width))) - len(gaussian(width)) // 2
    weights = x * gaussian(width)
    return weights / (weights @ x)


def smooth(u, widths, derived_axis=None):
    for axis, width in enumerate(widths):
        kernel = derivative(width) if axis == derived_axis else gaussian(width)
        u = ndimage.correlate1d(u, kernel, axis, mode="nearest")
    return u


def unit_spacing(dimension, spacing=None, adimensionize=True):
    h = np.ones(dimension) * (1 if spacing is None else np.asarray(spacing))
    return h / h.min() if adimensionize else h


def gradient(u, valid, widths, h):
    """The gradient of G(m u) / G(m) by the quotient rule, and 0 at invalid voxels."""
    m, mu = valid.astype(float), np.where(valid, u, 0)
    weight = np.where(valid, smooth(m, widths), 1)
    mean = smooth(mu, widths) / weight
    slopes = [smooth(mu, widths, a) - mean * smooth(m, widths, a) for a in range(u.ndim)]
    return np.stack(slopes, axis=-1) / h * (m / weight)[..., None]


def structure_tensor(channels, valid, h, noise_scale=0.5, feature_scale=2.0):
    gradients = [gradient(u, valid, np.asarray(noise_scale) / h, h) for u in channels]
    products = sum(g[..., :, None] * g[..., None, :] for g in gradients)
    widths = np.asarray(feature_scale) / h
    weight = np.where(valid, smooth(valid.astype(float), widths), np.inf)
    return smooth(products, widths) / weight[..., None, None]


def orientation(tensors):
    """The maps of structure tensors, with vectors of either sign."""
    values, vectors = np.linalg.eigh(np.asarray(tensors, float))
    least, second, second_largest, most = (values[..., i] for i in (0, 1, -2, -1))
    return {
        "direction": vectors[..., 0],
        "normal": vectors[..., -1],
        "linearity": (second - least) / most,
        "planarity": (most - second_largest) / most,
        "anisotropy": 1 - least / most,
        "eigenvalues": values,
    }


def direction_histogram(directions, step, weights=None):
    """[elevation, azimuth] of directions[n, (z, y, x)], in bins centred on whole steps."""
    z, y, x = np.asarray(directions, float).T
    azimuth = np.rint(np.degrees(np.arctan2(y, x)) / step).astype(int) % (360 // step)
    elevation = np.rint(np.degrees(np.arctan2(z, np.hypot(x, y))) / step).astype(int)
    opposite, azimuth = np.divmod(azimuth, 180 // step)
    counts = np.zeros((180 // step + 1, 180 // step))
    np.add.at(
        counts,
        (np.where(opposite, -elevation, elevation) + 90 // step, azimuth),
        1 if weights is None else weights,
    )
    return counts


def diffusivities(values, method, threshold, exponent=2.0, alpha=0.01):
    def edge(s):
        with np.errstate(divide="ignore", over="ignore"):
            return np.where(s > 0, np.exp(-((threshold / np.abs(s)) ** exponent)), 0)

    least, most = values[..., :1], values[..., -1:]
    return {
        "EED": lambda: 1 - (1 - alpha) * edge(values - least),
        "cEED": lambda: 1 - (1 - alpha) * edge(values),
        "isotropic": lambda: 1 - (1 - alpha) * edge(most + 0 * values),
        "CED": lambda: alpha + (1 - alpha) * edge(most - values),
        "cCED": lambda: alpha + (1 - alpha) * edge((most - values) / (1 + values / threshold)),
    }[method]()


def diffusion_tensor(tensors, method="cEED", threshold=0.05, exponent=2.0, alpha=0.01):
    values, vectors = np.linalg.eigh(np.asarray(tensors, float))
    values = np.maximum(values, 0)
    new = (
        method(values)
        if callable(method)
        else diffusivities(values, method, threshold, exponent, alpha)
    )
    return (vectors * new[..., None, :]) @ vectors.swapaxes(-2, -1)


def selling(matrices):
    """weights[n, pair] and offsets[n, pair, axis] of matrices[n, d, d]."""
    count, d, _ = matrices.shape
    b = np.tile(np.vstack([np.eye(d, dtype=int), -np.ones(d, int)]), (count, 1, 1))
    pairs = [
        (i, j, [k for k in range(d + 1) if k not in (i, j)])
        for i, j in itertools.combinations(range(d + 1), 2)
    ]
    noise = 1e-13 * np.trace(matrices, axis1=1, axis2=2)

    def product(i, j):
        return np.einsum("na,nab,nb->n", b[:, i], matrices, b[:, j])

    while any((product(i, j) > noise).any() for i, j, _ in pairs):
        for i, j, others in pairs:
            flip = product(i, j) > noise
            for k in others:
                b[flip, k] += b[flip, i] * (2 if d == 2 else 1)
            b[flip, i] *= -1
    weights = [np.maximum(-product(i, j), 0) for i, j, _ in pairs]
    offsets = [
        b[:, others[0], ::-1] * (1, -1) if d == 2 else np.cross(b[:, others[0]], b[:, others[1]])
        for _, _, others in pairs
    ]
    return np.stack(weights, axis=1), np.stack(offsets, axis=1)


def edges(tensors, valid, h):
    """The flat indices of both ends of every edge, and its conductance."""
    owners = np.argwhere(valid)
    weights, offsets = selling(tensors[valid] / np.outer(h, h))
    offsets = np.concatenate([offsets, -offsets], axis=1)
    conductances = np.concatenate([weights, weights], axis=1) / 2
    starts = np.broadcast_to(owners[:, None], offsets.shape)
    ends = starts + offsets
    kept = ((ends >= 0) & (ends < valid.shape)).all(axis=-1)
    kept[kept] = valid[tuple(ends[kept].T)]
    first, second = (np.ravel_multi_index(tuple(x[kept].T), valid.shape) for x in (starts, ends))
    return first, second, conductances[kept]


def diagonal(operator, size):
    first, second, conductances = operator
    return np.bincount(first, conductances, size) + np.bincount(second, conductances, size)


def step(u, operator, dt):
    first, second, conductances = operator
    flow = conductances * (u.flat[second] - u.flat[first])
    change = np.bincount(first, flow, u.size) - np.bincount(second, flow, u.size)
    return u + dt * change.reshape(u.shape)


def advance(channels, operator, remaining, most_steps, cfl_ratio):
    """The new channels, dt, the number of steps, and whether the time is reached."""
    largest = diagonal(operator, channels[0].size).max()
    if largest == 0:
        return channels, 0.0, 0, True
    dt = cfl_ratio / largest
    needed = math.ceil(remaining / dt * (1 - 1e-12))
    dt, steps = (dt, most_steps) if needed > most_steps else (remaining / needed, needed)
    for _ in range(steps):
        channels = [step(u, operator, dt) for u in channels]
    return channels, dt, steps, needed <= most_steps


def advance_fixed(channels, operator, remaining, most_steps, dt):
    """Like `advance`. Also returns dt * diag at each voxel."""
    first, second, conductances = operator
    needed = math.ceil(remaining / dt * (1 - 1e-12))
    dt, steps = (dt, most_steps) if needed > most_steps else (remaining / needed, needed)
    strain = dt * diagonal(operator, channels[0].size)
    limit = 1 / np.maximum(strain, 1)
    operator = first, second, conductances * np.minimum(limit[first], limit[second])
    for _ in range(steps):
        channels = [step(u, operator, dt) for u in channels]
    return channels, dt, steps, needed <= most_steps, strain


def advance_chebyshev(channels, operator, time, dt, cfl_ratio):
    """The new channels, the series' degree, and dt * diag at each voxel."""
    first, second, conductances = operator
    strain = dt * diagonal(operator, channels[0].size)
    limit = 1 / np.maximum(strain, 1)
    operator = first, second, conductances * np.minimum(limit[first], limit[second])
    z = time / dt
    a = [special.ive(0, z), 2 * special.ive(1, z)]
    while 1 - sum(a) >= 0.03 * min(1, 20 / (z * cfl_ratio**2)):
        a.append(2 * special.ive(len(a), z))

    def summed(u):
        terms = [u, step(u, operator, dt)]
        while len(terms) < len(a):
            terms.append(2 * step(terms[-1], operator, dt) - terms[-2])
        return np.tensordot(a, terms, 1) / sum(a)

    return [summed(u) for u in channels], len(a) - 1, strain


def relative_level(channels, noise_level):
    """The local noise level at each voxel of channels[channel, ...], over `noise_level`."""
    shape, side = channels.shape[1:], 8 if channels.ndim == 4 else 16
    means = np.full([-(-n // side) for n in shape], np.nan)
    for index in np.ndindex(means.shape):
        cell = channels[:, *(slice(i * side, (i + 1) * side) for i in index)].astype(float)
        for axis in range(1, cell.ndim):
            pairs = np.arange(0, cell.shape[axis] - 1, 2)
            cell = (cell.take(pairs + 1, axis) - cell.take(pairs, axis)) / np.sqrt(2)
        sizes = np.abs(cell).mean(axis=0) * np.sqrt(np.pi / 2)
        if (sizes := sizes[~np.isnan(sizes)]).size >= 4 and sizes.any():
            means[index] = sizes.mean()

    def median(values):
        return np.nanmedian(values) / noise_level if np.isfinite(values).any() else 1

    medians = ndimage.generic_filter(means, median, 3, mode="constant", cval=np.nan)
    places = (np.indices(shape) - (side - 1) / 2) / side
    return ndimage.map_coordinates(medians, places, order=1, mode="nearest")


def hot_voxels(plane):
    """Where a plane's voxels are hot."""

    def is_hot(window):
        window, distance = window.reshape(5, 5), np.hypot(*np.indices((5, 5)) - 2)
        every, direct, ring = (
            np.sort(window[where & ~np.isnan(window)])
            for where in (distance > 0, distance == 1, distance >= 2)
        )
        if len(every) < 8 or min(len(direct), len(ring)) < 2 or every[-5] == every[0]:
            return False
        value, background = window[2, 2], np.median(ring)
        height = 50 if every[len(every) // 4] == every[0] else 3 * (24 / len(every)) ** 1.5
        raised = np.median(direct) - background + 0.3 * (ring[-2] - ring[0])
        stands_out = value - every[-2] >= height * (every[-2] - every[0])
        return stands_out and raised < 0.1 * (value - background)

    return ndimage.generic_filter(plane.astype(float), is_hot, 5, mode="constant", cval=np.nan) > 0


def split(image, channel_axis=None, mask=None):
    """The channels, and where they are valid."""
    image = np.asarray(image, float)
    channels = image[None] if channel_axis is None else np.moveaxis(image, channel_axis, 0)
    return channels, np.isfinite(channels).all(axis=0) & (True if mask is None else mask != 0)


def join(channels, channel_axis):
    return channels[0] if channel_axis is None else np.stack(channels, axis=channel_axis)


def linear_diffusion(
    image,
    tensors,
    *,
    time=2.0,
    max_steps=math.inf,
    spacing=None,
    channel_axis=None,
    mask=None,
    adimensionize=True,
    cfl_ratio=0.7,
):
    """The result, dt and the number of steps."""
    channels, valid = split(image, channel_axis, mask)
    h = unit_spacing(valid.ndim, spacing, adimensionize)
    operator = edges(np.broadcast_to(tensors, (*valid.shape, len(h), len(h))), valid, h)
    channels, dt, steps, _ = advance(channels, operator, time, max_steps, cfl_ratio)
    return join(channels, channel_axis), dt, steps


def diffuse(
    image,
    *,
    threshold,
    method="cEED",
    time=2.0,
    noise_scale=0.5,
    feature_scale=2.0,
    exponent=2.0,
    alpha=0.01,
    spacing=None,
    channel_axis=None,
    mask=None,
    adimensionize=True,
    rescale_trace=None,
    steps_per_update=5,
    cfl_ratio=0.7,
    time_step="measured",
    time_per_update=1.0,
    noise_level=None,
    strains=None,
):
    """The result, and each round's (scale, dt, steps). `strains` gets those of valid voxels."""
    channels, valid = split(image, channel_axis, mask)
    h = unit_spacing(valid.ndim, spacing, adimensionize)
    rescale = adimensionize if rescale_trace is None else rescale_trace
    rounds, arrived, level = [], time == 0, 1
    if noise_level:
        given = np.where(valid, channels, np.nan)
        level = relative_level(given, noise_level)[..., None, None]
    while not arrived:
        tensors = structure_tensor(channels, valid, h, noise_scale, feature_scale)
        trace = np.trace(tensors, axis1=-2, axis2=-1).max() if rescale else 1
        if trace == 0:
            break
        tensors = diffusion_tensor(tensors / trace / level**2, method, threshold, exponent, alpha)
        operator = edges(tensors, valid, h)
        state = channels, operator, time, steps_per_update
        if time_step == "chebyshev":
            arrived = time <= time_per_update * (1 + 1e-9)
            length, dt = min(time, time_per_update), cfl_ratio / sum(2 / h**2)
            channels, steps, strain = advance_chebyshev(channels, operator, length, dt, cfl_ratio)
            dt = length / steps
            strains.append(strain[valid.ravel()])
        elif time_step == "fixed":
            channels, dt, steps, arrived, strain = advance_fixed(*state, cfl_ratio / sum(2 / h**2))
            strains.append(strain[valid.ravel()])
        else:
            channels, dt, steps, arrived = advance(*state, cfl_ratio)
        time -= dt * steps
        rounds.append((1 / trace, dt, steps))
    return join(channels, channel_axis), rounds
