"""Keeps the roster true: admits new workers, and drops the dead, the frozen and the unfit."""

from __future__ import annotations

import asyncio
import socket
from collections import defaultdict
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from bigdiffuse.clusters import patience
from bigdiffuse.clusters.provider import Provider
from bigdiffuse.clusters.roster import Member, Roster
from bigdiffuse.clusters.suspicion import Suspicion
from bigdiffuse.storage import Location
from bigdiffuse.version import __version__

if TYPE_CHECKING:
    from distributed import Client

_BUSY_PERCENT = 15


@dataclass(frozen=True)
class Departure:
    """Why a worker's tasks must go elsewhere. With nothing set, they are not to blame."""

    died: bool = False
    fell_silent: bool = False
    memory_overrun: str | None = None


class Membership:
    """Runs on the client's event loop."""

    def __init__(self, client: Client, roster: Roster, provider: Provider) -> None:
        self._client, self._roster, self._provider = client, roster, provider
        self.on_admission: Callable[[], None] = lambda: None
        self.on_departure: Callable[[Member, Departure], None] = lambda *_: None
        self._places: Sequence[Location] | None = None
        self._checks: dict[Member, tuple[asyncio.Task[None], float]] = {}
        # Those that the scheduler may still list.
        self._dropped: dict[str, Member] = {}
        self._dismissed_groups: set[str] = set()
        self.suspicion = Suspicion(roster.clock)
        self._background: set[asyncio.Task[None]] = set()

    def require(self, places: Sequence[Location]) -> None:
        self._places = places
        for member in self._roster.present():
            if places or member in self._checks:
                self._begin_check(member)

    def update(self, listed: dict[str, Any], silence_allowed: Callable[[Member], float]) -> None:
        """Take in the scheduler's list of workers."""
        roster = self._roster
        self._dropped = {key: member for key, member in self._dropped.items() if key in listed}
        self._note_deaths([member for member in roster.present() if member.address not in listed])
        now = roster.clock.now()
        for address, entry in listed.items():
            if member := roster.members.get(address) or self._add(address, entry):
                if entry["last_seen"] != member.heartbeat:
                    member.heartbeat, member.heard = entry["last_seen"], now
                member.paused = entry["status"] not in ("init", "running")
                if entry["metrics"].get("cpu", 0) > _BUSY_PERCENT:
                    member.busy_until = now + patience.TASK_SECONDS / 4
                member.busy = now < member.busy_until
        for member in roster.present():
            if member.address in roster.members and now - member.heard > silence_allowed(member):
                self._drop_frozen(member)
        for member, (_, began) in list(self._checks.items()):
            if member in self._checks and now - began > patience.ADMISSION_SECONDS:
                places = ", ".join(map(str, self._places or ())) or "its installation"
                self._refuse(member, f"hangs when it looks at {places}. Check its mounts.")

    def restart(self, member: Member) -> None:
        """End one of our own workers. Its supervisor starts another."""
        self._roster.lost_workers += 1
        self._drop(member, Departure())

    def blame(self, host: str, witness: str, fault: str) -> None:
        """Note that a task which went wrong on this host went well on `witness`."""
        self.suspicion.note_fault(host, witness)
        if not self._is_banned(host):
            self._roster.warn(fault, topic=f"fault {host}")
            return
        self._roster.exclude(host, reason := f"Tasks keep going wrong there. {fault}")
        for member in self._roster.present():
            if member.host == host and member.address in self._roster.members:
                self._shun(member, reason)

    def stop(self) -> None:
        for task in self._background:
            task.cancel()

    def _is_banned(self, host: str) -> bool:
        others = any(member.host != host for member in self._roster.admitted())
        return self.suspicion.is_guilty(host) and others

    def _add(self, address: str, entry: dict[str, Any]) -> Member | None:
        ours, name = self._provider.owns_workers, str(entry["name"])
        former = self._dropped.get(address)
        # Somebody else's worker is welcome back once it has thawed.
        if former and (ours or former.heartbeat == entry["last_seen"]):
            return None
        group, host = name.split("/")[:2] if ours else (address, entry["host"])
        if group in self._dismissed_groups:
            return None
        member = Member(address, name, host, group, entry["nthreads"])
        self._roster.members[address] = member
        self._begin_check(member)
        return member

    def _begin_check(self, member: Member) -> None:
        self._end_check(member)
        member.admitted, member.refusal = False, None
        if self._places is not None:
            check = self._spawn(self._check(member, self._places))
            self._checks[member] = (check, self._roster.clock.now())

    def _end_check(self, member: Member) -> None:
        if member in self._checks:
            self._checks.pop(member)[0].cancel()

    async def _check(self, member: Member, places: Sequence[Location]) -> None:
        from bigdiffuse.clusters.admission import find_problem

        plain = [(place.url, dict(place.storage_options)) for place in places]
        try:
            if not self._provider.owns_workers:
                member.host = await self._ask(member, socket.gethostname)
            problem = await self._ask(member, find_problem, __version__, plain)
        except Exception as error:
            # If it has died, the next list tells, and that ends this check.
            await asyncio.sleep(2 * patience.LONGEST_TICK)
            problem = f"cannot be checked ({error!r}). Check compute.interface and its Python."
        del self._checks[member]
        if not problem and self._is_banned(member.host):
            problem = "is on a host where tasks keep going wrong."
        if problem:
            self._refuse(member, problem)
            return
        member.admitted = True
        self._roster.groups_admitted.add(member.group)
        self._roster.excluded.discard(member.host)
        self.on_admission()

    async def _ask(self, member: Member, function: Callable[..., Any], *args: Any) -> Any:
        answers = await self._client.run(function, *args, workers=[member.address])
        return answers[member.address]

    def _refuse(self, member: Member, problem: str) -> None:
        reason = f"Worker {member.name} on {member.host} {problem}"
        if not self._provider.is_one_host:
            self._roster.exclude(member.host, reason)
        self._shun(member, reason)

    def _shun(self, member: Member, reason: str) -> None:
        self._provider.dismiss(member, reason)
        if self._provider.owns_workers:
            self._dismissed_groups.add(member.group)
            for each in self._group_of(member):
                self._drop(each, Departure())
        else:
            self._end_check(member)
            member.admitted, member.refusal = False, reason
            self.on_departure(member, Departure())

    def _note_deaths(self, gone: list[Member]) -> None:
        lost: dict[str, list[str]] = defaultdict(list)
        for member in gone:
            overrun = self._provider.memory_overrun(member)
            if overrun:
                self._roster.lost_workers += 1
                self._roster.warn(overrun)
            elif not (member.paused or member.group in self._roster.groups_retired):
                self._roster.lost_workers += 1
                lost[member.host].append(member.name)
            self._forget(member, Departure(died=True, memory_overrun=overrun))
        for host, names in lost.items():
            who = f"worker {names[0]}" if len(names) == 1 else f"{len(names)} workers"
            self._roster.warn(f"Lost {who} on {host}: killed, crashed, frozen or cut off.")

    def _drop_frozen(self, member: Member) -> None:
        now, group = self._roster.clock.now(), self._group_of(member)
        # The workers of a frozen node did not send their last heartbeats at the same moment.
        silent = [each for each in group if now - each.heard > (now - member.heard) / 2]
        whole_group = len(silent) == len(group)
        frozen = group if whole_group else [member]
        who = f"worker {member.name}" if len(frozen) == 1 else f"{len(frozen)} workers"
        self._roster.lost_workers += len(frozen)
        self._roster.warn(
            f"No sign of life for {now - member.heard:.0f} s from {who} on {member.host}: frozen "
            "or cut off. The tasks there go to other workers."
        )
        self._provider.replace_frozen(member, whole_group)
        for each in frozen:
            self._drop(each, Departure(died=True, fell_silent=True))

    def _group_of(self, member: Member) -> list[Member]:
        return [each for each in self._roster.present() if each.group == member.group]

    def _drop(self, member: Member, departure: Departure) -> None:
        self._dropped[member.address] = member
        if self._provider.owns_workers:
            self._spawn(self._unregister(member))
        self._forget(member, departure)

    def _forget(self, member: Member, departure: Departure) -> None:
        self._end_check(member)
        self._roster.remove(member)
        self.on_departure(member, departure)

    async def _unregister(self, member: Member) -> None:
        """The scheduler tells the worker to end, which a frozen one reads when it thaws."""
        with suppress(OSError):
            await self._client.scheduler.unregister(address=member.address, stimulus_id="dropped")

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._background.add(task)
        task.add_done_callback(self._background.discard)
        return task
