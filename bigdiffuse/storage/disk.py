"""A place on a local or mounted file system."""

from __future__ import annotations

import errno
import os
import shutil
import stat
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from bigdiffuse.storage.backend import Buffer, Fence, File, Kind, Ranges, Superseded
from bigdiffuse.system.files import open_to_sync, read_at, when_closed
from bigdiffuse.system.paths import is_absent, is_link

PARTIAL = ".partial"
# Some network file systems cannot sync a folder.
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF, errno.EACCES)


class IfPresent(AbstractContextManager[object]):
    """Leaves its block quietly if the file is absent, but after no other error."""

    def __exit__(self, _: object, error: BaseException | None, __: object) -> bool:
        return isinstance(error, OSError) and is_absent(error)


@dataclass(frozen=True)
class DiskPlace:
    """A file or folder on a disk.

    Unlike `os.path.exists` and `glob`, it never takes an I/O error for an absent file.
    """

    path: Path
    fence: Fence | None = None

    def kind(self) -> Kind:
        with IfPresent():
            return "folder" if stat.S_ISDIR(self.path.stat().st_mode) else "file"
        return None

    def exists(self) -> bool:
        with IfPresent():
            self.path.lstat()
            return True
        return False

    def size(self) -> int:
        return self.path.stat().st_size

    def names(self) -> list[str]:
        with IfPresent():
            return sorted(entry.name for entry in self.path.iterdir())
        return []

    def files(self) -> Iterator[File]:
        return _files(self.path, "")

    def open(self) -> BinaryIO:
        return when_closed(lambda: self.path.open("rb"))

    def read(self) -> bytes:
        return when_closed(self.path.read_bytes)

    def read_ranges(self, ranges: Ranges) -> list[bytes]:
        with when_closed(lambda: self.path.open("rb", buffering=0)) as file:
            return [read_at(file, start, length) for start, length in ranges]

    def write(self, parts: Iterable[Buffer]) -> None:
        # Made in the attempt's folder, a file has no way to its place once that folder is gone.
        folder = attempt_folder(self.fence) if self.fence else self.path.parent
        unfinished = folder / f".{uuid.uuid4().hex}{PARTIAL}"
        try:
            if not self.fence:
                _make_folder(folder)
            with unfinished.open("wb") as file:
                file.writelines(parts)
                file.flush()
                os.fsync(file.fileno())
            self.move_from(unfinished)
        except BaseException as error:
            with suppress(OSError):
                unfinished.unlink()
            if isinstance(error, OSError):
                self._check_fence()
                error.filename, error.filename2 = str(self.path), None
            raise

    def move_from(self, source: Path) -> None:
        """Rename something to this place, durably."""
        DiskPlace(self.path.parent, self.fence).make_folder()
        when_closed(lambda: source.replace(self.path))
        sync(self.path.parent)

    def make_folder(self) -> None:
        self._check_fence()
        # Neither the attempt's folder nor the one that holds it may come back to life.
        kept = (attempt_folder(self.fence), Path(self.fence.url).parent) if self.fence else ()
        _make_folder(self.path, kept)

    def upload(self, file: Path) -> None:
        with file.open("rb") as source:
            self.write(iter(lambda: source.read(2**24), b""))

    def copy_from(self, url: str, names: Sequence[str]) -> None:
        for name in names:
            DiskPlace(self.path / name, self.fence).upload(Path(url) / name)

    def remove(self) -> None:
        self._check_fence()
        # A second remover, or a late writer, can be at work in the same folder.
        for _ in range(3):
            try:
                if stat.S_ISDIR(self.path.lstat().st_mode) and not is_link(self.path):
                    when_closed(lambda: shutil.rmtree(self.path))
                else:
                    when_closed(self.path.unlink)
            except OSError as error:
                if error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.ENOTEMPTY):
                    raise
            if not self.exists():
                return
        raise OSError(errno.EIO, "It is still there after its removal", str(self.path))

    def _check_fence(self) -> None:
        if self.fence and not DiskPlace(attempt_folder(self.fence)).exists():
            raise Superseded


def attempt_folder(fence: Fence) -> Path:
    return Path(fence.url) / fence.token


def _files(path: Path | os.DirEntry[str], name: str) -> Iterator[File]:
    # Windows' listings can hold an outdated size and time, so the file itself is asked.
    status = os.stat(path)  # noqa: PTH116
    if not stat.S_ISDIR(status.st_mode):
        changed = status.st_ctime_ns + (os.lstat(path).st_ctime_ns if path.is_symlink() else 0)
        yield File(name, status.st_size, str(status.st_mtime_ns), status.st_mtime, changed=changed)
        return
    with os.scandir(path) as entries:
        for entry in entries:
            yield from _files(entry, f"{name}/{entry.name}".lstrip("/"))


def move_marks(path: Path) -> dict[str, str]:
    """The timestamps that change when a folder, or a link to it, is swapped for another and back.

    A mark is empty, and tells nothing, if the folder's last change was to its list of names.
    """
    marks = {f"the link {path}": str(path.lstat().st_ctime_ns)} if path.is_symlink() else {}
    if stat.S_ISDIR((status := path.stat()).st_mode):
        is_telling = status.st_ctime_ns != status.st_mtime_ns
        marks[f"the folder {path}"] = str(status.st_ctime_ns) if is_telling else ""
    return marks


def sync(path: Path) -> None:
    """Force a file, or a folder's list of names, to disk."""
    if (descriptor := open_to_sync(path)) is None:
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC or not path.is_dir():
            raise
    finally:
        os.close(descriptor)


def sync_tree(path: Path) -> None:
    for name in DiskPlace(path).names():
        sync_tree(path / name)
    sync(path)


def _make_folder(path: Path, but: Sequence[Path] = ()) -> None:
    """Create a folder and its parents, durably."""
    if path not in but and DiskPlace(path).kind() != "folder":
        _make_folder(path.parent, but)
        path.mkdir(exist_ok=True)
        sync(path.parent)
