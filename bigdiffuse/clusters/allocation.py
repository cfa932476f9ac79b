"""The nodes of the SLURM job that the driver is in, and the steps that run workers on them."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass

from bigdiffuse.clusters.commands import QueueError, run_command
from bigdiffuse.clusters.node_config import STANDARD_INPUT
from bigdiffuse.clusters.processes import NodeProcess
from bigdiffuse.clusters.scripts import node_command
from bigdiffuse.clusters.settings import ClusterSettings
from bigdiffuse.errors import InputError
from bigdiffuse.system import machine

# The job's own shape, which srun would apply to the step too.
_JOB_SHAPE = re.compile(
    r"(SLURM|SRUN)_(CPUS_PER_TASK|TRES_PER_TASK|NTASKS|NPROCS|NTASKS_PER_NODE|MEM_PER_NODE"
    r"|MEM_PER_CPU|DISTRIBUTION)(_HET_GROUP_\d+)?"
)
_GRACE_SECONDS = 10


@dataclass(frozen=True)
class AllocatedNode:
    cores: int
    # Bytes, or 0 if unknown.
    memory: int


def allocated_nodes() -> list[AllocatedNode]:
    """List the nodes of all parts of the job. The driver's comes first."""
    nodes = [
        AllocatedNode(int(cores), machine.slurm_memory(int(cores), suffix))
        for suffix in _parts().values()
        # Such as "72(x2),36".
        for cores, repeats in re.findall(
            r"(\d+)(?:\(x(\d+)\))?", os.environ.get(f"SLURM_JOB_CPUS_PER_NODE{suffix}", "")
        )
        for _ in range(int(repeats or 1))
    ]
    if not nodes:
        raise InputError(
            "compute.cluster is allocation, but this is not inside a SLURM job. "
            "Run the command with sbatch or salloc, or choose cluster: slurm or local."
        )
    return nodes


def steps(
    settings: ClusterSettings, counts: Sequence[int], memory: int, preload: Sequence[str]
) -> list[NodeProcess]:
    """Make a step for each node, so that each can fail and start again alone."""
    environment = {key: value for key, value in os.environ.items() if not _JOB_SHAPE.fullmatch(key)}
    script = node_command(settings, memory, [STANDARD_INPUT, *preload])
    places = [(part, host) for part, suffix in _parts().items() for host in _host_names(suffix)]

    def command(part: int | None, host: str) -> list[str]:
        return [
            *("srun", *([] if part is None else [f"--het-group={part}"])),
            *("--nodes=1", "--ntasks=1", f"--nodelist={host}", "--job-name=bigdiffuse"),
            *("--whole", "--overlap", "--cpu-bind=none", "--mpi=none", "--export=ALL"),
            *("bash", "-c", script),
        ]

    return [
        NodeProcess(host, count, command(part, host), environment, _GRACE_SECONDS)
        for (part, host), count in zip(places, counts, strict=True)
        if count
    ]


def _parts() -> dict[int | None, str]:
    """Give each part of a heterogeneous job, or None, the ending of its variables' names."""
    count = int(os.environ.get("SLURM_HET_SIZE") or 0)
    return {part: f"_HET_GROUP_{part}" for part in range(count)} if count > 1 else {None: ""}


def _host_names(suffix: str) -> list[str]:
    nodes = os.environ.get(f"SLURM_JOB_NODELIST{suffix}", "")
    try:
        return run_command(["scontrol", "show", "hostnames", nodes]).split()
    except QueueError as error:
        raise InputError(f"Cannot list the job's nodes: {error}. Check compute.cluster.") from None
