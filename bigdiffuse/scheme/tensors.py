"""The diffusion tensors of a box: by a named method, by a caller's function, or as given."""

from __future__ import annotations

import math
import socket
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.errors import InputError
from bigdiffuse.kernels import tensors as kernels
from bigdiffuse.kernels.layout import METHODS, whole_segments
from bigdiffuse.scheme.local_threshold import LocalThreshold
from bigdiffuse.scheme.parameters import EigenvalueFunction, Parameters
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.structure import Batches, structure_tensors, traces
from bigdiffuse.scheme.workspace import Workspace

_TENSORS_AT_ONCE = 2**15
# From this (threshold / trace)^exponent on, 1 - exp(-that) is 1 in float32.
_NO_EDGE = 17.5


def largest_trace(patch: Patch, box: Box, setup: Setup, space: Workspace) -> float:
    """The largest trace of the kernels' S among the valid voxels of a box."""
    most = 0.0
    for batch, trace in traces(patch, box, setup, space):
        valid = ~np.isnan(patch[batch][0]) if setup.values.masked else True
        most = max(most, float(trace[:, :, 0, : batch.shape[2]].max(initial=0, where=valid)))
    return most


def diffusion_tensors(
    patch: Patch,
    box: Box,
    setup: Setup,
    trace: float | None,
    space: Workspace,
    local: LocalThreshold | None = None,
) -> Batches:
    """D on a box. `trace` is the image's largest, or None without trace rescaling."""
    if setup.linear:
        for plane in box.split(0, box.shape[0]):
            yield plane, packed(patch[plane][setup.channels :], space)
        return
    method = setup.parameters.method
    if isinstance(method, str):
        apply_method = named_method(setup.parameters, setup.kernel_threshold(trace))
    for batch, tensors in structure_tensors(patch, box, setup, space):
        if local:
            local.apply(batch, tensors)
        if isinstance(method, str):
            apply_method(tensors)
        else:
            valid = ~np.isnan(patch[batch][0])
            unit = setup.checked_tensor_unit(trace)
            with _naming_the_place(box, setup.dimension):
                apply_function(tensors, method, unit, valid, space)
        yield batch, tensors


@contextmanager
def _naming_the_place(box: Box, dimension: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        sides = zip("zyx", box.start, box.stop, strict=True)
        block = ", ".join([f"{axis} {a}:{b}" for axis, a, b in sides][-dimension:])
        place = f"It was given the block {block}, halo included, on {socket.gethostname()}."
        raise InputError(f"{str(error).rstrip('.')}. {place}") from error.__cause__


def from_structure(components: np.ndarray, parameters: Parameters) -> np.ndarray:
    """D's components[component, n] from those of S, of any size."""
    result, space = np.empty(components.shape, np.float32), Workspace()
    for start in range(0, components.shape[1], _TENSORS_AT_ONCE):
        part = components[:, None, None, start : start + _TENSORS_AT_ONCE].astype(np.float64)
        unit = 2.0 ** min(100 - math.frexp(part.max())[1], 1000)
        tensors, count = packed(part * unit, space), part.shape[3]
        if isinstance(parameters.method, str):
            threshold = float(parameters.threshold) * unit
            named_method(parameters, min(max(threshold, 1e-36), 1e36))(tensors)
        else:
            apply_function(tensors, parameters.method, unit, np.ones((1, 1, count), bool), space)
        result[:, start : start + count] = tensors[0, 0, :, :count]
    return result


def packed(components: np.ndarray, space: Workspace) -> np.ndarray:
    """Put components[component, z, y, x] into the kernels' layout."""
    count, depth, height, width = components.shape
    tensors = space.array("tensors", (depth, height, count, whole_segments(width)))
    tensors[..., :width] = components.transpose(1, 2, 0, 3)
    tensors[..., width:] = 0
    return tensors


def named_method(parameters: Parameters, threshold: float) -> Callable[[np.ndarray], None]:
    """What turns S into D, in place. The threshold is in the tensors' unit."""
    # Only the Chebyshev step takes this short cut, which changes the last bits.
    is_shortened = parameters.is_chebyshev and parameters.method not in ("CED", "cCED")
    law = (
        METHODS.index(str(parameters.method)),
        1 / threshold,
        parameters.exponent,
        parameters.alpha,
        threshold * _NO_EDGE ** (-1 / parameters.exponent) if is_shortened else -math.inf,
    )
    kernel = (
        kernels.diffusion_tensors_2d if parameters.dimension == 2 else kernels.diffusion_tensors_3d
    )
    return lambda tensors: kernel(tensors, law)


def apply_function(
    tensors: np.ndarray,
    function: EigenvalueFunction,
    unit: float,
    valid: np.ndarray,
    space: Workspace,
) -> None:
    """Turn S into D, in place. The function sees S / unit, and the valid voxels alone."""
    depth, height, components, width = tensors.shape
    values = space.array("eigenvalues", (depth, height, 2 if components == 3 else 3, width))
    kernels.eigenvalues(values, tensors)
    per_voxel = np.moveaxis(values, 2, -1)[:, :, : valid.shape[2]]
    given = per_voxel[valid].astype(np.float64) / unit
    values[:] = 0
    if len(given):
        per_voxel[valid] = _checked_result(function, given)
    kernels.replace_eigenvalues(tensors, values)


def _checked_result(function: EigenvalueFunction, given: np.ndarray) -> np.ndarray:
    name = getattr(function, "__name__", "given")
    try:
        result = np.asarray(function(given))
    except Exception as error:
        raise InputError(
            f"The method {name} failed{_line_of(error)}: {type(error).__name__}: {error}"
        ) from error
    if result.shape != given.shape or result.dtype.kind not in "biuf":
        raise InputError(
            f"The method {name} must return real numbers in the shape it gets, {given.shape}, "
            f"not {result.dtype} in the shape {result.shape}."
        )
    if not (result.min() >= 0 and result.max() <= 1e30):
        raise InputError(
            f"The method {name} must return finite eigenvalues that are not negative; "
            f"it gave values from {result.min():g} to {result.max():g}."
        )
    return result


def _line_of(error: Exception) -> str:
    """The last line of the method's own file that the error passed."""
    package = Path(__file__).parent.parent
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if not Path(frame.filename).is_relative_to(package)]
    own = [frame for frame in theirs if frame.filename == theirs[0].filename]
    return f" in line {own[-1].lineno} of {own[-1].filename}" if own else ""
