"""The three parts of a round, for callers who put them together in their own way."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bigdiffuse.api.arrays import AnyArray, ArrayImage, computed, is_dask, result_dtype, to_dask
from bigdiffuse.api.named_axes import Images
from bigdiffuse.api.runner import Runner, range_of
from bigdiffuse.api.tensor_fields import as_tensors, checked_tensors, to_components, to_matrices
from bigdiffuse.clusters import usable_cores
from bigdiffuse.engine.in_memory import swept_in_memory
from bigdiffuse.engine.report import Report, Round
from bigdiffuse.errors import InputError
from bigdiffuse.kernels.layout import COMPONENTS
from bigdiffuse.scheme.checks import number, step_count
from bigdiffuse.scheme.maps import structure_parameters
from bigdiffuse.scheme.parameters import (
    MOST_STEPS,
    EigenvalueFunction,
    Parameters,
    checked_parameters,
)
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.sweeps import StructureSweep
from bigdiffuse.scheme.tensors import from_structure

# Beyond this, the squares of an image's differences need float64.
_FLOAT32_RANGE = 1e12


def structure_tensor(
    image: AnyArray,
    *,
    noise_scale: float | Sequence[float] = 0.5,
    feature_scale: float | Sequence[float] = 2.0,
    spacing: float | Sequence[float] | None = None,
    channel_axis: int | str | None = None,
    mask: AnyArray | None = None,
    adimensionize: bool = True,
    rescale_trace: bool = False,
    return_report: bool = False,
) -> Any:
    """S = G_rho * (grad u_sigma grad u_sigma^T), summed over `channel_axis`.

    The arguments are those of `diffuse`. With `rescale_trace`, the largest trace becomes 1, and
    the report's `scale` is the factor that did it.

    Returns:
        Tensors (..., d, d) with their axes in array order, and 0 outside the mask. They have
        float32 precision. Their type is float64 for float64 input, or where their size needs it.

    Examples:
        >>> import numpy as np, bigdiffuse
        >>> ramp = np.tile(3.0 * np.arange(40), (40, 1))
        >>> bigdiffuse.structure_tensor(ramp)[20, 20].round(3).tolist()
        [[0.0, 0.0], [0.0, 9.0]]
    """
    images = Images(image, channel_axis, mask)
    parameters = structure_parameters(
        images.dimension,
        noise_scale=noise_scale,
        feature_scale=feature_scale,
        spacing=spacing,
        adimensionize=adimensionize,
        rescale_trace=rescale_trace,
        time_step="measured",
    )
    each, reports = zip(*(_structure(source, parameters) for source in images.each), strict=True)
    tensors = images.joined_maps(each)
    return (tensors, images.reported(reports)) if return_report else tensors


def _structure(source: ArrayImage, parameters: Parameters) -> tuple[AnyArray, Report]:
    values = source.marked()
    setup = Setup(parameters, source.shape, source.channels, source.dtype, range_of(values))
    count = len(COMPONENTS[source.dimension])
    components: AnyArray
    if source.lazy:
        from bigdiffuse.engine.on_dask.state import swept_values

        components = swept_values(StructureSweep(setup), values, setup.tensor_radius, count)
    else:
        components = swept_in_memory(StructureSweep(setup), values, setup, count, usable_cores())
    trace = None
    if parameters.rescale_trace:
        trace = _largest(components[: source.dimension].sum(axis=0)) or None
    dtype = source.result_dtype if trace else tensor_dtype(setup, source)
    components = (components / np.float64(setup.checked_tensor_unit(trace))).astype(dtype)
    tensors = to_matrices(components[:, 0] if source.dimension == 2 else components)
    tensors = tensors.rechunk({-2: -1, -1: -1}) if source.lazy else tensors
    scale = setup.rescaling_factor(trace)
    return tensors, Report((Round(scale, 0.0, 0),), 0.0, rescale_trace=parameters.rescale_trace)


def tensor_dtype(setup: Setup, source: ArrayImage) -> np.dtype:
    """The result's type, unless a structure tensor in the image's own units needs float64."""
    slope = (setup.values.high - setup.values.low) / setup.parameters.length_unit
    fits = setup.values.is_flat or 1 / _FLOAT32_RANGE < slope < _FLOAT32_RANGE
    return source.result_dtype if fits else np.dtype(np.float64)


def diffusion_tensor(
    tensors: AnyArray,
    *,
    method: str | EigenvalueFunction = "cEED",
    threshold: float = 0.05,
    exponent: float = 2.0,
    alpha: float = 0.01,
) -> AnyArray:
    """D, with the eigenvectors of the structure tensors (..., d, d) and the method's eigenvalues.

    The arguments are those of `diffuse`. The threshold is compared with the eigenvalues as
    they are: for ITK's meaning, pass `rescale_trace=True` to `structure_tensor`.

    Examples:
        >>> import numpy as np, bigdiffuse
        >>> bigdiffuse.diffusion_tensor(np.diag([0.0, 100.0])).diagonal().round(3).tolist()
        [1.0, 0.01]
    """
    tensors = as_tensors(tensors)
    threshold = number("threshold", threshold, above=0)
    parameters = checked_parameters(
        tensors.shape[-1], method=method, threshold=threshold, exponent=exponent, alpha=alpha
    )
    convert = partial(_diffusion_tensors, parameters=parameters)
    if not is_dask(tensors):
        return convert(tensors)
    meta = np.empty((0,) * tensors.ndim, result_dtype(tensors.dtype))
    return tensors.rechunk({-2: -1, -1: -1}).map_blocks(convert, meta=meta)


def _diffusion_tensors(tensors: np.ndarray, parameters: Parameters) -> np.ndarray:
    components = to_components(checked_tensors(tensors))
    result = from_structure(components.reshape(len(components), -1), parameters)
    return to_matrices(result.reshape(components.shape)).astype(result_dtype(tensors.dtype))


def linear_diffusion(
    image: AnyArray,
    tensors: AnyArray,
    *,
    time: float = 2.0,
    max_steps: int | None = None,
    spacing: float | Sequence[float] | None = None,
    channel_axis: int | str | None = None,
    mask: AnyArray | None = None,
    adimensionize: bool = True,
    cfl_ratio: float = 0.7,
    return_report: bool = False,
    threads: int | None = None,
    halo_tolerance: float = 1e-6,
    scratch: str | os.PathLike | None = None,
) -> Any:
    """Evolve du/dt = div(D grad u) with a fixed D.

    `tensors` holds D for each voxel, (..., d, d), or once for all, (d, d). The run ends after
    `max_steps` even if `time` is not reached; the report tells the time that was. The other
    arguments, and the result, are those of `diffuse`.

    Examples:
        >>> import numpy as np, bigdiffuse
        >>> point = np.pad([[1.0]], 15)
        >>> spread = bigdiffuse.linear_diffusion(point, np.diag([1.0, 0.25]), time=2)
        >>> round(float(spread.sum(axis=1) @ np.arange(-15, 16) ** 2), 3)  # 2 t D
        4.0
    """
    images = Images(image, channel_axis, mask, lazy=is_dask(as_tensors(tensors)))
    runners = [Runner.checked(threads, halo_tolerance, scratch) for _ in images.each]
    time = number("time", time, least=0)
    parameters = checked_parameters(
        images.dimension,
        method="isotropic",
        time=0,
        threshold=1,
        noise_scale=0,
        feature_scale=0,
        spacing=spacing,
        adimensionize=adimensionize,
        rescale_trace=False,
        steps_per_update=MOST_STEPS if max_steps is None else step_count("max_steps", max_steps),
        cfl_ratio=cfl_ratio,
    )
    spread = partial(_spread, parameters=parameters, time=time, max_steps=max_steps)
    each = map(spread, images.each, images.split_tensors(tensors), runners)
    results, reports = zip(*each, strict=True)
    result = images.joined(results)
    return (result, images.reported(reports)) if return_report else result


def _spread(
    source: ArrayImage,
    tensors: AnyArray,
    runner: Runner,
    parameters: Parameters,
    time: float,
    max_steps: int | None,
) -> tuple[AnyArray, Report]:
    components, size = _unit_components(tensors, source)
    if max_steps is None and time * size > MOST_STEPS / 2 * parameters.typical_dt:
        raise InputError(
            f"time {time:g} with tensors of size {size:g} needs more than the limit of "
            f"{MOST_STEPS:,} steps. Shorten it, or give max_steps."
        )
    values = source.marked()
    parameters = replace(parameters, time=time * size)
    setup = Setup(parameters, source.shape, source.channels, source.dtype, range_of(values), True)
    values, report = runner.run(_with_components(values, components), setup)
    rounds = tuple(replace(each, dt=each.dt / size) for each in report.rounds)
    return source.restored(values, setup.values), Report(rounds, report.time / size)


def _unit_components(tensors: AnyArray, source: ArrayImage) -> tuple[AnyArray, float]:
    """D's components divided by a power of two that brings them to 1 or below, and that power."""
    shape = (*source.spatial_shape, source.dimension, source.dimension)
    if tensors.shape not in (shape, shape[-2:]):
        raise InputError(
            f"tensors must have the shape {shape} or {shape[-2:]}, not {tensors.shape}."
        )
    if is_dask(tensors):
        meta = np.empty((0,) * tensors.ndim, tensors.dtype)
        tensors = tensors.rechunk({-2: -1, -1: -1}).map_blocks(checked_tensors, meta=meta)
    else:
        checked_tensors(tensors)
    size = 2.0 ** math.ceil(math.log2(_largest(tensors) or 1))
    components = (to_components(tensors) / np.float64(size)).astype(source.dtype)
    if tensors.ndim == 2:
        return computed(components).reshape(-1, 1, 1, 1), size
    components = source.in_3d(components)
    return to_dask(components, source.chunks) if source.lazy else components, size


def _with_components(values: AnyArray, components: AnyArray) -> AnyArray:
    """The image's channels, and after them D's components at each voxel."""
    if is_dask(values):
        chunks = (len(values) + len(components),), *values.chunks[1:]
        meta = np.empty((0,) * 4, values.dtype)
        return values.map_blocks(_with_components, components, chunks=chunks, meta=meta)
    # A singular tensor is slow to decompose, and outside the mask nothing would refuse it.
    return np.concatenate([values, np.where(np.isnan(values[:1]), 0, components)])


def _largest(array: AnyArray) -> float:
    return float(computed(array.max()))
