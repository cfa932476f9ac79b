"""The threshold, scales, time and noise level for a sample: by rule, or by a search."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from bigdiffuse.errors import InputError
from bigdiffuse.scheme.parameters import SCALES, Parameters
from bigdiffuse.scheme.request import ParameterRequest
from bigdiffuse.tuning.analysis import SampleAnalysis
from bigdiffuse.tuning.choice import rounded
from bigdiffuse.tuning.measures import in_voxels, largest_trace, with_tensor_factor
from bigdiffuse.tuning.noise import Noise
from bigdiffuse.tuning.search import TIMES, Search, best_time, exceeds
from bigdiffuse.tuning.thresholds import choose_threshold
from bigdiffuse.tuning.trials import Score, Trials, gaussian

# The part of the sample that a search filters. A time alone is chosen on all of it.
_SEARCHED_VOXELS = 330_000
# Data of up to this many samples has no large part that the sample misses.
_WELL_SAMPLED = 8
# In dB: what following the noise may lose in the sample, by whether the sample is sparse.
_MOST_LOST = {False: 0.0, True: 0.3}
# The widths that `best_gaussian` tries, in voxels.
_GAUSSIAN_WIDTHS = tuple(0.3 * 1.12**k for k in range(25))


@dataclass(frozen=True)
class Tuner:
    """Trials run in the sample's units. All that goes in and comes out is in the image's."""

    analysis: SampleAnalysis
    request: ParameterRequest
    # Of all the images that the sample was drawn from.
    voxels: int
    threads: int
    report: Callable[[float], None]

    def with_threshold(self, p: Parameters) -> Parameters:
        """The parameters with an automatic threshold chosen by rule, which takes no search."""
        if not p.wants_threshold:
            return p
        noise, levels = self.analysis.noise, self.analysis.levels.of_patches()
        probes = noise.imitations if noise else None
        threshold = self._usual_threshold(p, self.analysis.patches, probes, levels)
        return replace(p, threshold=rounded(threshold * self._eigenvalue_unit()))

    def best_gaussian(self) -> tuple[float, float] | None:
        """The best Gaussian's width in the finest voxel side, and its predicted gain in dB."""
        if self.analysis.noise is None:
            return None
        with ThreadPoolExecutor(self.threads) as pool:
            trials, found = self.analysis.trials(pool, _SEARCHED_VOXELS), []
            for width in _GAUSSIAN_WIDTHS:
                score = trials.of_linear(partial(gaussian, width=width, p=self.request.parameters))
                found.append((score, width))
                if score > min(found)[0]:
                    break
        score, width = min(found)
        return width, score.gain

    @property
    def typical_level(self) -> float | None:
        return rounded(self.analysis.levels.typical * self.analysis.sample.unit, 4) or None

    @property
    def _is_sparsely_sampled(self) -> bool:
        """Whether most of what the choice is for lies outside the sample."""
        sampled = sum(box.size for box in self.analysis.sample.boxes)
        return self.request.is_shared or self.voxels > _WELL_SAMPLED * sampled

    def _usual_threshold(
        self,
        p: Parameters,
        patches: Sequence[np.ndarray],
        probes: Sequence[np.ndarray] | None,
        levels: Sequence[float],
    ) -> float:
        """The rule's threshold for the sample. `levels` are the patches', over the typical one."""
        factors = [1.0] * len(patches)
        if probes and p.noise_level and self.typical_level:
            factors = [p.noise_level / self.typical_level / level for level in levels]

        def scaled(arrays: Sequence[np.ndarray], by: float = 1) -> tuple[np.ndarray, ...]:
            return tuple(a * np.float32(f * by) for a, f in zip(arrays, factors, strict=True))

        noise = Noise(scaled(probes, self.request.strength)) if probes else None
        return choose_threshold(scaled(patches), noise, in_voxels(p))

    def by_rule(self, p: Parameters) -> Parameters:
        p = self.with_threshold(p)
        if p.time != "auto":
            return p
        with ThreadPoolExecutor(self.threads) as pool:
            time = best_time(self.analysis.trials(pool, math.inf), self._for_sample(p), self.report)
        return p.with_values(time=rounded(time * p.length_unit**2))

    def by_search(self, given: Parameters) -> tuple[Parameters, float]:
        """The best parameters, and their predicted gain in dB.

        The threshold follows the noise where that varies, or may where the sample cannot see.
        """
        with ThreadPoolExecutor(self.threads) as pool:
            trials = self.analysis.trials(pool, _SEARCHED_VOXELS)
            may_vary = self.analysis.levels.is_uneven or self._is_sparsely_sampled
            if "noise_level" not in self.request.free or not may_vary:
                chosen, score = self._best(given, trials)
                return chosen, score.gain
            chosen, score = self._best(replace(given, noise_level=self.typical_level), trials)
            plain = replace(chosen, noise_level=None)
            plain_for_sample = self._for_sample(plain)
            (other,) = trials.over_time(plain_for_sample, [float(plain_for_sample.time)])
        # Fine structure can pass for a higher level.
        misleads = exceeds(score, other, _MOST_LOST[self._is_sparsely_sampled])
        return (plain, other.gain) if misleads else (chosen, score.gain)

    def _best(self, given: Parameters, trials: Trials) -> tuple[Parameters, Score]:
        free, area = self.request.free, given.length_unit**2
        times: list[float] = [float(given.time) / area] if "time" not in free else []
        if least := self.request.least_time / area:
            times = times or [least, *(time for time in TIMES if time > least)]
        without_time = replace(given, time="auto") if "time" in free else given
        # Edges that do not count must not set where the search starts.
        patches, probes = map(trials.where_scored, (trials.patches, trials.probes))

        @cache
        def usual_threshold(sigma: tuple[float, ...], rho: tuple[float, ...]) -> float:
            p = replace(without_time, noise_scale=sigma, feature_scale=rho)
            return self._usual_threshold(p, patches, probes, trials.levels)

        def with_setting(setting: dict[str, float]) -> Parameters:
            changes: dict[str, Any] = {
                key: rounded(setting[key] * given.length_unit) for key in SCALES if key in free
            }
            if "time_per_update" in free:
                changes["time_per_update"] = rounded(setting["time_per_update"] * area)
            p = without_time.with_values(**changes)
            if "threshold" not in free:
                return p
            usual = usual_threshold(p.noise_scale, p.feature_scale)
            threshold = usual * setting["threshold"] * self._eigenvalue_unit()
            return replace(p, threshold=rounded(threshold, 4))

        def for_sample(setting: dict[str, float]) -> Parameters:
            return self._for_sample(with_setting(setting))

        found = Search(trials, for_sample, free, times or TIMES, self.report).best()
        time = given.time
        if "time" in free:
            time = max(rounded(found.time * area), self.request.least_time)
        chosen = with_setting(found.setting).with_values(time=time)
        if "time_per_update" in free and found.rounds == 1:
            chosen = chosen.with_values(time_per_update=time)
        return chosen, found.score

    def _for_sample(self, p: Parameters) -> Parameters:
        """The same filter for the sample's values, with lengths in voxels."""
        p = replace(
            in_voxels(p), noise_level=p.noise_level and p.noise_level / self.analysis.sample.unit
        )
        if not p.rescale_trace:
            return with_tensor_factor(p, self._eigenvalue_unit())
        return with_tensor_factor(
            p, 1 / (max(largest_trace(patch, p) for patch in self.analysis.sample.patches) or 1)
        )

    def _eigenvalue_unit(self) -> float:
        """The image's S, over that of the sample with lengths in voxels."""
        slope = self.analysis.sample.unit / self.request.parameters.length_unit
        if not 1e-140 < slope < 1e140:
            raise InputError(
                f"The image changes by about {slope:.3g} per unit of length, and a threshold is "
                "the square of that, which no number can hold. Rescale the values, or give numbers "
                "as time and threshold with rescale_trace: true."
            )
        return slope * slope
