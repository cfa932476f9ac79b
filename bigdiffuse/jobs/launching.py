"""`bigdiffuse run` in a process of its own, for a program that must stay responsive."""

from __future__ import annotations

import atexit
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from bigdiffuse.errors import BigdiffuseError, InputError, Stopped
from bigdiffuse.jobs.durable.status import status_of
from bigdiffuse.storage import Location
from bigdiffuse.system.processes import TERMINATED, WINDOWLESS, terminate

_STAMP = re.compile(r"^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d ", re.MULTILINE)
_REMEDY = re.compile(r"\b[Aa]dd (--overwrite|--restart)\b")
# A process that has no handlers yet dies of the signal.
_STOPPED = (Stopped.exit_status, 130, TERMINATED)
_LAST_CHARACTERS = 600


@dataclass(frozen=True)
class Ending:
    kind: Literal["finished", "stopped", "failed"]
    error: str = ""
    warnings: tuple[str, ...] = ()
    # The flag without which the run refused to replace something.
    remedy: str | None = None


class LaunchedRun:
    """A run in its own process. It is stopped when this program ends, and can then be continued."""

    def __init__(self, job_file: Path, output: Location, flags: Sequence[str] = ()) -> None:
        self._output = output
        # Unlike a pipe, a file never makes the run wait for its reader.
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 - `wait` closes it
        self._process = subprocess.Popen(
            [sys.executable, "-m", "bigdiffuse", "run", os.fspath(job_file), *flags],
            stdin=subprocess.DEVNULL,
            stdout=self._log,
            stderr=self._log,
            **WINDOWLESS,
        )
        self._ending: Ending | None = None
        atexit.register(self.stop)

    def stop(self) -> None:
        """Ask it to end at the next safe moment. On Windows it ends at once, as after a kill."""
        terminate(self._process)

    def progress(self) -> tuple[str, float] | None:
        """What it is doing and the share that is done, once it has taken the output."""
        try:
            status = status_of(self._output, may_be_missing=True)
        except (BigdiffuseError, OSError):
            # The run folder comes and goes meanwhile. A real fault is for the run to report.
            return None
        return (status["doing"], status["done"]) if status["status"] == "running" else None

    def wait(self, seconds: float | None) -> Ending | None:
        try:
            status = self._process.wait(seconds)
        except subprocess.TimeoutExpired:
            return None
        if self._ending is None:
            atexit.unregister(self.stop)
            with self._log as log:
                log.seek(0)
                self._ending = _ending(status, log.read().decode(errors="replace"))
        return self._ending


def _ending(status: int, log: str) -> Ending:
    entries = [entry.strip() for entry in _STAMP.split(log)]

    def of_level(prefix: str) -> tuple[str, ...]:
        return tuple(each.removeprefix(prefix) for each in entries if each.startswith(prefix))

    if status == 0:
        return Ending("finished", warnings=of_level("Warning: "))
    if status in _STOPPED:
        return Ending("stopped")
    how = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
    error = "\n".join(of_level("Error: ")) or f"The run {how}. {entries[-1][-_LAST_CHARACTERS:]}"
    remedy = _REMEDY.search(error) if status == InputError.exit_status else None
    return Ending("failed", error, remedy=remedy[1] if remedy else None)
