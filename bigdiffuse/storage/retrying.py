"""Repeats what failed for a reason that may pass, as on a busy network file system."""

from __future__ import annotations

import errno
import logging
import time
from collections.abc import Callable
from typing import TypeVar

from bigdiffuse.storage import tally
from bigdiffuse.storage.urls import redact
from bigdiffuse.system.files import is_network_fault

logger = logging.getLogger("bigdiffuse")
T = TypeVar("T")

PAUSES = (0.1, 0.4, 1.6, 6.4)
_PASSING = {
    getattr(errno, name, errno.EIO)
    for name in ("EIO", "ESTALE", "EAGAIN", "EBUSY", "ETIMEDOUT", "EREMOTEIO", "ENOTCONN")
}
_GIVEN_UP = "It failed on every try."


def may_pass(error: BaseException) -> bool:
    return _passing_cause(error) is not None


def _passing_cause(error: BaseException | None) -> BaseException | None:
    """The transient system error behind an error, or None. Libraries wrap those in their own."""
    while error and not _is_passing(error):
        error = error.__cause__
    return error


def _is_passing(error: BaseException) -> bool:
    return isinstance(error, OSError) and (error.errno in _PASSING or is_network_fault(error))


def retried(operation: Callable[[], T]) -> T:
    pauses = iter(PAUSES)
    while True:
        try:
            return operation()
        except Exception as error:
            cause = _passing_cause(error)
            # The note keeps an outer loop from multiplying the tries of an inner one.
            if cause is None or _GIVEN_UP in getattr(cause, "__notes__", ()):
                raise
            if (pause := next(pauses, None)) is None:
                cause.add_note(_GIVEN_UP)
                raise
            logger.info("Storage failed: %s. Trying again.", redact(str(cause)))
            tally.add(retries=1)
            time.sleep(pause)
