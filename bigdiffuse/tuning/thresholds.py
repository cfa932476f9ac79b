"""The threshold: a value between the eigenvalues of the noise and those of the structure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.tuning.measures import pooled_eigenvalues
from bigdiffuse.tuning.noise import Noise


class _Rule(NamedTuple):
    """threshold = N max(least, gain (I / N)^power).

    I is the mean of the largest eigenvalue in the image, and N in its noise alone. Below
    `least`, the filter takes the noise for structure.
    """

    least: float
    gain: float
    power: float
    # For an image without noise, against its squared range: so far off that little flows.
    idle: float


# Fitted to grid searches on the volumes of benchmarks/quality.py.
_RULES = {
    "cEED": _Rule(0.8, 0.4, 0.625, 1e-12),
    "EED": _Rule(0.2, 0.16, 0.875, 1e-12),
    "isotropic": _Rule(1.0, 0.63, 0.75, 1e-12),
    # These do no better below this value, and worse above it, whatever the contrast.
    "CED": _Rule(0.04, 0, 0, 1e6),
    "cCED": _Rule(0.04, 0, 0, 1e6),
}
# In voxels squared. The rules hold at the first, and are followed up to the second.
_USUAL_TIME, _LONG_TIME = 2.0, 32.0


def choose_threshold(patches: Sequence[np.ndarray], noise: Noise | None, p: Parameters) -> float:
    """The rule's threshold for the sample's values, with lengths in voxels."""
    rule = _RULES[str(p.method)]
    of_noise = _mean_largest(noise.imitations, p) if noise else 0
    if of_noise == 0:
        return rule.idle
    contrast = _mean_largest(patches, p) / of_noise
    threshold = of_noise * max(rule.least, rule.gain * contrast**rule.power)
    if p.time == "auto" or p.method in ("CED", "cCED"):
        return threshold
    # Given longer, edges leak more and the noise needs less help: the best falls as 1 / time.
    return threshold * _USUAL_TIME / min(max(p.time, _USUAL_TIME), _LONG_TIME)


def _mean_largest(patches: Sequence[np.ndarray], p: Parameters) -> float:
    values = pooled_eigenvalues(patches, p, -1)
    return float(values.sum()) / max(1, len(values))
