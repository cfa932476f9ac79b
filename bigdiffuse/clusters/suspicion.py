"""Tells a host that is at fault from one that was unlucky, or shared everybody's trouble."""

from __future__ import annotations

from collections import defaultdict

from bigdiffuse.clusters.patience import Clock

# Two faults reach it, unless some thirty tasks went well between them.
_GUILTY, _FADING = 1.5, 0.98
_CALM_SECONDS = 300


class Suspicion:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._faults: dict[str, float] = defaultdict(float)
        self._troubled_until: dict[str, float] = {}

    def note_trouble(self, host: str) -> None:
        """A task has failed or is overdue there, for whatever reason."""
        self._troubled_until[host] = self._clock.now() + _CALM_SECONDS

    def note_success(self, host: str) -> None:
        self._faults[host] *= _FADING

    def note_fault(self, host: str, witness: str) -> None:
        """A task went wrong on `host` and well on `witness`, which counts if that has been calm.

        Otherwise the end of an outage of the storage would condemn nearly every host.
        """
        if self._clock.now() >= self._troubled_until.get(witness, 0):
            self._faults[host] += 1

    def is_guilty(self, host: str) -> bool:
        return self._faults[host] >= _GUILTY
