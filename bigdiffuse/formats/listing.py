"""Listing the files of a volume."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bigdiffuse.formats.volume import Volume
from bigdiffuse.formats.voxels import blaming
from bigdiffuse.storage import Location

_STAMP_KEYS = ("ETag", "etag", "md5Hash", "generation", "LastModified", "mtime", "created")
# What file managers drop into any folder that they show.
_LITTER = ("thumbs.db", ".ds_store", "desktop.ini")


def is_litter(name: str) -> bool:
    return name.lower() in _LITTER or name.startswith("._")


def files_in(location: Location) -> Iterator[tuple[str, int, str]]:
    """Yield the relative name, size and change stamp of a file, or of each file in a folder."""
    if location.is_local:
        yield from _local_files(location.local_path, "")
        return
    filesystem, path = location.filesystem()
    found: dict[str, Any] = filesystem.find(path, detail=True) or {path: filesystem.info(path)}
    for name, entry in found.items():
        if entry["type"] != "directory" and not name.endswith("/"):
            stamp = next((entry[key] for key in _STAMP_KEYS if entry.get(key)), "")
            yield name.removeprefix(path).lstrip("/"), int(entry["size"] or 0), str(stamp)


def _local_files(path: Path | os.DirEntry[str], name: str) -> Iterator[tuple[str, int, str]]:
    if not path.is_dir():
        status = path.stat()
        yield name, status.st_size, str(status.st_mtime_ns)
        return
    with os.scandir(path) as entries:
        for entry in entries:
            yield from _local_files(entry, f"{name}/{entry.name}".lstrip("/"))


def fingerprint(volume: Volume) -> dict[str, str]:
    """Describe the input so that rewriting any of its files shows, without reading them."""
    count = size = digest = 0
    for number, source in enumerate(volume.metadata.get("voxel_sources", volume.sources)):
        with blaming(source):
            for name, length, stamp in files_in(source):
                if is_litter(name.rsplit("/", 1)[-1]):
                    continue
                line = repr((number, name, length, stamp)).encode()
                # A sum needs no sorted listing, which could hold millions of names.
                digest += int.from_bytes(hashlib.sha256(line).digest()[:12])
                count, size = count + 1, size + length
    return {
        "shape": " ".join(f"{axis}={volume.length(axis)}" for axis in volume.axes),
        "dtype": str(volume.voxels.dtype),
        "dataset": str(volume.metadata.get("dataset", "")),
        "files": str(count),
        "bytes": str(size),
        "file stamps": f"{digest % 2**96:024x}",
    }
