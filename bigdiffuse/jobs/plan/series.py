"""A job's input as a series of images: one for each time point and group of channels."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bigdiffuse.boxes import Box, Index
from bigdiffuse.config import Input, Job, Mask
from bigdiffuse.engine.inputs import InputImage
from bigdiffuse.errors import InputError
from bigdiffuse.formats import (
    ReadOptions,
    Volume,
    Voxels,
    convert,
    open_volume,
    release_cache,
    select_channels,
)
from bigdiffuse.jobs.plan.masks import mask_notices
from bigdiffuse.jobs.plan.methods import load_method
from bigdiffuse.scheme.parameters import Parameters, checked_parameters
from bigdiffuse.storage import Location

logger = logging.getLogger("bigdiffuse")


@dataclass(frozen=True)
class ImageSource:
    voxels: Voxels
    time_point: int
    first_channel: int
    channels: int

    @property
    def dtype(self) -> np.dtype:
        return self.voxels.dtype

    @property
    def chunk(self) -> Index:
        return tuple(self.voxels.chunks[2:])

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.voxels.chunks) * self.dtype.itemsize

    def release(self) -> None:
        release_cache()

    def read(self, box: Box) -> np.ndarray:
        t, c = self.time_point, self.first_channel
        return self.voxels.read(Box((t, c, *box.start), (t + 1, c + self.channels, *box.stop)))[0]


@dataclass(frozen=True)
class Series:
    volume: Volume
    mask: Volume | None
    no_data: float | None
    # How many channels share a tensor: all, or one.
    channels: int
    # One for each group of channels.
    parameters: tuple[Parameters, ...]

    @classmethod
    def open(cls, job: Job) -> Series:
        given, axis = job.input, job.diffusion.channel_axis
        volume = _open(given) if axis is None else _open_with_channels(given, axis)
        if given.channels is not None:
            volume = select_channels(volume, [_channel_index(volume, c) for c in given.channels])
        shared = given.share_tensor
        shared = volume.vector_pixels or axis is not None if shared is None else shared
        channels = volume.length("c") if shared else 1
        groups = volume.length("c") // channels
        with explained_by(volume):
            parameters = tuple(_parameters(job, volume, group, groups) for group in range(groups))
            mask = _open_mask(given.mask, volume) if given.mask else None
            no_data = _no_data(given.no_data, volume.voxels.dtype)
        return cls(volume, mask, no_data, channels, parameters)

    @cached_property
    def notices(self) -> tuple[str, ...]:
        return self.volume.notices + (mask_notices(self.mask) if self.mask else ())

    @property
    def shape(self) -> Index:
        return tuple(self.volume.voxels.shape[2:])

    @property
    def groups(self) -> int:
        return len(self.parameters)

    @property
    def sources(self) -> tuple[Location, ...]:
        return self.volume.sources + (self.mask.sources if self.mask else ())

    def __len__(self) -> int:
        return self.volume.length("t") * self.groups

    def image(self, index: int, result_dtype: np.dtype) -> InputImage:
        time_point, group = divmod(index, self.groups)
        values = ImageSource(self.volume.voxels, time_point, group * self.channels, self.channels)
        mask = None
        if self.mask:
            times, channels = self.mask.voxels.shape[:2]
            mask = ImageSource(self.mask.voxels, time_point % times, group % channels, 1)
        to_result = partial(convert, dtype=result_dtype)
        return InputImage(self.shape, values, mask, self.no_data, result_dtype, to_result)


@contextmanager
def explained_by(volume: Volume) -> Iterator[None]:
    """Give the notices before a refusal, since what was assumed may be its cause."""
    try:
        yield
    except InputError:
        for notice in volume.notices:
            logger.warning(notice)
        raise


def _open(given: Mask, axes: str | None = None) -> Volume:
    options = ReadOptions(**{k: v for k, v in given if k in ReadOptions.__dataclass_fields__})
    return open_volume(given.path, replace(options, axes=axes or options.axes))


def _open_with_channels(given: Input, axis: int) -> Volume:
    """Honour `channel_axis` as `diffuse` does, also for a file that does not name its axes."""
    guesses: list[str | None] = [None]
    for spatial in ("yx", "zyx") if given.axes is None else ():
        if -len(spatial) - 1 <= axis <= len(spatial):
            position = axis % (len(spatial) + 1)
            guesses.append(f"{spatial[:position]}c{spatial[position:]}")
    errors = []
    for axes in guesses:
        try:
            volume = _open(given, axes)
        except InputError as error:
            errors.append(error)
            continue
        if "c" in volume.axes and volume.axes.index("c") in (axis, axis + len(volume.axes)):
            return volume
        errors.append(
            InputError(
                f"diffusion.channel_axis is {axis}, but the axes of {given.path} are "
                f"{volume.axes}. Remove it, or correct input.axes."
            )
        )
        if "c" in volume.axes or "t" in volume.axes:
            break
    raise errors[0]


def _channel_index(volume: Volume, channel: int | str) -> int:
    names, count = volume.channel_names or (), volume.length("c")
    if isinstance(channel, str) and names.count(channel) == 1:
        return names.index(channel)
    if isinstance(channel, int) and 0 <= channel < count:
        return channel
    if count == 1:
        raise InputError(f"input.channels has {channel!r}, but there is just one channel, 0.")
    named = f", named {', '.join(names)}" if names else ", without names"
    raise InputError(
        f"input.channels has {channel!r}, but the channels are 0 to {count - 1}{named}."
    )


def _parameters(job: Job, volume: Volume, group: int, groups: int) -> Parameters:
    options = dict(job.diffusion)
    del options["channel_axis"], options["per_time_point"]
    options["method"] = load_method(options["method"])
    if options["time_step"] is None:
        # A function takes no threshold, so none is automatic.
        automatic = options["threshold"] == "auto" and isinstance(options["method"], str)
        options["time_step"] = "fixed" if automatic else "measured"
    for key in "time", "threshold":
        if isinstance(options[key], tuple):
            if len(options[key]) != groups:
                raise InputError(
                    f"diffusion.{key} has {len(options[key])} values, but {groups} channels are "
                    "filtered on their own. Give one value, or one for each."
                )
            options[key] = options[key][group]
    for key in "noise_scale", "feature_scale":
        options[key] = in_zyx_order(options[key], volume)
    return checked_parameters(len(volume.spatial_axes), spacing=volume.geometry.spacing, **options)


def in_zyx_order(values: Any, volume: Volume) -> Any:
    """Values for each axis are given in the order of the file's array."""
    own = [axis for axis in volume.axes if axis in "zyx"]
    if not isinstance(values, tuple) or len(values) != len(own):
        return values
    return tuple(values[own.index(axis)] for axis in volume.spatial_axes)


