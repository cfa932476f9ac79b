"""The threshold: a multiple of the eigenvalues that the noise alone would give."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bigdiffuse.scheme.parameters import Parameters, checked_parameters
from bigdiffuse.tuning.measures import eigenvalues
from bigdiffuse.tuning.noise import Noise
from bigdiffuse.tuning.sample import inner, long_axes

# In units of the noise's largest eigenvalue.
FACTORS = {"cEED": 0.5, "EED": 0.3, "isotropic": 1.0, "CED": 0.1, "cCED": 0.1}


def roughness(patches: Sequence[np.ndarray], noise: Noise, dimension: int) -> float:
    """The smallest eigenvalue of the sample, over that of the noise's model.

    Edges and fibres hardly raise that eigenvalue, so this is near 1 where the model holds.
    """
    standard = checked_parameters(dimension)
    # Along an axis of one voxel there is no gradient, and so an eigenvalue of 0.
    smallest = dimension - len(long_axes(patches[0].shape))
    modelled = typical_eigenvalue(noise.imitations, standard, smallest)
    return typical_eigenvalue(patches, standard, smallest) / modelled if modelled else 1.0


def typical_eigenvalue(patches: Sequence[np.ndarray], p: Parameters, which: int) -> float:
    fields = (eigenvalues(patch, p)[which] for patch in patches)
    values = np.concatenate([field[inner(field.shape)].ravel()[::3] for field in fields])
    values = values[values > 0]
    return float(np.median(values)) if len(values) else 0.0
