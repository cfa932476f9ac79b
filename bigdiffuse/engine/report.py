"""What the filter did, as a caller gets to see it."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Round:
    """One tensor update and its steps.

    Attributes:
        scale: The factor of the trace rescaling: 1 / (largest trace), or 1 without it.
        dt: The length of each step.
        steps: The number of steps.
    """

    scale: float
    dt: float
    steps: int

    @property
    def time(self) -> float:
        """The time that the round advanced."""
        return self.dt * self.steps


@dataclass(frozen=True)
class Report:
    """What a call did.

    Attributes:
        rounds: Each tensor update. A constant image needs none.
        time: The diffusion time that was reached.
        threshold: The threshold that was used, whether given or chosen.
        rescale_trace: Whether that threshold is relative to the largest trace.
    """

    rounds: tuple[Round, ...]
    time: float
    threshold: float | None = None
    rescale_trace: bool = False

    @property
    def steps(self) -> int:
        """The steps of all rounds together."""
        return sum(each.steps for each in self.rounds)

    @property
    def scale(self) -> float:
        """The first round's rescaling factor."""
        return self.rounds[0].scale if self.rounds else 1.0
