"""What has gone wrong with a task or a host, and when that is too much."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from bigdiffuse.clusters import timeouts

# For one task. A worker's death is seldom its task's fault.
_MOST_DEATHS, _MOST_OVERRUNS = 20, 3
# Two faults of a host reach the limit, unless some thirty tasks went well between them.
_FAULT_LIMIT, _FADING = 1.5, 0.98
_CALM_SECONDS = 300


@dataclass
class TaskFaults:
    """The errors, hangs and lost workers of one task."""

    # The message by host, and the time of the last.
    errors: dict[str, str] = field(default_factory=dict)
    failed_at: float = 0.0
    # The host, for each time that it was overdue.
    hung_on: list[str] = field(default_factory=list)
    losses: Counter[str] = field(default_factory=Counter)

    def note_loss(self, host: str, cause: str, overrun: str = "") -> str | None:
        """Count the loss of the task's worker. Return a message if that was one too many."""
        self.losses[cause] += 1
        if self.losses["memory"] >= _MOST_OVERRUNS:
            return (
                f"{overrun} One task did this {self.losses['memory']} times. Raise "
                "compute.memory or lower compute.block, and run again."
            )
        if self.losses.total() >= _MOST_DEATHS:
            return (
                f"One task has killed several workers in a row, the last on {host}, most likely "
                "for lack of memory or walltime. Raise compute.memory, and run again to continue."
            )
        return None


class HostFaults:
    """A score that tells a bad host from one that was unlucky, or shared everybody's trouble."""

    def __init__(self, clock: timeouts.Clock) -> None:
        self._clock = clock
        self._scores: dict[str, float] = defaultdict(float)
        self._troubled_until: dict[str, float] = {}

    def note_trouble(self, host: str) -> None:
        """Note that a task has failed or is overdue on this host, for whatever reason."""
        self._troubled_until[host] = self._clock.now() + _CALM_SECONDS

    def note_success(self, host: str) -> None:
        self._scores[host] *= _FADING

    def note_fault(self, host: str, good_host: str) -> None:
        """Count a task that went wrong on `host`, if `good_host` did it and has had no trouble.

        Otherwise the end of an outage of the storage would exclude nearly every host.
        """
        if self._clock.now() >= self._troubled_until.get(good_host, 0):
            self._scores[host] += 1

    def are_too_many(self, host: str) -> bool:
        return self._scores[host] >= _FAULT_LIMIT
