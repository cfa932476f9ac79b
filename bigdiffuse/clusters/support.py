"""Waiting that can be interrupted, and Dask's and the workers' logs."""

from __future__ import annotations

import logging
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import IO, TypeVar

from bigdiffuse.storage import redact
from bigdiffuse.system.files import read_at

T = TypeVar("T")

# With room for a batch system's summary, which repeats the job's script.
_TAIL_BYTES = 2**16
_SHOWN_CHARACTERS = 4000
_TAIL_LINES = 15


def call_watching(function: Callable[[], T], watch: Callable[[], None]) -> T:
    """Make a call that blocks, and give it up as soon as `watch` raises."""
    outcome: Future[T] = Future()

    def call() -> None:
        try:
            outcome.set_result(function())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=call, daemon=True).start()
    while not wait([outcome], timeout=0.05).done:
        watch()
    return outcome.result()


@contextmanager
def quiet_dask() -> Iterator[None]:
    """Keep Dask's reports of lost workers and closed connections off the terminal."""
    import distributed  # noqa: F401 - its import sets the levels that are changed here

    names = ("distributed", "distributed.client", "tornado.application", "tornado.general", "bokeh")
    levels = {name: logging.getLogger(name).level for name in names}
    if not os.environ.get("BIGDIFFUSE_DASK_LOGS"):
        for name in names:
            logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)


def last_lines(log: IO[bytes], tidy: Callable[[str], str] = str) -> str:
    """Return the end of a log, without moving the position that writers share."""
    start = max(0, os.fstat(log.fileno()).st_size - _TAIL_BYTES)
    text = redact(read_at(log, start, _TAIL_BYTES).decode(errors="replace"))
    lines = tidy(text)[-_SHOWN_CHARACTERS:].splitlines()
    return "\n".join(f"  {line}" for line in lines[-_TAIL_LINES:])
