"""The error of one setting over time, estimated without the truth (Monte-Carlo SURE).

For a filter f and an input y with noise of covariance C, the squared error is
|f(y) - y|^2 + 2 trace(C df/dy) - trace(C). With b distributed like the noise, the middle term's
trace is about b . (f(y + e b) - f(y)) / e. So each patch is filtered twice.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from bigdiffuse.engine.in_memory import MemoryState
from bigdiffuse.engine.rounds import run_rounds
from bigdiffuse.scheme.filters import in_3d
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.scheme.setup import Setup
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
        runs = [
            [_Run(values, p, times) for values in (patch, patch + _NUDGE * probe)]
            for patch, probe in zip(self.patches, self.probes, strict=True)
        ]
        for time in times:
            results = self.pool.map(partial(_Run.at, time=time), (r for two in runs for r in two))
            yield self._score(list(zip(results, results, strict=True)))

    def of_linear(self, smooth: Callable[[np.ndarray], np.ndarray]) -> Score:
        pairs = zip(self.patches, self.probes, strict=True)
        inputs = (each for patch, probe in pairs for each in (patch, patch + _NUDGE * probe))
        results = self.pool.map(smooth, inputs)
        return self._score(list(zip(results, results, strict=True)))

    def _score(self, results: Sequence[Sequence[np.ndarray]]) -> Score:
        sums = np.sum(list(self.pool.map(_sums, self.patches, self.probes, results)), axis=0)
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


def _sums(patch: np.ndarray, probe: np.ndarray, results: Sequence[np.ndarray]) -> list[float]:
    part = inner(patch.shape)
    valid = ~np.isnan(patch[part])
    patch, probe, plain, nudged = (each[part][valid] for each in (patch, probe, *results))
    change, response = plain - patch, (nudged - plain) / _NUDGE
    pairs = (probe, probe), (change, change), (probe, response), (response, response)
    return [float(np.sum(a * b, dtype=np.float64)) for a, b in pairs]


class _Reached(Exception):
    pass


class _Run:
    """Its snapshots are what runs to those times would give."""

    def __init__(self, values: np.ndarray, p: Parameters, times: Sequence[float]) -> None:
        self._state, self._times = MemoryState(values, Setup.of(values, p), 1), times[:-1]

    def at(self, time: float) -> np.ndarray:
        state = self._state

        def pause() -> None:
            if time in state.snapshots:
                raise _Reached

        with suppress(_Reached):
            pause()
            run_rounds(state, self._times, pause)
        return state.snapshots.pop(time, state.values)
