"""The cores, memory and open files that this process may really use."""

from __future__ import annotations

import math
import os
import re
import resource
from collections.abc import Iterator
from pathlib import Path

import psutil

from bigdiffuse.clusters.settings import MIB
from bigdiffuse.errors import InputError

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
_OTHER_DESCRIPTORS = 100


def usable_cores() -> int:
    """Count the cores that affinity, cgroups and SLURM allow."""
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1]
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
    return MIB * (per_node or cores * per_core)


def held_memory(pid: int) -> int:
    """Return a process's bytes that no file backs, swapped or not. Only Linux tells."""
    fields = re.findall(r"(?m)^(?:RssAnon|VmSwap):\s+(\d+) kB", _text(Path(f"/proc/{pid}/status")))
    return 1024 * sum(map(int, fields))


def descriptors_needed(workers: int) -> int:
    """Count the open files that a driver needs. Refuse if it may not have as many."""
    # The scheduler has up to four connections with a worker.
    needed = _OTHER_DESCRIPTORS + 4 * workers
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
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
