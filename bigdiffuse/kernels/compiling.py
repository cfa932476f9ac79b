"""The compile options of every kernel."""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable

from bigdiffuse.kernels.numba_internals import LEAN_OPTIONS, cache_on_disk

# No fast-math: reordered sums would make a voxel's result depend on its block.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", **LEAN_OPTIONS}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a serial loop that Python calls. Threads and Dask give the parallelism."""
    dispatcher: Any = numba.njit(**_OPTIONS)(function)
    cache_on_disk(dispatcher)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a part of a kernel. Unlike `njit`, this makes no variant for each constant given."""
    return register_jitable(**_OPTIONS, forceinline=True)(function)
