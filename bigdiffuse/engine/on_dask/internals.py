"""All that is used of Dask's arrays beyond their public interface, each with a fallback."""

from __future__ import annotations

from typing import Any, TypeVar

import dask.array as da

from bigdiffuse.engine.overlap import empty_meta

A = TypeVar("A", bound=da.Array)


def plans_queries() -> bool:
    """Whether arrays are expressions, as with DASK_ARRAY__QUERY_PLANNING=True, and not graphs."""
    return not hasattr(da.Array, "__dask_layers__")


def chunk_type(array: da.Array) -> type:
    return type(getattr(array, "_meta", None))


def as_subclass(subclass: type[A], array: Any) -> A:
    if plans_queries():
        return subclass(array.expr)  # type: ignore[call-arg]
    return subclass(array.dask, array.name, array.chunks, meta=empty_meta(array.dtype, array.ndim))
