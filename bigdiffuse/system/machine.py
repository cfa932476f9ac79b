"""The cores, memory and open files that this process may really use."""

from __future__ import annotations

import math
import os
import re
import socket
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from bigdiffuse.errors import InputError
from bigdiffuse.system import LINUX, WINDOWS

if sys.platform != "win32":
    import resource

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
_OTHER_DESCRIPTORS = 100
# The scheduler has up to four connections with a worker.
_CONNECTIONS = 4
# On Windows, Dask's event loop watches at most 512 sockets.
MOST_WORKERS = (512 - _OTHER_DESCRIPTORS) // _CONNECTIONS if WINDOWS else sys.maxsize
# Windows states a process's affinity within one group of this many cores.
_PROCESSOR_GROUP = 64


def machine_name() -> str:
    """A name for the machine or container within which process ids mean the same."""
    if LINUX:
        with suppress(OSError):
            boot = Path("/proc/sys/kernel/random/boot_id").read_text("ascii").strip()
            return f"{boot} {Path('/proc/self/ns/pid').stat().st_ino}"
    return socket.gethostname()


def usable_cores() -> int:
    """Count the cores that affinity, cgroups and SLURM allow."""
    limits = [len(os.sched_getaffinity(0)) if LINUX else os.cpu_count() or 1]
    if WINDOWS and limits[0] <= _PROCESSOR_GROUP:
        limits.append(len(psutil.Process().cpu_affinity()))
    for folder in _cgroup_folders("cpu"):
        version_1 = _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        for quota in (_numbers(folder / "cpu.max"), version_1):
            if len(quota) == 2:
                limits.append(math.ceil(quota[0] / quota[1]))
    if granted := _slurm_number("CPUS_ON_NODE"):
        limits.append(granted)
    return min(limits)


def usable_memory() -> int:
    """Return the bytes that the machine, cgroups and SLURM allow."""
    limits = [psutil.virtual_memory().total]
    for folder in _cgroup_folders("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _numbers(folder / name)
    # The shell that `salloc` opens on a login node has no CPUS_ON_NODE, and no limit.
    if (cores := _slurm_number("CPUS_ON_NODE")) and (granted := slurm_memory(cores)):
        limits.append(granted)
    return min(limits)


def slurm_memory(cores: int, suffix: str = "") -> int:
    """Return the bytes granted on a node with this many allocated cores, or 0 if unknown."""
    per_node, per_core = (_slurm_number(f"MEM_PER_{unit}{suffix}") for unit in ("NODE", "CPU"))
    return 2**20 * (per_node or cores * per_core)


def held_memory(pid: int) -> int:
    """Return a process's bytes that no file backs, swapped or not. Only Linux tells."""
    fields = re.findall(r"(?m)^(?:RssAnon|VmSwap):\s+(\d+) kB", _text(Path(f"/proc/{pid}/status")))
    return 1024 * sum(map(int, fields))


def peak_memory() -> int:
    """Return the most bytes that this process has had in memory."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    # Linux's own rusage also counts the process that started this one.
    if found := re.search(r"VmHWM:\s+(\d+)", _text(Path("/proc/self/status"))):
        return 1024 * int(found[1])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def descriptors_needed(workers: int) -> int:
    """Count the open files that a driver needs. Refuse if it may not have as many."""
    needed = _OTHER_DESCRIPTORS + _CONNECTIONS * workers
    if workers > MOST_WORKERS:
        raise InputError(f"Windows allows at most {MOST_WORKERS} workers. Lower compute.workers.")
    if WINDOWS:
        return needed
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    if hard != resource.RLIM_INFINITY and needed > hard:
        raise InputError(
            f"{workers} workers need about {needed} open files in the driver, but its hard limit "
            f"(ulimit -Hn) is {hard}. Have that raised, or use fewer workers."
        )
    return needed


def allow_connections(workers: int) -> None:
    """Raise the soft limit on open files, with room to spare."""
    wanted = 2 * descriptors_needed(workers)
    if WINDOWS:
        return
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        allowed = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))


def _slurm_number(name: str) -> int:
    text = os.environ.get(f"SLURM_{name}", "")
    return int(text) if text.isdecimal() else 0


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """Yield this process's control groups and all above them, since any may set the limit."""
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            root = _CGROUPS / controller if controllers else _CGROUPS
            group = Path(name.lstrip("/"))
            yield from (root / part for part in (group, *group.parents))


def _numbers(path: Path) -> list[int]:
    """Read the positive numbers of a file: `max` and -1 mean no limit."""
    return [int(word) for word in _text(path).split() if word.isdecimal() and int(word)]


def _text(path: Path) -> str:
    """Read a file in which Linux describes itself. Empty if there is none."""
    try:
        return path.read_text("utf-8", "replace") if LINUX else ""
    except OSError:
        return ""
