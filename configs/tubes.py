"""A method of one's own: enhance tubes in 3D, such as vessels, neurites or microtubules."""

import numpy as np

# What remains of diffusion where there is no tube, like the named methods' alpha.
LEAK = 0.01
# A tube's middle eigenvalue is at least about this many times its smallest.
ELONGATION = 2.5
# Around a tube the two largest eigenvalues are alike. This ratio between them means a sheet.
FLATNESS = 0.25


def tubes(eigenvalues):
    """Smooth along tubes, and leave sheets, blobs and plain noise nearly as they are.

    The structure tensor's eigenvalues (..., 3) ascend. Each says how much the image changes
    along its eigenvector: a tube has (small, large, large), a sheet (small, small, large), and
    noise three that are alike. Only their ratios count here, so no threshold is needed.
    """
    if eigenvalues.shape[-1] != 3:
        raise ValueError("tubes needs a volume. For lines in 2D, use cCED.")
    least, middle, most = np.moveaxis(np.maximum(eigenvalues, np.finfo(float).tiny), -1, 0)
    elongated = np.exp(-((ELONGATION * least / middle) ** 4))
    rounded = 1 - np.exp(-((middle / most / FLATNESS) ** 4))
    result = np.full(eigenvalues.shape, LEAK)
    result[..., 0] += (1 - LEAK) * elongated * rounded
    return result
