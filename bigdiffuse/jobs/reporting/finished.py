"""A finished run: its record, its output, and its input if that is unchanged."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bigdiffuse.boxes import Index
from bigdiffuse.config import Job
from bigdiffuse.errors import InputError
from bigdiffuse.formats import AXES, ReadOptions, Volume, by_ending, open_volume
from bigdiffuse.formats.common.scaling import Scaled
from bigdiffuse.jobs.durable.records import RECORD_FORMAT, Json, stored_record
from bigdiffuse.jobs.durable.status import status_of, status_text
from bigdiffuse.jobs.operations import operation_in
from bigdiffuse.jobs.reporting.originals import OriginalInput, reopen_input
from bigdiffuse.jobs.reporting.recorded import filtered_lengths
from bigdiffuse.storage import Location

# These formats keep the input's order of axes, and do not state it.
_WITHOUT_AXIS_NAMES = ("raw", "npy")
# These formats state a unit only if the input had one.
_TRUE_UNITS = ("zarr", "ome-zarr", "tiff", "ome-tiff", "slices", "hdf5", "nrrd")


@dataclass(frozen=True)
class FinishedRun:
    output: Location
    record: Json
    result: Volume
    original: OriginalInput
    # The job, if the report was asked for by its configuration.
    given: Job | None

    @property
    def identity(self) -> Json:
        return self.record["job"]

    @property
    def described(self) -> Volume:
        """The volume that knows most about the channels."""
        return self.original.series.volume if self.original.series else self.result

    @property
    def shape(self) -> Index:
        return tuple(self.result.voxels.shape[2:])

    @cached_property
    def scale(self) -> tuple[tuple[float, ...], str | None]:
        """The voxel size with which the run filtered, along (z,) y and x, and its unit."""
        if series := self.original.series:
            return series.volume.geometry.spacing, series.volume.geometry.unit
        axes = [axis for axis in self.identity["input.axes"] if axis in "zyx"]
        sides = np.multiply(self.identity["input.spacing"], self.identity.get("input.bin", 1))
        by_axis = dict(zip(axes, sides.tolist(), strict=True))
        spacing, own = tuple(by_axis[a] for a in "zyx" if a in by_axis), self.result.geometry
        agrees = len(own.spacing) == len(spacing) and np.allclose(own.spacing, spacing, atol=0)
        stated = own.unit if agrees and self.result.format in _TRUE_UNITS else None
        return spacing, self.identity.get("input.unit", stated)

    @property
    def channels_per_image(self) -> int:
        return self.result.length("c") if self.identity["input.share_tensor"] else 1

    def index_of(self, time_point: int, channel: int) -> int:
        """The index of a channel's image among those of the record."""
        return (time_point * self.result.length("c") + channel) // self.channels_per_image


def finished_record(output: Location) -> Json:
    if (status := status_of(output))["status"] != "finished":
        raise InputError(f"A report needs a finished run, but {status_text(status)}")
    record = stored_record(output) or {}
    if "diffusion" not in record:
        raise InputError(
            f"{output} holds {operation_in(record).declared.product}, and a report shows what "
            "`bigdiffuse run` did. Give the output of a run."
        )
    if record["format"] > RECORD_FORMAT:
        raise InputError(
            f"{output} is from bigdiffuse {record['version']}, which is newer than this one. "
            "Upgrade to make its report."
        )
    return record


def open_finished(output: Location, given: Job | None) -> FinishedRun:
    record = finished_record(output)
    result = _open_result(output, record["job"])
    # Where the format states the scale, its reader has applied it.
    if (packed := record.get("output_range")) and result.voxels.dtype.kind != "f":
        result = replace(result, voxels=Scaled(result.voxels, packed["scale"], packed["offset"]))
    return FinishedRun(output, record, result, reopen_input(record["job"], output, given), given)


def _open_result(output: Location, identity: Json) -> Volume:
    lengths = filtered_lengths(identity)
    wanted, options = tuple(lengths.get(axis, 1) for axis in AXES), _options(output, identity)
    volume = open_volume(output, options)
    if volume.voxels.shape != wanted and lengths.get("z", 1) == 1:
        # A format without time holds a series of planes as a stack.
        axes = volume.axes.translate(str.maketrans("tz", "zt"))
        volume = open_volume(output, replace(options, axes=axes))
    if volume.voxels.shape != wanted:
        raise InputError(
            f"{output} has the shape {volume.voxels.shape} along {AXES}, but its run wrote "
            f"{wanted}. It has been changed since. Run it again, with --overwrite."
        )
    return volume


def _options(output: Location, identity: Json) -> ReadOptions:
    name = identity.get("output.format") or by_ending(output.name)
    lengths = filtered_lengths(identity)
    options = ReadOptions(
        format=name, axes="".join(lengths) if name in _WITHOUT_AXIS_NAMES else None
    )
    if name != "raw":
        return options
    dtype = np.dtype(identity.get("output.dtype", identity["the input's dtype"]))
    return replace(options, shape=tuple(lengths.values()), dtype=dtype.newbyteorder("<").str)
