"""The folder for clusters' logs, keys and job ids, in which each driver has a folder of its own.

A batch's cluster outlives the lock on the output that names the folder, so two drivers can meet
there. Each holds a lease on its own folder, and clears up only after drivers that have ended.
"""

from __future__ import annotations

import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bigdiffuse.storage import Location
from bigdiffuse.storage.lock import LOCK, Lock, owner_of

_PREFIX = "driver-"


def new_driver_folder(shared: Path) -> Path:
    """Name a driver's folder. Nothing is made."""
    return shared / f"{_PREFIX}{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:8]}"


@contextmanager
def leased(folder: Path) -> Iterator[None]:
    """Make a driver's folder, and keep other drivers out of it."""
    folder.mkdir(mode=0o700, parents=True)
    place = Location(str(folder))
    with Lock(place, place, lambda: None):
        yield


def ended_drivers(shared: Path) -> list[Path]:
    """List the folders of ended drivers. Releases up to 0.2 used the shared one itself."""
    return [shared, *filter(_has_ended, shared.glob(f"{_PREFIX}*"))]


def remove_logs(shared: Path) -> None:
    """Remove all that ended drivers have left, and the shared folder if no driver is at work."""
    place = Location(str(shared))
    for name in place.names():
        if not name.startswith(_PREFIX) or _has_ended(shared / name):
            (place / name).discard()
    place.remove_if_empty()


def _has_ended(folder: Path) -> bool:
    place = Location(str(folder))
    with suppress(PermissionError):  # It is another user's.
        # In this order: a driver that is only starting has no lease yet, and nothing else either.
        is_used = any(name != LOCK and not name.startswith(".") for name in place.names())
        return is_used and owner_of(place) is None
    return False
