"""The cores and memory that this process may really use."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

from bigdiffuse.clusters.settings import MIB

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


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


def slurm_memory(cores: int) -> int:
    """Return the bytes granted on a node with this many allocated cores, or 0 if unknown."""
    return MIB * (_slurm_number("MEM_PER_NODE") or cores * _slurm_number("MEM_PER_CPU"))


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
