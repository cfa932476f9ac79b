"""What a cluster asks of whatever starts its workers."""

from __future__ import annotations

from abc import ABC, abstractmethod

from bigdiffuse.clusters.roster import Member


class Provider(ABC):
    """No method may wait. All but `check` are called from other threads than the driver's."""

    # The workers are this run's own: one that ends is replaced.
    owns_workers = True
    # No other host can ever join.
    is_one_host = False

    @abstractmethod
    def check(self) -> None:
        """Replace what has died, and raise if no worker can be had."""

    @abstractmethod
    def replace_frozen(self, member: Member, whole_group: bool) -> None:
        """End a worker that does not answer, or all of its group, and start new ones."""

    @abstractmethod
    def dismiss(self, member: Member, reason: str) -> None:
        """End this worker's group, and start no more on its host."""

    def job_ids(self) -> tuple[str, ...]:
        return ()

    def memory_overrun(self, member: Member) -> str | None:
        """Return the message, if this worker was stopped for the memory that it held."""
        return None
