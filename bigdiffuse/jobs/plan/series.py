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
from bigdiffuse.config import Job, JobTunedElsewhere
from bigdiffuse.engine.inputs import Halves, InputImage, MarkedImage
from bigdiffuse.errors import InputError
from bigdiffuse.formats import (
    Volume,
    Voxels,
    convert,
    release_cache,
)
from bigdiffuse.jobs.plan.masks import mask_notices
from bigdiffuse.jobs.plan.methods import load_method
from bigdiffuse.jobs.plan.volumes import open_input, open_mask
from bigdiffuse.scheme.declared_operations import DIFFUSION
from bigdiffuse.scheme.maps import structure_parameters
from bigdiffuse.scheme.parameters import DECLARED, Parameters
from bigdiffuse.scheme.request import (
    ParameterRequest,
    checked_request,
    usual_stepping,
    values_for_channel,
)
from bigdiffuse.scheme.values import working_dtype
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
class _VoxelsOfHalves(Halves):
    first: Voxels
    second: Voxels

    @property
    def dtype(self) -> np.dtype:
        return working_dtype(self.first.dtype)

    @property
    def chunks(self) -> Index:
        return tuple(map(max, self.first.chunks, self.second.chunks))


@dataclass(frozen=True)
class Series:
    volume: Volume
    mask: Volume | None
    other_half: Volume | None
    no_data: float | None
    # How many channels share a tensor: all, or one.
    channels: int
    # One for each group of channels. Under another operation than diffusion, the time is 0.
    requests: tuple[ParameterRequest, ...]

    @classmethod
    def open(cls, job: Job) -> Series:
        given, axis = job.input, job.diffusion.channel_axis
        volume, half = open_input(given, axis)
        shared = given.share_tensor
        shared = volume.vector_pixels or axis is not None if shared is None else shared
        channels = volume.length("c") if shared else 1
        groups = volume.length("c") // channels
        with explained_by(volume):
            requests = tuple(_request(job, volume, group, groups) for group in range(groups))
            mask = open_mask(given.mask, volume) if given.mask else None
            no_data = _no_data(given.no_data, volume.voxels.dtype)
        return cls(volume, mask, half, no_data, channels, requests)

    def tuned_on(self, job: JobTunedElsewhere) -> Series:
        """The series whose automatic values this one takes."""
        try:
            theirs = Series.open(job.first)
        except InputError as error:
            raise InputError(f"The batch is tuned on {job.tuned_on.path}: {error}") from None
        kinds = {(s.groups, s.volume.spatial_axes, s.volume.voxels.dtype) for s in (self, theirs)}
        if len(kinds) > 1:
            raise InputError(
                f"The batch is tuned on {job.tuned_on.path}, whose channels, axes or type differ "
                "from this input's. Run it apart, or without diffusion.tune_once."
            )
        return theirs

    @cached_property
    def notices(self) -> tuple[str, ...]:
        return self.volume.notices + (mask_notices(self.mask) if self.mask else ())

    @property
    def shape(self) -> Index:
        return tuple(self.volume.voxels.shape[2:])

    @property
    def groups(self) -> int:
        return len(self.requests)

    @property
    def parameters(self) -> tuple[Parameters, ...]:
        return tuple(request.parameters for request in self.requests)

    @property
    def volumes(self) -> dict[str, Volume]:
        """All volumes that are read, by their section of the configuration."""
        each = {"input": self.volume, "input.mask": self.mask, "input.other_half": self.other_half}
        return {section: volume for section, volume in each.items() if volume}

    @property
    def sources(self) -> tuple[Location, ...]:
        return tuple(source for volume in self.volumes.values() for source in volume.sources)

    def __len__(self) -> int:
        return self.volume.length("t") * self.groups

    def image(self, index: int, result_dtype: np.dtype) -> InputImage:
        time_point, group = divmod(index, self.groups)
        values, mask = self._source(index, 1), None
        if self.mask:
            times, channels = self.mask.voxels.shape[:2]
            mask = ImageSource(self.mask.voxels, time_point % times, group % channels, 1)
        to_result = partial(convert, dtype=result_dtype)
        artefacts = self.requests[group].parameters.artefacts
        return InputImage(
            self.shape, values, mask, self.no_data, result_dtype, to_result, artefacts
        )

    def difference(self, index: int) -> MarkedImage:
        """Half the difference between the halves."""
        return MarkedImage(self.shape, self._source(index, -1), None, None)

    def _source(self, index: int, sign: int) -> ImageSource:
        (time_point, group), voxels = divmod(index, self.groups), self.volume.voxels
        if self.other_half:
            other = self.other_half.voxels
            voxels = _VoxelsOfHalves(voxels.shape, voxels, other, sign, self.no_data)
        return ImageSource(voxels, time_point, group * self.channels, self.channels)


@contextmanager
def explained_by(volume: Volume) -> Iterator[None]:
    """Give the notices before a refusal, since what was assumed may be its cause."""
    try:
        yield
    except InputError:
        for notice in volume.notices:
            logger.warning(notice)
        raise


def _request(job: Job, volume: Volume, group: int, groups: int) -> ParameterRequest:
    if job.settings.operation is not DIFFUSION:
        lengths = {"spacing": volume.geometry.spacing}
        return ParameterRequest(structure_parameters(len(volume.spatial_axes), **lengths))
    options = {key: each for key, each in job.diffusion if key in DECLARED and each is not None}
    options["method"] = load_method(options["method"])
    # A function takes no threshold, so none is automatic.
    tunes = options["threshold"] == "auto" and isinstance(options["method"], str)
    named = {key: options[key] for key in options.keys() & job.diffusion.model_fields_set}
    options = values_for_channel(options | usual_stepping(named, tunes), group, groups)
    options = {key: in_zyx_order(value, volume) for key, value in options.items()}
    options["spacing"] = volume.geometry.spacing
    request = checked_request(len(volume.spatial_axes), options, tunes, job.diffusion.strength)
    least_time = max(job.output.snapshots, default=0.0)
    return replace(request, least_time=least_time, is_shared=job.diffusion.tune_once)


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


def _no_data(value: float | None, dtype: np.dtype) -> float | None:
    if value is None:
        return None
    with np.errstate(over="ignore"):
        stored = convert(np.array([value]), dtype)[0].item()
    # A float's lowest value, a usual marker, is seldom typed with all its digits.
    if stored != value and not (dtype.kind == "f" and math.isclose(stored, value, rel_tol=1e-3)):
        raise InputError(f"input.no_data is {value:g}, which no voxel of type {dtype} can be.")
    return stored
