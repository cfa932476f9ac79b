"""Keeps the wanted number of worker jobs in a batch system's queue, and none afterwards."""

from __future__ import annotations

import logging
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from bigdiffuse.clusters import timeouts
from bigdiffuse.clusters.commands import QueueError
from bigdiffuse.clusters.folders import ended_drivers
from bigdiffuse.clusters.provider import Provider
from bigdiffuse.clusters.queues import QueueSystem
from bigdiffuse.clusters.state import ClusterState
from bigdiffuse.clusters.worker_jobs import WorkerJob, cancel, cancel_leftovers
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
    """The worker jobs. A thread talks to the slow batch system, so that `check` never waits."""

    def __init__(
        self,
        system: QueueSystem,
        header: str,
        script_for: Callable[[str, str], str],
        wanted: int,
        folder: Path,
        state: ClusterState,
    ) -> None:
        self._system, self._header, self._script_for = system, header, script_for
        self._wanted, self._folder, self._state = wanted, folder, state
        self._jobs: list[WorkerJob] = []
        self._not_cancelled: list[WorkerJob] = []
        # The batch system's names of the hosts that it is asked to avoid.
        self._node_names: dict[str, str] = {}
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
            pause, asked, idle_before = _SHORTEST_PAUSE, 0.0, set[WorkerJob]()
            while not self._stopping.is_set():
                self._end_bad_jobs()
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

    def _end_bad_jobs(self) -> None:
        for job in [job for job in self._jobs if job.group in self._state.groups_ended]:
            host, reason = self._state.groups_ended[job.group]
            if reason:
                self._fail(job, host, reason)
            else:
                self._replace(job, host)

    def _without_workers(self) -> set[WorkerJob]:
        if len(self._state.groups_admitted) > self._groups_admitted:
            self._groups_admitted, self._failures = len(self._state.groups_admitted), 0
            for job in self._jobs:
                job.failures_before = 0
        with_workers = {worker.group for worker in self._state.present()}
        for job in self._jobs:
            if job.group in with_workers:
                job.no_worker_since = None
        return {job for job in self._jobs if job.group not in with_workers}

    def _review(self, idle: set[WorkerJob]) -> None:
        """Drop the jobs that have left the queue or will never work, and report those that wait."""
        try:
            states = self._system.states([job.id for job in idle])
        except QueueError as error:
            self._report(f"Cannot list the queue: {error}")
            return
        self._end_bad_jobs()
        waiting: Counter[str] = Counter()
        for job in [job for job in self._jobs if job in idle]:
            state = states.get(job.id)
            if state is None:
                if time.monotonic() - job.submitted > _LISTING_LAG:
                    self._note_end(job)
            elif reason := self._system.start_failure(job.id, state):
                self._review_blocked(job, reason)
            else:
                job.blocked_since = None
                if state == self._system.running_state:
                    self._review_running(job)
                if job.group not in self._state.groups_admitted:
                    waiting[state] += 1
        if waiting:
            details = ", ".join(f"{count} {state}" for state, count in sorted(waiting.items()))
            self._report(
                f"Waiting in the queue for {waiting.total()} of {self._wanted} worker jobs "
                f"({details}); {len(self._state.present())} workers are running."
            )

    def _review_blocked(self, job: WorkerJob, reason: str) -> None:
        """Wait a little: a hold may be lifted, and the replacement should avoid the job's host."""
        now = self._state.clock.now()
        job.blocked_since = job.blocked_since or now
        if (host := self._host_of(job)) or now - job.blocked_since > timeouts.HOLD_SECONDS:
            self._fail(job, host, f"Worker job {job.id} cannot start. {reason}")

    def _review_running(self, job: WorkerJob) -> None:
        """End a job without workers. The batch system can take long to miss a cut-off node."""
        now = self._state.clock.now()
        job.no_worker_since = job.no_worker_since or now
        waited = now - job.no_worker_since
        if job.group not in self._state.groups_admitted:
            if waited > timeouts.START_SECONDS * 2**job.failures_before:
                reason = f"Worker job {job.id} has started no worker in {waited:.0f} s."
                self._fail(job, None, f"{reason} {job.log_ending(self._system)}")
        elif waited > timeouts.RESTART_SECONDS and job.group not in self._state.groups_retired:
            self._replace(job, self._host_of(job))

    def _note_end(self, job: WorkerJob) -> None:
        if job.group in self._state.groups_admitted:
            self._jobs.remove(job)
            job.forget()
            log.info("Worker job %s has ended. Submitting another.", job.id)
        else:
            ending = job.log_ending(self._system)
            self._fail(job, None, f"Worker job {job.id} ended before it worked. {ending}")

    def _replace(self, job: WorkerJob, frozen_host: str | None) -> None:
        self._state.warn(f"Cancelling worker job {job.id} on {self._host_of(job)}, to replace it.")
        if frozen_host:
            self._avoid(job, frozen_host, "It does not answer.")
        self._cancel(job)

    def _fail(self, job: WorkerJob, host: str | None, reason: str) -> None:
        if host := host or self._host_of(job):
            self._avoid(job, host, reason)
        else:
            self._state.warn(reason, topic="failed start")
        self._cancel(job)
        self._failures = max(self._failures, job.failures_before + 1)
        if self._failures < _MOST_FAILED_STARTS:
            return
        # While a job works, or may yet, a few bad nodes are no reason to give up.
        if not self._jobs:
            raise RunError(f"Worker jobs keep ending at start-up, and no node works. {reason}")
        self._submit_after = time.monotonic() + min(2**self._failures, _LONGEST_BACKOFF)

    def _host_of(self, job: WorkerJob) -> str | None:
        return job.logged_host() or self._system.host_of(job.id)

    def _avoid(self, job: WorkerJob, host: str, reason: str) -> None:
        self._node_names[host] = self._system.host_of(job.id) or host
        self._state.exclude(host, reason)

    def _cancel(self, job: WorkerJob) -> None:
        self._not_cancelled += cancel(self._system, [job], wait=False)
        self._jobs.remove(job)

    def _top_up(self) -> None:
        may_retry = self._state.admitted() and time.monotonic() > self._submit_after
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
            job = WorkerJob(folder, self._submit_avoiding(folder), self._failures)
        except QueueError:
            Location(str(folder)).remove_if_empty()
            raise
        self._jobs.append(job)
        self._ever_submitted, self._refusals = True, 0
        job.record()

    def _submit_avoiding(self, folder: Path) -> str:
        def submit(header: str) -> str:
            return self._system.submit(self._script_for(header, folder.name), folder)

        if nodes := {self._node_names.get(host, host) for host in self._state.excluded.copy()}:
            # If no other node is left, the excluded ones get another chance.
            with suppress(QueueError):
                return submit(self._system.avoiding(self._header, nodes))
        return submit(self._header)

    def _report(self, message: str) -> None:
        previous, when = self._last_report
        if message != previous or time.monotonic() - when > timeouts.REMINDER_SECONDS:
            self._last_report = (message, time.monotonic())
            log.info("%s", message)
