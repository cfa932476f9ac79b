"""Keeps the wanted number of worker jobs in a batch system's queue, and none afterwards."""

from __future__ import annotations

import logging
import queue
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from bigdiffuse.clusters import patience
from bigdiffuse.clusters.commands import QueueError
from bigdiffuse.clusters.folders import ended_drivers
from bigdiffuse.clusters.provider import Provider
from bigdiffuse.clusters.queues import QueueSystem
from bigdiffuse.clusters.roster import Member, Roster
from bigdiffuse.clusters.worker_jobs import Job, cancel, cancel_leftovers
from bigdiffuse.errors import InputError, RunError
from bigdiffuse.storage import Location

log = logging.getLogger("bigdiffuse")

# One after the other: jobs that were submitted together count as one.
_MOST_FAILED_STARTS = 3
_MOST_REFUSALS = 10
_SHORTEST_PAUSE, _LONGEST_PAUSE = 1.0, 30.0
_LONGEST_BACKOFF = 600
# A new job may be missing from the list for a moment, and its log from a network file system.
_LISTING_LAG = 5


class Fleet(Provider):
    """A thread talks to the batch system, which can be slow, so that `check` never waits."""

    def __init__(
        self,
        system: QueueSystem,
        header: str,
        script_for: Callable[[str, str], str],
        wanted: int,
        folder: Path,
        roster: Roster,
    ) -> None:
        self._system, self._header, self._script_for = system, header, script_for
        self._wanted, self._folder, self._roster = wanted, folder, roster
        self._jobs: list[Job] = []
        self._not_cancelled: list[Job] = []
        # The batch system's names of the hosts that it is asked to avoid.
        self._node_names: dict[str, str] = {}
        self._requests: queue.SimpleQueue[tuple[str, Callable[[Job], None]]] = queue.SimpleQueue()
        self._ever_submitted = False
        self._failures = self._refusals = self._groups_admitted = 0
        self._submit_after = 0.0
        self._last_report = ("", 0.0)
        self._error: Exception | None = None
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._keep, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def check(self) -> None:
        if self._error:
            raise self._error

    def job_ids(self) -> tuple[str, ...]:
        return tuple(job.id for job in list(self._jobs))

    def replace_frozen(self, member: Member, whole_group: bool) -> None:
        # Only the batch system can reach into a job.
        host = member.host if whole_group else None
        self._requests.put((member.group, lambda job: self._replace(job, host)))

    def dismiss(self, member: Member, reason: str) -> None:
        self._requests.put((member.group, lambda job: self._fail(job, member.host, reason)))

    def stop(self) -> None:
        self._stopping.set()
        try:
            if self._thread.is_alive():
                self._thread.join()
        finally:
            cancel(self._system, self._jobs + self._not_cancelled)
            self._jobs = []

    def _keep(self) -> None:
        try:
            cancel_leftovers(self._system, self._header, ended_drivers(self._folder.parent))
            pause, asked, idle_before = _SHORTEST_PAUSE, 0.0, set[Job]()
            while not self._stopping.is_set():
                self._serve_requests()
                idle = self._without_workers()
                # Ask seldom while nothing changes: the batch system serves everyone.
                pause = pause if idle == idle_before else _SHORTEST_PAUSE
                if time.monotonic() - asked >= pause:
                    if idle:
                        self._review(idle)
                    self._top_up()
                    waiting = idle or self._refusals
                    pause = min(pause * 1.2, _LONGEST_PAUSE) if waiting else _SHORTEST_PAUSE
                    asked = time.monotonic()
                idle_before = idle
                self._stopping.wait(_SHORTEST_PAUSE / 4)
        except OSError as error:
            self._error = RunError(f"Cannot keep the worker jobs' files in {self._folder}: {error}")
        except Exception as error:
            self._error = error

    def _serve_requests(self) -> None:
        while not self._requests.empty():
            group, act = self._requests.get()
            for job in [job for job in self._jobs if job.group == group]:
                act(job)

    def _without_workers(self) -> set[Job]:
        if len(self._roster.groups_admitted) > self._groups_admitted:
            self._groups_admitted, self._failures = len(self._roster.groups_admitted), 0
            for job in self._jobs:
                job.failures_before = 0
        manned = {member.group for member in self._roster.present()}
        for job in self._jobs:
            if job.group in manned:
                job.unmanned_since = None
        return {job for job in self._jobs if job.group not in manned}

    def _review(self, idle: set[Job]) -> None:
        """Drop the jobs that have left the queue or will never work, and report those that wait."""
        try:
            states = self._system.states([job.id for job in idle])
        except QueueError as error:
            self._report(f"Cannot list the queue: {error}")
            return
        self._serve_requests()
        waiting: Counter[str] = Counter()
        for job in [job for job in self._jobs if job in idle]:
            state = states.get(job.id)
            if state is None:
                if time.monotonic() - job.submitted > _LISTING_LAG:
                    self._note_end(job)
            elif reason := self._system.start_failure(job.id, state):
                self._review_stranded(job, reason)
            else:
                job.stranded_since = None
                if state == self._system.running_state:
                    self._review_running(job)
                if job.group not in self._roster.groups_admitted:
                    waiting[state] += 1
        if waiting:
            details = ", ".join(f"{count} {state}" for state, count in sorted(waiting.items()))
            self._report(
                f"Waiting in the queue for {waiting.total()} of {self._wanted} worker jobs "
                f"({details}); {len(self._roster.present())} workers are running."
            )

    def _review_stranded(self, job: Job, reason: str) -> None:
        """Wait a little: a hold may be lifted, and the replacement should avoid the job's host."""
        now = self._roster.clock.now()
        job.stranded_since = job.stranded_since or now
        if (host := self._host_of(job)) or now - job.stranded_since > patience.HOLD_SECONDS:
            self._fail(job, host, f"Worker job {job.id} cannot start. {reason}")

    def _review_running(self, job: Job) -> None:
        """The batch system can take many minutes to notice a node that is cut off."""
        now = self._roster.clock.now()
        job.unmanned_since = job.unmanned_since or now
        waited = now - job.unmanned_since
        if job.group not in self._roster.groups_admitted:
            if waited > patience.START_SECONDS * 2**job.failures_before:
                reason = f"Worker job {job.id} has started no worker in {waited:.0f} s."
                self._fail(job, None, f"{reason} {job.log_ending(self._system)}")
        elif waited > patience.RESTART_SECONDS and job.group not in self._roster.groups_retired:
            self._replace(job, self._host_of(job))

    def _note_end(self, job: Job) -> None:
        if job.group in self._roster.groups_admitted:
            self._jobs.remove(job)
            job.forget()
            log.info("Worker job %s has ended. Submitting another.", job.id)
        else:
            ending = job.log_ending(self._system)
            self._fail(job, None, f"Worker job {job.id} ended before it worked. {ending}")

    def _replace(self, job: Job, frozen_host: str | None) -> None:
        self._roster.warn(f"Cancelling worker job {job.id} on {self._host_of(job)}, to replace it.")
        if frozen_host:
            self._avoid(job, frozen_host, "It does not answer.")
        self._cancel(job)

    def _fail(self, job: Job, host: str | None, reason: str) -> None:
        if host := host or self._host_of(job):
            self._avoid(job, host, reason)
        else:
            self._roster.warn(reason, topic="failed start")
        self._cancel(job)
        self._failures = max(self._failures, job.failures_before + 1)
        if self._failures < _MOST_FAILED_STARTS:
            return
        # While a job works, or may yet, a few bad nodes are no reason to give up.
        if not self._jobs:
            raise RunError(f"Worker jobs keep ending at start-up, and no node works. {reason}")
        self._submit_after = time.monotonic() + min(2**self._failures, _LONGEST_BACKOFF)

    def _host_of(self, job: Job) -> str | None:
        return job.logged_host() or self._system.host_of(job.id)

    def _avoid(self, job: Job, host: str, reason: str) -> None:
        self._node_names[host] = self._system.host_of(job.id) or host
        self._roster.exclude(host, reason)

    def _cancel(self, job: Job) -> None:
        self._not_cancelled += cancel(self._system, [job], wait=False)
        self._jobs.remove(job)

    def _top_up(self) -> None:
        may_retry = self._roster.admitted() and time.monotonic() > self._submit_after
        if self._jobs and self._failures >= _MOST_FAILED_STARTS and not may_retry:
            return
        try:
            while len(self._jobs) < self._wanted and not self._stopping.is_set():
                self._submit()
        except QueueError as error:
            if not self._ever_submitted:
                raise InputError(
                    f"The batch system refused the worker job. {error}\n"
                    "Check compute.queue, account, cores, memory, walltime and directives."
                ) from None
            self._refusals += 1
            if not self._jobs and self._refusals >= _MOST_REFUSALS:
                raise RunError(f"The batch system takes no more worker jobs. {error}") from None
            self._report(f"Going on with {len(self._jobs)} worker jobs for now. {error}")

    def _submit(self) -> None:
        folder = self._folder / f"job-{uuid.uuid4().hex[:8]}"
        folder.mkdir(mode=0o700)
        try:
            job = Job(folder, self._submit_avoiding(folder), self._failures)
        except QueueError:
            Location(str(folder)).remove_if_empty()
            raise
        self._jobs.append(job)
        self._ever_submitted, self._refusals = True, 0
        job.record()

    def _submit_avoiding(self, folder: Path) -> str:
        def submit(header: str) -> str:
            return self._system.submit(self._script_for(header, folder.name), folder)

        if nodes := {self._node_names.get(host, host) for host in self._roster.excluded.copy()}:
            # If no other node is left, the excluded ones get another chance.
            with suppress(QueueError):
                return submit(self._system.avoiding(self._header, nodes))
        return submit(self._header)

    def _report(self, message: str) -> None:
        previous, when = self._last_report
        if message != previous or time.monotonic() - when > patience.REMINDER_SECONDS:
            self._last_report = (message, time.monotonic())
            log.info("%s", message)
