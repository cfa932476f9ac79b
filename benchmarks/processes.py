"""Runs a command and watches the memory of all its processes."""

import os
import re
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil


@dataclass
class Watched:
    seconds: float
    driver_peak: int
    worker_peak: int


def high_water_mark(pid: int | str = "self") -> int:
    """Unlike getrusage's, this peak does not start from the parent process's."""
    with suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text()):
            return 1024 * int(found[1])
    return 0


def watch(
    words: Sequence, environment: dict | None = None, until: Callable[[], bool] = lambda: False
) -> Watched:
    """Run to the end, or send SIGTERM once `until` holds. The kernel keeps each process's peak."""
    start, driver, worker = time.perf_counter(), 0, 0
    with subprocess.Popen(list(map(str, words)), env=os.environ | (environment or {})) as process:
        while True:
            with suppress(psutil.Error):
                driver = max(driver, high_water_mark(process.pid))
                children = psutil.Process(process.pid).children(recursive=True)
                worker = max([worker, *(high_water_mark(child.pid) for child in children)])
            if stopped := until():
                process.terminate()
                break
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.25)
                break
        seconds = time.perf_counter() - start
    if process.returncode != (75 if stopped else 0):
        raise subprocess.CalledProcessError(process.returncode, words)
    return Watched(seconds, driver, worker)
