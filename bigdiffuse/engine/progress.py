"""How far a job is, told to whoever listens."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

# Gets what is being done, and the share of the whole job that is finished.
Listener = Callable[[str, float], None]


@dataclass(frozen=True)
class Progress:
    """A named stretch of a job."""

    listener: Listener = lambda label, done: None
    label: str = ""
    start: float = 0.0
    stop: float = 1.0

    def part(self, start: float, stop: float, label: str = "") -> Progress:
        name = ", ".join(filter(None, (self.label, label)))
        return Progress(self.listener, name, self._overall(start), self._overall(stop))

    def update(self, done: float) -> None:
        self.listener(self.label, self._overall(done))

    def _overall(self, done: float) -> float:
        return self.start + min(max(done, 0), 1) * (self.stop - self.start)
