"""Gives each task to one admitted worker, and repeats it elsewhere if it is lost, fails or hangs.

The driver chooses the worker, and not Dask. So it knows where each task runs and since when, also
under a scheduler that is not its own.
"""

from __future__ import annotations

import asyncio
from collections import deque
from typing import TYPE_CHECKING

from bigdiffuse.clusters import patience
from bigdiffuse.clusters.membership import Departure, Membership
from bigdiffuse.clusters.provider import Provider
from bigdiffuse.clusters.roster import Member, Roster
from bigdiffuse.clusters.tasks import Attempt, AttemptLost, Task, may_be_the_hosts_fault, run_on
from bigdiffuse.storage import redact

if TYPE_CHECKING:
    from distributed import Client

# For one task: the hosts that it may fail on, and the workers that it may block at once.
_MOST_HOSTS = _MOST_COPIES = 3
# An idle worker is restarted after this many deadlines, even if no other has done its task.
_DEADLINES_TO_RESTART = 3


class Dispatcher:
    """Runs on the client's event loop."""

    def __init__(
        self,
        client: Client,
        roster: Roster,
        provider: Provider,
        membership: Membership,
        expected_workers: int,
    ) -> None:
        self._client, self._roster, self._provider = client, roster, provider
        self._membership, self._expected_workers = membership, expected_workers
        self._suspicion = membership.suspicion
        self._deadlines = patience.Deadlines()
        self._waiting: deque[Task] = deque()
        # Those whose every attempt is overdue.
        self._late: list[Task] = []
        self._running: dict[Member, list[Attempt]] = {}
        membership.on_admission, membership.on_departure = self._place, self._take_back

    def add(self, task: Task) -> None:
        self._waiting.append(task)
        self._place()

    def silence_allowed(self, member: Member) -> float:
        """A task that holds the GIL for long stops the heartbeat too."""
        silences = (attempt.task.silences for attempt in self._running.get(member, ()))
        return patience.SILENCE_SECONDS * 2.0 ** max(silences, default=0)

    def review(self) -> None:
        """Act on what has come due."""
        for attempt in self._attempts():
            if attempt in attempt.task.attempts:
                self._review_attempt(attempt)
        overdue = dict.fromkeys(each.task for each in self._attempts() if each.overdue)
        self._late = [task for task in overdue if self._needs_copy(task)]
        for task in [task for task in self._waiting if task.errors]:
            if not self._has_another_host(task):
                self._waiting.remove(task)
                self._fail(task, next(reversed(task.errors.values())))
        self._place()
        self._report_stall([task for task in overdue if not task.is_settled])

    def stop(self, error: Exception) -> None:
        for attempt in self._attempts():
            attempt.running.cancel()
            attempt.task.end(error)
        for task in self._waiting:
            task.end(error)
        self._running, self._waiting, self._late = {}, deque(), []

    def _attempts(self) -> list[Attempt]:
        return [attempt for attempts in self._running.values() for attempt in attempts]

    def _load(self, member: Member) -> int:
        return len(self._running.get(member, ()))

    def _is_stuck(self, member: Member) -> bool:
        return any(attempt.overdue for attempt in self._running.get(member, ()))

    def _needs_copy(self, task: Task) -> bool:
        late = all(attempt.overdue for attempt in task.attempts)
        return late and not task.is_settled and 0 < len(task.attempts) < _MOST_COPIES

    def _place(self) -> None:
        if not (self._waiting or self._late):
            return
        usable = [m for m in self._roster.members.values() if m.takes_tasks]
        free = [m for m in usable if self._load(m) < m.threads and not self._is_stuck(m)]
        for task in self._late:
            if self._needs_copy(task):
                self._start_on_one(task, free, usable)
        passed_over = []
        while free and self._waiting:
            task = self._waiting.popleft()
            if not task.future.done() and not self._start_on_one(task, free, usable):
                passed_over.append(task)
        self._waiting.extendleft(reversed(passed_over))

    def _start_on_one(self, task: Task, free: list[Member], usable: list[Member]) -> bool:
        shunned = set(task.errors)
        if hung := set(task.hung_on.values()):
            sound = {member.host for member in usable if not self._is_stuck(member)}
            shunned |= hung if sound - shunned - hung else set()
        member = min((m for m in free if m.host not in shunned), key=self._load, default=None)
        if member is None:
            return False
        compiles = task.kind not in member.kinds_done
        attempt = Attempt(task, member, self._roster.clock.now(), compiles)
        attempt.running = asyncio.create_task(self._run(attempt))
        self._roster.repeated_tasks += task.starts > 0
        task.starts += 1
        task.attempts.append(attempt)
        self._running.setdefault(member, []).append(attempt)
        if self._load(member) >= member.threads:
            free.remove(member)
        return True

    async def _run(self, attempt: Attempt) -> None:
        task, member = attempt.task, attempt.member
        try:
            result, error = await run_on(self._client, member, task)
        except AttemptLost:
            # If its worker has died, the next list tells why, and that ends this wait.
            await asyncio.sleep(patience.LONGEST_TICK)
            self._lose(attempt, Departure(died=True))
            self._place()
            return
        except Exception as unreadable:
            result, error = None, unreadable
        self._detach(attempt)
        if error is None:
            member.kinds_done.add(task.kind)
            self._suspicion.note_success(member.host)
        if not task.is_settled:
            if error is None:
                task.result, task.solved_on = result, member.host
                seconds = self._roster.clock.now() - attempt.started
                self._deadlines.note(task.kind, attempt.compiles, seconds)
            else:
                self._note_error(task, member.host, error)
        self._carry_on(task)
        self._place()

    def _note_error(self, task: Task, host: str, error: BaseException) -> None:
        self._suspicion.note_trouble(host)
        task.errors[host], task.failed_at = error, self._roster.clock.now()
        if not (may_be_the_hosts_fault(error) and (task.attempts or self._has_another_host(task))):
            self._fail(task, error)

    def _has_another_host(self, task: Task) -> bool:
        if self._provider.is_one_host or len(task.errors) >= _MOST_HOSTS:
            return False
        members = self._roster.present()
        if any(member.host not in task.errors and not member.refusal for member in members):
            return True
        waited = self._roster.clock.now() - task.failed_at
        return len(members) < self._expected_workers and waited < patience.NEWCOMER_SECONDS

    def _fail(self, task: Task, error: BaseException) -> None:
        where = f" on {', '.join(task.errors)}" if task.errors else ""
        self._roster.note_error(redact(f"A task failed{where}: {error}"))
        task.end(error)

    def _carry_on(self, task: Task) -> None:
        """Wait for the last attempt, so that no healthy one writes after its task has ended."""
        if task.attempts or task.future.done():
            return
        if task.solved_on is None:
            self._waiting.appendleft(task)
            return
        for host, error in task.errors.items():
            fault = f"A task failed on {host}, but not on {task.solved_on}: {error}"
            self._membership.blame(host, task.solved_on, redact(fault))
        task.end()

    def _detach(self, attempt: Attempt) -> None:
        self._running[attempt.member].remove(attempt)
        if not self._running[attempt.member]:
            del self._running[attempt.member]
        if attempt in attempt.task.attempts:
            attempt.task.attempts.remove(attempt)

    def _take_back(self, member: Member, departure: Departure) -> None:
        while attempts := self._running.get(member):
            attempts[0].running.cancel()
            self._lose(attempts[0], departure)

    def _lose(self, attempt: Attempt, departure: Departure) -> None:
        self._detach(attempt)
        task = attempt.task
        if not task.is_settled and (error := task.note(departure, attempt.member.host)):
            self._fail(task, error)
        self._carry_on(task)

    def _review_attempt(self, attempt: Attempt) -> None:
        task, member = attempt.task, attempt.member
        age = self._roster.clock.now() - attempt.started
        limit = self._deadlines.seconds(task.kind, attempt.compiles, member.busy) * 2**task.restarts
        attempt.overdue = age > limit
        if not attempt.overdue:
            return
        if task.is_settled:
            self._give_up(attempt, age)
        elif member.paused:
            # It may have come just too late to be started there.
            return
        elif age > _DEADLINES_TO_RESTART * limit and self._can_restart(member) and not member.busy:
            self._roster.warn(
                f"A task has hung for {age:.0f} s on {member.host}. Restarting its worker, and "
                "allowing the task twice as long.",
                topic=f"restart {member.host}",
            )
            for each in self._running[member]:
                each.task.restarts += 1
            self._membership.restart(member)
        else:
            self._suspicion.note_trouble(member.host)
            task.hung_on[member] = member.host
            self._roster.warn(
                f"A task on {member.host} is overdue after {age:.0f} s. It is repeated on another "
                "worker as soon as one is free.",
                topic=f"overdue {member.host}",
            )

    def _can_restart(self, member: Member) -> bool:
        return self._provider.owns_workers and not member.paused

    def _give_up(self, attempt: Attempt, age: float) -> None:
        """Free a task that needs no more work from an attempt that hangs."""
        task, member = attempt.task, attempt.member
        if self._can_restart(member):
            self._roster.warn(f"Replacing worker {member.name} on {member.host}: a task hangs.")
            self._membership.restart(member)
        else:
            # The worker counts as stuck for as long as the attempt lasts.
            task.attempts.remove(attempt)
            self._carry_on(task)
        if task.solved_on and task.solved_on != member.host and not member.paused:
            fault = f"A task hung for {age:.0f} s on {member.host}, but not on {task.solved_on}."
            self._membership.blame(member.host, task.solved_on, f"{fault} Check its mounts.")

    def _report_stall(self, overdue: list[Task]) -> None:
        admitted = self._roster.admitted()
        if admitted and (overdue or self._waiting) and all(map(self._is_stuck, admitted)):
            hosts = {member.host for member in admitted}
        else:
            spread = (task.hung_on for task in overdue if len(task.hung_on) > 1)
            hosts = {host for hung_on in spread for host in hung_on.values()}
        if hosts:
            self._roster.warn(
                f"Tasks hang, or are very slow, wherever they run ({', '.join(sorted(hosts))}). "
                "The run keeps waiting. Check the storage, and any method of your own.",
                topic="stall",
            )