def in_file_order(values: tuple, volume: Volume) -> list:
    """The reverse of `in_zyx_order`. A 2D image's values may have one for z in front."""
    by_axis = dict(zip("xyz", reversed(values), strict=False))
    return [by_axis[axis] for axis in volume.axes if axis in "zyx"]


def _open_mask(given: Mask, volume: Volume) -> Volume:
    try:
        mask = _open(given)
    except InputError as error:
        raise InputError(f"The mask: {str(error).replace('input.', 'input.mask.')}") from None
    own, wanted = mask.voxels.shape, volume.voxels.shape
    if own[2:] != wanted[2:] or any(n not in (1, m) for n, m in zip(own[:2], wanted, strict=False)):
        raise InputError(
            f"The mask {given.path} has the axes {mask.axes} and shape {mask.shape_in(mask.axes)}, "
            f"but the input has {volume.axes} and {volume.shape_in(volume.axes)}. They must be the "
            "same in space. Give a mask of this volume, or correct input.mask.axes."
        )
    directions = mask.geometry.direction, volume.geometry.direction
    if None not in directions and np.abs(np.subtract(*directions)).max() > 0.5:  # type: ignore
        raise InputError(
            f"The mask {given.path} is flipped or turned against the input, by their headers. "
            "Resample it onto the input's voxels."
        )
    return mask


def _no_data(value: float | None, dtype: np.dtype) -> float | None:
    if value is None:
        return None
    with np.errstate(over="ignore"):
        stored = convert(np.array([value]), dtype)[0].item()
    # A float's lowest value, a usual marker, is seldom typed with all its digits.
    if stored != value and not (dtype.kind == "f" and math.isclose(stored, value, rel_tol=1e-3)):
        raise InputError(f"input.no_data is {value:g}, which no voxel of type {dtype} can be.")
    return stored
