"""Work in the background, of which only the latest request counts."""

from __future__ import annotations

import logging
import queue
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from bigdiffuse.errors import BigdiffuseError
from bigdiffuse.jobs.failures import explained
from bigdiffuse.storage import redact

logger = logging.getLogger("bigdiffuse")


def is_python_ending(error: Exception) -> bool:
    """Whether an error comes from the interpreter's shutdown.

    Thread pools refuse work then, before the main thread counts as ended.
    """
    return "cannot schedule new futures" in str(error) or not threading.main_thread().is_alive()


class TaskDropped(BaseException):
    """Raised to end a task that nobody waits for. Code that explains failures lets it pass."""


@dataclass(eq=False)
class BackgroundTask:
    """The handle by which background work learns whether it is still wanted, and posts results."""

    is_dropped: bool = False
    calls: queue.SimpleQueue[Callable[[], None] | None] = field(default_factory=queue.SimpleQueue)

    def check(self) -> None:
        if self.is_dropped or not threading.main_thread().is_alive():
            raise TaskDropped

    def post(self, function: Callable[..., None], *arguments: Any) -> None:
        """Have the window's thread call a function, unless the task is dropped before."""
        self.check()
        self.calls.put(partial(function, *arguments))


class LatestTaskRunner:
    """Runs only the latest of the tasks submitted. Its methods are for the window's thread."""

    def __init__(self, on_error: Callable[[str], None]) -> None:
        self._on_error, self._turn = on_error, threading.Lock()
        self._task: BackgroundTask | None = None

    @property
    def is_busy(self) -> bool:
        return self._task is not None

    def submit(self, work: Callable[[BackgroundTask], None]) -> None:
        self.drop()
        self._task = BackgroundTask()
        threading.Thread(target=self._run, args=(work, self._task), name="bigdiffuse").start()

    def drop(self) -> None:
        if self._task:
            self._task.is_dropped = True
        self._task = None

    def deliver(self) -> None:
        """Make the calls that the task has posted."""
        while self._task and not self._task.calls.empty():
            if call := self._task.calls.get():
                call()
            else:
                self._task = None

    def _run(self, work: Callable[[BackgroundTask], None], task: BackgroundTask) -> None:
        try:
            with self._turn, explained():
                task.check()
                work(task)
        except TaskDropped:
            pass
        except BigdiffuseError as error:
            task.calls.put(partial(self._on_error, str(error)))
        except Exception as error:
            if task.is_dropped or is_python_ending(error):
                return
            logger.exception("bigdiffuse failed unexpectedly. Please report this:")
            task.calls.put(partial(self._on_error, redact(f"{type(error).__name__}: {error}")))
        finally:
            task.calls.put(None)
