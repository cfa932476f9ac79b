"""The Chebyshev series that crosses a whole round: exp(t L) = sum of a[k] T[k](1 + dt L).

With z = t / dt, a[0] = exp(-z) I[0](z) and a[k] = 2 exp(-z) I[k](z). docs/method.md has the rest.
"""

from __future__ import annotations

import functools
import math

import numpy as np

# The series ends where the coefficients that are left sum to less than this.
_REMAINDER = 0.03
# Where z cfl_ratio^2 exceeds this, the remainder shrinks in proportion. In 3D the kernel would
# otherwise have negative weights of over 0.1% in all, and some input leave its range by as much.
_LONG = 20


@functools.lru_cache(1024)
def degree(z: float, cfl_ratio: float) -> int:
    """The degree at which the series is cut. That is also its number of steps."""
    # The coefficients fall like a Gaussian of width sqrt(z).
    remainders = 1 - np.cumsum(_coefficients(z, math.ceil(6 * math.sqrt(z)) + 5))
    allowed = _REMAINDER / max(1, z * cfl_ratio**2 / _LONG)
    return max(1, int(np.argmax(remainders < allowed)))


def weights(z: float, steps: int) -> np.ndarray:
    """The cut series is u + the sum over k >= 1 of weights[k - 1] (T[k] u - T[k - 1] u).

    In this form a flat region keeps its value exactly, and a large mean costs no digits.
    """
    tails = np.cumsum(_coefficients(z, steps)[::-1])[::-1]
    return tails[1:] / tails[0]


def _coefficients(z: float, last: int) -> np.ndarray:
    from scipy.special import ive

    orders = np.arange(last + 1)
    return ive(orders, z) * np.where(orders, 2, 1)
