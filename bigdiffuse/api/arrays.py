"""A caller's array as values[channel, z, y, x], and the way back."""

from __future__ import annotations

import operator
import sys
from typing import Any

import numpy as np

from bigdiffuse.boxes import Box, Index
from bigdiffuse.errors import InputError
from bigdiffuse.scheme.values import ValueRange, mark_invalid, working_dtype

# A NumPy or a Dask array.
AnyArray = Any

# Blocks thinner than this would be mostly halo.
_THINNEST_BLOCK = 32


def is_dask(array: Any) -> bool:
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(array, module.Array)


def as_array(name: str, array: Any) -> AnyArray:
    if isinstance(array._meta if is_dask(array) else array, np.ma.MaskedArray):
        raise InputError(f"{name} is a masked array. Pass its data, and mask=~array.mask.")
    try:
        array = array if is_dask(array) else np.asarray(array)
    except ValueError as error:
        raise InputError(f"{name} must be an array: {error}") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}.")
    if np.isnan(array.size):
        raise InputError(f"{name} has unknown chunk sizes. Call compute_chunk_sizes() first.")
    return array


def result_dtype(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.float64 if dtype.kind == "f" and dtype.itemsize > 4 else np.float32)


def to_dask(array: AnyArray, chunks: Any) -> AnyArray:
    import dask.array as da

    return array.rechunk(chunks) if is_dask(array) else da.from_array(array, chunks)


class ArrayImage:
    """Checks an image and its mask. The values are lazy if any of the arrays given is."""

    def __init__(self, image: Any, channel_axis: int | None, mask: Any, lazy: bool = False):
        self._given = image = as_array("image", image)
        self._channel_axis = _checked_axis(channel_axis, image.ndim)
        axis = self._channel_axis
        values = image[None] if axis is None else np.moveaxis(image, axis, 0)
        self.spatial_shape: Index = values.shape[1:]
        self.dimension = len(self.spatial_shape)
        if self.dimension not in (2, 3) or image.size == 0:
            raise InputError(
                f"The image must have 2 or 3 spatial axes, none of them empty, but its shape is "
                f"{image.shape} and channel_axis is {channel_axis}."
            )
        self.channels = len(values)
        self.dtype, self.result_dtype = working_dtype(image.dtype), result_dtype(image.dtype)
        self.shape: Index = (1,) * (3 - self.dimension) + self.spatial_shape
        self._original = self.in_3d(values)
        self._mask = None if mask is None else self.in_3d(self._checked_mask(mask)[None])
        self.lazy = lazy or is_dask(image) or is_dask(mask)
        if self.lazy:
            self._choose_blocks()

    def in_3d(self, channels_first: AnyArray) -> AnyArray:
        return channels_first[:, None] if self.dimension == 2 else channels_first

    def marked(self) -> AnyArray:
        """The values, with NaN at the voxels that take no part."""
        if not self.lazy:
            return _marked(self._original, self._mask)
        arrays = [self._original] if self._mask is None else [self._original, self._mask]
        meta = np.empty((0,) * 4, self.dtype)
        return arrays[0].map_blocks(_marked, *arrays[1:], cast=self.dtype, meta=meta)

    def read(self, box: Box) -> np.ndarray:
        part = (slice(None), *box.slices)
        mask = None if self._mask is None else np.asarray(self._mask[part])
        return _marked(np.asarray(self._original[part]), mask)

    def restored(self, values: AnyArray, value_range: ValueRange) -> AnyArray:
        """A result in the caller's layout, with the invalid voxels as they were."""
        dtype = self.result_dtype
        values = values.astype(dtype, copy=False)
        if value_range.masked:
            values = np.where(np.isnan(values), self._original.astype(dtype, copy=False), values)
        values = values[:, 0] if self.dimension == 2 else values
        if self._channel_axis is None:
            values = values[0]
        else:
            values = np.moveaxis(values, 0, self._channel_axis)
        if is_dask(self._given):
            return values.rechunk(self._given.chunks)
        return values if self.lazy else np.ascontiguousarray(values)

    @property
    def chunks(self) -> Any:
        return self._original.chunks

    def _checked_mask(self, mask: Any) -> AnyArray:
        mask = as_array("mask", mask)
        if mask.shape != self.spatial_shape:
            raise InputError(
                f"The mask has the shape {mask.shape}, but the image's spatial shape is "
                f"{self.spatial_shape}."
            )
        return mask

    def _choose_blocks(self) -> None:
        from bigdiffuse.engine.overlap import thick_enough

        original = self._original if is_dask(self._original) else to_dask(self._original, "auto")
        chunks = (-1, *(thick_enough(lengths, _THINNEST_BLOCK) for lengths in original.chunks[1:]))
        self._original = original.rechunk(chunks)
        self._mask = None if self._mask is None else to_dask(self._mask, chunks)


def _marked(values: np.ndarray, mask: np.ndarray | None = None, cast: Any = None) -> np.ndarray:
    marked = mark_invalid(values, None if mask is None else mask[0])
    return marked if cast is None else marked.astype(cast, copy=False)


def _checked_axis(axis: Any, count: int) -> int | None:
    if axis is None:
        return None
    if isinstance(axis, bool) or not hasattr(axis, "__index__") or not -count <= axis < count:
        raise InputError(f"channel_axis {axis!r} is not an axis of an image with {count} axes.")
    return operator.index(axis)
