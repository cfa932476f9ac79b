"""Which of a folder's image files make the volume."""

from __future__ import annotations

import fnmatch
import math

from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.options import ReadOptions
from bigdiffuse.formats.common.registry import READ_ONLY
from bigdiffuse.formats.common.scenes import choose_largest, choose_scene
from bigdiffuse.formats.common.unread import refuse_known
from bigdiffuse.formats.slices.files import USUAL_ENDINGS, is_image, open_slice, open_stack
from bigdiffuse.formats.slices.numbering import (
    Arrangement,
    arrange,
    natural_order,
    series_among,
    sites_among,
    some,
)
from bigdiffuse.storage import Location

_KINDS = "TIFF, PNG, BMP, JPEG or DICOM"
_MOST_STRAYS_OPENED = 20
_BATCH = "give a pattern as `inputs`, or on the command line put {stem} in OUTPUT"


def files_at(location: Location) -> tuple[Location, list[str]]:
    """The folder, and the names in it that a folder or a pattern stands for."""
    if location.is_folder():
        return location, location.names()
    names = location.parent.names()
    return location.parent, [n for n in names if fnmatch.fnmatch(n.lower(), location.name.lower())]


def folders_among(folder: Location, names: list[str]) -> list[Location]:
    """The folders with these names in natural order, without hidden ones and run folders."""
    shown = (name for name in names if not name.startswith(".") and ".bigdiffuse" not in name)
    places = (folder / name for name in sorted(shown, key=lambda name: (natural_order(name), name)))
    return [place for place in places if place.is_folder()]


def holds_slices(folder: Location) -> bool:
    return any(map(is_image, folder.names()))


def find(
    location: Location, options: ReadOptions, notices: list[str]
) -> tuple[Location, Arrangement]:
    (folder, names), scene = files_at(location), options.scene
    if any(name.lower().endswith(READ_ONLY["dicom"].endings) for name in names):
        notices.append(f"{location} holds DICOM files too. For those, set input.format: dicom.")
    if not any(map(is_image, names)):
        for name in names:
            refuse_known(folder / name)
        if scan := next(filter(holds_slices, folders_among(folder, names)), None):
            raise InputError(
                f"{location} holds no slices, but folders of them, such as {scan.name}. For a time "
                f"series, set input.axes: tzyx. For a batch, {_BATCH}. Or give one of the folders."
            )
        if names and folder != location:
            raise InputError(
                f"{location} matches no {_KINDS} files, so it is no stack of slices. To filter "
                f"each match, {_BATCH}."
            )
        raise InputError(
            f"{location} holds no Zarr metadata and no {_KINDS} slices. Check the path."
            if folder == location
            else f"{location} does not exist, and matches no {_KINDS} files. Check the path; "
            "only its last part can be a pattern."
        )
    names = list(filter(is_image, names))
    # Axes without a scene are the user's word that these are no wells.
    sites = {} if options.axes and scene is None else sites_among(names)
    groups = series_among(names, sites)
    series = {label: own for label, own in groups.items() if len(own) > 1 or own[0] in sites}
    if not series:
        choose_scene(location, [None], scene)
        return folder, _unnumbered(names, location, notices)
    # A plate has thousands of series, and a job for each.
    sizes = [(label, 0 if scene else _rank(folder, own)) for label, own in series.items()]
    label, size = sizes[choose_largest(location, sizes, scene, notices)]
    if strays := [own[0] for key, own in groups.items() if key not in series]:
        notices.append(f"Left out, since they are not named like {label}: {some(strays)}.")
        if scene is None:
            _refuse_larger_stack(folder, strays, label, size)
    return folder, arrange(series[label], location, notices)


def _unnumbered(names: list[str], location: Location, notices: list[str]) -> Arrangement:
    kept = [name for name in names if name.lower().endswith(USUAL_ENDINGS)] or names
    if len(kept) > 1:
        notices.append(f"The slices of {location} are not one numbered series; check their order.")
    if len(kept) < len(names):
        notices.append(f"Left out, as no TIFF or PNG: {some(sorted(set(names) - set(kept)))}.")
    return Arrangement(sorted(kept, key=natural_order), ("",), (len(kept),))


def _rank(folder: Location, names: list[str]) -> int:
    """A series' rank, by its number of pixels. Of two copies, the usual format goes first."""
    # A series whose first file is damaged must not lose to its previews.
    for name in names[:3]:
        try:
            stored = open_slice(folder / name) or open_stack(folder / name)
        except InputError:
            continue
        samples = stored.array.shape[-1] if stored.names.endswith("c") else 1
        pixels = len(names) * math.prod(stored.array.shape) // samples
        return 2 * pixels + name.lower().endswith(USUAL_ENDINGS)
    return 2 * len(names) * (folder / names[0]).size()


def _refuse_larger_stack(folder: Location, strays: list[str], label: str, rank: int) -> None:
    for name in strays[:_MOST_STRAYS_OPENED]:
        try:
            is_stack = open_slice(folder / name) is None
        except InputError:
            continue
        if is_stack and _rank(folder, [name]) > rank + 1:
            raise InputError(
                f"{folder} holds the stack {name}, which is larger than the series {label}. "
                "Give one of the two as input.path."
            )
