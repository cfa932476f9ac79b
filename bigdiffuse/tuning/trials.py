"""The error of one setting over time, estimated without the truth (Monte-Carlo SURE).

For a filter f and an input y with noise of covariance C, the squared error is
|f(y) - y|^2 + 2 trace(C df/dy) - trace(C). With b distributed like the noise, the middle term's
trace is about b . (f(y + e b) - f(y)) / e. So each patch is filtered twice.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from bigdiffuse.scheme.filters import in_3d
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.scheme.workspace import Workspace
from bigdiffuse.tuning.runs import results_over_time
from bigdiffuse.tuning.sample import inner

# A smaller one makes the estimate jumpy where the filter switches, and a larger one biases it.
_NUDGE = 0.25
# Shorter steps would only make the trial slow.
_LEAST_CFL_RATIO = 0.3


class Score(NamedTuple):
    """Sums of squares over the sample, as shares of the noise's."""

    error: float
    # The noise that passes the filter. Unlike the error, it hardly depends on the noise's level.
    passed: float

    @property
    def cautious_error(self) -> float:
        return max(self.error, self.passed)

    @property
    def gain(self) -> float:
        """In dB."""
        return -10 * math.log10(max(self.cautious_error, 1e-6))


@dataclass(frozen=True)
class Trials:
    patches: Sequence[np.ndarray]
    # For each patch, values that are distributed like its noise.
    probes: Sequence[np.ndarray]
    pool: Executor

    @property
    def voxels(self) -> int:
        return sum(patch[0].size for patch in self.patches)

    def over_time(self, p: Parameters, times: Sequence[float]) -> Iterator[Score]:
        """The score at each of the ascending times. Work is done only as far as it is asked for."""
        p = replace(p, time=times[-1], cfl_ratio=max(p.cfl_ratio, _LEAST_CFL_RATIO))
        runs = list(map(partial(results_over_time, p, times), self._inputs, self._spaces))
        for _ in times:
            yield self._score(self.pool.map(next, runs))

    def of_linear(self, smooth: Callable[[np.ndarray], np.ndarray]) -> Score:
        return self._score(each[inner(each.shape)] for each in self.pool.map(smooth, self._inputs))

    @cached_property
    def _inputs(self) -> list[np.ndarray]:
        """Each patch, and after it the same with a nudge."""
        pairs = zip(self.patches, self.probes, strict=True)
        return [each for patch, probe in pairs for each in (patch, patch + _NUDGE * probe)]

    @cached_property
    def _spaces(self) -> list[Workspace]:
        return [Workspace() for _ in self._inputs]

    @cached_property
    def _judges(self) -> list[_Judge]:
        return list(map(_Judge, self.patches, self.probes))

    def _score(self, results: Iterator[np.ndarray]) -> Score:
        """From the inner part of each input's result."""
        sums = np.sum([judge.sums(next(results), next(results)) for judge in self._judges], axis=0)
        noise, change, trace, passed = sums / (sums[0] or 1)
        return Score(float(change + 2 * trace - noise), float(passed))


def gaussian(values: np.ndarray, width: float, p: Parameters) -> np.ndarray:
    """A blur of values[channel, z, y, x] that leaves out NaN. The width is in the finest side."""
    widths = (0, *(width / h for h in in_3d(p.relative_spacing, np.inf)))
    valid = ~np.isnan(values)
    blurred = ndimage.gaussian_filter(np.where(valid, values, 0.0), widths)
    if valid.all():
        return blurred
    weights = ndimage.gaussian_filter(valid.astype(np.float32), widths)
    return blurred / np.where(valid, weights, np.nan)


class _Judge:
    """The sums of SURE over the valid voxels in the inner part of one patch."""

    def __init__(self, patch: np.ndarray, probe: np.ndarray) -> None:
        part = inner(patch.shape)
        valid = ~np.isnan(patch[part]).ravel()
        self._valid = slice(None) if valid.all() else np.flatnonzero(valid)
        self._patch, self._probe = self._picked(patch[part]), self._picked(probe[part])
        self._noise = _dot(self._probe, self._probe)

    def sums(self, plain: np.ndarray, nudged: np.ndarray) -> list[float]:
        plain, nudged = self._picked(plain), self._picked(nudged)
        change, response = plain - self._patch, (nudged - plain) / _NUDGE
        pairs = (change, change), (self._probe, response), (response, response)
        return [self._noise, *(_dot(a, b) for a, b in pairs)]

    def _picked(self, values: np.ndarray) -> np.ndarray:
        return values.ravel()[self._valid]


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    # NumPy's pairwise sum, unlike BLAS, gives the same on every processor.
    return float(np.sum(a * b))
