"""Chunks that are named otherwise than their array's metadata says, and would read as fill."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any

from bigdiffuse.errors import InputError
from bigdiffuse.storage import Location
from bigdiffuse.storage.retrying import retried

# A chunk's name is a prefix, and its indices with a separator between them.
Naming = tuple[str, str]
_NAMINGS = {2: (("", "."), ("", "/")), 3: (("c/", "/"), ("c.", "."), ("", "."), ("", "/"))}
_LIKE_A_CHUNK = re.compile(r"(c[./])?\d+([./_]\d+)*(\.[a-z]\w*)?")


def corrections(array: Any, location: Location) -> dict[str, Any]:
    """What must be changed in an array's metadata for its chunks to be found."""
    if not (array.ndim and array.size):
        return {}
    version, first = array.metadata.zarr_format, array.metadata.encode_chunk_key((0,) * array.ndim)
    # Listing may be denied, and so may asking for what is missing.
    with suppress(PermissionError):
        if (location / first).exists():
            return {}
        naming = retried(lambda: _naming(location, first, _NAMINGS[version], array.ndim))
        if naming is not None:
            prefix, separator = naming
            if version == 2:
                return {"dimension_separator": separator}
            name = "default" if prefix else "v2"
            return {"chunk_key_encoding": {"name": name, "configuration": {"separator": separator}}}
    return {}


def _naming(location: Location, first: str, known: tuple[Naming, ...], ndim: int) -> Naming | None:
    """The prefix and separator of chunk names. None if they are like `first`, or absent."""
    firsts = {prefix + sign.join("0" * ndim): (prefix, sign) for prefix, sign in known}
    stray = None
    for name in (file.name for file in location.files()):
        if re.sub(r"\d+", "0", name) == first:
            return None
        if _LIKE_A_CHUNK.fullmatch(name) and re.sub(r"\d+", "0", stray or "") not in firsts:
            stray = name
    if stray is None:
        # A web server may list nothing.
        return next((firsts[name] for name in firsts if (location / name).exists()), None)
    if naming := firsts.get(re.sub(r"\d+", "0", stray)):
        return naming
    raise InputError(
        f"{location} has chunks named like {stray}, but its metadata calls for names like {first}, "
        "so all would read as the fill value. Rename or unpack them, or write it again."
    )
