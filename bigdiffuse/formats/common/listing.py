"""The files of a volume, described so that rewriting any of them shows, without reading them."""

from __future__ import annotations

import hashlib
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from bigdiffuse.formats.common.volume import Volume
from bigdiffuse.formats.common.voxels import blaming
from bigdiffuse.storage.backend import File
from bigdiffuse.storage.retrying import retried

# What file managers drop into any folder that they show.
_LITTER = ("thumbs.db", ".ds_store", "desktop.ini")
# A record has no room for millions of names. Beyond this many, files share a stamp.
_MOST_STAMPS = 128


def is_litter(name: str) -> bool:
    return name.lower() in _LITTER or name.startswith("._")


@dataclass(frozen=True)
class Inventory:
    fingerprint: dict[str, str]
    # For each file, or else for each group of files. They tell which file has changed.
    stamps: dict[str, str]
    # Whether every change shows.
    is_certain: bool


def inventory(volume: Volume) -> Inventory:
    with blaming(volume.sources[0] if volume.sources else "the input"):
        return retried(lambda: _inventory(volume))


def _inventory(volume: Volume) -> Inventory:
    count = size = 0
    named: dict[str, int] = {}
    groups: Counter[str] = Counter()
    is_certain = True
    for name, file, digest in _files(volume):
        # Sums need no sorted listing.
        groups[_group(name)] += digest
        count, size, is_certain = count + 1, size + file.size, is_certain and file.certain
        if count <= _MOST_STAMPS:
            named[name] = digest
    fingerprint = {
        "shape": " ".join(f"{axis}={volume.length(axis)}" for axis in volume.axes),
        "dtype": str(volume.voxels.dtype),
        "dataset": str(volume.metadata.get("dataset", "")),
        "files": str(count),
        "bytes": str(size),
        "file stamps": f"{groups.total() % 2**96:024x}",
    }
    if order := volume.metadata.get("slice order"):
        fingerprint["slice order"] = order
    # Where a release read other values from the same files, its runs must not be continued.
    fingerprint |= volume.metadata.get("reading", {})
    stamps = named if count <= _MOST_STAMPS else groups
    return Inventory(fingerprint, {key: _short(stamps[key]) for key in sorted(stamps)}, is_certain)


def changed_file(volume: Volume, before: dict[str, str]) -> str | None:
    """Say which file differs from the stamps of an earlier inventory."""
    grouped = all(key.startswith("/") for key in before)
    now: Counter[str] = Counter()
    newest: dict[str, tuple[float, str]] = {}
    for name, file, digest in _files(volume):
        key = _group(name) if grouped else name
        now[key] += digest
        newest[key] = max(newest.get(key, (0.0, "")), (file.modified, name))
    if changed := [key for key in now if _short(now[key]) != before.get(key)]:
        _, name = max(newest[key] for key in changed)
        if grouped:
            return f"of the files that may have changed, {name} is the newest"
        more = f", and {len(changed) - 1} more" if len(changed) > 1 else ""
        return f"the file {name} {'has changed' if name in before else 'is new'}{more}"
    gone = [key for key in before if key not in now and not grouped]
    return f"the file {gone[0]} is gone" if gone else None


def _files(volume: Volume) -> Iterator[tuple[str, File, int]]:
    for number, source in enumerate(volume.metadata.get("voxel_sources", volume.sources)):
        for file in source.files():
            if not is_litter(file.name.rsplit("/", 1)[-1]):
                line = repr((number, file.name, file.size, file.stamp)).encode()
                digest = int.from_bytes(hashlib.sha256(line).digest()[:12])
                yield f"{source.name}/{file.name}".rstrip("/"), file, digest


def _group(name: str) -> str:
    # No file's name starts with a slash.
    return f"/{zlib.crc32(name.encode(errors='replace')) % _MOST_STAMPS}"


def _short(digest: int) -> str:
    return f"{digest % 2**32:08x}"
