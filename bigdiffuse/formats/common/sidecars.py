"""The small text files that instruments leave beside their images."""

from __future__ import annotations

import re
from contextlib import suppress

from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.binary import data_file
from bigdiffuse.storage import Location

_LARGEST = 2**20
_FIELD = re.compile(r"(?m)^[ \t]*([^=\r\n]+?)[ \t]*=[ \t]*([^\r\n]*?)[ \t]*\r?$")


def beside(location: Location, ending: str) -> Location:
    """The file of the same name with another ending."""
    stem, _, own = location.name.rpartition(".")
    return location.parent / f"{stem}.{ending.upper() if own.isupper() else ending}"


def text_of(file: Location) -> str:
    """A sidecar's text. Empty if the file is missing, unreadable, or too large to be one."""
    with suppress(FileNotFoundError, PermissionError):
        if file.exists() and not (file.is_local and file.is_folder()) and file.size() < _LARGEST:
            data = file.read()
            return data.decode("utf-16" if data[:2] == b"\xff\xfe" else "latin-1", "replace")
    return ""


def fields_in(text: str) -> dict[str, str]:
    """The lines `key = value`, by their keys in lower case."""
    return {key.lower(): value for key, value in _FIELD.findall(text)}


def described_volume(header: Location, path: str, given: Location) -> Location:
    """The .vol file that a header names, of which `given` is one or the other."""
    # The path is often that of the scanner's computer, and the pair is often renamed.
    name, namesake = re.split(r"[\\/]", path)[-1], beside(header, "vol")
    if name and (header.parent / name).exists():
        data = header.parent / name
    elif namesake.exists():
        data = namesake
    else:
        data = data_file(header, path.replace("\\", "/") or namesake.name)
    if given not in (header, data):
        raise InputError(
            f"{header} describes {data.name}, and not {given.name}. Give the header as input, "
            "or set input.shape and input.dtype."
        )
    return data


def check_size(data: Location, needed: int, header: Location) -> None:
    if needed != data.size():
        raise InputError(
            f"{data} holds {data.size()} bytes, but {header.name} describes {needed}. It is "
            "truncated, or the header is another volume's. Copy both again."
        )
