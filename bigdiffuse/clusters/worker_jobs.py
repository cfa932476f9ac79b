"""A worker job's folder and log, and the cancelling of jobs, also of an earlier run's."""

from __future__ import annotations

import logging
import re
import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path

from bigdiffuse.clusters.commands import QueueError, run_command
from bigdiffuse.clusters.queues import QueueSystem
from bigdiffuse.clusters.scripts import HOST_WORDS, LOG_NAME
from bigdiffuse.clusters.support import last_lines
from bigdiffuse.storage import Location

log = logging.getLogger("bigdiffuse")

# In a job's folder for as long as the job may be in the queue, by the format's version.
# Version 1 lacks SLURM's cluster, and 1 and 2 lack PBS's server.
_ID_NAMES = {version: f"id-v{version}" for version in (1, 2, 3)}
_ID = re.compile(r"\d+([;.][\w.:@-]+)?")
_LEAVE_SECONDS = 10


@dataclass(eq=False)
class WorkerJob:
    folder: Path
    id: str
    # How many jobs had failed one after the other when this one was submitted.
    failures_before: int = 0
    submitted: float = field(default_factory=time.monotonic)
    # Since when it has been running without a worker, or in a state from which it cannot start.
    no_worker_since: float | None = None
    blocked_since: float | None = None

    @property
    def group(self) -> str:
        return self.folder.name

    def record(self) -> None:
        (self.folder / _ID_NAMES[max(_ID_NAMES)]).write_text(self.id)

    def forget(self) -> None:
        for name in _ID_NAMES.values():
            Location(str(self.folder / name)).remove()

    def logged_host(self) -> str | None:
        with suppress(OSError), (self.folder / LOG_NAME).open(errors="replace") as file:
            if found := re.search(rf"(?m)^{HOST_WORDS} ([\w.-]+)$", file.read(2**16)):
                return found[1]
        return None

    def log_ending(self, system: QueueSystem) -> str:
        path = self.folder / LOG_NAME
        try:
            with path.open("rb") as file:
                ending = last_lines(file, system.without_summary) or "  (nothing)"
        except OSError:
            return (
                f"Job {self.id} left no log: it was cancelled in the queue, or its node cannot "
                f"write to {self.folder}. Put the run on storage that every node has."
            )
        return f"The log of job {self.id}, {path}, ends:\n{ending}"


def cancel_leftovers(system: QueueSystem, header: str, folders: Collection[Path]) -> None:
    """Cancel the jobs that are recorded in the folders of drivers that have ended."""
    jobs = []
    for folder, (version, name) in product(folders, _ID_NAMES.items()):
        for path in folder.glob(f"job-*/{name}"):
            try:
                recorded = path.read_text().strip()
            except FileNotFoundError:  # Another driver has just seen to it.
                continue
            if job := system.full_id(recorded, version, header):
                jobs.append(WorkerJob(path.parent, job))
            else:
                log.warning("An earlier run left job %s on some cluster. Cancel it.", recorded)
    if jobs:
        log.info("Cancelling any worker jobs that an earlier run left in the queue.")
        cancel(system, jobs)


def cancel(system: QueueSystem, jobs: Collection[WorkerJob], wait: bool = True) -> list[WorkerJob]:
    """Cancel jobs, and wait a while for them to leave. Return those that could not be cancelled."""
    left = {job.id for job in jobs if _ID.fullmatch(job.id)}
    deadline = time.monotonic() + _LEAVE_SECONDS
    cancelled = False
    while left and time.monotonic() < deadline and (wait or not cancelled):
        if not cancelled:
            # It also fails for a job that has ended, so the list decides.
            with suppress(QueueError):
                for command in system.cancel_commands(left):
                    run_command(command)
                cancelled = True
        with suppress(QueueError):
            left &= system.states(left).keys()
        time.sleep(0.5 if left else 0)
    stubborn = [job for job in jobs if job.id in left and not cancelled]
    if stubborn:
        commands = "; ".join(map(" ".join, system.cancel_commands(left)))
        log.warning("Some worker jobs could not be cancelled. Run: %s", commands)
    for job in jobs:
        if job not in stubborn:
            job.forget()
    return stubborn
