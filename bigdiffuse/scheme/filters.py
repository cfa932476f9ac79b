"""The sampled Gaussians and their derivatives, and how far they reach."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from bigdiffuse.boxes import Index
from bigdiffuse.scheme.parameters import Parameters

T = TypeVar("T")


def in_3d(values: tuple[T, ...], along_z: T) -> tuple[T, ...]:
    """A 2D image is held as a volume of one plane."""
    return (along_z,) * (3 - len(values)) + tuple(values)


def _radius(width: float) -> int:
    return int(3 * width + 0.5)


def gaussian(width: float) -> np.ndarray:
    """The centre and positive half of a kernel that sums to 1."""
    if _radius(width) == 0:
        return np.ones(1, np.float32)
    weights = np.exp(-0.5 * (np.arange(_radius(width) + 1) / width) ** 2)
    return (weights / (2 * weights.sum() - 1)).astype(np.float32)


def derivative(width: float, spacing: float) -> np.ndarray:
    """The centre and positive half of x g(x), scaled so that a ramp gives its slope."""
    x = np.arange(max(1, _radius(width)) + 1)
    weights = x * np.exp(-0.5 * (x / width) ** 2) if len(x) > 2 else x
    return (weights / (2 * (weights * x).sum() * spacing)).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Filters:
    """The kernels along z, y and x."""

    noise: tuple[np.ndarray, ...]
    derivative: tuple[np.ndarray, ...]
    feature: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, p: Parameters) -> Filters:
        noise = p.widths(p.noise_scale)
        derivatives = tuple(map(derivative, noise, p.relative_spacing))
        # The kernels apply both in one loop.
        pairs = zip(map(gaussian, noise), derivatives, strict=True)
        return cls(
            in_3d(tuple(np.pad(g, (0, len(d) - len(g))) for g, d in pairs), gaussian(0)),
            in_3d(derivatives, np.zeros(1, np.float32)),
            in_3d(tuple(map(gaussian, p.widths(p.feature_scale))), gaussian(0)),
        )

    @property
    def short_kernel(self) -> np.ndarray:
        """The whole feature kernel along x, padded to 13 or 17 weights, if it fits in those."""
        half = self.feature[2]
        whole = np.concatenate([half[:0:-1], half])
        sizes = [size for size in (13, 17) if 1 < len(whole) <= size]
        return np.pad(whole, (0, sizes[0] - len(whole))) if sizes else whole[:0]

    @property
    def gradient_radius(self) -> Index:
        return tuple(len(weights) - 1 for weights in self.derivative)

    @property
    def feature_radius(self) -> Index:
        return tuple(len(weights) - 1 for weights in self.feature)

    @property
    def radius(self) -> Index:
        """How far from a voxel the values that shape its structure tensor lie."""
        return tuple(a + b for a, b in zip(self.gradient_radius, self.feature_radius, strict=True))
