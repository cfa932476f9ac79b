"""Child processes that run a function, and end when this process does.

On Linux they are forks, which start at once and share the libraries' memory. Windows has no fork,
and macOS's libraries do not survive one, so there each is a new interpreter. That imports this
process's main module again, which must therefore never be a user's script.
"""

from __future__ import annotations

import mmap
import multiprocessing
import os
import signal
import threading
import time
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

from bigdiffuse.system import LINUX
from bigdiffuse.system.consoles import print_in_utf8
from bigdiffuse.system.machine import held_memory
from bigdiffuse.system.processes import close_standard_input

# It gets a function that sets the child's `stage`.
Target = Callable[[Callable[[int], None]], object]


def children_are_forks() -> bool:
    return LINUX and os.environ.get("BIGDIFFUSE_START_METHOD") != "spawn"


def start_child(target: Target) -> Child:
    """Run a function, which must pickle, in a new process."""
    return _Forked(target) if children_are_forks() else _Spawned(target)


class Child(ABC):
    # One byte that both processes see.
    _shared: Any

    @property
    def stage(self) -> int:
        """The number that the child has last set, or 0."""
        return self._shared[0]

    @abstractmethod
    def status(self, wait: bool = False) -> int | None:
        """Its exit status, or None while it runs."""

    @abstractmethod
    def kill(self) -> None: ...

    def own_memory(self) -> int:
        """The bytes that it holds beyond the libraries, or 0 where they cannot be told apart."""
        return 0


class _Forked(Child):
    def __init__(self, target: Target) -> None:
        parent, self._shared = os.getpid(), mmap.mmap(-1, 1)
        self._status: int | None = None
        self._pid = os.fork()
        if not self._pid:
            _run(target, self._shared, partial(_wait_until_orphaned, parent))
        self._inherited = held_memory(parent)

    def status(self, wait: bool = False) -> int | None:
        if self._status is None and (ended := os.waitpid(self._pid, 0 if wait else os.WNOHANG))[0]:
            self._status = os.waitstatus_to_exitcode(ended[1])
        return self._status

    def kill(self) -> None:
        if self._status is None:
            os.kill(self._pid, signal.SIGKILL)

    def own_memory(self) -> int:
        return held_memory(self._pid) - self._inherited


class _Spawned(Child):
    def __init__(self, target: Target) -> None:
        context = multiprocessing.get_context("spawn")
        self._shared = context.RawArray("B", 1)
        self._process = context.Process(target=_run, args=(target, self._shared, _wait_for_parent))
        self._process.start()

    def status(self, wait: bool = False) -> int | None:
        self._process.join(None if wait else 0)
        return self._process.exitcode

    def kill(self) -> None:
        self._process.kill()


def _run(target: Target, shared: Any, wait_for_parent: Callable[[], None]) -> NoReturn:
    def die_with_parent() -> None:
        wait_for_parent()
        os._exit(1)

    try:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        # A task that reads would wait for the driver.
        close_standard_input()
        print_in_utf8()
        threading.Thread(target=die_with_parent, daemon=True).start()
        target(partial(shared.__setitem__, 0))
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)


def _wait_until_orphaned(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.1)


def _wait_for_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent
    parent.join()
