"""One worker process, from its start to its retirement."""

from __future__ import annotations

import asyncio
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

import dask
from distributed import Status, Worker
from distributed.versions import get_versions

from bigdiffuse.clusters import plugin  # noqa: F401 - every task needs it
from bigdiffuse.clusters.node_config import OVERRUN_NOTE, NodeConfig, overrun_note
from bigdiffuse.clusters.tls import security, self_signed

# While one thread holds the lock on arithmetic, the other reads or writes.
_THREADS = 2
_JOIN_SECONDS = 120
_CONFIG: dict[str, object] = {
    "distributed.worker.profile.enabled": False,
    # By default it wakes fifty times a second, and each time stops a task's thread.
    "distributed.admin.tick.interval": "1s",
    "distributed.worker.http.routes": [],
    "distributed.worker.use-file-locking": False,
    "distributed.worker.lifetime.duration": None,
    **{f"distributed.worker.memory.{key}": False for key in ("target", "spill", "pause")},
}

# Joining imports the packages whose versions Dask reports. Do it once, before the forks.
get_versions()


def run_worker(
    config: NodeConfig,
    name: str,
    folder: str,
    retire_at: float,
    note_joined: Callable[[], None],
    note_leaving: Callable[[], None],
) -> None:
    dask.config.set(_CONFIG)
    # Only a local cluster's supervisor watches the memory, and the scheduler sees its files.
    note = str(overrun_note(folder, name)) if config.memory else None

    async def work() -> NoReturn:
        worker = await Worker(
            config.scheduler,
            name=name,
            nthreads=_THREADS,
            # The plan keeps tasks within the memory. There are no results to spill.
            memory_limit=0,
            local_directory=folder,
            host=config.host,
            interface=config.interface,
            protocol="tls" if config.credentials else "tcp",
            security=security(self_signed(Path(config.credentials)))
            if config.credentials
            else None,
            dashboard=False,
            dashboard_address="127.0.0.1:0",
            death_timeout=_JOIN_SECONDS,
            startup_information={OVERRUN_NOTE: lambda _: note},
        )
        note_joined()
        while worker.status == Status.running and time.time() < retire_at:
            await asyncio.sleep(0.1)
        if time.time() >= retire_at:
            await _retire(worker)
        note_leaving()
        # Tasks that still run must not write once the scheduler has given them to others.
        os._exit(0)

    asyncio.run(work())


async def _retire(worker: Worker) -> None:
    """Take no more tasks, and finish those that run."""
    worker.status = Status.paused
    while worker.state.executing_count and worker.status == Status.paused:
        await asyncio.sleep(0.1)
    await worker.close_gracefully(reason="walltime")
