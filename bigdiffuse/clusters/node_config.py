"""What the driver tells a node about the workers to run there."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from bigdiffuse.clusters.settings import MIB

# -P keeps files in the working folder from hiding modules.
NODE_ARGUMENTS = ("-P", "-m", "bigdiffuse.clusters.node")
STANDARD_INPUT = "-"
# A worker tells the scheduler under this key where a note will say that it held too much memory.
OVERRUN_NOTE = "bigdiffuse-overrun-note"


@dataclass(frozen=True)
class NodeConfig:
    """The workers to run on one node."""

    scheduler: str
    # Workers are named GROUP/HOST/NUMBER.
    group: str
    workers: int
    host: str | None = None
    interface: str | None = None
    credentials: str | None = None
    # Seconds from the job's start until it is killed.
    walltime: float | None = None
    # The process whose death ends the workers.
    parent: int | None = None
    # Bytes at which a worker is stopped, where no batch system sees to that.
    memory: int | None = None

    def to_json(self) -> str:
        return json.dumps({key: value for key, value in asdict(self).items() if value is not None})


def overrun_note(folder: str, worker_name: str) -> Path:
    return Path(folder, f"overrun-{worker_name.rpartition('/')[2]}")


def worker_environment(memory: int) -> dict[str, str]:
    threads = ("OMP", "MKL", "OPENBLAS", "NUMBA")
    return {
        "BIGDIFFUSE_COMPUTE_SLOTS": "1",
        **{f"{library}_NUM_THREADS": "1" for library in threads},
        # Fresh pages cost as much as arithmetic, so freed buffers stay in the process.
        "MALLOC_TRIM_THRESHOLD_": str(min(memory // 8, 512 * MIB)),
        "MALLOC_MMAP_THRESHOLD_": str(32 * MIB),
        "MALLOC_ARENA_MAX": "1",
        # Dask needs equal hashes on all workers.
        "PYTHONHASHSEED": "1",
    }
