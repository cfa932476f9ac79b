"""A local path or an fsspec URL, with atomic and durable writes."""

from __future__ import annotations

import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from bigdiffuse.errors import InputError

# Any object with the buffer protocol: bytes, or a contiguous array.
Buffer = Any

_S3_ATTEMPTS = 10
_GAP_BYTES = 2**20
# A password, which can hold a slash as a port cannot; a user alone; or a query.
_CREDENTIALS_IN_URL = re.compile(
    r"(?<=://)[^/\s:]*:(?!\d+/)\S*@|(?<=://)[^/\s]*@|(?<=[^\s?])\?[^\s]*=[^\s]*"
)


def redact(text: str) -> str:
    """Remove the user, password and query, which can hold credentials, from URLs in a text."""
    return re.sub(r"\w+://\S+", lambda url: _CREDENTIALS_IN_URL.sub("", url[0]), text)


@dataclass(frozen=True, repr=False)
class Location:
    """Where something is stored. `str` and `repr` never show credentials."""

    url: str
    storage_options: Mapping[str, Any] = field(default_factory=dict, compare=False)

    @classmethod
    def parse(
        cls,
        text: str | os.PathLike[str],
        base: Path | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Location:
        """Take a URL as it is, and make a path absolute, starting from `base`."""
        text = os.fspath(text).removeprefix("file://")
        if "://" in text:
            return cls(text.rstrip("/"), dict(storage_options or {}))
        path = (base or Path.cwd()) / Path(text).expanduser()
        # The name itself stays: a link's own ending chooses the format.
        return cls(str(path.resolve() if path.name == ".." else path.parent.resolve() / path.name))

    def __str__(self) -> str:
        return redact(self.url)

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    def __truediv__(self, name: str) -> Location:
        return replace(self, url=f"{self.url.rstrip('/')}/{name}")

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def local_path(self) -> Path:
        if not self.is_local:
            raise InputError(f"{self} must be on a local or mounted file system.")
        return Path(self.url)

    @property
    def name(self) -> str:
        return str(self).rsplit("/", 1)[-1]

    @property
    def parent(self) -> Location:
        return replace(self, url=self.url.rsplit("/", 1)[0] or "/")

    @property
    def options(self) -> dict[str, Any]:
        """The storage options for fsspec, with retries switched on."""
        options = dict(self.storage_options)
        if self.url.startswith(("s3://", "s3a://")):
            retries = {"retries": {"max_attempts": _S3_ATTEMPTS, "mode": "standard"}}
            options["config_kwargs"] = retries | dict(options.get("config_kwargs", {}))
            # Other processes write here too, so a remembered listing would be wrong.
            options.setdefault("use_listings_cache", False)
        return options

    def filesystem(self) -> tuple[Any, str]:
        """Return the fsspec file system, and the path inside it."""
        import fsspec

        if self.is_local:
            return fsspec.filesystem("file"), self.url
        try:
            return fsspec.core.url_to_fs(self.url, **self.options)
        except ImportError as error:
            remedy = 'pip install ".[s3]"' if self.url.startswith("s3") else str(error)
            raise InputError(f"{self} needs a package that is missing: {remedy}") from error
        except (TypeError, ValueError) as error:
            raise InputError(f"Cannot use {self}: {redact(str(error))}") from None

    def exists(self) -> bool:
        if self.is_local:
            return os.path.lexists(self.url)
        filesystem, path = self.filesystem()
        return bool(filesystem.exists(path))

    def is_folder(self) -> bool:
        filesystem, path = self.filesystem()
        return bool(filesystem.isdir(path))

    def names(self) -> list[str]:
        """List this folder, or nothing if it is missing."""
        filesystem, path = self.filesystem()
        try:
            entries = filesystem.ls(path, detail=False)
        except FileNotFoundError:
            return []
        inside = (entry.rstrip("/") for entry in entries)
        return sorted(entry.rsplit("/", 1)[-1] for entry in inside if entry != path.rstrip("/"))

    def read(self) -> bytes:
        if self.is_local:
            return self.local_path.read_bytes()
        filesystem, path = self.filesystem()
        return bytes(filesystem.cat_file(path))

    def read_ranges(self, ranges: Sequence[tuple[int, int]]) -> Iterator[bytes]:
        """Yield the bytes of each (start, length), ascending. Past the end they come short."""
        if self.is_local:
            with self.local_path.open("rb", buffering=0) as file:
                for start, length in ranges:
                    yield os.pread(file.fileno(), length, start)
            return
        filesystem, path = self.filesystem()
        # Each request costs as much as a megabyte, so ranges that lie close are fetched as one.
        groups: list[list[tuple[int, int]]] = []
        for start, length in ranges:
            if not groups or start - sum(groups[-1][-1]) > _GAP_BYTES:
                groups.append([])
            groups[-1].append((start, length))
        starts, ends = [group[0][0] for group in groups], [sum(group[-1]) for group in groups]
        pieces = filesystem.cat_ranges([path] * len(groups), starts, ends, on_error="return")
        for first, group, piece in zip(starts, groups, pieces, strict=True):
            if isinstance(piece, Exception):
                if isinstance(piece, FileNotFoundError) or first < filesystem.size(path):
                    raise piece
                piece = b""
            yield from (piece[start - first : start - first + length] for start, length in group)

    def write(self, data: Buffer) -> None:
        """Store one object: whole or not at all, and durable on return."""
        self.write_parts([data])

    def write_parts(self, parts: Iterable[Buffer]) -> None:
        if self.is_local:
            _write_durably(self.local_path, parts)
            return
        filesystem, path = self.filesystem()
        filesystem.makedirs(path.rsplit("/", 1)[0], exist_ok=True)
        filesystem.pipe_file(path, b"".join(parts))

    def remove(self) -> None:
        """Remove a file, or a folder with all it holds. A link is removed, not followed."""
        with suppress(FileNotFoundError):
            if not self.is_local:
                filesystem, path = self.filesystem()
                filesystem.rm(path, recursive=True)
            elif self.local_path.is_dir() and not self.local_path.is_symlink():
                shutil.rmtree(self.local_path)
            else:
                self.local_path.unlink()

    def remove_if_empty(self) -> None:
        if self.is_local:
            with suppress(OSError):
                self.local_path.rmdir()

    def holds(self, other: Location) -> bool:
        """Tell whether `other` is this place or lies inside it, links resolved."""
        if self.is_local != other.is_local:
            return False
        if not self.is_local:
            return f"{other}/".startswith(f"{self}/")
        outer, inner = self.local_path.resolve(), other.local_path.resolve()
        if inner.is_relative_to(outer):
            return True
        # Hard links, bind mounts and case-blind file systems give one place two names.
        return outer.exists() and any(
            place.exists() and place.samefile(outer) for place in (inner, *inner.parents)
        )


def sync(path: Path) -> None:
    """Force a file, or a folder's list of names, to disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError:
        # Some network file systems cannot sync a folder.
        if not path.is_dir():
            raise
    finally:
        os.close(descriptor)


def make_folder(path: Path) -> None:
    """Create a folder and its parents, durably."""
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(exist_ok=True)
        sync(path.parent)


def _write_durably(path: Path, parts: Iterable[Buffer]) -> None:
    make_folder(path.parent)
    unfinished = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with unfinished.open("wb") as file:
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)
    sync(path.parent)
