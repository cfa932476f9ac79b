"""Turn `threshold: auto` and `time: auto` into numbers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bigdiffuse.errors import InputError
from bigdiffuse.scheme.image import Image
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.tuning.measures import in_voxels, largest_trace, seeing
from bigdiffuse.tuning.noise import Noise, estimate_noise
from bigdiffuse.tuning.sample import Sample, draw_sample
from bigdiffuse.tuning.thresholds import choose_threshold
from bigdiffuse.tuning.times import choose_time

_NO_NOISE = (
    "No noise was found in a sample of the image, so the automatic parameters leave it nearly "
    "unchanged. To smooth it anyway, give numbers as threshold and time."
)
_CORRELATED = (
    "The noise is correlated between neighbouring voxels, as in many CT scans and tomograms, or "
    "the image has fine texture. That makes automatic parameters less reliable: check them with "
    "`bigdiffuse preview`."
)
_RESCALED = (
    "With rescale_trace, the threshold is relative to the strongest edge of the whole image, "
    "which a sample can miss. So the automatic time is approximate. Use threshold: auto, or an "
    "absolute threshold with rescale_trace: false."
)


@dataclass(frozen=True)
class Choice:
    parameters: Parameters
    notices: tuple[str, ...] = ()


def choose_parameters(images: Sequence[Image], parameters: Parameters, threads: int) -> Choice:
    """Replace "auto" by numbers, chosen once for all the time points of one channel group.

    The choice does not depend on `threads`, or on how the images are stored.
    """
    if not parameters.needs_choice:
        return Choice(parameters)
    return Chooser(images, parameters, threads).choose(parameters)


def rounded(value: float, digits: int = 6) -> float:
    """A number that is short to write, and reads back exactly."""
    return float(f"{value:.{digits}g}")


class Chooser:
    """Reads the sample once, for any parameters with the same scales and spacing."""

    def __init__(self, images: Sequence[Image], parameters: Parameters, threads: int) -> None:
        self._images, self._parameters, self._threads = images, parameters, threads

    @cached_property
    def sample(self) -> Sample:
        return draw_sample(self._images, self._parameters)

    @cached_property
    def noise(self) -> Noise | None:
        if self.sample.flat:
            return None
        return estimate_noise(self.sample.patches, self._parameters.dimension)

    def choose(self, p: Parameters) -> Choice:
        if not p.needs_choice:
            return Choice(p)
        notices = [_NO_NOISE] if self.noise is None else [_CORRELATED] * self.noise.correlated
        if p.threshold == "auto" and isinstance(p.method, str):
            threshold = choose_threshold(self.sample.patches, self.noise, in_voxels(p))
            p = replace(p, threshold=rounded(threshold * self._eigenvalue_unit()))
        if p.time == "auto":
            notices += [_RESCALED] * p.rescale_trace
            p = p.with_values(time=rounded(self._time(in_voxels(p)) * p.length_unit**2))
        return Choice(p, tuple(notices))

    def _eigenvalue_unit(self) -> float:
        """The image's S, over that of the sample with lengths in voxels."""
        slope = self.sample.unit / self._parameters.length_unit
        if not 1e-140 < slope < 1e140:
            raise InputError(
                f"The image changes by about {slope:.3g} per unit of length, and a threshold is "
                "the square of that, which no number can hold. Rescale the values, or give numbers "
                "as time and threshold with rescale_trace: true."
            )
        return slope * slope

    def _time(self, p: Parameters) -> float:
        if self.noise is None:
            return 0.0

        def parameters_for(patches: Sequence[np.ndarray]) -> Parameters:
            if not p.rescale_trace:
                return seeing(p, self._eigenvalue_unit())
            return seeing(p, 1 / (max(largest_trace(patch, p) for patch in patches) or 1))

        return choose_time(self.sample.patches, self.noise, parameters_for, self._threads)
