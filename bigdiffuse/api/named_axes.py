"""A caller's array as images: one for each time point and channel that its dimensions name."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from bigdiffuse.api.arrays import (
    AnyArray,
    ArrayImage,
    as_array,
    checked_axis,
    is_dask,
    is_labelled,
    stacked,
)
from bigdiffuse.engine.report import Report
from bigdiffuse.errors import InputError
from bigdiffuse.scheme.request import values_for_channel

_TIME, _CHANNEL = ("t", "time"), ("c", "channel")


class Images:
    """The images in a run's order: by time point, then by channel. A plain array is one image.

    The dimension that `channel_axis` names stays inside each image, whatever it is called.
    """

    def __init__(self, image: Any, channel_axis: int | str | None, mask: Any, lazy: bool = False):
        self._labelled = image if is_labelled(image) else None
        values = as_array("image", image)
        self._dims: list[Hashable] = list(image.dims if is_labelled(image) else range(values.ndim))
        self._sizes = dict(zip(self._dims, values.shape, strict=True))
        shared = self._shared_dimension(channel_axis)
        self._unshared = [dim for dim in self._dims if dim != shared]
        times, channels = (_named(self._unshared, names) for names in (_TIME, _CHANNEL))
        self._outer = times + channels
        # How many channels are filtered on their own.
        self.groups = math.prod(self._shape(channels))
        inner = self._inner(self._dims)
        if self._outer and (len(self._inner(self._unshared)) not in (2, 3) or not values.size):
            raise InputError(
                f"The image must have 2 or 3 spatial dimensions and no empty one, but it has "
                f"{self._sizes}. Time and channels are never spatial; if these are, rename them."
            )
        self._channel_axis = None if shared is None else inner.index(shared)
        parts, self._masks = self._parts(values, self._dims, self._dims), self._split_mask(mask)
        self.each = [
            ArrayImage(part, self._channel_axis, own, lazy)
            for part, own in zip(parts, self._masks, strict=True)
        ]
        self.dimension = self.each[0].dimension

    def for_each_channel(self, options: Mapping[str, Any]) -> list[dict[str, Any]]:
        """Each channel's own parameters, from those that can be lists as in a configuration."""
        if not self._outer:
            return [dict(options)]
        given = {key: _as_tuples(value) for key, value in options.items()}
        try:
            return [values_for_channel(given, group, self.groups) for group in range(self.groups)]
        except InputError as error:
            raise InputError(str(error).removeprefix("diffusion.")) from None

    def about_channel(self, group: int, notice: str) -> str:
        return f"In choosing for channel {group}: {notice}" if self.groups > 1 else notice

    def of_other_half(self, other_half: Any) -> list[ArrayImage]:
        values, dims = as_array("other_half", other_half), self._names_of("other_half", other_half)
        if dims is None and values.shape == self._shape(self._dims):
            dims = self._dims
        # One half for several time points or channels would pass their differences off as noise.
        if dims is None or values.size != math.prod(self._sizes.values()):
            raise InputError(
                f"other_half has the shape {values.shape}, but the image has "
                f"{self._shape(self._dims)}."
            )
        parts = self._parts(values, dims, self._dims, "other_half")
        return [
            ArrayImage(part, self._channel_axis, mask)
            for part, mask in zip(parts, self._masks, strict=True)
        ]

    def split_tensors(self, tensors: Any) -> list[AnyArray]:
        """Each image's tensors. Those without time or channels serve all."""
        values = as_array("tensors", tensors)
        dims = self._names_of("tensors", tensors, 2) if self._outer and values.ndim > 2 else None
        if dims is None and self._outer and values.shape[:-2] == self._shape(self._unshared):
            dims = self._unshared
        if dims is None:
            return [values] * len(self.each)
        return self._parts(values, dims, self._unshared, "tensors")

    def joined_maps(self, maps: Sequence[AnyArray]) -> AnyArray:
        """One array from values for each voxel of each image, with their own axes last."""
        return self._joined(maps, self._unshared)

    def joined(self, results: Sequence[AnyArray]) -> AnyArray:
        """The filtered images, as an array of the caller's kind."""
        values = self._joined(results, self._dims)
        if self._labelled is None:
            return values
        # Its encoding would round the result to the input's type when it is saved.
        return self._labelled.copy(deep=False, data=values).drop_encoding()

    def reported(self, reports: Sequence[Report]) -> Report | list[Report]:
        return list(reports) if self._outer else reports[0]

    def _shared_dimension(self, channel_axis: Any) -> Hashable | None:
        if not isinstance(channel_axis, str) or self._labelled is None:
            axis = checked_axis(channel_axis, len(self._dims))
            return None if axis is None else self._dims[axis]
        if channel_axis not in self._dims:
            raise InputError(f"channel_axis {channel_axis!r} is not an axis of {self._dims}.")
        return channel_axis

    def _shape(self, dims: Sequence[Hashable]) -> tuple[int, ...]:
        return tuple(self._sizes[dim] for dim in dims)

    def _inner(self, dims: Sequence[Hashable]) -> list[Hashable]:
        return [dim for dim in dims if dim not in self._outer]

    def _split_mask(self, mask: Any) -> list[AnyArray]:
        count = math.prod(self._shape(self._outer))
        if mask is None:
            return [None] * count
        values, dims = as_array("mask", mask), self._names_of("mask", mask)
        if dims is None and self._outer and values.shape == self._shape(self._unshared):
            dims = self._unshared
        if dims is None:
            return [values] * count
        if {*dims} <= {*self._unshared}:
            return self._parts(values, dims, self._unshared, "mask")
        # Made-up names such as dim_0 can meet that of the channels by chance.
        if not self._outer and not _named(dims, _CHANNEL):
            return [values.transpose([dims.index(dim) for dim in self._dims if dim in dims])]
        raise InputError(
            "The channels along channel_axis share a tensor, and so a mask. Give one without them."
        )

    def _names_of(self, name: str, array: Any, own_axes: int = 0) -> list[Hashable] | None:
        """An array's dimensions, if they are the image's. Otherwise its axes go by position."""
        if self._labelled is None or not is_labelled(array):
            return None
        given = list(array.dims[: array.ndim - own_axes])
        alike = {str(dim).lower(): dim for dim in self._dims if dim not in given}
        dims = [dim if dim in self._dims else alike.pop(str(dim).lower(), dim) for dim in given]
        for own, dim in zip(given, dims, strict=True):
            indexes = array.indexes.get(own), self._labelled.indexes.get(dim)
            if _conflict(*indexes, must_be_equal=dim in self._outer):
                raise InputError(
                    f"{name} has other coordinates along {dim!r} than the image. Select the "
                    "image's, in their order, or drop them."
                )
        if not (foreign := [dim for dim in dims if dim not in self._dims]):
            return dims
        by_position = self._dims if len(dims) == len(self._dims) else self._unshared
        pairs = zip(dims[::-1], by_position[::-1], strict=False)
        is_moved = any(own != dim and own not in foreign for own, dim in pairs)
        is_named = len(foreign) < len(dims) or _named(dims, _TIME + _CHANNEL)
        if is_moved or (self._outer and is_named):
            raise InputError(
                f"{name} has the dimension {foreign[0]!r}, but the image has {self._dims}."
            )
        return None

    def _parts(
        self, values: AnyArray, dims: list[Hashable], wanted: list[Hashable], name: str = "image"
    ) -> list[AnyArray]:
        """Each image's part of an array with these `dims`, repeated along those that it lacks."""
        sizes = dict(zip(dims, values.shape, strict=False))
        for dim, size in sizes.items():
            if dim not in wanted or size not in (self._sizes[dim], 1 if dim in self._outer else -1):
                raise InputError(
                    f"The {name} has the shape {sizes}, but the image has "
                    f"{dict(zip(wanted, self._shape(wanted), strict=True))}."
                )
        outer, inner = [dim for dim in self._outer if dim in dims], self._inner(wanted)
        values = _transposed(values, dims, outer + [dim for dim in inner if dim in dims])
        parts = []
        for index in itertools.product(*map(range, self._shape(self._outer))):
            own = tuple(i % sizes[d] for d, i in zip(self._outer, index, strict=True) if d in dims)
            part = values[own] if own else values
            for axis, dim in enumerate(inner):
                part = part if dim in dims else _repeated(part, axis, self._sizes[dim])
            parts.append(part)
        return parts

    def _joined(self, parts: Sequence[AnyArray], dims: list[Hashable]) -> AnyArray:
        if not self._outer:
            return parts[0]
        counts = self._shape(self._outer)
        if is_dask(parts[0]):
            # Dask's arrays cannot be reshaped when they plan queries.
            for count in reversed(counts):
                parts = [stacked(parts[i : i + count]) for i in range(0, len(parts), count)]
            values = parts[0]
        else:
            values = np.stack(parts).reshape(*counts, *parts[0].shape)
        return _transposed(values, self._outer + self._inner(dims), dims)


