"""A place on any file system that fsspec knows.

Its `rm`, `copy`, `put` and `get` expand `*?[]` in a path, so only calls on one file are used.
"""

from __future__ import annotations

import errno
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO, Self

from bigdiffuse.errors import InputError
from bigdiffuse.storage.backend import Buffer, Fence, File, Kind, Ranges, Superseded
from bigdiffuse.storage.urls import redact

_GAP_BYTES = 2**20
_STAMP_KEYS = ("ETag", "etag", "md5Hash", "generation", "LastModified", "mtime", "created")


@dataclass(frozen=True, repr=False)
class RemotePlace:
    url: str
    options: Mapping[str, Any]
    fence: Fence | None = None

    def filesystem(self, **more: Any) -> tuple[Any, str]:
        """The fsspec file system, and the path inside it."""
        try:
            return self._connect(dict(self.options) | more)
        except ImportError as error:
            remedy = "pip install s3fs" if self.url.startswith("s3") else str(error)
            raise InputError(f"{redact(self.url)} needs a missing package: {remedy}") from error
        except (TypeError, ValueError) as error:
            raise InputError(f"Cannot use {redact(self.url)}: {redact(str(error))}") from None

    def _connect(self, options: dict[str, Any]) -> tuple[Any, str]:
        import fsspec

        return fsspec.core.url_to_fs(self.url, **options)

    @cached_property
    def _opened(self) -> tuple[Any, str]:
        return self.filesystem()

    @property
    def _fs(self) -> Any:
        return self._opened[0]

    @property
    def _path(self) -> str:
        return self._opened[1]

    def _inside(self, name: str) -> Self:
        return replace(self, url=f"{self.url}/{name}") if name else self

    def kind(self) -> Kind:
        return "folder" if self._fs.isdir(self._path) else "file" if self.exists() else None

    def exists(self) -> bool:
        try:
            self._fs.info(self._path)
        except FileNotFoundError:
            return False
        return True

    def size(self) -> int:
        return int(self._fs.size(self._path))

    def names(self) -> list[str]:
        try:
            entries = [entry.rstrip("/") for entry in self._fs.ls(self._path, detail=False)]
        except FileNotFoundError:
            return []
        return sorted(e.rsplit("/", 1)[-1] for e in entries if e != self._path.rstrip("/"))

    def files(self) -> Iterator[File]:
        path = self._path
        found = self._fs.find(path, detail=True) or {path: self._fs.info(path)}
        for name, entry in found.items():
            if entry["type"] != "directory" and not name.endswith("/"):
                yield described(name.removeprefix(path).lstrip("/"), entry["size"], entry)

    def open(self) -> BinaryIO:
        return self._open()

    def _open(self, **options: Any) -> BinaryIO:
        return self._fs.open(self._path, "rb", block_size=2**18, **options)

    def read(self) -> bytes:
        return bytes(self._fs.cat_file(self._path))

    def read_ranges(self, ranges: Ranges) -> list[bytes]:
        # Each request costs as much as a megabyte, so ranges that lie close are fetched as one.
        groups: list[list[tuple[int, int]]] = []
        for start, length in ranges:
            if not groups or start - sum(groups[-1][-1]) > _GAP_BYTES:
                groups.append([])
            groups[-1].append((start, length))
        starts, ends = [group[0][0] for group in groups], [sum(group[-1]) for group in groups]
        fetched = self._fs.cat_ranges([self._path] * len(groups), starts, ends, on_error="return")
        pieces = []
        for first, group, piece in zip(starts, groups, fetched, strict=True):
            if isinstance(piece, Exception):
                if isinstance(piece, FileNotFoundError) or first < self.size():
                    raise piece
                piece = b""
            pieces += [piece[start - first : start - first + length] for start, length in group]
        return pieces

    def write(self, parts: Iterable[Buffer]) -> None:
        data = b"".join(parts)
        self._prepare()
        self._fs.pipe_file(self._path, data)

    def upload(self, file: Path) -> None:
        self._prepare()
        self._fs.put_file(str(file), self._path)

    def copy_from(self, url: str, names: Sequence[str]) -> None:
        for name in names:
            target = self._inside(name)
            target._prepare()
            self._fs.cp_file(replace(self, url=url)._inside(name)._path, target._path)

    def remove(self) -> None:
        self._check_fence()
        if not self.exists():
            return
        found = self._fs.find(self._path, withdirs=True, detail=True)
        for path, entry in sorted(found.items(), reverse=True):
            with suppress(FileNotFoundError):
                (self._fs.rmdir if entry["type"] == "directory" else self._fs.rm_file)(path)
        if self._fs.find(self._path):
            raise OSError(errno.EIO, "It is still there after its removal", redact(self.url))

    def _prepare(self) -> None:
        self._check_fence()
        # Where folders are real they must be made. A bucket is never made.
        folder = self._path.rsplit("/", 1)[0]
        if not self._fs.async_impl and "/" in folder:
            self._fs.makedirs(folder, exist_ok=True)

    def _check_fence(self) -> None:
        if self.fence:
            with suppress(FileNotFoundError):
                if replace(self, url=self.fence.url).read().decode() == self.fence.token:
                    return
            raise Superseded


def described(name: str, size: int | None, entry: Mapping[str, Any]) -> File:
    stamp = next((entry[key] for key in _STAMP_KEYS if entry.get(key)), "")
    moment = entry.get("LastModified") or entry.get("mtime")
    modified = moment.timestamp() if isinstance(moment, datetime) else 0.0
    return File(name, int(size or 0), str(stamp), modified, certain=bool(stamp))
