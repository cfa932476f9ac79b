"""Reading, syncing and locking files, and waiting for those that another program has open."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import IO, TypeVar

from bigdiffuse.system import WINDOWS

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

T = TypeVar("T")

CAN_REMOVE_OPEN_FILES = not WINDOWS
_LOCKED = PermissionError if WINDOWS else BlockingIOError
_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0, 2.0)
# Windows' numbers for a share that is busy, has failed, has gone or has timed out.
_NETWORK_ERRORS = (54, 59, 64, 121)


def when_closed(operation: Callable[[], T]) -> T:
    """Open, rename or remove something, and on Windows wait a little if that is denied.

    It is denied there while a reader or a virus scanner has the file, or one in the folder, open.
    """
    for pause in _PAUSES if WINDOWS else ():
        try:
            return operation()
        except PermissionError as error:
            # Opening a folder as a file is denied too, and for good.
            if not getattr(error, "winerror", None) and Path(error.filename or "").is_dir():
                raise
            time.sleep(pause)
    return operation()


def is_network_fault(error: OSError) -> bool:
    """Whether a Windows share has failed, which the error's `errno` does not tell."""
    return getattr(error, "winerror", None) in _NETWORK_ERRORS


def read_at(file: IO[bytes], start: int, length: int) -> bytes:
    """Read a range of a file. Only on Windows does that move the file's position."""
    if not WINDOWS:
        return os.pread(file.fileno(), length, start)
    file.seek(start)
    return file.read(length)


def open_to_sync(path: Path) -> int | None:
    """A descriptor by which a file or folder can be forced to disk. None if there can be none."""
    if not WINDOWS:
        return os.open(path, os.O_RDONLY)
    # Windows syncs only what is open for writing, and leaves folders to its file system's journal.
    return None if path.is_dir() else when_closed(lambda: os.open(path, os.O_RDWR))


def try_lock(descriptor: int, shared: bool = False) -> bool:
    """Lock a file until it is closed. False if another has it, and an error if none can."""
    try:
        if sys.platform == "win32":
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except _LOCKED:
        return False
    return True
