"""Geometry as medical formats state it: x first, in ITK's LPS space."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from bigdiffuse.formats.common import units
from bigdiffuse.formats.common.stored import Axis
from bigdiffuse.formats.common.volume import Volume


@dataclass(frozen=True)
class ItkGeometry:
    """A grid's spacing, origin and direction, with the axes in the order x, y, z, t.

    Column j of `direction` is the unit vector of axis j.
    """

    spacing: np.ndarray
    origin: np.ndarray
    direction: np.ndarray

    @classmethod
    def of_steps(cls, steps: np.ndarray, origin: np.ndarray) -> ItkGeometry:
        """The grid of a matrix whose columns lead from a voxel to its neighbours."""
        spacing, count = np.linalg.norm(steps, axis=0), steps.shape[1]
        known = spacing > 0
        direction = np.where(known, steps / np.where(known, spacing, 1), np.eye(*steps.shape))
        return cls(spacing, origin[:count], direction[:count])

    @classmethod
    def of_volume(cls, volume: Volume, names: str, unit: str | None = None) -> ItkGeometry:
        """A volume's grid along the axes `names`: xy or xyz, and then perhaps t."""
        geometry, space, count = volume.geometry, len(volume.spatial_axes), len(names)
        scale = units.factor(geometry.unit, unit)
        itk_geometry = cls(np.ones(count), np.zeros(count), np.eye(count))
        itk_geometry.spacing[:space] = np.array(geometry.spacing[::-1]) * scale
        itk_geometry.origin[:space] = np.array(geometry.origin[::-1]) * scale
        if geometry.direction is not None:
            itk_geometry.direction[:space, :space] = np.array(geometry.direction)[::-1, ::-1]
        if names.endswith("t"):
            itk_geometry.spacing[-1] = geometry.time_step or 1
            itk_geometry.origin[-1] = geometry.time_origin
        return itk_geometry

    @property
    def steps(self) -> np.ndarray:
        return self.direction * self.spacing

    def axes(self, names: str, unit_names: Sequence[str | None]) -> list[Axis]:
        """The axes in C order. `names` and `unit_names` have x first."""
        return list(map(Axis, names, self.spacing.tolist(), self.origin.tolist(), unit_names))[::-1]

    def orientation(self, names: str) -> np.ndarray:
        """The direction as `Geometry` holds it."""
        space = sum(name in "xyz" for name in names)
        return self.direction[:space, :space][::-1, ::-1]


def numbers(values: Iterable[float], separator: str = " ") -> str:
    return separator.join(repr(float(value) + 0.0).removesuffix(".0") for value in values)
