"""Which orientation maps are wanted, and on which voxels. Importing this needs no numba."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from bigdiffuse.boxes import Box, Index
from bigdiffuse.scheme.checks import checked_value
from bigdiffuse.scheme.declared_operations import MAPS, ORIENTATION
from bigdiffuse.scheme.filters import in_3d
from bigdiffuse.scheme.parameters import Parameters, checked_parameters

VECTORS = ("direction", "normal")
MEASURES = ("linearity", "planarity", "anisotropy")
NUMERIC_MAPS = tuple(name for name in MAPS if name != "colour")


def structure_parameters(dimension: int, **options: Any) -> Parameters:
    """Checked scales and spacing, for a structure tensor that no diffusion follows."""
    local = {"rescale_trace": False, "time_step": "fixed"}
    return checked_parameters(dimension, method="isotropic", time=0, threshold=1, **local | options)


@dataclass(frozen=True)
class Maps:
    dimension: int
    names: tuple[str, ...]
    # Along z, y and x. Voxel i of a map is voxel i * stride of the image.
    stride: Index

    @classmethod
    def checked(cls, dimension: int, names: Any, stride: Any) -> Maps:
        names = checked_value(ORIENTATION.keys["maps"], names, dimension)
        stride = checked_value(ORIENTATION.keys["stride"], stride, dimension)
        return cls(dimension, names, in_3d(stride, 1))

    def labels(self, name: str) -> list[str]:
        """The labels of a map's channels."""
        if name in VECTORS:
            return [f"{name} {axis}" for axis in "zyx"[-self.dimension :]]
        if name == "eigenvalues":
            return [f"eigenvalue {number + 1}" for number in range(self.dimension)]
        return ["red", "green", "blue"] if name == "colour" else [name]

    def channels(self, names: Iterable[str]) -> int:
        return sum(len(self.labels(name)) for name in names)

    def split(self, names: Iterable[str], values: Any) -> dict[str, Any]:
        """The parts of values[channel, ...] that hold these maps, one after the other."""
        parts, first = {}, 0
        for name in names:
            parts[name] = values[first : (first := first + len(self.labels(name)))]
        return parts

    def thinned_shape(self, shape: Index) -> Index:
        return tuple(-(-length // step) for length, step in zip(shape, self.stride, strict=True))

    def thinned(self, box: Box) -> Box:
        """The maps' voxels that lie in a box of the image."""
        return Box(self.thinned_shape(box.start), self.thinned_shape(box.stop))
