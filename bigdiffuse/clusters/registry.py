"""The part of the watchdog that admits workers to a run, and dismisses them."""

from __future__ import annotations

import asyncio
import socket
from dataclasses import dataclass, field
from typing import Any

from distributed import Scheduler

from bigdiffuse.clusters import timeouts
from bigdiffuse.clusters.admission import Places, find_problem
from bigdiffuse.clusters.faults import HostFaults
from bigdiffuse.clusters.node_config import OVERRUN_NOTE
from bigdiffuse.clusters.plugin import RunPlugin


@dataclass(eq=False)
class WatchedWorker:
    """A worker, and what the watchdog knows of it."""

    address: str
    name: str
    host: str
    # The workers of one supervisor share it.
    group: str
    threads: int
    overrun_note: str | None
    # The scheduler's time of its last heartbeat, and the watchdog's time when that was new.
    heartbeat: float = 0.0
    heard: float = 0.0
    busy_until: float = 0.0
    admitted: bool = False
    refusal: str | None = None
    paused: bool = False
    frozen: bool = False
    # Its threads are held by tasks that are not ours, and when they last were not.
    blocked: bool = False
    available_at: float = 0.0
    # Its check while that lasts, and when it began.
    check: tuple[asyncio.Task[None], float] | None = None
    # By key: when each running task started, and the deadline that it has missed.
    started: dict[str, float] = field(default_factory=dict)
    overdue: dict[str, float] = field(default_factory=dict)
    kinds_done: set[str] = field(default_factory=set)


def require(name: str, version: str, places: Places, dask_scheduler: Any) -> None:
    """Call `Watchdog.require`, through `Client.run_on_scheduler`."""
    dask_scheduler.plugins[name].require(version, places)


class WorkerRegistry(RunPlugin):
    """The run's workers, as the scheduler has them. Only those that it owns are ever ended."""

    def __init__(
        self, name: str, client: str, expected: int, owns_workers: bool, is_one_host: bool
    ) -> None:
        super().__init__(name, client)
        self._expected, self._owns_workers, self._is_one_host = expected, owns_workers, is_one_host
        self._workers: dict[str, WatchedWorker] = {}
        self._required: tuple[str, Places] | None = None
        self._ended_groups: set[str] = set()
        # The addresses that the next review removes from the scheduler.
        self._unwanted: list[str] = []

    async def start(self, scheduler: Scheduler) -> None:
        await super().start(scheduler)
        self._clock, self._changed = timeouts.Clock(), asyncio.Event()
        self._hosts = HostFaults(self._clock)
        for address in scheduler.workers:
            self.add_worker(scheduler, address)

    def require(self, version: str, places: Places) -> None:
        """Admit only workers that have this version and see these places."""
        self._required = version, places
        for worker in self._present():
            if places or not (worker.admitted or worker.refusal):
                self._begin_check(worker)
        self.tell("note_required")

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        seen = scheduler.workers[worker]
        name = str(seen.name)
        group, host = name.split("/")[:2] if self._owns_workers else (worker, seen.host)
        if group not in self._ended_groups:
            note = seen.extra.get(OVERRUN_NOTE)
            self._workers[worker] = WatchedWorker(worker, name, host, group, seen.nthreads, note)
            self._begin_check(self._workers[worker])

    def _present(self) -> list[WatchedWorker]:
        return [worker for worker in self._workers.values() if not worker.frozen]

    def _publish(self, worker: WatchedWorker) -> None:
        """Give or deny a worker tasks after a change, and tell the driver."""
        is_present = worker.address in self._workers and not worker.frozen
        if (
            is_present
            and worker.admitted
            and not (worker.paused or worker.overdue or worker.blocked)
        ):
            self.allowed.add(worker.address)
        else:
            self.allowed.discard(worker.address)
        threads = worker.threads if worker.address in self.allowed else 0
        info = (worker.host, worker.group, worker.admitted, worker.refusal, worker.paused, threads)
        self.tell("note_worker", worker.address, info if is_present else None)
        self._changed.set()

    def _begin_check(self, worker: WatchedWorker) -> None:
        self._end_check(worker)
        worker.admitted, worker.refusal = False, None
        if self._required:
            check = asyncio.create_task(self._check(worker, *self._required))
            worker.check = check, self._clock.now()
        self._publish(worker)

    def _end_check(self, worker: WatchedWorker) -> None:
        if worker.check:
            worker.check[0].cancel()
            worker.check = None

    async def _check(self, worker: WatchedWorker, version: str, places: Places) -> None:
        try:
            if not self._owns_workers:
                worker.host = await self.ask(worker.address, socket.gethostname)
            problem = await self.ask(worker.address, find_problem, version, places)
        except Exception as error:
            # If it has died, that ends this check.
            await asyncio.sleep(2 * timeouts.LONGEST_TICK)
            problem = f"cannot be checked ({error!r}). Check compute.interface and its Python."
        worker.check = None
        if problem or self._is_bad(worker.host):
            self._refuse(worker, problem or "is on a host where tasks keep going wrong.")
        else:
            worker.admitted, worker.available_at = True, self._clock.now()
            self._publish(worker)

    def _refuse(self, worker: WatchedWorker, problem: str) -> None:
        reason = f"Worker {worker.name} on {worker.host} {problem}"
        if not self._is_one_host:
            self.tell("exclude", worker.host, reason)
        self._dismiss(worker, reason)

    def _dismiss(self, worker: WatchedWorker, reason: str) -> None:
        self._end_check(worker)
        worker.admitted, worker.refusal = False, reason
        self._publish(worker)
        self._end_group(worker, worker.host, reason)

    def _end_group(self, worker: WatchedWorker, host: str | None, reason: str | None) -> None:
        if self._owns_workers:
            self._ended_groups.add(worker.group)
            self.tell("end_group", worker.group, host, reason)
            for each in [each for each in self._workers.values() if each.group == worker.group]:
                self._drop(each)

    def _drop(self, worker: WatchedWorker) -> None:
        self._unwanted.append(worker.address)
        self._forget(worker)
        if not worker.frozen:
            self.tell("count", 0, len(worker.started.keys() - worker.overdue.keys()))

    def _forget(self, worker: WatchedWorker) -> None:
        self._end_check(worker)
        del self._workers[worker.address]
        self._publish(worker)

    def _is_bad(self, host: str) -> bool:
        others = (worker.admitted and worker.host != host for worker in self._workers.values())
        return self._hosts.are_too_many(host) and any(others)
