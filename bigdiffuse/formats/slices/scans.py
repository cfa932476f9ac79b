"""A folder of scans, each a folder of slices, as time points or channels."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace

from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.options import ReadOptions
from bigdiffuse.formats.common.stacking import Stacked
from bigdiffuse.formats.common.stored import Axis, Stored
from bigdiffuse.formats.slices.files import is_image, open_slice
from bigdiffuse.formats.slices.numbering import first_gap, some
from bigdiffuse.formats.slices.series import files_at, folders_among, holds_slices
from bigdiffuse.storage import Location

_COUNTED = {"t": "time points", "c": "channels"}
_REMEDY = "or leave it out with a pattern in input.path"


def read_scans(
    location: Location, options: ReadOptions, read_scan: Callable[[Location, ReadOptions], Stored]
) -> Stored | None:
    """The scans along the first of `input.axes`. None unless that is t or c, and there are some."""
    axes = (options.axes or "").lower()
    if axes[:1] not in _COUNTED:
        return None
    folder, names = files_at(location)
    images = list(filter(is_image, names))
    # One picture, such as an overview, cannot be what four axes describe.
    if images and not (len(images) == 1 and len(axes) > 3 and open_slice(folder / images[0])):
        return None
    folders = folders_among(folder, names)
    if not (scans := list(filter(holds_slices, folders))):
        return None
    notices = _about_names(location, scans, folders, _COUNTED[axes[0]])
    parts = [read_scan(scan, replace(options, axes=axes[1:])) for scan in scans]
    first = parts[0]
    for scan, part in zip(scans, parts, strict=True):
        if (part.array.shape, part.array.dtype.name) != (first.array.shape, first.array.dtype.name):
            raise InputError(
                f"The scan {scan} is {part.array.shape} {part.array.dtype}, but {scans[0].name} is "
                f"{first.array.shape} {first.array.dtype}. Complete it, {_REMEDY}."
            )
    if others := [s.name for s, p in zip(scans, parts, strict=True) if _steps(p) != _steps(first)]:
        notices.append(
            f"The voxel size of {scans[0].name} is taken for all, but differs in {some(others)}."
        )
    # What is said of one scan mostly holds for all.
    told = {_without_numbers(notice): notice for part in parts[::-1] for notice in part.notices}
    files = tuple(file for part in parts for file in part.metadata["voxel_sources"])
    return replace(
        first,
        array=Stacked.of([part.array for part in parts], (len(parts),)),
        axes=[Axis(axes[0]), *first.axes],
        sources=(folder,) if folder == location else files,
        companions=[file for part in parts for file in part.companions],
        vector_pixels=first.vector_pixels and axes[0] != "c",
        notices=[*notices, *told.values()],
        metadata=first.metadata | {"voxel_sources": files, "has_scans": True},
    )


def _about_names(
    location: Location, scans: list[Location], folders: list[Location], counted: str
) -> list[str]:
    kinds = {_without_numbers(scan.name) for scan in scans}
    empty = [each for each in folders if each not in scans]
    for each in empty:
        # Without it, all later scans would move up.
        if _without_numbers(each.name) in kinds:
            raise InputError(f"The scan {each} holds no slices. Restore them, {_REMEDY}.")
    notices = []
    if len(kinds) > 1:
        order = ", ".join(scan.name for scan in scans)
        notices.append(
            f"The folders of {location} are not one numbered series. "
            f"As {counted}, their order is {order}."
        )
    elif counted == _COUNTED["t"] and (gap := first_gap([scan.name for scan in scans])):
        notices.append(
            f"The numbers of the scans in {location} jump from {gap[0]} to {gap[1]}. If a scan is "
            "missing there, all later time points move up."
        )
    if empty:
        notices.append(f"Left out, since they hold no slices: {some([e.name for e in empty])}.")
    return notices


def _without_numbers(text: str) -> str:
    return re.sub("[0-9]+", "#", text.lower())


def _steps(scan: Stored) -> list[tuple[float | None, str | None]]:
    return [(axis.spacing, axis.unit) for axis in (*scan.axes, *scan.spatial_steps)]
