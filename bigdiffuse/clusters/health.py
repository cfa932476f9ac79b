"""What a cluster is like now, and what has happened to it since its start."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Health:
    workers: int = 0
    hosts: tuple[str, ...] = ()
    job_ids: tuple[str, ...] = ()
    excluded_hosts: tuple[str, ...] = ()
    lost_workers: int = 0
    repeated_tasks: int = 0
    # The time that workers were present, summed.
    core_seconds: float = 0.0
    last_error: str | None = None
