"""The check that each worker passes before it gets a task.

This module travels by value, so that it runs where bigdiffuse is missing or differs. It must not
import bigdiffuse at the top.
"""

from __future__ import annotations

import asyncio
import sys
import threading
import time
from concurrent.futures import Future
from typing import Any

import cloudpickle

# The URL and the storage options of each.
Places = list[tuple[str, dict[str, Any]]]

# A network file system may take a moment to show what another node has just made.
_LAG_SECONDS = 3


async def find_problem(version: str, places: Places) -> str | None:
    """Say what keeps this worker from serving the run, if anything does."""
    answer: Future[str | None] = Future()
    answer.set_running_or_notify_cancel()
    # On a dead mount it never ends, and must hold up neither the worker's heartbeat nor its exit.
    look = threading.Thread(target=lambda: answer.set_result(_problem(version, places)))
    look.daemon = True
    look.start()
    return await asyncio.wrap_future(answer)


def _problem(version: str, places: Places) -> str | None:
    remedy = f"Install bigdiffuse {version} for {sys.executable}, or set compute.python."
    try:
        from bigdiffuse.storage import Location, redact
        from bigdiffuse.version import __version__
    except Exception as error:  # A broken installation can raise anything.
        return f"cannot import bigdiffuse ({error}). {remedy}"
    if __version__ != version:
        return f"runs bigdiffuse {__version__}, and this run {version}. {remedy}"
    deadline = time.monotonic() + _LAG_SECONDS
    for url, options in places:
        place = Location(url, options)
        try:
            while not (seen := place.exists()) and time.monotonic() < deadline:
                time.sleep(0.25)
        except Exception as error:  # Each storage library has exceptions of its own.
            return f"cannot see {place}: {redact(str(error))}. Check its access and credentials."
        if not seen:
            return f"cannot see {place}. Use storage that every node has under the same path."
    return None


cloudpickle.register_pickle_by_value(sys.modules[__name__])
