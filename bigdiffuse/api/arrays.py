"""A caller's array as values[channel, z, y, x], and the way back."""

from __future__ import annotations

import operator
import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from bigdiffuse.boxes import Box, Cuts, Index, box_between, cuts_of, lengths_of
from bigdiffuse.engine.inputs import MarkedImage
from bigdiffuse.engine.report import Report
from bigdiffuse.engine.rounds import report_on
from bigdiffuse.errors import InputError
from bigdiffuse.scheme.artefacts import Artefacts
from bigdiffuse.scheme.filters import in_3d
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.values import ValueRange, mark_invalid, working_dtype

# A NumPy or a Dask array.
AnyArray = Any

# Blocks thinner than this would be mostly halo.
_THINNEST_BLOCK = 32


def is_dask(array: Any) -> bool:
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(array, module.Array)


def is_labelled(array: Any) -> bool:
    module = sys.modules.get("xarray")
    return module is not None and isinstance(array, module.DataArray)


def as_array(name: str, array: Any) -> AnyArray:
    if isinstance(array, getattr(sys.modules.get("xarray"), "Dataset", ())):
        raise InputError(f"{name} is a Dataset. Pass one of its variables.")
    array = array.data if is_labelled(array) else array
    if issubclass(_chunk_type(array), np.ma.MaskedArray):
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


def _chunk_type(array: Any) -> type:
    if not is_dask(array):
        return type(array)
    from bigdiffuse.engine.on_dask.internals import chunk_type

    return chunk_type(array)


def result_dtype(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.float64 if dtype.kind == "f" and dtype.itemsize > 4 else np.float32)


def to_dask(array: AnyArray, chunks: Any) -> AnyArray:
    import dask.array as da

    return array.rechunk(chunks) if is_dask(array) else da.from_array(array, chunks)


class ArrayImage:
    """Checks an image and its mask. The values are lazy if any of the arrays given is."""

    def __init__(self, image: Any, channel_axis: int | None, mask: Any, lazy: bool = False):
        image = as_array("image", image)
        self._channel_axis = checked_axis(channel_axis, image.ndim)
        axis = self._channel_axis
        values = _with_axis(image, 0) if axis is None else moved_axis(image, axis, 0)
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
        self._mask = None if mask is None else self.in_3d(_with_axis(self._checked_mask(mask), 0))
        self.lazy = lazy or is_dask(image) or is_dask(mask)
        if self.lazy and not is_dask(image):
            self._original = to_dask(self._original, "auto")
        if self.lazy and self._mask is not None and not is_dask(mask):
            self._mask = to_dask(self._mask, (1, *self._original.chunks[1:]))
        self._values = self._original

    def treat(self, artefacts: Artefacts) -> None:
        if self.lazy:
            from bigdiffuse.engine.on_dask.lazy import treated

            self._values = treated(self._original, self._mask, artefacts, self.dtype)
        else:
            mask = None if self._mask is None else Patch.whole(self._mask)
            image = MarkedImage(self.shape, Patch.whole(self._original), mask, None, artefacts)
            self._values = image.read(Box.of_shape(self.shape))
        self._mask = None

    def in_3d(self, channels_first: AnyArray) -> AnyArray:
        return _with_axis(channels_first, 1) if self.dimension == 2 else channels_first

    def marked(self) -> AnyArray:
        """The values, with NaN at the voxels that take no part."""
        if not self.lazy:
            return _marked(self._values, self._mask)
        arrays = [
            each.rechunk(self.chunks) for each in (self._values, self._mask) if each is not None
        ]
        meta = np.empty((0,) * 4, self.dtype)
        return arrays[0].map_blocks(_marked, *arrays[1:], cast=self.dtype, meta=meta)

    def read(self, box: Box) -> np.ndarray:
        part = (slice(None), *box.slices)
        mask = None if self._mask is None else computed(self._mask[part])
        return _marked(computed(self._values[part]), mask)

    def restored(self, values: AnyArray, value_range: ValueRange) -> AnyArray:
        """A result in the caller's layout, with the invalid voxels as they were."""
        dtype = self.result_dtype
        if self.lazy:
            from bigdiffuse.engine.overlap import PlacedArray

            return self._restored_lazily(PlacedArray(values), self._cuts)
        values = values.astype(dtype, copy=False)
        if value_range.masked:
            values = np.where(np.isnan(values), self._original.astype(dtype, copy=False), values)
        return np.ascontiguousarray(self._in_callers_layout(values))

    def filtered_lazily(self, setup: Setup, tolerance: float) -> tuple[AnyArray, Report]:
        from bigdiffuse.api.slicing import SlicedLazily
        from bigdiffuse.engine.on_dask.lazy import LazyDiffusion

        image, axis = LazyDiffusion(self._values, self._mask, setup, tolerance), self._channel_axis

        def between(cuts: Cuts) -> AnyArray:
            cuts = in_3d(cuts, (0, 1))
            return self._restored_lazily(image.on(box_between(cuts)), cuts)

        whole = between(self._cuts)
        result = SlicedLazily.of(whole, None if axis is None else axis % whole.ndim, between)
        return result, report_on(setup, image.rounds)

    @property
    def _cuts(self) -> Cuts:
        return cuts_of(self._original.chunks[1:], (0, 0, 0))

    def _restored_lazily(self, result: Any, cuts: Cuts) -> AnyArray:
        from bigdiffuse.engine.on_dask.lazy import restored

        values = restored(result, self._original, cuts, self.result_dtype)
        return self._in_callers_layout(values.rechunk({0: self._original.chunks[0]}))

    @property
    def chunks(self) -> Any:
        """The chunks in which the image is worked on."""
        from bigdiffuse.engine.overlap import thickened

        return -1, *lengths_of(thickened(self._cuts, (_THINNEST_BLOCK,) * 3))

    def _in_callers_layout(self, values: AnyArray) -> AnyArray:
        values = without_axis(values, 1) if self.dimension == 2 else values
        if self._channel_axis is None:
            return without_axis(values, 0)
        return moved_axis(values, 0, self._channel_axis)

    def _checked_mask(self, mask: Any) -> AnyArray:
        mask = as_array("mask", mask)
        if mask.shape != self.spatial_shape:
            raise InputError(
                f"The mask has the shape {mask.shape}, but the image's spatial shape is "
                f"{self.spatial_shape}."
            )
        return mask


