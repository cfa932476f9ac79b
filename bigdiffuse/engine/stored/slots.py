"""A worker's turns at arithmetic, and the buffers that go with them.

Our workers have two threads and one slot. So one task reads or writes while the other
computes, and only one set of buffers exists.
"""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from bigdiffuse.scheme.workspace import Workspace

_UNLIMITED = 2**16
# An advance needs larger buffers than the survey before it.
_HEADROOM = 1.5
_idle: list[Workspace] = []
_for_reading: dict[int, Workspace] = {}
_setting_up = threading.Lock()


@functools.cache
def _slots() -> threading.Semaphore:
    return threading.Semaphore(int(os.environ.get("BIGDIFFUSE_COMPUTE_SLOTS", _UNLIMITED)))


@contextmanager
def compute_slot(allowance: int) -> Iterator[Workspace]:
    """Wait for a turn. Buffers left from earlier tasks are dropped if they exceed `allowance`."""
    with _setting_up:
        slots = _slots()
    with slots:
        with _setting_up:
            space = _idle.pop() if _idle else Workspace(_HEADROOM)
        if space.nbytes > allowance:
            space = Workspace(_HEADROOM)
        try:
            yield space
        finally:
            _idle.append(space)


def read_buffers(allowance: int) -> Workspace:
    """This thread's buffers for what it reads, which it keeps from one task to the next."""
    space = _for_reading.get(threading.get_ident())
    if space is None or space.nbytes > allowance:
        space = _for_reading[threading.get_ident()] = Workspace(_HEADROOM)
    return space


def drop_buffers() -> None:
    """Make room for a task that needs the worker's memory for other things."""
    _idle.clear()
    _for_reading.clear()


@contextmanager
def whole_memory(exclusive: bool) -> Iterator[None]:
    """Free the buffers for a task that only moves data. If `exclusive`, it also takes the slot."""
    drop_buffers()
    if exclusive:
        with compute_slot(0):
            yield
    else:
        yield
