"""Other processes: their environments, and their time and memory."""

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
    core_seconds: float
    # The share of the time that the host gave this machine's cores to others.
    stolen: float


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
    used, stolen = 0.0, psutil.cpu_times().steal
    with subprocess.Popen(list(map(str, words)), env=os.environ | (environment or {})) as process:
        while True:
            with suppress(psutil.Error):
                driver = max(driver, high_water_mark(process.pid))
                children = psutil.Process(process.pid).children(recursive=True)
                worker = max([worker, *(high_water_mark(child.pid) for child in children)])
                # A parent takes over the counts of a child that has ended.
                family = psutil.Process(process.pid), *children
                counts = [each.io_counters() for each in family]
                used = max(used, sum(sum(each.cpu_times()[:4]) for each in family))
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
    stolen = (psutil.cpu_times().steal - stolen) / seconds / psutil.cpu_count()
    return Watched(seconds, driver, worker, moved, used, stolen)


def environment_with(packages: Sequence[str], folder: Path, base: Callable[[], str]) -> Path:
    """The Python of an environment for a rival whose needs differ from ours."""
    python, stamp = folder / "bin" / "python", folder / "installed"
    if not stamp.exists():
        subprocess.run([base(), "-m", "venv", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *packages], check=True)
        stamp.touch()
    return python
