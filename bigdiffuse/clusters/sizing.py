"""How many workers of what size a cluster will have. Nothing is started."""

from __future__ import annotations

import psutil

from bigdiffuse.clusters import allocation, running
from bigdiffuse.clusters.settings import DEFAULT_MEMORY, MIB, ClusterSettings, Resources
from bigdiffuse.errors import InputError
from bigdiffuse.system import HAS_BATCH_SYSTEMS, machine

_COMFORTABLE_MEMORY = 700 * MIB
_LEAST_MEMORY = 128 * MIB
_MOST_WORKERS_PER_CORE = 16


def size_cluster(settings: ClusterSettings) -> Resources:
    if settings.kind == "running":
        return running.size(settings)
    if settings.kind != "local" and not HAS_BATCH_SYSTEMS:
        raise InputError(
            f"compute.cluster is {settings.kind}, but batch systems cannot be used from Windows. "
            "Start the run on the cluster's login node, or set compute.cluster to local."
        )
    resources = _size_own(settings)
    machine.descriptors_needed(resources.workers)
    return resources


def _size_own(settings: ClusterSettings) -> Resources:
    if settings.kind == "local":
        return _size_local(settings)
    if settings.kind == "allocation":
        counts, memory = size_allocation(settings)
        return Resources(sum(counts), memory, slots=1, local=False)
    workers = settings.job_count * settings.workers_per_job
    return Resources(workers, settings.memory or DEFAULT_MEMORY, slots=1, local=False)


def _size_local(settings: ClusterSettings) -> Resources:
    cores, total = machine.usable_cores(), machine.usable_memory()
    if (settings.workers or 0) > _MOST_WORKERS_PER_CORE * cores:
        raise InputError(
            f"compute.workers is {settings.workers}, but this process may use {cores} cores. "
            "Lower it, or set compute.cluster."
        )
    # What other programs hold is left to them, but a passing peak must not starve a long run.
    free = min(total, max(psutil.virtual_memory().available, total // 4))
    budget = free - _driver_share(free)
    fitting = _workers_that_fit(min(cores, machine.MOST_WORKERS), budget, settings.memory)
    workers = settings.workers or fitting
    memory = settings.memory or _share(budget, workers)
    _refuse_excess(workers, memory, total, "this process may use")
    return Resources(workers, memory, slots=1, local=True)


def size_allocation(settings: ClusterSettings) -> tuple[list[int], int]:
    """Return the number of workers on each node of this SLURM job, and each one's memory."""
    nodes = allocation.allocated_nodes()
    node_cores = [node.cores for node in nodes]
    totals = [node.memory or machine.usable_memory() for node in nodes]
    budgets = [totals[0] - _driver_share(totals[0]), *(total * 19 // 20 for total in totals[1:])]
    if settings.workers:
        each, rest = divmod(settings.workers, len(node_cores))
        counts = [each + (node < rest) for node in range(len(node_cores))]
    else:
        counts = [
            settings.cores or _workers_that_fit(cores, budget, settings.memory)
            for cores, budget in zip(node_cores, budgets, strict=True)
        ]
    memory = settings.memory or min(_share(b, n) for b, n in zip(budgets, counts, strict=True) if n)
    for count, total in zip(counts, totals, strict=True):
        _refuse_excess(count, memory, total, "a node of this allocation has")
    return counts, memory


def _driver_share(memory: int) -> int:
    return min(max(memory // 8, 400 * MIB), 8192 * MIB, memory // 2)


def _workers_that_fit(cores: int, budget: int, memory: int | None) -> int:
    return max(1, min(cores, budget // (memory or _COMFORTABLE_MEMORY)))


def _share(budget: int, workers: int) -> int:
    # Rounded, so that a plan and its run agree although free memory drifts.
    step = 256 * MIB if budget // workers >= 2048 * MIB else 32 * MIB
    return max(budget // workers // step * step, _LEAST_MEMORY)


def _refuse_excess(workers: int, memory: int, total: int, owner: str) -> None:
    if workers * memory > total:
        raise InputError(
            f"{workers} workers of {memory / 2**30:.2f} GiB need {workers * memory / 2**30:.2f} "
            f"GiB, but {owner} {total / 2**30:.2f} GiB. Lower compute.workers or compute.memory."
        )
