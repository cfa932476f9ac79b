"""Sums over the directions of many voxels. The blocks' sums add up to the image's."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigdiffuse.kernels.layout import COMPONENTS

# The name of a block's sums among its results.
SUMS = "tallies"
# Each voxel that has a direction counts once, and then by its linearity.
WEIGHTINGS = ("none", "linearity")
# Bins along the elevation and the azimuth, both of the same width.
_BINS = {2: (1, 180), 3: (37, 36)}
_MOMENTS = len(COMPONENTS[3])


@dataclass(frozen=True, eq=False)
class Tally:
    dimension: int
    # The histograms, and then the moments, in one array that can be stored and added.
    sums: np.ndarray

    @classmethod
    def empty(cls, dimension: int) -> Tally:
        return cls(dimension, np.zeros(len(WEIGHTINGS) * (math.prod(_BINS[dimension]) + _MOMENTS)))

    @classmethod
    def union(cls, tallies: Sequence[Tally]) -> Tally:
        return cls(tallies[0].dimension, np.sum([each.sums for each in tallies], axis=0))

    @property
    def histograms(self) -> np.ndarray:
        """[weighting, elevation, azimuth]"""
        return self.sums[: -self.moments.size].reshape(-1, *_BINS[self.dimension])

    @property
    def moments(self) -> np.ndarray:
        """[weighting, component]: the sums of d d^T, with z also in 2D."""
        return self.sums[-len(WEIGHTINGS) * _MOMENTS :].reshape(-1, _MOMENTS)

    @property
    def voxels(self) -> int:
        return int(self.histograms[0].sum())

    @property
    def step(self) -> float:
        return 180 / _BINS[self.dimension][1]

    @property
    def azimuths(self) -> np.ndarray:
        """The bins' centres, in degrees from x towards y."""
        return np.arange(_BINS[self.dimension][1]) * self.step

    @property
    def elevations(self) -> np.ndarray:
        """The bins' centres, in degrees from the xy plane towards z."""
        count = _BINS[self.dimension][0]
        return (np.arange(count) - count // 2) * self.step

    @property
    def isotropic_shares(self) -> np.ndarray:
        """[elevation, azimuth]: what each bin gets of directions that are all equally likely."""
        upper = np.sin(np.radians(self.elevations[:-1] + self.step / 2))
        bands = np.diff(upper, prepend=-1, append=1) / 2
        return np.outer(bands, np.full(len(self.azimuths), 1 / len(self.azimuths)))

    def shares(self, weighting: str) -> np.ndarray:
        histogram = self.histograms[WEIGHTINGS.index(weighting)]
        return histogram / (histogram.sum() or 1)

    def mean_tensor(self, weighting: str) -> np.ndarray:
        """The mean of d d^T, whose trace is 1. It is 0 where no voxel has a direction."""
        tensor = np.empty((3, 3))
        moments = self.moments[WEIGHTINGS.index(weighting)]
        for (a, b), moment in zip(COMPONENTS[3], moments, strict=True):
            tensor[a, b] = tensor[b, a] = moment
        return tensor[-self.dimension :, -self.dimension :] / (tensor.trace() or 1)

    def principal(self, weighting: str) -> tuple[np.ndarray, np.ndarray]:
        """The mean tensor's ascending eigenvalues, and the unit vector of the largest."""
        values, vectors = np.linalg.eigh(self.mean_tensor(weighting))
        main = vectors[:, -1] * values.any()
        return np.maximum(values, 0), main * np.sign(main[np.abs(main).argmax()]) + 0.0
