"""What the filter did, as a caller gets to see it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

_MOST_LIMITED = 0.001
MOST_OVERSHOOT = 0.001


@dataclass(frozen=True)
class Round:
    """One tensor update and its steps.

    Attributes:
        scale: The factor of the trace rescaling: 1 / (largest trace), or 1 without it.
        dt: The length of each step. In a Chebyshev round, the time divided by the steps.
        steps: The number of steps. In a Chebyshev round, the degree of the series.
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
        time_step: "measured", "fixed" or "chebyshev".
        largest_strain: With a fixed step, the largest dt * diag. Above 1, edges were weakened.
            It is None for a measured step, and for a lazy result.
        limited_share: Likewise, the share of voxels at which that happened, over all rounds.
        overshoot: With the Chebyshev step, how far the result left the input's range, as a share
            of it. It is None for the other steps, which keep the range, and for a lazy result.
    """

    rounds: tuple[Round, ...]
    time: float
    threshold: float | None = None
    rescale_trace: bool = False
    time_step: str = "measured"
    largest_strain: float | None = None
    limited_share: float | None = None
    overshoot: float | None = None

    @property
    def steps(self) -> int:
        """The steps of all rounds together."""
        return sum(each.steps for each in self.rounds)

    @property
    def scale(self) -> float:
        """The first round's rescaling factor."""
        return self.rounds[0].scale if self.rounds else 1.0


def about_stepping(images: Sequence[Mapping[str, Any]]) -> list[str]:
    """The warnings that are due for the worst of these images, given their reports' fields."""
    worst = max(images, key=lambda image: image.get("limited_share") or 0)
    limiting = about_limiting(worst.get("largest_strain"), worst.get("limited_share"))
    overshoot = _about_overshoot(max(image.get("overshoot") or 0 for image in images))
    return list(filter(None, (limiting, overshoot)))


def about_limiting(largest_strain: float | None, limited_share: float | None) -> str | None:
    """A warning about limited conductances, if one is due."""
    if not limited_share or limited_share <= _MOST_LIMITED:
        return None
    return (
        f"The fixed time step was too long for {limited_share:.2%} of the voxels (dt * diag up to "
        f"{largest_strain:.3g}), so diffusion was limited there. Keep the method's eigenvalues at "
        "1 or below, lower cfl_ratio, or use time_step: measured."
    )


def _about_overshoot(overshoot: float | None) -> str | None:
    """A warning about values beyond the range, if one is due."""
    if not overshoot or overshoot <= MOST_OVERSHOOT:
        return None
    return (
        f"The result leaves the input's range by {overshoot:.2%} of it, since the Chebyshev step "
        "keeps the range only nearly. If that matters, use time_step: fixed, which keeps it."
    )
