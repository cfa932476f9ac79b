"""What a cluster asks of whatever starts its workers."""

from __future__ import annotations

from abc import ABC, abstractmethod


class Provider(ABC):
    """A source of workers. It ends the groups in `ClusterState.groups_ended`, if it owns them."""

    # The workers are this run's own: one that ends is replaced.
    owns_workers = True
    # No other host can ever join.
    is_one_host = False

    @abstractmethod
    def check(self) -> None:
        """Replace what has died, without waiting, and raise if no worker can be had."""

    def job_ids(self) -> tuple[str, ...]:
        return ()
