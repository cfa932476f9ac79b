"""Scans that differ from part to part, or have artefacts, with ground truth.

Each part is scored on its own, so that a bright or quiet one cannot hide what happens in another.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from benchmarks.instruments import _back_projector, _curves, _field

CUBIC, THICK = (1.0, 1.0, 1.0), (2.0, 1.0, 1.0)


class Scan(NamedTuple):
    clean: np.ndarray
    noisy: np.ndarray
    spacing: tuple
    parts: dict
    # The centres of small spots, and what the image would be there without them.
    spots: np.ndarray | None = None
    background: np.ndarray | None = None

    @property
    def axes(self):
        return "tzyx"[-self.noisy.ndim :]

    def psnr(self, result, part):
        inside = self.parts[part]
        error = np.mean(np.square((result - self.clean)[inside], dtype=np.float64))
        return float(10 * np.log10(np.ptp(self.clean[inside]) ** 2 / error))

    def spot_height(self, result, part):
        """The median share of the true height that is left."""
        here = self.spots & self.parts[part]
        left, true = ((each - self.background)[here] for each in (result, self.clean))
        return float(np.median(left / true))


def rock(random, depth, side=96):
    """A core with pores, cracks and a denser mineral. Also its inside, and the circle."""
    shape = (depth, side, side)
    radius = np.broadcast_to(np.hypot(*(np.indices(shape[1:]) - side / 2 + 0.5)), shape)
    minerals = 1 + 0.35 * (_field(random, shape, 4) > 1.2)
    is_solid = (radius < 0.41 * side) & (_field(random, shape, 2) < 1.7)
    cracks = np.clip(abs(_field(random, shape, 14)) / 0.05, 0.3, 1)
    clean = ndimage.gaussian_filter(minerals * is_solid * cracks, 0.6)
    return clean, radius < 0.38 * side, radius < side / 2


def ct_noise(random, shape):
    """Back-projected, with a deviation of 1."""
    angles, bins = np.linspace(0, np.pi, 150, endpoint=False), 3 * shape[1] // 2
    back = _back_projector(shape[1], angles, bins, np.sinc)
    noise = back(random.standard_normal((len(angles), bins, shape[0])))
    return noise / noise.std()


def _slabs(shape, axis, names, within=True):
    place = np.indices(shape)[axis] * len(names) // shape[axis]
    return {name: (place == i) & within for i, name in enumerate(names)}


def _ct(clean, noise, circle, parts):
    return Scan(np.float32(clean * circle), np.float32((clean + noise) * circle), CUBIC, parts)


def stitched(random):
    """Three scans on top of each other, with different doses."""
    clean, core, circle = rock(random, 114)
    noise = ct_noise(random, clean.shape) * np.repeat([0.06, 0.24, 0.12], 38)[:, None, None]
    return _ct(clean, noise, circle, _slabs(clean.shape, 0, ["quiet", "4 times", "twice"], core))


def series(random):
    """A careful first scan, and a fast one."""
    clean, core, circle = rock(random, 48)
    noise = np.stack([level * ct_noise(random, clean.shape) for level in (0.06, 0.18)])
    parts = _slabs(noise.shape, 0, ["slow", "fast"], core)
    return _ct(np.stack([clean, clean]), noise, circle, parts)


def clipped(random):
    """Exported in 8 bits, with most of the air at 0."""
    clean, core, circle = rock(random, 56)
    noisy = np.clip(np.rint(140 * (clean - 0.1 + 0.18 * ct_noise(random, clean.shape))), 0, 255)
    clean = np.float32(140 * np.maximum(clean - 0.1, 0))
    return Scan(clean, np.uint8(noisy * circle), CUBIC, {"core": core & (clean > 40)})


def patterned(random):
    """A faint moire that is the same in every slice. It counts as error."""
    clean, core, circle = rock(random, 56)
    y, x = np.indices(clean.shape[1:]) - 48
    moire = 0.042 * 2**0.5 * np.cos(2.4 * x + 0.004 * y**2) * np.cos(2.2 * y + 0.005 * x**2)
    return _ct(clean, 0.08 * ct_noise(random, clean.shape) + moire, circle, {"core": core})


def phase_retrieved(random):
    """Paganin's filter has smoothed the noise along all axes."""
    clean, core, circle = rock(random, 56)
    squared = sum(each**2 for each in np.ix_(*map(np.fft.fftfreq, clean.shape)))
    noise = np.fft.ifftn(np.fft.fftn(ct_noise(random, clean.shape)) / (1 + 90 * squared)).real
    return _ct(clean, 0.1 * noise / noise.std(), circle, {"core": core})


def soft_kernel(random):
    """A medical scanner's noise: smooth within a slice, and independent between slices."""
    body = 1.0 * (_field(random, (32, 128, 128), (5, 10, 10)) > 0)
    clean = np.float32(20 + 60 * ndimage.gaussian_filter(body, (0.7, 2.2, 2.2)))
    noise = ndimage.gaussian_filter(random.standard_normal(body.shape), (0, 2.2, 2.2))
    noisy = np.int16(np.rint(clean + 5 * noise / noise.std()))
    return Scan(clean, noisy, CUBIC, {"all": np.ones(clean.shape, bool)})


def metal(random):
    """Four inclusions that are 25 times as dense."""
    clean, core, circle = rock(random, 56)
    elsewhere = np.ones(clean.shape, bool)
    elsewhere[tuple(random.integers([8, 28, 28], [48, 68, 68], (4, 3)).T)] = False
    distance = ndimage.distance_transform_edt(elsewhere)
    clean = clean + 25 * ndimage.gaussian_filter(1.0 * (distance < 5), 0.6)
    return _ct(clean, 0.1 * ct_noise(random, clean.shape), circle, {"core": core & (distance > 9)})


