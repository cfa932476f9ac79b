"""A cluster's workers, its excluded hosts, and the record of its faults."""

from __future__ import annotations

import logging
import time
from dataclasses import dataclass
from typing import Any

from bigdiffuse.clusters import timeouts

log = logging.getLogger("bigdiffuse")


@dataclass(frozen=True)
class Health:
    """What a cluster is like now, and what has happened to it since its start."""

    workers: int = 0
    hosts: tuple[str, ...] = ()
    job_ids: tuple[str, ...] = ()
    excluded_hosts: tuple[str, ...] = ()
    lost_workers: int = 0
    repeated_tasks: int = 0
    # The time that workers were present, summed.
    core_seconds: float = 0.0
    last_error: str | None = None


@dataclass(frozen=True)
class WorkerInfo:
    """A worker, as the watchdog has last described it."""

    host: str
    # The workers of one supervisor share it.
    group: str
    admitted: bool
    # Why it is not admitted, once that is decided.
    refusal: str | None
    paused: bool
    # The threads that take tasks.
    threads: int


class ClusterState:
    """What the driver knows of its cluster, from the watchdog's events and from the provider."""

    def __init__(self) -> None:
        self.clock = timeouts.Clock()
        self._workers: dict[str, WorkerInfo] = {}
        # The groups that have had an admitted worker, and those that reached their walltime.
        self.groups_admitted: set[str] = set()
        self.groups_retired: set[str] = set()
        # The groups that the provider is to end: the host to avoid, and why unless it is frozen.
        self.groups_ended: dict[str, tuple[str | None, str | None]] = {}
        self.excluded: set[str] = set()
        self.threads, self.logs_wanted = 0, False
        self._lost_workers = self._repeated_tasks = 0
        self._last_error: str | None = None
        # The workers' seconds up to a moment, and how many workers there have been since.
        self._usage = (0.0, 0.0, 0)
        self._warned: dict[str, float] = {}

    def present(self) -> list[WorkerInfo]:
        return list(self._workers.values())

    def admitted(self) -> list[WorkerInfo]:
        return [worker for worker in self.present() if worker.admitted]

    def note_worker(self, address: str, description: tuple[Any, ...] | None) -> None:
        if before := self._workers.get(address):
            self.threads -= before.threads
        if description:
            worker = WorkerInfo(*description)
            self.threads += worker.threads
            if worker.admitted and not (before and before.admitted):
                self.groups_admitted.add(worker.group)
                self.excluded.discard(worker.host)
            self._workers[address] = worker
        else:
            self._workers.pop(address, None)
        self._usage = (self._core_seconds(), time.monotonic(), len(self._workers))

    def note_retirement(self, group: str) -> None:
        self.groups_retired.add(group)

    def end_group(self, group: str, host: str | None, reason: str | None) -> None:
        self.groups_ended[group] = host, reason

    def count(self, lost_workers: int, repeated_tasks: int) -> None:
        self._lost_workers += lost_workers
        self._repeated_tasks += repeated_tasks

    def note_error(self, message: str) -> None:
        self._last_error, self.logs_wanted = message, True

    def warn(self, message: str, topic: str | None = None) -> None:
        """Log a fault. Of those that share a `topic`, only one in a while is logged."""
        if topic:
            if self.clock.now() < self._warned.get(topic, 0):
                return
            self._warned[topic] = self.clock.now() + timeouts.REMINDER_SECONDS
        self.note_error(message)
        log.warning("%s", message)

    def exclude(self, host: str, reason: str) -> None:
        self.excluded.add(host)
        self.warn(f"Going on without {host}. {reason}", topic=f"excluded {host}")

    def health(self, job_ids: tuple[str, ...]) -> Health:
        workers = self.present()
        excluded = self.excluded - {worker.host for worker in workers if worker.admitted}
        usable = [each for each in workers if not each.refusal and each.host not in excluded]
        return Health(
            workers=len(usable),
            hosts=tuple(sorted({worker.host for worker in usable})),
            job_ids=job_ids,
            excluded_hosts=tuple(sorted(excluded)),
            lost_workers=self._lost_workers,
            repeated_tasks=self._repeated_tasks,
            core_seconds=self._core_seconds(),
            last_error=self._last_error,
        )

    def _core_seconds(self) -> float:
        seconds, since, workers = self._usage
        return seconds + workers * (time.monotonic() - since)
