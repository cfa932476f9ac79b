"""The threshold: a multiple of the eigenvalues that the noise alone would give."""

from __future__ import annotations

import numpy as np

from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.tuning.measures import pooled_eigenvalues
from bigdiffuse.tuning.noise import Noise

# In units of the noise's largest eigenvalue. Fitted on the volumes of benchmarks/quality.py.
_FACTORS = {"cEED": 0.5, "EED": 0.3, "isotropic": 1.0, "CED": 0.1, "cCED": 0.1}
# Against the squared range: so far off that the method lets nearly nothing flow.
_IDLE = {"cEED": 1e-12, "EED": 1e-12, "isotropic": 1e-12, "CED": 1e6, "cCED": 1e6}


def choose_threshold(noise: Noise | None, p: Parameters) -> float:
    """For the sample's values, with lengths in voxels."""
    method = str(p.method)
    largest = pooled_eigenvalues(noise.imitations, p, -1) if noise else ()
    if noise is None or not len(largest):
        return _IDLE[method]
    return _FACTORS[method] * float(np.median(largest))
