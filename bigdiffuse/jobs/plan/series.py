"""A job's input as a series of images: one for each time point and group of channels."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial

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
from bigdiffuse.formats.common.resampling import (
    Binned,
    BinnedMask,
    binned,
    cropped,
    decoded_chunk_bytes,
    with_exact_means,
)
from bigdiffuse.jobs.plan.axes import in_file_order, in_zyx_order
from bigdiffuse.jobs.plan.masks import mask_notices
from bigdiffuse.jobs.plan.methods import load_method
from bigdiffuse.jobs.plan.regions import bin_factors, box_of, in_bins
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
        own = math.prod(self.voxels.chunks) * self.dtype.itemsize
        return max(own, decoded_chunk_bytes(getattr(self.voxels, "first", self.voxels)))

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
    # The input before it was binned or cropped.
    as_opened: Volume | None = None
    # With input.region: the series that this one is a box of, and that box.
    around: Series | None = None
    region: Box | None = None

    @classmethod
    def open(cls, job: Job) -> Series:
        given, axis = job.input, job.diffusion.channel_axis
        volume, half = open_input(given, axis)
        shared = given.share_tensor
        shared = volume.vector_pixels or axis is not None if shared is None else shared
        channels = volume.length("c") if shared else 1
        groups = volume.length("c") // channels
        with explained_by(volume):
            mask = open_mask(given, volume) if "input.mask" in given.volumes else None
            no_data = _no_data(given.no_data, volume.voxels.dtype)
            series = cls(volume, mask, half, no_data, channels, (), volume)
            factors = bin_factors(given.bin or 1, volume)
            series = series._binned(factors) if max(factors) > 1 else series
            requests = tuple(_request(job, series.volume, group, groups) for group in range(groups))
            whole = Box.of_shape(volume.voxels.shape[2:])
            asked = box_of(given.region, volume, "input.region") if given.region else whole
            return replace(series, requests=requests)._cropped(
                *in_bins(asked, factors, whole.shape)
            )

    @property
    def whole(self) -> Series:
        """The series with the voxels around its region, which the filter reads."""
        return self.around or self

    @property
    def file_spacing(self) -> list[float]:
        """The size of the file's voxels, as input.spacing would state it."""
        return in_file_order((self.as_opened or self.volume).geometry.spacing, self.volume)

    def _binned(self, factors: Index) -> Series:
        def means(volume: Volume) -> Volume:
            voxels, joined = volume.voxels, self.channels > 1
            return binned(volume, Binned(voxels, factors, voxels.dtype, self.no_data, joined))

        mask = self.mask and binned(
            self.mask, BinnedMask(self.mask.voxels, factors, np.dtype(bool))
        )
        half = self.other_half and means(self.other_half)
        return replace(self, volume=means(self.volume), mask=mask, other_half=half)

    def _cropped(self, region: Box, notices: tuple[str, ...]) -> Series:
        series = replace(self, volume=replace(self.volume, notices=self.volume.notices + notices))
        if region.shape == self.shape:
            return series
        mask, half = (each and cropped(each, region) for each in (self.mask, self.other_half))
        volume = cropped(series.volume, region)
        return replace(self, volume=volume, mask=mask, other_half=half, around=self, region=region)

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
        time_point, group = divmod(index, self.groups)
        dtype = working_dtype(self.volume.voxels.dtype)
        voxels = with_exact_means(self.volume.voxels, dtype)
        if self.other_half:
            other = with_exact_means(self.other_half.voxels, dtype)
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


def _no_data(value: float | None, dtype: np.dtype) -> float | None:
    if value is None:
        return None
    with np.errstate(over="ignore"):
        stored = convert(np.array([value]), dtype)[0].item()
    # A float's lowest value, a usual marker, is seldom typed with all its digits.
    if stored != value and not (dtype.kind == "f" and math.isclose(stored, value, rel_tol=1e-3)):
        raise InputError(f"input.no_data is {value:g}, which no voxel of type {dtype} can be.")
    return stored
