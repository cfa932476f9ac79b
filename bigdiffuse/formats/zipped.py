"""A Zarr store in a zip file. It is shown to the Zarr reader as a file system of its own."""

from __future__ import annotations

import functools
import io
import struct
import uuid
import zipfile
from collections import defaultdict
from dataclasses import replace
from typing import Any

import fsspec

from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.options import ReadOptions
from bigdiffuse.formats.common.stored import Stored
from bigdiffuse.formats.common.voxels import as_input_error
from bigdiffuse.formats.zarrs import read as zarr_reader
from bigdiffuse.storage import Location

_PROTOCOL = "zipped"
_MARKERS = {"zarr.json", ".zarray", ".zgroup"}
# A member's header ends with the lengths of its name and of its extra field.
_HEADER = struct.Struct("<26xHH")


class _Archive:
    """An open zip file, whose members have paths that begin with its own name."""

    def __init__(self, location: Location) -> None:
        self.location, self.file = location, zipfile.ZipFile(location.open())
        # zarr writes a member again to change it, and the last one counts.
        self.members = {
            f"{location.name}/{member.filename.removeprefix('./')}": member
            for member in self.file.infolist()
            if not member.is_dir() and not member.filename.startswith("__MACOSX/")
        }
        self.folders: dict[str, set[str]] = defaultdict(set)
        for path in self.members:
            while "/" in path:
                self.folders[parent := path.rsplit("/", 1)[0]].add(path)
                path = parent

    def read(self, path: str, wanted: slice) -> bytes:
        if (member := self.members.get(path)) is None:
            raise FileNotFoundError(path)
        start, stop, _ = wanted.indices(member.file_size)
        if member.compress_type != zipfile.ZIP_STORED or stop - start == member.file_size:
            return self.file.read(member)[wanted]
        # zipfile would read a shard from its beginning for each chunk in it.
        with self.location.open() as file:
            file.seek(member.header_offset)
            file.seek(sum(_HEADER.unpack(file.read(_HEADER.size))) + start, io.SEEK_CUR)
            return file.read(max(0, stop - start))

    def __del__(self) -> None:
        if (file := getattr(self, "file", None)) and file.fp:
            file.fp.close()


@functools.lru_cache(maxsize=4)
def _archive(location: Location, opening: str) -> _Archive:
    return _Archive(location)


class _Members(fsspec.AbstractFileSystem):
    protocol, cachable = _PROTOCOL, False

    def __init__(self, source: _ZipHandle, **options: Any) -> None:
        super().__init__()
        self._archive = _archive(source.location, source.opening)

    def info(self, path: str, **options: Any) -> dict[str, Any]:
        path = self._strip_protocol(path)
        if member := self._archive.members.get(path):
            return {"name": path, "size": member.file_size, "type": "file"}
        if path not in self._archive.folders:
            raise FileNotFoundError(path)
        return {"name": path, "size": 0, "type": "directory"}

    def ls(self, path: str, detail: bool = True, **options: Any) -> list:
        path = self.info(path)["name"]
        names = sorted(self._archive.folders.get(path, [path]))
        return list(map(self.info, names)) if detail else names

    def cat_file(self, path: str, start: Any = None, end: Any = None, **options: Any) -> bytes:
        return self._archive.read(self._strip_protocol(path), slice(start, end))


class _ZipHandle:
    """One opening of a zip file. Unpickling it imports this module, and so registers it."""

    def __init__(self, location: Location) -> None:
        self.location, self.opening = location, uuid.uuid4().hex


fsspec.register_implementation(_PROTOCOL, _Members, clobber=True)


def _root(source: _ZipHandle) -> Location | None:
    """The Zarr store's root, which is the archive or the one folder in it."""
    folders, path = _archive(source.location, source.opening).folders, source.location.name
    while not any(f"{path}/{marker}" in folders.get(path, ()) for marker in _MARKERS):
        inner = [entry for entry in folders.get(path, ()) if entry in folders]
        if len(inner) != 1:
            return None
        path = inner[0]
    return Location(f"{_PROTOCOL}://{path}", {"source": source})


def recognises(location: Location) -> bool:
    return location.name.lower().endswith(".zip") and _root(_ZipHandle(location)) is not None


def read(location: Location, options: ReadOptions) -> Stored:
    with as_input_error(location, "It is truncated or no zip file. Copy it again."):
        root = _root(_ZipHandle(location))
    if root is None:
        raise InputError(f"{location} holds no Zarr array or group, or several. Unpack it.")
    stored = zarr_reader.read(root, options)
    metadata = stored.metadata | {"voxel_sources": (location,)}
    return replace(stored, sources=(location,), companions=[], metadata=metadata)