def _named(dims: Sequence[Hashable], names: Sequence[str]) -> list[Hashable]:
    return [dim for dim in dims if str(dim).lower() in names]


def _conflict(own: Any, wanted: Any, must_be_equal: bool) -> bool:
    """Whether two indexes forbid matching by position. In space they may differ in their units."""
    if own is None or wanted is None or len(own) < 2 or own.equals(wanted):
        return False
    is_reversed = (own.is_monotonic_increasing and wanted.is_monotonic_decreasing) or (
        own.is_monotonic_decreasing and wanted.is_monotonic_increasing
    )
    # Plain counters say nothing of direction.
    is_mirrored = is_reversed and not any(list(i) == list(range(len(i))) for i in (own, wanted))
    return must_be_equal or is_mirrored or set(own) == set(wanted)


def _transposed(values: AnyArray, dims: list[Hashable], wanted: list[Hashable]) -> AnyArray:
    """An array with its leading `dims` in the wanted order."""
    if dims == wanted:
        return values
    return values.transpose([*map(dims.index, wanted), *range(len(dims), values.ndim)])


def _repeated(values: AnyArray, axis: int, count: int) -> AnyArray:
    if is_dask(values):
        return stacked([values] * count, axis)
    shape = *values.shape[:axis], count, *values.shape[axis:]
    return np.broadcast_to(np.expand_dims(values, axis), shape)


def _as_tuples(value: Any) -> Any:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if isinstance(value, list | tuple):
        # An empty list is left for the checks to refuse.
        return tuple(map(_as_tuples, value)) or []
    return value
