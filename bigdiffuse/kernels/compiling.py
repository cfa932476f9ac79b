"""The compile options of every kernel."""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable

from bigdiffuse.kernels.cache import KernelCache

# No fast-math: reordered sums would make a voxel's result depend on its block.
# Kernels allocate nothing, so they can do without reference counts (_nrt).
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a serial loop that Python calls. Threads and Dask give the parallelism."""
    dispatcher: Any = numba.njit(**_OPTIONS)(function)
    dispatcher._cache = KernelCache(function.__name__)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Any:
    """A part of a kernel. Unlike `njit`, this does not compile it anew for each constant given."""
    return register_jitable(**_OPTIONS, forceinline=True)(function)
