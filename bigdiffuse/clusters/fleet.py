"""Keeps the wanted number of worker jobs in a batch system's queue, and none afterwards."""

from __future__ import annotations

import logging
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from bigdiffuse.clusters.queues import QueueError, QueueSystem
from bigdiffuse.clusters.scripts import LOG_NAME
from bigdiffuse.clusters.support import last_lines
from bigdiffuse.errors import InputError, RunError

if TYPE_CHECKING:
    from bigdiffuse.clusters.scheduler import Roster

log = logging.getLogger("bigdiffuse")

# In a job's folder for as long as the job may be in the queue.
_ID_NAME = "id-v1"
_MOST_FAILED_STARTS = 3
_MOST_REFUSALS = 10
_SHORTEST_PAUSE, _LONGEST_PAUSE = 1.0, 30.0
_REPORT_SECONDS = 300
_LEAVE_SECONDS = 10
# A new job may be missing from the list for a moment, and its log from a network file system.
_LISTING_LAG = 5


@dataclass
class _Job:
    folder: Path
    id: str
    submitted: float = field(default_factory=time.monotonic)

    def forget(self) -> None:
        (self.folder / _ID_NAME).unlink(missing_ok=True)


class Fleet:
    """A thread talks to the batch system, which can be slow, so that `check` never waits."""

    def __init__(
        self,
        system: QueueSystem,
        script_for: Callable[[str], str],
        wanted: int,
        folder: Path,
        roster: Roster,
    ) -> None:
        self._system = system
        self._script_for = script_for
        self._wanted = wanted
        self._folder = folder
        self._roster = roster
        self._jobs: list[_Job] = []
        self._ever_submitted = False
        self._failed_starts = self._refusals = self._groups_seen = 0
        self._last_report = ("", 0.0)
        self._error: Exception | None = None
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._keep, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def check(self) -> None:
        if self._error:
            raise self._error

    def stop(self) -> None:
        self._stopping.set()
        try:
            if self._thread.is_alive():
                self._thread.join()
        finally:
            self._cancel(self._jobs)

    def _keep(self) -> None:
        try:
            self._cancel_leftovers()
            pause = _SHORTEST_PAUSE
            while not self._stopping.is_set():
                working = {name.partition("/")[0] for name in self._roster.present}
                idle = [job for job in self._jobs if job.folder.name not in working]
                if idle:
                    self._review(idle)
                changed = self._top_up()
                # Ask seldom while nothing changes: the batch system serves everyone.
                waiting = (idle or self._refusals) and not changed
                pause = min(pause * 1.2, _LONGEST_PAUSE) if waiting else _SHORTEST_PAUSE
                self._stopping.wait(pause)
        except OSError as error:
            self._error = RunError(f"Cannot keep the worker jobs' files in {self._folder}: {error}")
        except Exception as error:
            self._error = error

    def _cancel_leftovers(self) -> None:
        records = self._folder.glob(f"job-*/{_ID_NAME}")
        jobs = [_Job(path.parent, path.read_text().strip()) for path in records]
        if jobs:
            log.info("Cancelling any worker jobs that an earlier run left in the queue.")
            self._cancel(jobs)

    def _review(self, idle: list[_Job]) -> None:
        """Drop the jobs that have left the queue, and report those that wait."""
        try:
            states = self._system.states()
        except QueueError as error:
            self._report(f"Cannot list the queue: {error}")
            return
        for job in idle:
            if job.id not in states and time.monotonic() - job.submitted > _LISTING_LAG:
                self._jobs.remove(job)
                job.forget()
                self._note_end(job)
        seen = self._roster.groups_seen
        waiting = Counter(
            states[j.id] for j in idle if j.id in states and j.folder.name not in seen
        )
        if waiting:
            details = ", ".join(f"{count} {state}" for state, count in sorted(waiting.items()))
            self._report(
                f"Waiting in the queue for {waiting.total()} of {self._wanted} worker jobs "
                f"({details}); {len(self._roster.present)} workers are running."
            )

    def _note_end(self, job: _Job) -> None:
        seen = self._roster.groups_seen
        if len(seen) > self._groups_seen:
            self._groups_seen, self._failed_starts = len(seen), 0
        if job.folder.name in seen:
            log.info("Worker job %s has ended. Submitting another.", job.id)
            return
        self._failed_starts += 1
        # While others work, a few bad nodes are no reason to give up.
        if self._failed_starts >= _MOST_FAILED_STARTS * (
            self._wanted if self._roster.present else 1
        ):
            raise RunError(f"Worker jobs keep ending at start-up. {_log_ending(job)}")
        log.warning("Worker job %s ended before it worked. See %s", job.id, job.folder / LOG_NAME)

    def _top_up(self) -> bool:
        count = len(self._jobs)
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
        return len(self._jobs) > count

    def _submit(self) -> None:
        folder = self._folder / f"job-{uuid.uuid4().hex[:8]}"
        folder.mkdir(mode=0o700)
        try:
            job = _Job(folder, self._system.submit(self._script_for(folder.name), folder))
        except QueueError:
            with suppress(OSError):
                folder.rmdir()
            raise
        self._jobs.append(job)
        self._ever_submitted, self._refusals = True, 0
        (folder / _ID_NAME).write_text(job.id)

    def _cancel(self, jobs: Collection[_Job]) -> None:
        left = {job.id for job in jobs if job.id.isdecimal()}
        deadline = time.monotonic() + _LEAVE_SECONDS
        cancelled = False
        while left and time.monotonic() < deadline:
            if not cancelled:
                # It also fails for a job that has ended, so the list decides.
                with suppress(QueueError):
                    self._system.cancel(left)
                    cancelled = True
            with suppress(QueueError):
                left &= self._system.states().keys()
            time.sleep(0.5 if left else 0)
        if left and not cancelled:
            command = " ".join([self._system.cancel_command, *sorted(left)])
            log.warning("Some worker jobs could not be cancelled. Run: %s", command)
        for job in jobs:
            if cancelled or job.id not in left:
                job.forget()

    def _report(self, message: str) -> None:
        previous, when = self._last_report
        if message != previous or time.monotonic() - when > _REPORT_SECONDS:
            self._last_report = (message, time.monotonic())
            log.info("%s", message)


def _log_ending(job: _Job) -> str:
    path = job.folder / LOG_NAME
    try:
        with path.open("rb") as file:
            return f"The log of job {job.id}, {path}, ends:\n{last_lines(file) or '  (nothing)'}"
    except OSError:
        return (
            f"Job {job.id} left no log: it was cancelled in the queue, or its node cannot write "
            f"to {job.folder}. Put the run on storage that every node has."
        )