def _tissue(random, shape):
    """Cells, neurites and spots with peaks near 1, in thick voxels. Also the spots' centres."""
    fine, psf = (2 * shape[0], *shape[1:]), (1.0, 1.1, 1.1)
    somata = np.ones(fine, bool)
    somata[tuple(random.integers(0, fine, (np.prod(shape) // 45_000, 3)).T)] = False
    to_cell = ndimage.distance_transform_edt(somata)[::2]
    to_line = _curves(random, fine, np.prod(shape) // 60_000, 0.015)[::2]
    lattice = np.meshgrid(*(np.arange(7, n - 6, 14) for n in shape), indexing="ij")
    lattice, centres = np.stack(lattice, -1).reshape(-1, 3), np.zeros(shape, bool)
    centres[tuple((lattice + random.integers(-2, 3, lattice.shape)).T)] = True
    centres &= (to_cell > 13) & (to_line > 7)
    shapes = to_cell < 6, to_line < 1.1, centres
    cells, lines, spots = (ndimage.gaussian_filter(1.0 * each, psf) for each in shapes)
    return cells, lines / np.median(lines[to_line < 0.5]), spots / spots.max(), centres


def _camera(random, light):
    """A gain of 2, an offset of 100, and read noise."""
    counts = np.rint(100 + 2 * (random.poisson(light) + random.normal(0, 1.6, light.shape)))
    return np.float32(100 + 2 * light), np.uint16(counts)


def _lit(random, shape, brightness, axis, names):
    cells, lines, spots, centres = _tissue(random, shape)
    rest = brightness * (30 + 900 * cells + 100 * lines)
    clean, noisy = _camera(random, rest + brightness * 150 * spots)
    parts, centres = _slabs(clean.shape, axis, names), np.broadcast_to(centres, clean.shape)
    return Scan(clean, noisy, THICK, parts, centres, 100 + 2 * rest)


def tiles(random):
    brightness = np.repeat([1, 1 / 3, 0.1], 84)
    return _lit(random, (40, 84, 252), brightness, 2, ["bright", "a third", "a tenth"])


def bleaching(random):
    brightness = np.array([1, 0.3, 0.1])[:, None, None, None]
    return _lit(random, (40, 84, 84), brightness, 0, ["first", "second", "last"])


def _dim(random, cell=150):
    cells, lines, spots, centres = _tissue(random, (40, 112, 112))
    rest = 5 + cell * cells + 15 * lines
    clean, noisy = _camera(random, rest + 25 * spots)
    far = ~ndimage.binary_dilation(cells > 0.02, iterations=3)
    return Scan(clean, noisy, THICK, {"between the cells": far}, centres, 100 + 2 * rest)


def hot_pixels(random):
    """The same in every slice. Their own voxels are not scored."""
    scan = _dim(random)
    plane = scan.clean.shape[1:]
    excess = (random.random(plane) < 0.002) * random.uniform(200, 2000, plane)
    parts = {name: part & (excess == 0) for name, part in scan.parts.items()}
    return scan._replace(noisy=np.uint16(scan.noisy + excess), parts=parts)


def saturated(random):
    """Faint structure between cells that fill a 12-bit camera."""
    scan = _dim(random, 6000)
    return scan._replace(clean=np.minimum(scan.clean, 4095), noisy=np.minimum(scan.noisy, 4095))


def depth(random):
    """The light fades to a tenth, slice by slice."""
    brightness = np.geomspace(1.2, 0.08, 108)[:, None, None]
    return _lit(random, (108, 84, 84), brightness, 0, ["top", "middle", "bottom"])


def starved(random):
    """A thick core, whose middle few photons reach."""
    clean, core, circle = rock(random, 48, 144)
    radius = np.broadcast_to(np.hypot(*(np.indices(clean.shape[1:]) - 71.5)), clean.shape)
    level = 0.05 + 0.17 * np.exp(-((radius / 32) ** 2))
    parts = {"middle": radius < 24, "rim": core & (radius > 40)}
    return _ct(clean, level * ct_noise(random, clean.shape), circle, parts)


def mosaic(random):
    """Three electron micrographs of a section, side by side, with different dwell times."""
    shape = 384, 768
    grains = np.digitize(_field(random, shape, 7), [-0.8, 0.1, 0.9]) / 3
    clean = ndimage.gaussian_filter(grains * (_field(random, shape, 2) < 2), 0.8)
    noisy = clean + np.repeat([0.04, 0.2, 0.1], 256) * random.standard_normal(shape)
    parts = _slabs(shape, 1, ["slow", "fastest", "fast"])
    return Scan(np.float32(clean), np.float32(noisy), (1.0, 1.0), parts)


def zingers(random):
    """Stray photons have hit single voxels of a CT scan. Those are not scored."""
    clean, core, circle = rock(random, 56)
    excess = (random.random(clean.shape) < 3e-4) * random.uniform(3, 12, clean.shape)
    noise = 0.1 * ct_noise(random, clean.shape) + excess
    return _ct(clean, noise, circle, {"core": core & (excess == 0)})


def _by_name(*kinds):
    return {kind.__name__: kind for kind in kinds}


CALIBRATED = _by_name(
    *(stitched, series, clipped, patterned, phase_retrieved, soft_kernel, metal),
    *(tiles, bleaching, hot_pixels, saturated),
)
# Kinds that played no part in making the tuning.
UNSEEN = _by_name(depth, starved, mosaic, zingers)
CASES = CALIBRATED | UNSEEN


def case(name, seed=1):
    return CASES[name](np.random.default_rng(seed))
