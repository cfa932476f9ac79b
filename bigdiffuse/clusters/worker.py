"""One worker process, from its start to its retirement."""

from __future__ import annotations

import asyncio
import os
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

import dask
from distributed import Status, Worker
from distributed.versions import get_versions

from bigdiffuse.clusters.orders import RETIREMENT_TOPIC, Orders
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
    orders: Orders,
    name: str,
    folder: str,
    parent: int,
    retire_at: float,
    note_joined: Callable[[], None],
    note_leaving: Callable[[], None],
) -> None:
    threading.Thread(target=_die_with, args=(parent,), daemon=True).start()
    dask.config.set(_CONFIG)

    async def work() -> NoReturn:
        worker = await Worker(
            orders.scheduler,
            name=name,
            nthreads=_THREADS,
            # The plan keeps tasks within the memory. There are no results to spill.
            memory_limit=0,
            local_directory=folder,
            host=orders.host,
            interface=orders.interface,
            protocol="tls" if orders.credentials else "tcp",
            security=security(self_signed(Path(orders.credentials)))
            if orders.credentials
            else None,
            dashboard=False,
            dashboard_address="127.0.0.1:0",
            death_timeout=_JOIN_SECONDS,
        )
        note_joined()
        while worker.status == Status.running and time.time() < retire_at:
            await asyncio.sleep(0.1)
        if time.time() >= retire_at:
            worker.log_event(RETIREMENT_TOPIC, orders.group)
            await _retire(worker)
        note_leaving()
        # Tasks that still run must not write once the scheduler has given them to others.
        os._exit(0)

    asyncio.run(work())


async def _retire(worker: Worker) -> None:
    """Take no more tasks, finish those that run, and hand over the results."""
    worker.status = Status.paused
    while worker.state.executing_count and worker.status == Status.paused:
        await asyncio.sleep(0.1)
    # With no other worker to take them, results last only until the driver has fetched them.
    await asyncio.sleep(1)
    await worker.close_gracefully(reason="walltime")


def _die_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.1)
    os._exit(1)
