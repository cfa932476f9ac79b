"""The workers that a cluster has, the hosts that it shuns, and the record of its faults."""

from __future__ import annotations

import logging
import time
from dataclasses import dataclass, field

from bigdiffuse.clusters import patience
from bigdiffuse.clusters.health import Health

log = logging.getLogger("bigdiffuse")


@dataclass(eq=False)
class Member:
    """A worker, as the driver knows it."""

    address: str
    name: str
    host: str
    # The workers of one supervisor share it.
    group: str
    threads: int
    joined: float = field(default_factory=time.monotonic)
    # The scheduler's time of its last heartbeat, and the roster's time when that was new.
    heartbeat: float = 0.0
    heard: float = 0.0
    admitted: bool = False
    # Why it gets no tasks.
    refusal: str | None = None
    paused: bool = False
    # Its processor has been at work lately, and until when that holds.
    busy: bool = False
    busy_until: float = 0.0
    kinds_done: set[str] = field(default_factory=set)

    @property
    def takes_tasks(self) -> bool:
        return self.admitted and not self.paused


class Roster:
    """Only the client's event loop changes `members`. Any thread may call the methods."""

    def __init__(self) -> None:
        self.clock = patience.Clock()
        self.members: dict[str, Member] = {}
        # The groups that have had an admitted worker, and those that reached their walltime.
        self.groups_admitted: set[str] = set()
        self.groups_retired: set[str] = set()
        self.excluded: set[str] = set()
        self.lost_workers = self.repeated_tasks = 0
        self.last_error: str | None = None
        self.logs_wanted = False
        self._seconds_of_former_members = 0.0
        self._warned: dict[str, float] = {}

    def present(self) -> list[Member]:
        return list(self.members.values())

    def admitted(self) -> list[Member]:
        return [member for member in self.present() if member.admitted]

    def remove(self, member: Member) -> None:
        del self.members[member.address]
        self._seconds_of_former_members += time.monotonic() - member.joined

    def note_error(self, message: str) -> None:
        self.last_error, self.logs_wanted = message, True

    def warn(self, message: str, topic: str | None = None) -> None:
        """Log a fault. Of those that share a `topic`, only one in a while is logged."""
        if topic:
            if self.clock.now() < self._warned.get(topic, 0):
                return
            self._warned[topic] = self.clock.now() + patience.REMINDER_SECONDS
        self.note_error(message)
        log.warning("%s", message)

    def exclude(self, host: str, reason: str) -> None:
        self.excluded.add(host)
        self.warn(f"Going on without {host}. {reason}", topic=f"excluded {host}")

    def health(self, job_ids: tuple[str, ...]) -> Health:
        former, members, now = self._seconds_of_former_members, self.present(), time.monotonic()
        excluded = self.excluded - {member.host for member in members if member.admitted}
        usable = [each for each in members if not each.refusal and each.host not in excluded]
        return Health(
            workers=len(usable),
            hosts=tuple(sorted({member.host for member in usable})),
            job_ids=job_ids,
            excluded_hosts=tuple(sorted(excluded)),
            lost_workers=self.lost_workers,
            repeated_tasks=self.repeated_tasks,
            core_seconds=former + sum(now - member.joined for member in members),
            last_error=self.last_error,
        )
