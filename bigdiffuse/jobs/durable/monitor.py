"""What a run has done and used, over all its attempts: for `status`, the log and the record."""

from __future__ import annotations

import logging
import os
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import asdict
from types import TracebackType
from typing import Self

from bigdiffuse.clusters import Health
from bigdiffuse.engine.progress import Listener
from bigdiffuse.engine.stored.usage import Usage
from bigdiffuse.errors import Stopped
from bigdiffuse.jobs.durable.records import Json
from bigdiffuse.sizes import in_bytes, in_time
from bigdiffuse.storage import redact
from bigdiffuse.storage.journal import Journal

logger = logging.getLogger("bigdiffuse")

ENTRY = "progress"
_SAVE_SECONDS = 2.0
_SUMMED = ("bytes_read", "bytes_written", "retries")
_MOST_WARNINGS, _LONGEST_WARNING = 40, 1000
_LEFT_OUT = "Further warnings were left out here. The run's log has them."
_SILENCED = "The program that started the run had turned warnings off, so some may be missing."


def slurm_job() -> str | None:
    return os.environ.get("SLURM_JOB_ID")


def summary_text(summary: Json) -> str:
    tries = f" in {summary['attempts']} attempts" if summary["attempts"] > 1 else ""
    elapsed = in_time(seconds) if (seconds := summary["elapsed_seconds"]) >= 1 else "under 1 s"
    return (
        f"{elapsed}{tries}, {summary['core_hours']:.3g} core-hours, "
        f"peak memory {in_bytes(summary['peak_memory'])} in one process, "
        f"{in_bytes(summary['bytes_read'])} read, {in_bytes(summary['bytes_written'])} written, "
        f"{summary['retries']} retries, {summary['lost_workers']} lost workers"
    )


def _with_warning(warnings: list[str], text: str) -> list[str]:
    """The warnings with one more. Too many lose their middle, between input and result."""
    text = redact(text)[:_LONGEST_WARNING]
    if text in warnings:
        return warnings
    if len(warnings) < _MOST_WARNINGS:
        return [*warnings, text]
    half = _MOST_WARNINGS // 2
    return [*warnings[:half], _LEFT_OUT, *warnings[half + 2 :], text]


class RunMonitor:
    """A run's progress and usage. A thread keeps them in the journal, also in a queue."""

    def __init__(
        self, journal: Journal, listener: Listener, health: Callable[[], Health], threads: int
    ) -> None:
        """`threads` are those that work in this process, in place of a cluster."""
        self._journal, self._listener, self._health = journal, listener, health
        earlier = journal.get(ENTRY) or {}
        self._before: Counter[str] = Counter(earlier.get("summary", {}))
        self._warnings: list[str] = earlier.get("summary", {}).get("warnings", [])
        self._thread = threading.get_ident()
        self._doing, self._done = "starting", earlier.get("done", 0.0)
        self._progress_at, self._error = time.time(), earlier.get("last_error")
        self._started, self._threads = time.monotonic(), threads
        # A batch's cluster has served other jobs.
        self._at_start = self._last_health = health()
        self.usage = Usage(self.note_error)
        self._ending = threading.Event()
        self._keeper = threading.Thread(target=self._keep, daemon=True)

    def __enter__(self) -> Self:
        self.note_warnings([] if logger.isEnabledFor(logging.WARNING) else [_SILENCED])
        # A handler would keep Python from printing warnings where logging is not set up.
        logger.addFilter(self._overhear)
        self._keeper.start()
        return self

    def __exit__(self, _: object, error: BaseException | None, __: TracebackType | None) -> None:
        logger.removeFilter(self._overhear)
        self._ending.set()
        self._keeper.join()
        if isinstance(error, Exception) and not isinstance(error, Stopped):
            self.note_error(str(error))
        self._save()
        if error:
            logger.info("So far: %s.", summary_text(self.summary()))

    def listen(self, label: str, done: float) -> None:
        """Note the progress. Work that is done again does not take it back."""
        if done > self._done or label != self._doing:
            self._progress_at = time.time()
        self._doing, self._done = label, max(done, self._done)
        self._listener(label, self._done)

    def note_error(self, text: str) -> None:
        self._error = {"time": time.time(), "message": redact(text)}

    def note_warnings(self, texts: Iterable[str]) -> None:
        for text in texts:
            self._warnings = _with_warning(self._warnings, text)

    def _overhear(self, record: logging.LogRecord) -> bool:
        # Other threads may be working on other images.
        if record.levelno >= logging.WARNING and threading.get_ident() == self._thread:
            self.note_warnings([record.getMessage()])
        return True

    def _used(self, seconds: float) -> Json:
        """What this attempt has used."""
        used, health, start = self.usage.so_far(), self._health(), self._at_start
        core_seconds = seconds * self._threads + health.core_seconds - start.core_seconds
        return {key: used[key] for key in (*_SUMMED, "peak_memory")} | {
            "retries": used["retries"] + health.repeated_tasks - start.repeated_tasks,
            "core_hours": core_seconds / 3600,
            "lost_workers": health.lost_workers - start.lost_workers,
        }

    def summary(self) -> Json:
        before, used = self._before, self._used(seconds := time.monotonic() - self._started)
        return {key: before[key] + used[key] for key in _SUMMED} | {
            "attempts": before["attempts"] + 1,
            "elapsed_seconds": round(before["elapsed_seconds"] + seconds, 3),
            "core_hours": round(before["core_hours"] + used["core_hours"], 7),
            "peak_memory": max(before["peak_memory"], used["peak_memory"]),
            "lost_workers": before["lost_workers"] + used["lost_workers"],
            "slurm_job": slurm_job(),
            "warnings": self._warnings,
        }

    def _keep(self) -> None:
        saved, saved_at = None, 0.0
        while not self._ending.wait(_SAVE_SECONDS / 8):
            news = self._doing, self._warnings
            if news != saved or time.monotonic() - saved_at > _SAVE_SECONDS:
                saved, saved_at = news, time.monotonic()
                self._save()

    def _save(self) -> None:
        health = self._health()
        if health.last_error and health.last_error != self._last_health.last_error:
            self.note_error(health.last_error)
        self._last_health = health
        cluster = asdict(health)
        entry = {
            "doing": self._doing,
            "done": self._done,
            "progress_at": self._progress_at,
            "workers": self._threads or health.workers,
            **{key: cluster[key] for key in ("hosts", "job_ids", "excluded_hosts")},
            "last_error": self._error,
            "summary": self.summary(),
        }
        # A failure of the storage is for the work itself to report.
        with suppress(Exception):
            self._journal.put(ENTRY, entry)


class PlateMonitor(RunMonitor):
    """The monitor of a plate. Its time and attempts are its own; its fields tell what was used."""

    def note_field(self, summary: Json) -> None:
        for key in (*_SUMMED, "core_hours", "lost_workers"):
            self._before[key] += summary[key]
        self._before["peak_memory"] = max(self._before["peak_memory"], summary["peak_memory"])

    def _used(self, seconds: float) -> Json:
        return Counter()
