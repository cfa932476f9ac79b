"""Ties writers to one attempt at a run, so that a process which froze cannot write on waking.

On a disk, an attempt is a folder in which its files are made before they are renamed into place.
In an object store it is a token, which a writer compares before each conditional write.
"""

from __future__ import annotations

import uuid
from dataclasses import replace

from bigdiffuse.storage.backend import Fence
from bigdiffuse.storage.disk import attempt_folder
from bigdiffuse.storage.locations import Location

ATTEMPTS = "attempts"


def begin_attempt(root: Location, name: str = ATTEMPTS) -> Location:
    """End all earlier attempts in a folder. Returns the folder, tied to a new one."""
    root = replace(root, fence=None)
    attempts, token = root / name, uuid.uuid4().hex[:12]
    if root.is_local:
        for earlier in attempts.names():
            # In one step, since a folder that is being emptied still takes files.
            ended = attempts / f"ended-{uuid.uuid4().hex[:12]}"
            ended.move_from(attempts / earlier)
            ended.discard()
        (attempts / token).make_folder()
    else:
        attempts.write(token.encode())
    return replace(root, fence=Fence(attempts.url, token))


def own_folder(tied: Location) -> Location:
    """The local folder that ends with the attempt to which a place is tied."""
    assert tied.fence
    return replace(tied, url=str(attempt_folder(tied.fence)))