def computed(array: AnyArray) -> np.ndarray:
    return np.asarray(array.compute() if is_dask(array) else array)


def stacked(arrays: Sequence[AnyArray], axis: int = 0) -> AnyArray:
    """`np.stack`, which Dask's arrays lack when they plan queries."""
    return (sys.modules["dask.array"] if is_dask(arrays[0]) else np).stack(arrays, axis)


def moved_axis(array: AnyArray, source: int, destination: int) -> AnyArray:
    """`np.moveaxis`, which Dask's arrays lack when they plan queries."""
    order = list(range(array.ndim))
    order.insert(destination % array.ndim, order.pop(source))
    return array.transpose(order)


def _with_axis(array: AnyArray, axis: int) -> AnyArray:
    # Indexing a Dask array would make a task for every chunk at once.
    expand = partial(np.expand_dims, axis=axis)
    if not is_dask(array):
        return expand(array)
    return array.map_blocks(
        expand, new_axis=axis, meta=np.empty((0,) * (array.ndim + 1), array.dtype)
    )


def without_axis(array: AnyArray, axis: int) -> AnyArray:
    squeeze = partial(np.squeeze, axis=axis)
    if not is_dask(array):
        return squeeze(array)
    return array.map_blocks(
        squeeze, drop_axis=axis, meta=np.empty((0,) * (array.ndim - 1), array.dtype)
    )


def _marked(values: np.ndarray, mask: np.ndarray | None = None, cast: Any = None) -> np.ndarray:
    marked = mark_invalid(values, None if mask is None else mask[0])
    return marked if cast is None else marked.astype(cast, copy=False)


def checked_axis(axis: Any, count: int) -> int | None:
    if axis is None:
        return None
    if isinstance(axis, bool) or not hasattr(axis, "__index__") or not -count <= axis < count:
        raise InputError(f"channel_axis {axis!r} is not an axis of an image with {count} axes.")
    return operator.index(axis)
