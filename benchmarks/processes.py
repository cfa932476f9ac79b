"""Runs a command and watches the memory of all its processes."""

import os
import re
import signal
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
    # Bytes that its processes read and wrote, as the kernel counts them.
    moved: int


def high_water_mark(pid: int | str = "self") -> int:
    """Unlike getrusage's, this peak does not start from the parent process's."""
    with suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text()):
            return 1024 * int(found[1])
    return 0


def watch(
    words: Sequence,
    environment: dict | None = None,
    until: Callable[[], bool] = lambda: False,
    stop: int = signal.SIGTERM,
) -> Watched:
    """Run to the end, or send `stop` once `until` holds. The kernel keeps each process's peak."""
    start, driver, worker, moved = time.perf_counter(), 0, 0, 0
    with subprocess.Popen(list(map(str, words)), env=os.environ | (environment or {})) as process:
        while True:
            with suppress(psutil.Error):
                driver = max(driver, high_water_mark(process.pid))
                children = psutil.Process(process.pid).children(recursive=True)
                worker = max([worker, *(high_water_mark(child.pid) for child in children)])
                # A parent takes over the counts of a child that has ended.
                counts = [each.io_counters() for each in (psutil.Process(process.pid), *children)]
                moved = max(moved, sum(each.read_chars + each.write_chars for each in counts))
            if stopped := until():
                process.send_signal(stop)
                break
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.25)
                break
        seconds = time.perf_counter() - start
    if process.returncode != (0 if not stopped else 75 if stop == signal.SIGTERM else -stop):
        raise subprocess.CalledProcessError(process.returncode, words)
    return Watched(seconds, driver, worker, moved)
