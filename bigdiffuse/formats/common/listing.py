"""The files of a volume, described so that rewriting any of them shows, without reading them."""

from __future__ import annotations

import hashlib
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from bigdiffuse.formats.common.volume import Volume
from bigdiffuse.formats.common.voxels import as_input_error
from bigdiffuse.storage import Location
from bigdiffuse.storage.backend import File
from bigdiffuse.storage.disk import move_marks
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
    # Unlike the stamps, these differ after a change that was undone, and for a copy.
    marks: dict[str, str]
    # One of the files as it was listed, if they lie on a disk.
    witness: dict[Location, File]


def inventory(volume: Volume) -> Inventory:
    with as_input_error(volume.sources[0] if volume.sources else "the input"):
        return retried(lambda: _inventory(volume))


def _inventory(volume: Volume) -> Inventory:
    count = size = mark = 0
    witness: dict[Location, File] = {}
    named: dict[str, int] = {}
    groups: Counter[str] = Counter()
    is_certain = True
    for source, name, file, digest in _files(volume):
        mark += _digest(digest, file.changed, file.modified)
        if source.is_local and not witness:
            witness[source / file.name if file.name else source] = file._replace(name="")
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
    sums = named if count <= _MOST_STAMPS else groups
    stamps = {key: _short(sums[key]) for key in sorted(sums)}
    marks = {f"a file of {_label(volume)}": f"{mark % 2**96:024x}"}
    for source in (*volume.sources[:1], *_sources(volume)[:1]):
        marks |= move_marks(source.local_path) if source.is_local else {}
    return Inventory(fingerprint, stamps, is_certain, marks, witness)


def _label(volume: Volume) -> str:
    """A name that tells a volume from the others in its folder or file."""
    first, *others = _sources(volume) or ("the input",)
    return f"{first} to {others[-1]}" if others else str(first)


def changed_file(volume: Volume, before: dict[str, str]) -> str | None:
    """Say which file differs from the stamps of an earlier inventory."""
    grouped = all(key.startswith("/") for key in before)
    now: Counter[str] = Counter()
    newest: dict[str, tuple[float, str]] = {}
    for _, name, file, digest in _files(volume):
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


def opened_places(volume: Volume) -> tuple[Location, ...]:
    """All files that are read, and the folders of which anything may be, such as a Zarr."""
    voxels = _sources(volume)
    # Of a folder of slices only those count, whatever else it holds or links to.
    is_picked = bool(voxels) and not voxels[0].is_folder()
    own = (s for s in volume.sources if not (is_picked and voxels[0].url.startswith(f"{s.url}/")))
    return tuple(dict.fromkeys([*own, *voxels]))


def _sources(volume: Volume) -> tuple[Location, ...]:
    return tuple(volume.metadata.get("voxel_sources", volume.sources))


def _files(volume: Volume) -> Iterator[tuple[Location, str, File, int]]:
    for number, source in enumerate(_sources(volume)):
        # Each scan of a series can have the same names for its slices.
        scan = f"{source.parent.name}/" if volume.metadata.get("scans") else ""
        for file in source.files():
            if not is_litter(file.name.rsplit("/", 1)[-1]):
                digest = _digest(number, file.name, file.size, file.stamp)
                yield source, f"{scan}{source.name}/{file.name}".rstrip("/"), file, digest


def _digest(*values: object) -> int:
    return int.from_bytes(hashlib.sha256(repr(values).encode()).digest()[:12])


def _group(name: str) -> str:
    # No file's name starts with a slash.
    return f"/{zlib.crc32(name.encode(errors='replace')) % _MOST_STAMPS}"


def _short(digest: int) -> str:
    return f"{digest % 2**32:08x}"
