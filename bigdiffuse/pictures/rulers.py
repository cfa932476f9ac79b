"""Lengths and frequencies in an image's unit, or in voxels if it has none."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from bigdiffuse.formats.common.units import METRES, SYMBOLS, factor, unit_name

BY = " \N{MULTIPLICATION SIGN} "
_LADDER = ("nanometer", "micrometer", "millimeter", "meter")


@dataclass(frozen=True)
class Ruler:
    # Along (z,) y and x.
    spacing: tuple[float, ...]
    unit: str | None

    @classmethod
    def of(cls, spacing: Sequence[float], unit: str | None) -> Ruler:
        return cls(tuple(spacing), unit_name(unit))

    @property
    def symbol(self) -> str | None:
        return self.unit and SYMBOLS.get(self.unit, self.unit)

    @property
    def relative(self) -> tuple[float, ...]:
        return tuple(h / min(self.spacing) for h in self.spacing)

    @property
    def voxel_size(self) -> str:
        sides, axes = (f"{h:.4g}" for h in self.spacing), ", ".join("zyx"[-len(self.spacing) :])
        return f"{BY.join(sides)} {self.symbol or 'with no unit stated'} ({axes})"

    @property
    def _voxel(self) -> str:
        return "voxel" if max(self.relative) == 1 else "finest voxel side"

    def bar(self, longest: float) -> tuple[float, str]:
        """A scale bar's round length, up to `longest` and in finest voxel sides, and its label."""
        if not self.unit:
            length = _round_below(longest)
            return length, f"{length:g} {self._voxel}{'s' * (length != 1)}"
        length, unit = _round_below(longest * min(self.spacing)), self.unit
        if unit in _LADDER:
            fitting = [each for each in _LADDER if length * factor(self.unit, each) > 0.999]
            unit = fitting[-1] if fitting else unit
        label = f"{length * factor(self.unit, unit):g} {SYMBOLS.get(unit, unit)}"
        return length / min(self.spacing), label

    def frequency_axis(self) -> tuple[float, str]:
        """A frequency axis's factor from cycles per finest voxel side, and its label.

        The label holds no text from a file.
        """
        if self.unit in METRES:
            return 1 / min(self.spacing), f"Cycles per {self.symbol}"
        return 1.0, f"Cycles per {self._voxel}"


def _round_below(length: float) -> float:
    power = 10.0 ** math.floor(math.log10(length))
    return power * max(digit for digit in (1, 2, 5) if digit == 1 or digit * power <= length)
