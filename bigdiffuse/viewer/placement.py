"""Where a layer's voxels lie in napari's world."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

# napari's own, which this package must be able to name without it.
Layer = Any
Viewer = Any

LOOKS = ("colormap", "contrast_limits", "gamma", "interpolation2d", "rendering")


def finest(layer: Layer) -> Any:
    """The layer's array at full resolution."""
    return layer.data[0] if layer.multiscale else layer.data


def layer_shape(layer: Layer) -> tuple[int, ...]:
    """A layer's shape at full resolution, without the axis of colours."""
    return tuple(int(length) for length in finest(layer).shape[: layer.ndim])


def unit_ratio(unit: Any, wanted: Any) -> float:
    """The factor from one of pint's units to another: 1 if they do not compare."""
    return float((1 * unit).m_as(wanted)) if unit.dimensionality == wanted.dimensionality else 1.0


def voxel_sides(layer: Layer) -> list[float]:
    """A voxel's side along each of the layer's axes, in its unit. An affine transform counts."""
    stretch = layer.affine.linear_matrix @ layer.rotate
    return (np.abs(layer.scale) * np.linalg.norm(stretch, axis=0)).tolist()


def to_data(viewer: Viewer, layer: Layer, world: Sequence[float]) -> np.ndarray:
    """Convert a point of the world to a layer's voxels.

    napari's own conversion leaves out that the world may count in another layer's units.
    """
    point = np.array(world[-layer.ndim :], float)
    if world_units := viewer.dims.units:
        pairs = zip(world_units[-layer.ndim :], layer.units, strict=True)
        point *= [unit_ratio(*pair) for pair in pairs]
    return np.asarray(layer.world_to_data(point))


def placed_like(layer: Layer, start: Sequence[int] | None = None) -> dict[str, Any]:
    """The attributes of a layer whose first voxel lies on this one's voxel `start`."""
    corner = layer.data_to_world(start or (0,) * layer.ndim)
    return {
        "units": layer.units,
        "axis_labels": layer.axis_labels,
        "scale": np.array(layer.scale),
        "rotate": np.array(layer.rotate),
        "shear": np.array(layer.shear),
        "affine": np.array(layer.affine.affine_matrix),
        "translate": np.array(layer.affine.inverse(corner)),
    }


def coloured_like(layer: Layer) -> dict[str, Any]:
    return {name: getattr(layer, name) for name in LOOKS}
