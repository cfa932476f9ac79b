"""A local path or an fsspec URL, with atomic and durable writes and verified removals."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from bigdiffuse.errors import InputError
from bigdiffuse.storage import disk, tally
from bigdiffuse.storage.backend import Backend, Buffer, Fence, File, Ranges
from bigdiffuse.storage.remote import RemotePlace
from bigdiffuse.storage.retrying import retried
from bigdiffuse.storage.s3 import S3Place
from bigdiffuse.storage.urls import S3_PROTOCOLS, redact
from bigdiffuse.storage.web import WEB_PROTOCOLS, WebPlace
from bigdiffuse.system.paths import is_link, parent_of, with_slashes, without_scheme

logger = logging.getLogger("bigdiffuse")

_RANGES_AT_ONCE = 4


@dataclass(frozen=True, repr=False)
class Location:
    """Where something is stored. `str` and `repr` never show credentials.

    Each operation is repeated if it fails for a reason that may pass.
    """

    url: str
    storage_options: Mapping[str, Any] = field(default_factory=dict, compare=False)
    # If set, this place and all inside it can be changed only while that attempt lasts.
    fence: Fence | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if self.is_local:
            object.__setattr__(self, "url", with_slashes(self.url))

    @classmethod
    def parse(
        cls,
        text: str | os.PathLike[str],
        base: Path | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Location:
        """Take a URL as it is, and make a path absolute, starting from `base`."""
        text = without_scheme(os.fspath(text))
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
        url = parent_of(self.url) if self.is_local else self.url.rsplit("/", 1)[0]
        return replace(self, url=url)

    @property
    def _remote(self) -> RemotePlace:
        kind: type[RemotePlace] = RemotePlace
        if self.url.startswith(S3_PROTOCOLS + WEB_PROTOCOLS):
            kind = S3Place if self.url.startswith(S3_PROTOCOLS) else WebPlace
        return kind(self.url, self.storage_options, self.fence)

    @property
    def _place(self) -> Backend:
        return disk.DiskPlace(Path(self.url), self.fence) if self.is_local else self._remote

    def filesystem(self, **options: Any) -> tuple[Any, str]:
        """A URL's fsspec file system and the path inside it, for libraries that only read."""
        return self._remote.filesystem(**options)

    def exists(self) -> bool:
        return retried(self._place.exists)

    def is_folder(self) -> bool:
        return retried(self._place.kind) == "folder"

    def size(self) -> int:
        return retried(self._place.size)

    def names(self) -> list[str]:
        """List this folder, or nothing if it is missing."""
        return retried(self._place.names)

    def files(self) -> Iterator[File]:
        """This file, or each file in this folder. The caller repeats a listing that fails."""
        return self._place.files()

    def sizes(self) -> dict[str, int]:
        """The size of each of `files`, by name. Nothing if this place is missing."""
        return retried(lambda: {f.name: f.size for f in self.files()} if self.exists() else {})

    def open(self) -> BinaryIO:
        return retried(self._place.open)

    def read(self) -> bytes:
        data = retried(self._place.read)
        tally.add(bytes_read=len(data))
        return data

    def read_ranges(self, ranges: Ranges) -> Iterator[bytes]:
        """Yield the bytes of each (start, length), ascending. Past the end they come short."""
        # From a disk, a few at a time are still in cache when they are used.
        step = _RANGES_AT_ONCE if self.is_local else len(ranges) or 1
        for first in range(0, len(ranges), step):
            pieces = retried(partial(self._place.read_ranges, ranges[first : first + step]))
            tally.add(bytes_read=sum(map(len, pieces)))
            yield from pieces

    def write(self, data: Buffer) -> None:
        """Store one object: whole or not at all, and durable on return."""
        self.write_parts(lambda: [data])

    def write_parts(self, parts: Callable[[], Iterable[Buffer]]) -> None:
        def counted() -> Iterator[Buffer]:
            for part in parts():
                tally.add(bytes_written=memoryview(part).nbytes)
                yield part

        retried(lambda: self._place.write(counted()))

    def make_folder(self) -> None:
        retried(disk.DiskPlace(self.local_path, self.fence).make_folder)

    def take_over(self, source: Location) -> None:
        """Bring a local file or folder, which a library wrote, durably to this place."""
        sizes = source.sizes()
        tally.add(bytes_written=sum(sizes.values()))
        self.remove()
        if self.is_local:
            # Not repeated: after a failed sync, the next one succeeds though the data are lost.
            disk.sync_tree(source.local_path)
            self.move_from(source)
            return
        for name in sizes:
            place = (self / name if name else self)._place
            retried(partial(place.upload, source.local_path / name))

    def move_from(self, source: Location) -> None:
        """Rename something on the same file system to this place."""
        place, tries = disk.DiskPlace(self.local_path, self.fence), 0

        def move() -> None:
            nonlocal tries
            tries += 1
            # A rename can take effect and still report a failure.
            if tries > 1 and place.exists() and not source.exists():
                disk.sync(self.local_path.parent)
            else:
                place.move_from(source.local_path)

        retried(move)

    def copy_from(self, source: Location, names: Sequence[str]) -> None:
        """Copy some of the `files` of a place in the same store to the same names here."""
        if names:
            retried(lambda: self._place.copy_from(source.url, names))

    def remove(self) -> None:
        """Remove a file, or a folder with all it holds, or raise. A link is not followed."""
        retried(self._place.remove)

    def discard(self) -> bool:
        """Remove what nothing will read again. If that fails, warn and return False."""
        try:
            self.remove()
        except OSError as error:
            logger.warning("%s is no longer needed, but cannot be removed: %s", self, error)
            return False
        return True

    def remove_if_empty(self) -> None:
        if self.is_local:
            with suppress(OSError):
                self.local_path.rmdir()

    def followed(self) -> Location:
        """The target of this symbolic link, even if nothing is there yet. Else the place itself."""
        if not (self.is_local and retried(partial(is_link, self.local_path))):
            return self
        end = Path(os.path.realpath(self.url))
        if is_link(end):
            raise InputError(f"The link {self} leads in a circle. Correct or remove it.")
        return replace(self, url=str(end))

    def holds(self, other: Location) -> bool:
        """Tell whether `other` is this place or lies inside it, links resolved."""
        if self.is_local != other.is_local:
            return False
        if not self.is_local:
            outer_url, inner_url = (str(p).replace("s3a://", "s3://", 1) for p in (self, other))
            return f"{inner_url}/".startswith(f"{outer_url}/")
        outer, inner = self.local_path.resolve(), other.local_path.resolve()
        if inner.is_relative_to(outer):
            return True
        # Hard links, bind mounts and case-blind file systems give one place two names.
        return retried(
            lambda: (
                outer.exists()
                and outer.stat().st_ino != 0
                and any(p.exists() and p.samefile(outer) for p in (inner, *inner.parents))
            )
        )
