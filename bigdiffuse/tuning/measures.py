"""The structure tensor of a patch, and parameters carried over into other units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bigdiffuse.kernels import tensors as kernels
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.structure import structure_tensors
from bigdiffuse.scheme.workspace import Workspace
from bigdiffuse.tuning.sample import inner


def eigenvalues(values: np.ndarray, parameters: Parameters) -> np.ndarray:
    """S's ascending eigenvalues[i, z, y, x], with NaN at the voxels that take no part."""
    setup, space = Setup.of(values, parameters), Workspace()
    patch = Patch.whole(np.ascontiguousarray(values, setup.dtype))
    result = Patch.whole(np.empty((setup.dimension, *setup.shape)))
    for batch, tensors in structure_tensors(patch, setup.image, setup, space):
        depth, height, _, width = tensors.shape
        ascending = space.array("eigenvalues", (depth, height, setup.dimension, width))
        kernels.eigenvalues(ascending, tensors)
        result[batch][:] = np.moveaxis(ascending, 2, 0)[..., : batch.shape[2]]
    np.divide(result.values, setup.tensor_unit(None), out=result.values)
    np.copyto(result.values, np.nan, where=np.isnan(values[0]))
    return result.values


def pooled_eigenvalues(patches: Sequence[np.ndarray], p: Parameters, which: int) -> np.ndarray:
    """The positive values of one eigenvalue, from the inner parts of all patches."""
    fields = (eigenvalues(patch, p)[which] for patch in patches)
    values = np.concatenate([field[inner(field.shape)].ravel()[::3] for field in fields])
    return values[values > 0]


def largest_trace(values: np.ndarray, parameters: Parameters) -> float:
    return float(np.fmax.reduce(eigenvalues(values, parameters).sum(axis=0), None, initial=0))


def in_voxels(p: Parameters) -> Parameters:
    """The same scales and time, with the finest voxel side as the unit of length."""
    return replace(
        p,
        time=p.time if p.time == "auto" else p.time / p.length_unit**2,
        time_per_update=p.time_per_update / p.length_unit**2,
        noise_scale=tuple(scale / p.length_unit for scale in p.noise_scale),
        feature_scale=tuple(scale / p.length_unit for scale in p.feature_scale),
        spacing=p.relative_spacing,
        adimensionize=True,
    )


def with_tensor_factor(p: Parameters, factor: float) -> Parameters:
    """Parameters without trace rescaling, whose method sees S times a factor."""
    method = p.method
    if isinstance(method, str):
        threshold = min(max(float(p.threshold) / factor, 1e-40), 1e40)
        return replace(p, threshold=threshold, rescale_trace=False)

    def scaled(values: np.ndarray) -> np.ndarray:
        return method(values * factor)

    scaled.__name__ = getattr(method, "__name__", "given")
    return replace(p, method=scaled, rescale_trace=False)
