"""The check that each worker passes before it takes a task.

This module travels by value, so that it runs where bigdiffuse is missing or differs. It must not
import bigdiffuse at the top.
"""

from __future__ import annotations

import asyncio
import socket
import sys
import time
from typing import Any

import cloudpickle
from distributed import Worker, WorkerPlugin

# A network file system may take a moment to show what another node has just made.
_PATIENCE_SECONDS = 3


class Admission(WorkerPlugin):
    """Hold an unfit worker back, and report it, for as long as the client is connected.

    Dask hands a new worker no task until `setup` returns. Raising would kill the worker, which may
    be somebody else's.
    """

    def __init__(self, client: str, version: str, places: list[tuple[str, dict[str, Any]]]) -> None:
        self.client = client
        self.name = f"bigdiffuse-{client}"
        self.version = version
        self.places = places

    async def setup(self, worker: Worker) -> None:
        problem = await asyncio.to_thread(self._find_problem)
        while problem:
            report = f"Worker {worker.name} on {socket.gethostname()} {problem}"
            await worker.scheduler.log_event(topic=self.name, msg=report)
            if not await self._client_is_connected(worker):
                return
            await asyncio.sleep(0.5)

    async def _client_is_connected(self, worker: Worker) -> bool:
        events = await worker.scheduler.events(topic=self.client)
        actions = [event.get("action") for _, event in events if isinstance(event, dict)]
        return bool(actions) and actions[-1] != "remove-client"

    def _find_problem(self) -> str | None:
        remedy = f"Install bigdiffuse {self.version} for {sys.executable}, or set compute.python."
        try:
            from bigdiffuse.storage import Location, redact
            from bigdiffuse.version import __version__
        except ImportError as error:
            return f"cannot import bigdiffuse ({error}). {remedy}"
        if __version__ != self.version:
            return f"runs bigdiffuse {__version__}, and this run {self.version}. {remedy}"
        deadline = time.monotonic() + _PATIENCE_SECONDS
        for url, options in self.places:
            place = Location(url, options)
            try:
                while not (seen := place.exists()) and time.monotonic() < deadline:
                    time.sleep(0.25)
            except Exception as error:  # Each storage library has exceptions of its own.
                return (
                    f"cannot see {place}: {redact(str(error))}. Check its access and credentials."
                )
            if not seen:
                return f"cannot see {place}. Use storage that every node has under the same path."
        return None


cloudpickle.register_pickle_by_value(sys.modules[__name__])
