"""What a job will write, and the checks that nothing else is harmed by it."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace

import numpy as np

from bigdiffuse.boxes import Index
from bigdiffuse.config import Job, colour_location, snapshot_location, statistics_locations
from bigdiffuse.engine.rounds import FINAL, result_name
from bigdiffuse.errors import InputError
from bigdiffuse.formats import (
    OutputPlan,
    Volume,
    WriteOptions,
    is_volume,
    open_volume,
    plan_for_blocks,
    plan_output,
)
from bigdiffuse.jobs.durable.records import sidecar_of, stored_record
from bigdiffuse.jobs.durable.run_folder import run_folder_of
from bigdiffuse.jobs.plan.map_volumes import map_volume
from bigdiffuse.jobs.plan.series import Series
from bigdiffuse.jobs.plan.value_types import ValueSample
from bigdiffuse.scheme.maps import Maps
from bigdiffuse.storage import Location
from bigdiffuse.storage.links import can_rename_between, mount_within


@dataclass(frozen=True)
class Target:
    """The output, or a volume that goes with it: a snapshot, or a colour map."""

    location: Location
    # Among the results of an image.
    result: str
    # All but its voxels, and how many of its channels each image gives.
    volume: Volume
    channels: int
    plan: OutputPlan
    given: WriteOptions
    # For a snapshot: its time.
    time: float | None = None
    # For orientation maps: their names, and the small files that are published with them.
    maps: tuple[str, ...] = ()
    statistics: tuple[Location, ...] = ()
    # Whether it is float32 only because the input's type is too coarse.
    is_widened: bool = False

    @property
    def entries(self) -> list[Location]:
        """Everything that is published, in that order: the volume's main entry is last."""
        own = [self.location.parent / name for name in self.plan.names]
        return [*self.statistics, *[sidecar_of(self.location)] * (not self.plan.parallel), *own]

    @property
    def result_bytes(self) -> int:
        return math.prod(self.volume.voxels.shape) * self.plan.dtype.itemsize


def plan_targets(job: Job, series: Series, widened: bool | None = None) -> tuple[Target, ...]:
    """The volumes that go with the output, and last the output itself.

    The default type is widened to float32 where the input's is too coarse for the result. An
    unfinished run has decided that already.
    """
    output = job.output
    options = WriteOptions(**{f.name: getattr(output, f.name) for f in fields(WriteOptions)})
    dtype = None if output.dtype is None else np.dtype(output.dtype)
    if series.maps:
        return _map_targets(output.path, series, series.maps, options, dtype)

    def target(place: Location, result: str, time: float | None) -> Target:
        plan = plan_output(series.volume, place, options, dtype)
        return Target(place, result, series.volume, series.channels, plan, options, time)

    main, sample = target(output.path, FINAL, None), ValueSample(series)
    notices = sample.check_range(main.plan.dtype)
    rounds = main.plan.dtype.kind in "iu" and series.volume.voxels.dtype != bool
    drift = sample.rounding_drift if rounds else 0.0
    cause = (
        f"The values are so low that rounding the result to {main.plan.dtype} can change their "
        f"total by {drift:.0%}"
    )
    if widened is None:
        widened = bool(drift) and dtype is None and _holds_floats(series, output.path, options)
    if widened:
        dtype = np.dtype(np.float32)
        main = replace(target(output.path, FINAL, None), is_widened=True)
    if drift:
        remedy = ". To keep it, set output.dtype: float32, in a format that holds that."
        notices += (cause + (", so the output is float32." if widened else remedy),)
    main = replace(main, plan=replace(main.plan, notices=main.plan.notices + notices))
    snapshots = []
    for time in sorted(set(output.snapshots)):
        ends = (math.inf if "time" in w.free else w.parameters.time for w in series.requests)
        if any(end == "auto" or not 0 <= time <= end for end in ends):
            raise InputError(
                f"output.snapshots has {time:g}, but each must lie between 0 and diffusion.time, "
                "which must be a number."
            )
        snapshots.append(target(snapshot_location(output.path, time), result_name(time), time))
    return *snapshots, main


def _holds_floats(series: Series, output: Location, options: WriteOptions) -> bool:
    try:
        plan_output(series.volume, output, options, np.dtype(np.float32))
    except InputError:
        return False
    return True


