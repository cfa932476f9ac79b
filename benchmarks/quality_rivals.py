"""What each filter achieves when its parameters are tuned against the clean image."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial

import numpy as np
from scipy import ndimage

from benchmarks.searching import climbed
from bigdiffuse.engine.in_memory import MemoryState
from bigdiffuse.engine.rounds import run_rounds
from bigdiffuse.scheme.parameters import checked_parameters
from bigdiffuse.scheme.setup import Setup

TIMES = tuple(2 ** (k / 2) for k in range(-8, 13))
# Times the noise's variance.
THRESHOLDS = tuple(2.0**k for k in range(-6, 5))


def psnr(image: np.ndarray, clean: np.ndarray) -> float:
    """For a peak of 1."""
    return -10 * math.log10(np.mean(np.square(image - clean, dtype=np.float64)))


class _PastTheBest(Exception):
    pass


def over_time(
    noisy: np.ndarray, score: Callable[[np.ndarray], float], times=TIMES, **options
) -> list[float]:
    """The score at each of the times, until it has fallen twice. NaN masks a voxel."""
    parameters = checked_parameters(noisy.ndim, time=times[-1], rescale_trace=False, **options)
    values = noisy.reshape(1, -1, *noisy.shape[-2:])
    scores: list[float] = []

    def score_snapshots() -> None:
        for time in sorted(state.snapshots):
            scores.append(score(state.snapshots.pop(time).reshape(noisy.shape)))
        if len(scores) - np.argmax(scores or [0]) > 2:
            raise _PastTheBest

    with MemoryState(values, Setup.of(values, parameters), threads=1) as state:
        try:
            run_rounds(state, times, score_snapshots)
        except _PastTheBest:
            return scores
    return scores


def best_ceed(noisy: np.ndarray, clean: np.ndarray, deviation: float) -> float:
    """Over the threshold and the time, with the default scales."""
    score = partial(psnr, clean=clean)
    return max(max(over_time(noisy, score, threshold=k * deviation**2)) for k in THRESHOLDS)


def best_setting(
    noisy: np.ndarray, score: Callable[[np.ndarray], float], start: dict, **options
) -> float:
    """Over the threshold, the time and both scales, by a pattern search with shrinking steps."""
    keys, times = ("threshold", "noise_scale", "feature_scale"), TIMES[:-2]

    @cache
    def at(powers: tuple[float, ...]) -> float:
        setting = {key: start[key] * 2**power for key, power in zip(keys, powers, strict=True)}
        return max(over_time(noisy, score, times, time_step="fixed", **setting, **options))

    here = (0.0, 0.0, 0.0)
    for size in 1, 0.5:
        # A wider noise scale lowers the eigenvalues, so the two also move together.
        ways = size * np.array([(1, 0, 0), (0, 0.5, 0), (0, 0, 0.5), (-1, 0.5, 0)])
        here = climbed(at, here, ways, 0.005)
    return at(here)


def best_gaussian(noisy: np.ndarray, clean: np.ndarray, deviation: float) -> float:
    return _peak(psnr(ndimage.gaussian_filter(noisy, 0.2 * 1.07**k), clean) for k in range(50))


def best_total_variation(noisy: np.ndarray, clean: np.ndarray, deviation: float) -> float:
    from skimage.restoration import denoise_tv_chambolle

    return _climb(
        lambda weight: psnr(denoise_tv_chambolle(noisy, weight, eps=5e-5), clean), 0.6 * deviation
    )


def best_perona_malik(noisy: np.ndarray, clean: np.ndarray, deviation: float) -> float:
    return _climb(
        lambda contrast: _peak(psnr(u, clean) for u in _perona_malik(noisy, contrast)), deviation
    )


def _perona_malik(image: np.ndarray, contrast: float) -> Iterator[np.ndarray]:
    """Explicit steps with the conductance 1 / (1 + (difference / contrast)^2)."""
    for _ in range(200):
        change = np.zeros_like(image)
        for axis in range(image.ndim):
            difference = np.diff(image, axis=axis).swapaxes(0, axis)
            flux = difference / (1 + np.square(difference / contrast))
            change.swapaxes(0, axis)[:-1] += flux
            change.swapaxes(0, axis)[1:] -= flux
        image = image + change / (4 * image.ndim)
        yield image


def _peak(scores: Iterable[float]) -> float:
    """The best score before they clearly fall."""
    best = -math.inf
    for score in scores:
        best = max(best, score)
        if score < best - 0.05:
            break
    return best


def _climb(score: Callable[[float], float], start: float) -> float:
    """The best score on a ladder of ratio sqrt(2), going uphill both ways from a start."""
    first = score(start)
    return max(
        _peak(itertools.chain([first], (score(start * 2 ** (way * k / 2)) for k in range(1, 9))))
        for way in (1, -1)
    )
