"""The checks that a job's outputs can be put in place, and that nothing else is harmed by it."""

from __future__ import annotations

from bigdiffuse.errors import InputError
from bigdiffuse.formats import is_volume, open_volume
from bigdiffuse.jobs.durable.records import sidecar_of, stored_record
from bigdiffuse.jobs.durable.run_folder import run_folder_of
from bigdiffuse.jobs.operations import operation_in
from bigdiffuse.jobs.plan.targets import Target
from bigdiffuse.storage import Location
from bigdiffuse.storage.links import can_rename_between, mount_within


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
    places, files = operation_in(record).published_beside(output, job := record["job"])
    entries = [[file] for file in files if not file.is_folder()]
    for place in dict.fromkeys(places):
        if (own := stored_record(place)) and own["job"] == job and _is_one_volume(place):
            entries.append([sidecar_of(place), *_data_files(place), place])
    return [there for each in entries if (there := list(filter(Location.exists, each)))]


def _data_files(header: Location) -> list[Location]:
    """The files that hold a header's voxels, such as the .raw of an .mhd."""
    try:
        sources = () if header.is_folder() else open_volume(header).sources
    except InputError:
        return []
    return [each for each in sources if each != header and each.parent == header.parent]


def _is_one_volume(place: Location) -> bool:
    """Whether a place with a record is just a volume. Headerless data has nothing else to show."""
    return not place.is_folder() or is_volume(place)


def _is_own_kind(target: Target) -> bool:
    """Whether the place of a snapshot or colour map holds one that a run made."""
    record = stored_record(target.location) or {}
    if target.kind == "snapshot":
        return record.get("snapshot") == target.own_keys["snapshot"]
    maps = record.get("orientation", {}).get("maps", ())
    return len(maps) > 1 and record["channels"][-1].split()[-1] in ("colour", "blue")


def refuse_existing(target: Target, overwrite: bool) -> None:
    """Raise unless the target's places are free, or hold one volume that may be replaced."""
    *companions, main = (target.location.parent / name for name in target.plan.names)
    if main.exists() and not _is_empty_folder(main):
        if (kind := target.kind) != "output" and not _is_own_kind(target):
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