def _map_targets(
    output: Location, series: Series, maps: Maps, options: WriteOptions, dtype: np.dtype | None
) -> tuple[Target, ...]:
    def target(
        place: Location, result: str, names: tuple[str, ...], dtype: np.dtype | None
    ) -> Target:
        volume = map_volume(series, maps, names, dtype)
        try:
            plan = plan_output(volume, place, options, volume.voxels.dtype)
        except InputError as error:
            count = volume.length("c")
            raise InputError(
                f"The maps ({', '.join(names)}) are {count} channel{'s' * (count > 1)} of "
                f"{volume.voxels.dtype}. {error}"
            ) from None
        notices = (notice.replace("the input's", "the maps'") for notice in plan.notices)
        plan = replace(plan, notices=tuple(notices))
        return Target(place, result, volume, maps.channels(names), plan, options, maps=names)

    numeric = tuple(name for name in maps.names if name != "colour")
    main = target(output, FINAL, numeric or maps.names, dtype)
    main = replace(main, statistics=statistics_locations(output))
    if main.maps == maps.names:
        return (main,)
    return target(colour_location(output), "colour", ("colour",), None), main


def for_blocks(targets: tuple[Target, ...], block: Index) -> tuple[Target, ...]:
    """The targets as blocks of this shape write them, if they can write all."""
    plans = [plan_for_blocks(t.volume, t.plan, t.given, block, t.channels) for t in targets]
    if not all(plan.covered for plan in plans):
        return targets
    return tuple(replace(each, plan=plan) for each, plan in zip(targets, plans, strict=True))


def refuse_immovable(target: Target, output: Location) -> None:
    """Raise unless the target can be renamed from the output's run folder into its place."""
    if not output.is_local:
        return
    folder = run_folder_of(output)
    for entry in *target.entries[:-1], target.location.followed():
        if point := mount_within(entry):
            raise InputError(
                f"{point} is a mount point, so {entry} cannot be put in place when it is whole. "
                "Name an output inside the mounted folder, or elsewhere."
            )
        if not can_rename_between(folder, entry.parent):
            raise InputError(
                f"The run folder {folder} and {entry} lie on different file systems, so the result "
                "could not be moved into place. Remove the link or mount that parts them. To work "
                "on another disk, set compute.scratch, or make the output itself a link."
            )


def left_by_replaced_job(output: Location) -> list[list[Location]]:
    """What the job that made an output published beside it: the entries of each volume or table."""
    if not (record := stored_record(output)) or "snapshot" in record:
        return []
    job, entries = record["job"], list[list[Location]]()
    places = [snapshot_location(output, time) for time in job.get("output.snapshots", ())]
    if "orientation" in record:
        places.append(colour_location(output))
        entries += ([file] for file in statistics_locations(output) if not file.is_folder())
    for place in dict.fromkeys(places):
        if (own := stored_record(place)) and own["job"] == job and _is_one_volume(place):
            entries.append([sidecar_of(place), *_data_files(place), place])
    return [there for each in entries if (there := list(filter(Location.exists, each)))]


def _data_files(header: Location) -> list[Location]:
    """Such as the .raw of an .mhd."""
    try:
        sources = () if header.is_folder() else open_volume(header).sources
    except InputError:
        return []
    return [each for each in sources if each != header and each.parent == header.parent]


def _is_one_volume(place: Location) -> bool:
    """For a place with a record. Headerless data has nothing else to show that it is one."""
    return not place.is_folder() or is_volume(place)


def _is_own_kind(target: Target) -> bool:
    """Whether the place of a snapshot or colour map holds one that a run made."""
    record = stored_record(target.location) or {}
    if target.time is not None:
        return record.get("snapshot") == target.time
    maps = record.get("orientation", {}).get("maps", ())
    return len(maps) > 1 and record["channels"][-1].split()[-1] in ("colour", "blue")


def refuse_existing(target: Target, overwrite: bool) -> None:
    """Raise unless the target's places are free, or hold one volume that may be replaced."""
    *companions, main = (target.location.parent / name for name in target.plan.names)
    if main.exists() and not _is_empty_folder(main):
        if target.result != FINAL and not _is_own_kind(target):
            kind = "colour map" if target.time is None else "snapshot"
            raise InputError(
                f"The {kind} needs the name {main}, but what is there is no {kind} of an earlier "
                "run, so not even --overwrite replaces it. Choose another output, or move it."
            )
        if not (is_volume(main) or (target.plan.format == "raw" and stored_record(main))):
            raise InputError(
                f"{main} exists and is not just one volume, so not even --overwrite replaces it. "
                "Choose another output, or remove it yourself."
            )
        if not overwrite:
            raise InputError(f"{main} exists. Choose another output, or add --overwrite.")
    for file in filter(Location.exists, target.statistics):
        if file.is_folder() or not overwrite:
            remedy = "remove it" if file.is_folder() else "add --overwrite"
            raise InputError(f"{file} exists. Choose another output, or {remedy}.")
    for companion in filter(Location.exists, companions):
        if not (main.exists() and companion in open_volume(main).sources):
            raise InputError(
                f"{main} needs the name {companion}, which another file has. Choose another output."
            )


def _is_empty_folder(location: Location) -> bool:
    return location.is_folder() and not location.names()
