"""What tuning returns: the chosen parameters, and what it found on the way."""

from __future__ import annotations

from dataclasses import dataclass

from bigdiffuse.scheme.parameters import Parameters


@dataclass(frozen=True)
class Findings:
    """What the sample showed. Its sizes are in the image's values."""

    deviation: float
    # The noise's correlation between neighbours, along each spatial axis.
    correlations: tuple[float, ...]
    # The gain in dB that a search predicts.
    gain: float | None = None
    # See `Noise.doubtful`.
    is_doubtful: bool = False

    @property
    def notable_correlations(self) -> list[str]:
        along = zip("zyx"[-len(self.correlations) :], self.correlations, strict=True)
        return [f"{value:.2f} along {axis}" for axis, value in along if abs(value) > 0.05]

    def __str__(self) -> str:
        joined = ", ".join(self.notable_correlations)
        text = f"deviation {self.deviation:.3g}, " + (
            f"correlation {joined}" if joined else "no clear correlation"
        )
        if self.is_doubtful:
            text += "; estimated from the image, whose fine texture can pass for noise"
        if self.gain is None:
            return text
        return f"{text}; predicted gain {self.gain:.1f} dB at the tuned settings"


@dataclass(frozen=True)
class Choice:
    parameters: Parameters
    notices: tuple[str, ...] = ()
    findings: Findings | None = None


def rounded(value: float, digits: int = 6) -> float:
    """A number that is short to write, and reads back exactly."""
    return float(f"{value:.{digits}g}")
