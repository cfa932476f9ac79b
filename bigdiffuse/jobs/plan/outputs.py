"""What a job will write, and the checks that nothing else is harmed by it."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace

import numpy as np

from bigdiffuse.boxes import Index
from bigdiffuse.config import Job, snapshot_location
from bigdiffuse.engine.rounds import FINAL, result_name
from bigdiffuse.errors import InputError
from bigdiffuse.formats import (
    OutputPlan,
    WriteOptions,
    is_volume,
    open_volume,
    plan_for_blocks,
    plan_output,
)
from bigdiffuse.jobs.durable.records import sidecar_of, stored_record
from bigdiffuse.jobs.durable.run_folder import run_folder_of
from bigdiffuse.jobs.plan.series import Series
from bigdiffuse.storage import Location


@dataclass(frozen=True)
class Target:
    """The output, or one of its snapshots."""

    location: Location
    plan: OutputPlan
    # For a snapshot: its time.
    time: float | None
    given: WriteOptions

    @property
    def result(self) -> str:
        return FINAL if self.time is None else result_name(self.time)

    @property
    def entries(self) -> list[Location]:
        """Everything that is published, in that order: the volume's main entry is last."""
        own = [self.location.parent / name for name in self.plan.names]
        return own if self.plan.parallel else [sidecar_of(self.location), *own]


def plan_targets(job: Job, series: Series) -> tuple[Target, ...]:
    """The snapshots, and last the output itself."""
    output = job.output
    options = WriteOptions(**{f.name: getattr(output, f.name) for f in fields(WriteOptions)})
    dtype = None if output.dtype is None else np.dtype(output.dtype)
    places: dict[float | None, Location] = {}
    for time in sorted(set(output.snapshots)):
        ends = (math.inf if "time" in w.free else w.parameters.time for w in series.wishes)
        if any(end == "auto" or not 0 <= time <= end for end in ends):
            raise InputError(
                f"output.snapshots has {time:g}, but each must lie between 0 and diffusion.time, "
                "which must be a number."
            )
        places[time] = snapshot_location(output.path, time)
    places[None] = output.path
    return tuple(
        Target(place, plan_output(series.volume, place, options, dtype), time, options)
        for time, place in places.items()
    )


def for_blocks(targets: tuple[Target, ...], series: Series, block: Index) -> tuple[Target, ...]:
    """The targets as blocks of this shape write them, if they can."""
    last = targets[-1]
    plan = plan_for_blocks(series.volume, last.plan, last.given, block, series.channels)
    return tuple(replace(each, plan=replace(plan, names=each.plan.names)) for each in targets)


def refuse_overlaps(series: Series, targets: tuple[Target, ...], scratch: Location | None) -> None:
    written = [("output", entry) for target in targets for entry in target.entries]
    if scratch:
        for _, entry in written:
            if entry.holds(scratch):
                raise InputError(f"compute.scratch {scratch} lies in the output. Choose another.")
        written.append(("scratch", scratch))
    written.append(("run folder", run_folder_of(targets[-1].location)))
    for role, place in written:
        for source in series.sources:
            holds, inside = place.holds(source), source.holds(place)
            if holds or inside:
                relation = "is" if holds and inside else "holds" if holds else "lies inside"
                raise InputError(
                    f"The {role} {place} {relation} the input {source}, which is never written "
                    "to or removed. Choose another place."
                )


def refuse_existing(target: Target, overwrite: bool) -> None:
    """Raise unless the target's places are free, or hold one volume that may be replaced."""
    *companions, main = (target.location.parent / name for name in target.plan.names)
    if main.exists() and not _is_empty_folder(main):
        if not (is_volume(main) or (target.plan.format == "raw" and stored_record(main))):
            raise InputError(
                f"{main} exists and is not just one volume, so not even --overwrite replaces it. "
                "Choose another output, or remove it yourself."
            )
        if not overwrite:
            raise InputError(f"{main} exists. Choose another output, or add --overwrite.")
    for companion in filter(Location.exists, companions):
        if not (main.exists() and companion in open_volume(main).sources):
            raise InputError(
                f"{main} needs the name {companion}, which another file has. Choose another output."
            )


def _is_empty_folder(location: Location) -> bool:
    return location.is_folder() and not location.names()
