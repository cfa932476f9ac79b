"""What cluster is asked for, and what it offers."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from pathlib import Path

QUEUE_SYSTEMS = ("slurm", "pbs", "lsf", "sge")
STARTED_KINDS = ("local", "allocation", *QUEUE_SYSTEMS)
MIB = 2**20
# For workers on machines that cannot be asked.
DEFAULT_MEMORY = 2048 * MIB


@dataclass(frozen=True)
class TlsFiles:
    ca_file: Path
    cert: Path
    key: Path | None = None


@dataclass(frozen=True)
class ClusterSettings:
    # One of STARTED_KINDS, or "running" for the scheduler at `address` or in `scheduler_file`.
    kind: str = "local"
    address: str | None = None
    scheduler_file: Path | None = None
    tls: TlsFiles | None = None
    workers: int | None = None
    # Bytes for each worker.
    memory: int | None = None
    # "host:port" to serve the dashboard on.
    dashboard: str | None = None
    queue: str | None = None
    account: str | None = None
    # Workers in each job, or on each node of an allocation.
    cores: int | None = None
    jobs: int | None = None
    # Seconds.
    walltime: int = 3600
    interface: str | None = None
    # The name or address of this machine at which workers reach the scheduler.
    host: str | None = None
    python: str | None = None
    # SGE's name for "several cores on one node".
    parallel_environment: str = "smp"
    # Shell lines, which may export credentials.
    prologue: tuple[str, ...] = field(default=(), repr=False)
    directives: tuple[str, ...] = ()

    @property
    def workers_per_job(self) -> int:
        return self.cores or math.ceil((self.workers or 1) / (self.jobs or self.workers or 1))

    @property
    def job_count(self) -> int:
        return self.jobs or math.ceil((self.workers or 1) / self.workers_per_job)


@dataclass(frozen=True)
class Resources:
    workers: int
    # Bytes for each worker.
    memory: int
    # How many tasks may do arithmetic at once in each worker.
    slots: int
    # The workers share this machine with the driver.
    local: bool
