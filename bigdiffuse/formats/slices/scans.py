"""A folder of scans, each a folder of slices, as time points or channels."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal

from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.options import ReadOptions
from bigdiffuse.formats.common.stacking import Stacked
from bigdiffuse.formats.common.stored import Axis, Stored
from bigdiffuse.formats.slices.files import is_image, open_slice
from bigdiffuse.formats.slices.numbering import by_value, counter_of, some, without_numbers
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
    notices = _about_empty(scans, folders)
    numbers = _in_order([scan.name for scan in scans], location, axes[0], notices)
    scans = [folder / name for name in numbers]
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
    told = {without_numbers(notice): notice for part in parts[::-1] for notice in part.notices}
    files = tuple(file for part in parts for file in part.metadata["voxel_sources"])
    return replace(
        first,
        array=Stacked.of([part.array for part in parts], (len(parts),)),
        axes=[Axis(axes[0]), *first.axes],
        sources=(folder,) if folder == location else files,
        companions=[file for part in parts for file in part.companions],
        vector_pixels=first.vector_pixels and axes[0] != "c",
        notices=[*notices, *told.values()],
        metadata=first.metadata | {"voxel_sources": files, "scans": numbers},
    )


def _about_empty(scans: list[Location], folders: list[Location]) -> list[str]:
    kinds = {without_numbers(scan.name) for scan in scans}
    empty = [each for each in folders if each not in scans]
    for each in empty:
        # Without it, all later scans would move up.
        if without_numbers(each.name) in kinds:
            raise InputError(f"The scan {each} holds no slices. Restore them, {_REMEDY}.")
    left_out = f"Left out, since they hold no slices: {some([each.name for each in empty])}."
    return [left_out] * bool(empty)


def _in_order(
    natural: list[str], location: Location, axis: str, notices: list[str]
) -> dict[str, Decimal | None]:
    """The scans' names in their order, with the number that counts them. Any doubt is told."""
    is_series = len(set(map(without_numbers, natural))) == 1
    rows = by_value(natural) if is_series else dict.fromkeys(natural, ())
    names, counter = list(rows), counter_of(rows.values())
    steps = [abs(after - before) for before, after in itertools.pairwise(counter)]
    least = min(steps, default=0)
    gaps = [n for n, step in enumerate(steps) if step > least]
    order = f"As {_COUNTED[axis]}, their order is {', '.join(names)}."
    if not is_series:
        notices.append(f"The folders of {location} are not one numbered series. {order}")
    elif gaps and axis == "t":
        notices.append(
            f"The numbers of the scans in {location} jump from {names[gaps[0]]} to "
            f"{names[gaps[0] + 1]}, so one may be missing. {order}"
        )
    elif names != natural:
        notices.append(f"The scans in {location} go by the values of their numbers. {order}")
    return dict(itertools.zip_longest(names, counter))


def _steps(scan: Stored) -> list[tuple[float | None, str | None]]:
    return [(axis.spacing, axis.unit) for axis in (*scan.axes, *scan.spatial_steps)]
