"""The hill climb with which the quality benchmarks find a filter's best setting."""

from collections.abc import Callable

import numpy as np


def climbed(
    score: Callable[[tuple], float], here: tuple, ways: np.ndarray, least_gain: float = 0.01
) -> tuple:
    """The point from which no step, along any row of `ways` or against it, gains that much."""
    before = None
    while here != before:
        before = here
        for way in *ways, *-ways:
            while score(there := tuple(np.add(here, way).tolist())) > score(here) + least_gain:
                here = there
    return here
