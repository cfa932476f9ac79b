"""Seeded test images with values from about 0 to 1, and the kinds of noise to add to them."""

from __future__ import annotations

import numpy as np
from scipy import ndimage


def _centred(shape: tuple[int, ...]) -> np.ndarray:
    """Coordinates[axis, ...] in voxels from the centre."""
    return np.stack([x - (n - 1) / 2 for x, n in zip(np.indices(shape), shape, strict=True)])


def _inside(distance: np.ndarray) -> np.ndarray:
    """1 where a signed distance is negative, with an edge one voxel wide."""
    return np.clip(0.5 - distance, 0, 1)


def _smooth_field(shape: tuple[int, ...], width: float, seed: int) -> np.ndarray:
    noise = np.random.default_rng(seed).normal(size=shape)
    field = ndimage.gaussian_filter(noise, width, mode="wrap")
    return field / field.std()


def blobs(shape: tuple[int, ...] = (64, 64, 64), seed: int = 0) -> np.ndarray:
    """Two phases with sharp, winding borders, like a porous rock."""
    return (_smooth_field(shape, 4, seed) > 0).astype(np.float32)


def balls(shape: tuple[int, ...] = (64, 64, 64), seed: int = 0, count: int = 24) -> np.ndarray:
    """Overlapping balls or discs of several sizes and brightnesses, like nuclei."""
    random, image = np.random.default_rng(seed), np.zeros(shape)
    for _ in range(count):
        centre = random.uniform(-0.5, 0.5, len(shape)) * shape
        offsets = np.moveaxis(_centred(shape), 0, -1) - centre
        share = _inside(np.linalg.norm(offsets, axis=-1) - random.uniform(0.06, 0.18) * max(shape))
        image += share * (random.uniform(0.3, 1) - image)
    return image.astype(np.float32)


def membranes(shape: tuple[int, ...] = (64, 64, 64), seed: int = 0) -> np.ndarray:
    """Thin curved sheets."""
    return np.exp(-0.5 * (_smooth_field(shape, 7, seed) / 0.15) ** 2).astype(np.float32)


def fibres(shape: tuple[int, ...] = (64, 64, 64), seed: int = 0, count: int = 30) -> np.ndarray:
    """Straight tubes in all directions."""
    random, image = np.random.default_rng(seed), np.zeros(shape)
    for _ in range(count):
        direction = random.normal(size=len(shape))
        direction /= np.linalg.norm(direction)
        offsets = (
            np.moveaxis(_centred(shape), 0, -1) - random.uniform(-0.4, 0.4, len(shape)) * shape
        )
        squared = (offsets**2).sum(axis=-1) - (offsets @ direction) ** 2
        image = np.maximum(image, np.exp(-0.5 * squared / 1.5**2))
    return image.astype(np.float32)


def cosine(shape: tuple[int, ...] = (64, 64, 64), period: float = 10) -> np.ndarray:
    """Concentric shells or rings."""
    radius = np.linalg.norm(_centred(shape), axis=0)
    return (0.5 + 0.5 * np.cos(2 * np.pi * radius / period)).astype(np.float32)


def cartoon(side: int = 128) -> np.ndarray:
    """A disc with a wedge cut out, a square and a row of dots."""
    y, x = _centred((side, side)) * 128 / side
    disc = _inside(np.hypot(y + 12, x + 18) - 36) * _inside(0.6 * (x + 18) - np.abs(y + 12))
    square = _inside(np.maximum(np.abs(y - 38), np.abs(x - 34)) - 17)
    dots = sum(_inside(np.hypot(y + 12, x - at) - 4.5) for at in (18, 34, 50))
    return (disc + 0.6 * square + 0.8 * dots).astype(np.float32)


def ridges(side: int = 128) -> np.ndarray:
    """Bent parallel lines, like a fingerprint."""
    y, x = _centred((side, side))
    phase = np.hypot(x, 0.7 * (y - side / 4)) + 2 * _smooth_field((side, side), 16, 0)
    return (0.5 + 0.5 * np.cos(2 * np.pi * phase / 6.5)).astype(np.float32)


def triangle(side: int = 64) -> np.ndarray:
    y, x = _centred((side, side))
    distance = np.maximum(0.94 * np.abs(x) - 0.34 * (y + 0.38 * side), y - 0.32 * side)
    return _inside(distance).astype(np.float32)


def meeting_fronts(side: int = 96) -> np.ndarray:
    """Two families of stripes that meet at right angles."""
    y, x = _centred((side, side))
    return (0.5 + 0.5 * np.cos(2 * np.pi * np.maximum(np.abs(x), np.abs(y)) / 7)).astype(np.float32)


def colour_discs(side: int = 128) -> np.ndarray:
    """[y, x, channel]. Each disc is an edge in one channel alone."""
    y, x = _centred((side, side)) / side
    centres = (-0.14, 0), (0.12, -0.15), (0.12, 0.15)
    discs = [_inside((np.hypot(y - cy, x - cx) - 0.27) * side) for cy, cx in centres]
    return (0.15 + 0.7 * np.stack(discs, axis=-1)).astype(np.float32)


def vortex(side: int = 96) -> np.ndarray:
    """[y, x, component]: unit vectors that turn one way inside a circle, and the other outside."""
    y, x = _centred((side, side))
    radius = np.hypot(y, x)
    sense = np.where(radius < 0.3 * side, 1, -1) / np.maximum(radius, 0.5)
    return np.stack([x * sense, -y * sense], axis=-1).astype(np.float32)


def with_noise(clean: np.ndarray, kind: str, deviation: float, seed: int) -> np.ndarray:
    """Add "white", "poisson" or "correlated" noise of this root mean square."""
    random = np.random.default_rng(seed)
    if kind == "poisson":
        # A dark level keeps the background from being free of noise.
        light = clean.astype(np.float64) - clean.min() + 0.1
        counts = light.mean() / deviation**2
        noise = random.poisson(light * counts) / counts - light
    else:
        noise = random.normal(size=clean.shape)
        noise = ndimage.gaussian_filter(noise, {"white": 0, "correlated": 0.8}[kind], mode="wrap")
        noise *= deviation / noise.std()
    return (clean + noise).astype(np.float32)
