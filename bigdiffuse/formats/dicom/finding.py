"""Which files are DICOM. This needs no library."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator

from bigdiffuse.formats.common.listing import is_litter
from bigdiffuse.formats.common.registry import INPUT_FORMATS, READ_ONLY, by_ending
from bigdiffuse.formats.slices.files import USUAL_ENDINGS, is_image
from bigdiffuse.formats.slices.series import files_at
from bigdiffuse.storage import Location

_MAGIC, _MAGIC_AT = b"DICM", 128
# An export has folders for the patient, the study and the series.
_DEEPEST = 4
_MOST_TRIED = 50
_OTHER_ENDING = re.compile(r"\.[a-z][a-z0-9]{0,4}$", re.IGNORECASE)


def is_named_dicom(name: str) -> bool:
    return name.lower().endswith(READ_ONLY["dicom"].endings)


def has_magic(file: Location) -> bool:
    with file.open() as stream:
        return stream.read(_MAGIC_AT + len(_MAGIC))[_MAGIC_AT:] == _MAGIC


def is_file(location: Location) -> bool:
    # A web server answers for a file as it does for a folder.
    is_remote_file = not location.is_local and is_named_dicom(location.name)
    return location.exists() and (is_remote_file or not location.is_folder())


def candidates(
    location: Location, has_pixels: Callable[[Location], bool] = bool, depth: int = 0
) -> Iterator[Location]:
    """The files that may be DICOM. Folders count only where there is no image beside them."""
    if is_file(location):
        yield location
        return
    folder, names = files_at(location)
    inner, is_found = [], False
    for name in sorted(names, key=lambda name: not is_named_dicom(name)):
        is_other = by_ending(name, INPUT_FORMATS) not in (None, "dicom", "analyze")
        if is_litter(name) or name.startswith(".") or name.upper() == "DICOMDIR" or is_other:
            continue
        if (file := folder / name).is_folder():
            inner += [file] * (".bigdiffuse" not in name)
        else:
            is_found = is_found or ((is_named_dicom(name) or has_magic(file)) and has_pixels(file))
            yield file
    for each in inner if depth < _DEEPEST and not is_found else ():
        yield from candidates(each, has_pixels, depth + 1)


def recognises(location: Location) -> bool:
    if is_file(location):
        return has_magic(location)
    folder, names = files_at(location)
    # Scanners put previews beside a series, and a DICOM report or copy beside other slices.
    images = sum(map(is_image, names))
    if images > 1:
        own = [n for n in names if is_named_dicom(n) or not _OTHER_ENDING.search(n)]
        usual = sum(name.lower().endswith(USUAL_ENDINGS) for name in names)
        is_larger = len(own) > max(usual, images / 2)
        files = (folder / name for name in own if is_larger and is_file(folder / name))
    else:
        files = (file for file in candidates(location) if not images or file.parent == folder)
    tried = zip(range(_MOST_TRIED), files, strict=False)
    return any(is_named_dicom(file.name) or has_magic(file) for _, file in tried)
