"""The error of one setting over time, estimated without the truth (Monte-Carlo SURE).

For a filter f and an input y with noise of covariance C, the squared error is
|f(y) - y|^2 + 2 trace(C df/dy) - trace(C). With b distributed like the noise, the middle term's
trace is about b . (f(y + e b) - f(y)) / e. So each patch is filtered twice.
"""

from __future__ import annotations

import itertools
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
from bigdiffuse.tuning.spots import Spots

# The e of SURE. A smaller one makes the estimate jumpy where the filter switches, and a larger one
# biases it.
_PERTURBATION = 0.25
# Shorter steps would only make the trial slow.
_LEAST_CFL_RATIO = 0.3
# In a patch's usual deviations. Where the noise is larger, errors count relative to it.
_MOST_NOISE = 1.4
# The error grows by this many times the spots' loss, in the worst third of the levels.
_PENALTY, _LEVEL_GROUPS = 30_000, 3


class Score(NamedTuple):
    """Sums of squares over the sample, as shares of the noise's. Each patch counts by its level."""

    error: float
    # The noise that passes the filter. Unlike the error, it hardly depends on the noise's level.
    passed: float
    # The part of the error that is a penalty for spots which have lost too much.
    penalty: float = 0.0

    @property
    def cautious_error(self) -> float:
        return max(self.error - self.penalty, self.passed)

    @property
    def gain(self) -> float:
        """The predicted gain, in dB."""
        return -10 * math.log10(max(self.cautious_error, 1e-6))


@dataclass(frozen=True)
class Trials:
    patches: Sequence[np.ndarray]
    # For each patch, values that are distributed like its noise.
    probes: Sequence[np.ndarray]
    pool: Executor
    # For each patch: the voxels[z, y, x] that count, and the noise level that its error counts by.
    scored: Sequence[np.ndarray]
    levels: Sequence[float]
    # The noise is taken to be this many times the probes.
    strength: float = 1.0

    @property
    def voxels(self) -> int:
        return sum(patch[0].size for patch in self.patches)

    def where_scored(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        pairs = zip(arrays, self.scored, strict=True)
        return [np.where(scored, values, np.float32(np.nan)) for values, scored in pairs]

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
        """Each patch, and after it the same perturbed by its probe."""
        pairs = zip(self.patches, self.probes, strict=True)
        perturbed = (
            (patch, patch + _PERTURBATION * np.nan_to_num(probe)) for patch, probe in pairs
        )
        return list(itertools.chain(*perturbed))

    @cached_property
    def _spaces(self) -> list[Workspace]:
        return [Workspace() for _ in self._inputs]

    @cached_property
    def _sure_sums(self) -> list[_SureSums]:
        return list(map(_SureSums, self.patches, self.probes, self.scored))

    @cached_property
    def _spots(self) -> list[Spots]:
        def of(patch: np.ndarray, probe: np.ndarray, scored: np.ndarray) -> Spots:
            part = inner(patch.shape)
            return Spots(patch[part], self.strength * probe[part], scored[part])

        return list(self.pool.map(of, self.patches, self.probes, self.scored))

    def _score(self, results: Iterator[np.ndarray]) -> Score:
        """The score of a filter, from the inner part of each input's result."""
        sums, losses = np.zeros(4), []
        for sure, spots, level in zip(self._sure_sums, self._spots, self.levels, strict=True):
            plain, perturbed = next(results), next(results)
            sums += np.divide(sure.sums(plain, perturbed), level**2)
            losses.append((spots.loss(plain), spots.voxels))
        noise, change, trace, passed = sums / (sums[0] or 1)
        error = change / self.strength**2 + 2 * trace - noise
        groups = np.array_split(np.argsort(self.levels), min(len({*self.levels}), _LEVEL_GROUPS))
        totals = (np.sum(np.take(losses, group, axis=0), axis=0) for group in groups)
        worst = max(loss / max(voxels, 1) for loss, voxels in totals)
        penalty = float(_PENALTY * worst * max(error, passed))
        return Score(float(error) + penalty, float(passed), penalty)


def gaussian(values: np.ndarray, width: float, p: Parameters) -> np.ndarray:
    """A blur of values[channel, z, y, x] that leaves out NaN. The width is in the finest side."""
    widths = (0, *(width / h for h in in_3d(p.relative_spacing, np.inf)))
    valid = ~np.isnan(values)
    blurred = ndimage.gaussian_filter(np.where(valid, values, 0.0), widths)
    if valid.all():
        return blurred
    weights = ndimage.gaussian_filter(valid.astype(np.float32), widths)
    return blurred / np.where(valid, weights, np.nan)


def _weights(probe: np.ndarray) -> np.ndarray:
    """Factors on the errors[z, y, x], so that a bright object's photon noise does not rule."""
    power = np.square(probe).mean(axis=0)
    local = ndimage.uniform_filter(np.nan_to_num(power), 7)
    most = _MOST_NOISE**2 * np.median(local[~np.isnan(power)])
    return np.sqrt(
        np.divide(most, local, out=np.ones_like(local), where=(local > most) & (most > 0))
    )


class _SureSums:
    """The sums of SURE over the scored voxels in the inner part of one patch."""

    def __init__(self, patch: np.ndarray, probe: np.ndarray, scored: np.ndarray) -> None:
        part = inner(patch.shape)
        valid = np.broadcast_to(scored, patch.shape)[part].ravel()
        self._valid = slice(None) if valid.all() else np.flatnonzero(valid)
        self._weights = self._picked(np.broadcast_to(_weights(probe), patch.shape)[part])
        self._patch = self._picked(patch[part])
        self._probe = self._picked(probe[part]) * self._weights
        self._noise = _dot(self._probe, self._probe)

    def sums(self, plain: np.ndarray, perturbed: np.ndarray) -> list[float]:
        plain, perturbed = self._picked(plain), self._picked(perturbed)
        change = (plain - self._patch) * self._weights
        response = (perturbed - plain) * (self._weights / _PERTURBATION)
        pairs = (change, change), (self._probe, response), (response, response)
        return [self._noise, *(_dot(a, b) for a, b in pairs)]

    def _picked(self, values: np.ndarray) -> np.ndarray:
        return values.ravel()[self._valid]


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    # NumPy's pairwise sum, unlike BLAS, gives the same on every processor.
    return float(np.sum(a * b))
