"""The time: where an estimate of the error is least (Monte-Carlo SURE).

For a filter f and an input y with noise of covariance C, the squared error is, up to a
constant, |f(y) - y|^2 + 2 trace(C df/dy). With b distributed like the noise, the trace is about
b . (f(y + e b) - f(y)) / e. So each patch is filtered twice.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np

from bigdiffuse.engine.in_memory import filter_in_memory
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.tuning.noise import Noise
from bigdiffuse.tuning.sample import inner

# In voxels squared. The filter runs stage by stage, until the error has passed its least.
_STAGES = (
    (0.02, 0.04, 0.08, 0.15, 0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0),
    (2.8, 4.0),
    (5.6, 8.0),
    (11.0, 16.0),
    (22.0, 32.0),
)
_NUDGE = 0.1
# Shorter steps would only make the trial slow.
_LEAST_CFL_RATIO = 0.3


def choose_time(
    patches: Sequence[np.ndarray],
    noise: Noise,
    parameters_for: Callable[[Sequence[np.ndarray]], Parameters],
    threads: int,
) -> float:
    """`parameters_for` gives the filter for the patches as they are at the start of a stage."""
    pairs = list(zip(patches, noise.imitations, strict=True))
    states = [(patch, patch + _NUDGE * imitation) for patch, imitation in pairs]
    times, errors = [0.0], [sum(_dot(b, b) for b in noise.imitations)]
    with ThreadPoolExecutor(threads) as pool:
        for stage in _STAGES:
            p = parameters_for([plain for plain, _ in states])
            p = replace(p, cfl_ratio=max(p.cfl_ratio, _LEAST_CFL_RATIO))
            run = partial(_run_stage, p, [time - times[-1] for time in stage])
            states, each_error = map(list, zip(*pool.map(run, pairs, states), strict=True))
            times += stage
            errors += list(np.sum(each_error, axis=0) - errors[0])
            if errors[-1] > min(errors):
                break
    return _least(np.array(times), np.array(errors))


def _run_stage(
    p: Parameters, times: list[float], pair: tuple[np.ndarray, ...], state: tuple[np.ndarray, ...]
) -> tuple[tuple[np.ndarray, ...], list[float]]:
    patch, imitation = pair
    runs = [filter_in_memory(each, replace(p, time=times[-1]), 1, times[:-1]) for each in state]
    plain, nudged = ([*(shots[time] for time in times[:-1]), last] for last, shots, _ in runs)
    errors = [
        _dot(a - patch, a - patch) + 2 / _NUDGE * _dot(imitation, b - a)
        for a, b in zip(plain, nudged, strict=True)
    ]
    return (plain[-1], nudged[-1]), errors


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    part = inner(a.shape)
    return float(np.nansum(a[part] * b[part], dtype=np.float64))


def _least(times: np.ndarray, errors: np.ndarray) -> float:
    """The vertex of a parabola in log time, so that the choice does not jump with the data."""
    best = int(np.argmin(errors))
    if best < 2 or best == len(times) - 1:
        return float(times[best])
    around = slice(best - 1, best + 2)
    curvature, slope, _ = np.polyfit(np.log(times[around]), errors[around], 2)
    return float(np.exp(-slope / (2 * curvature)))
