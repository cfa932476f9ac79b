"""Turn what is automatic into numbers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from bigdiffuse.engine.inputs import MarkedImage
from bigdiffuse.errors import InputError
from bigdiffuse.scheme.image import Image
from bigdiffuse.scheme.parameters import SCALES, Parameters, Wish
from bigdiffuse.tuning.halves import noise_of_halves
from bigdiffuse.tuning.measures import in_voxels, largest_trace, seeing
from bigdiffuse.tuning.noise import Noise, estimate_noise
from bigdiffuse.tuning.padding import corner_value, is_rare
from bigdiffuse.tuning.sample import Sample, draw_sample
from bigdiffuse.tuning.search import TIMES, Search, least_time
from bigdiffuse.tuning.thresholds import choose_threshold
from bigdiffuse.tuning.trials import Trials, gaussian

# Of the sample, for a search. A time alone is chosen on all of it.
_SEARCHED_VOXELS = 330_000
# In voxels.
_GAUSSIAN_WIDTHS = tuple(0.3 * 1.12**k for k in range(25))

_NO_NOISE = (
    "No noise was found in a sample of the image, so the automatic parameters leave it nearly "
    "unchanged. To smooth it anyway, give numbers as threshold and time."
)
_CORRELATED = (
    "The noise is correlated between neighbouring voxels, as in CT scans and tomograms, or the "
    "image has fine texture. Its spectrum was estimated from the image, so "
)
_TEXTURED = (
    "Even the calm parts of the image are rougher than its white noise explains. That is fine "
    "texture or correlated noise, which can pass for each other, so "
)
_CHECK = (
    "check the result in a preview. If you have two half reconstructions, a configuration's "
    "other_half gives the noise exactly."
)
_RESCALED = (
    "With rescale_trace, the threshold is relative to the strongest edge of the whole image, "
    "which a sample can miss. So the automatic values are approximate. Use threshold: auto, or an "
    "absolute threshold with rescale_trace: false."
)
_PADDED = (
    "Regions of the constant value {:g} are taken for padding. They keep that value, and do not "
    "bleed into the rest. To filter them too, switch padding off (padding: false)."
)


@dataclass(frozen=True)
class Findings:
    """What the sample showed. Its sizes are in the image's values."""

    deviation: float
    # Between neighbours, along each spatial axis.
    correlations: tuple[float, ...]
    # In dB, as a search predicts it.
    gain: float | None = None

    @property
    def notable_correlations(self) -> list[str]:
        along = zip("zyx"[-len(self.correlations) :], self.correlations, strict=True)
        return [f"{value:.2f} along {axis}" for axis, value in along if abs(value) > 0.05]

    def __str__(self) -> str:
        joined = ", ".join(self.notable_correlations)
        text = f"deviation {self.deviation:.3g}, " + (
            f"correlation {joined}" if joined else "no clear correlation"
        )
        if self.gain is None:
            return text
        return f"{text}; predicted gain {self.gain:.1f} dB at the tuned settings"


@dataclass(frozen=True)
class Choice:
    parameters: Parameters
    notices: tuple[str, ...] = ()
    findings: Findings | None = None


def rounded(value: float, digits: int = 6) -> float:
    """A number that is short to write, and reads back exactly."""
    return float(f"{value:.{digits}g}")


class Chooser:
    """Chooses once for all the time points of one channel group, from one sample.

    The choice does not depend on `threads`, or on how the images are stored. `differences` holds,
    for each image that is the mean of two halves, half their difference.
    """

    def __init__(
        self,
        images: Sequence[Image],
        wish: Wish,
        threads: int,
        differences: Sequence[Image] = (),
        report: Callable[[float], None] = lambda done: None,
    ) -> None:
        self._images, self.wish, self._differences = images, wish, differences
        self._parameters, self._threads, self.report = wish.parameters, threads, report

    @property
    def sample(self) -> Sample:
        return self._padded_sample[1]

    @cached_property
    def noise(self) -> Noise | None:
        if self.sample.flat:
            return None
        if self._differences:
            return noise_of_halves(self.sample, self._differences)
        return estimate_noise(self.sample.patches, self._parameters.dimension)

    def padding(self) -> Choice:
        """The choice of the padding alone."""
        if "padding" not in self.wish.free:
            return Choice(self._parameters)
        # An image that is left as it is needs none.
        is_filtered = self.noise or not self.chooses_filter
        value = self._padded_sample[0] if is_filtered else None
        notices = () if value is None else (_PADDED.format(value),)
        return Choice(replace(self._parameters, padding=value), notices)

    def choose(self) -> Choice:
        if not self.chooses_filter:
            return self.padding()
        padded, free = self.padding(), self.wish.free
        p, noise = padded.parameters, self.noise
        if noise is None:
            time = self.wish.least_time if "time" in free or p.time == "auto" else p.time
            return Choice(self.with_threshold(p.with_values(time=time)), (_NO_NOISE,))
        findings = Findings(
            noise.deviation * self.sample.unit,
            tuple(noise.neighbour_correlations()[-p.dimension :]),
        )
        if free - {"padding"}:
            p, gain = self._searched(p)
            findings = replace(findings, gain=gain)
        else:
            p = self._by_rule(p)
        doubt = _CORRELATED if findings.notable_correlations else _TEXTURED
        notices = padded.notices + noise.notices + (doubt + _CHECK,) * noise.doubtful
        return Choice(p, notices + (_RESCALED,) * p.rescale_trace, findings)

    def with_threshold(self, p: Parameters) -> Parameters:
        """An automatic threshold by rule, which takes no search."""
        if not p.wants_threshold:
            return p
        threshold = choose_threshold(self.sample.patches, self.noise, in_voxels(p))
        return replace(p, threshold=rounded(threshold * self._eigenvalue_unit()))

    def best_gaussian(self) -> tuple[float, float] | None:
        """Its width in the finest voxel side, and its predicted gain in dB."""
        if self.noise is None:
            return None
        with ThreadPoolExecutor(self._threads) as pool:
            trials, found = self._trials(pool, _SEARCHED_VOXELS), []
            for width in _GAUSSIAN_WIDTHS:
                score = trials.of_linear(partial(gaussian, width=width, p=self._parameters))
                found.append((score, width))
                if score > min(found)[0]:
                    break
        score, width = min(found)
        return width, score.gain

    @property
    def chooses_filter(self) -> bool:
        return bool(self.wish.free - {"padding"}) or self._parameters.needs_choice

    @cached_property
    def _padded_sample(self) -> tuple[float | None, Sample]:
        def sample_without(padding: float | None) -> Sample:
            images = [MarkedImage(each.shape, each, None, None, padding) for each in self._images]
            return draw_sample(images, self._parameters)

        if "padding" not in self.wish.free:
            return self._parameters.padding, sample_without(self._parameters.padding)
        value = corner_value(self._images[0])
        if value is not None and is_rare(value, sample := sample_without(value)):
            return value, sample
        return None, sample_without(None)

    def _by_rule(self, p: Parameters) -> Parameters:
        p = self.with_threshold(p)
        if p.time != "auto":
            return p
        with ThreadPoolExecutor(self._threads) as pool:
            time = least_time(self._trials(pool, math.inf), self._for_sample(p), self.report)
        return p.with_values(time=rounded(time * p.length_unit**2))

    def _searched(self, given: Parameters) -> tuple[Parameters, float]:
        free, area = self.wish.free, given.length_unit**2
        times: list[float] = [float(given.time) / area] if "time" not in free else []
        if least := self.wish.least_time / area:
            times = times or [least, *(time for time in TIMES if time > least)]

        timeless = replace(given, time="auto") if "time" in free else given
        with ThreadPoolExecutor(self._threads) as pool:
            trials = self._trials(pool, _SEARCHED_VOXELS)
            noise = Noise(tuple(trials.probes))

            @cache
            def usual_threshold(sigma: tuple[float, ...], rho: tuple[float, ...]) -> float:
                p = replace(timeless, noise_scale=sigma, feature_scale=rho)
                return choose_threshold(trials.patches, noise, in_voxels(p))

            def with_setting(setting: dict[str, float]) -> Parameters:
                changes: dict[str, Any] = {
                    key: rounded(setting[key] * given.length_unit) for key in SCALES if key in free
                }
                if "time_per_update" in free:
                    changes["time_per_update"] = rounded(setting["time_per_update"] * area)
                p = timeless.with_values(**changes)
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
            time = max(rounded(found.time * area), self.wish.least_time)
        chosen = with_setting(found.setting).with_values(time=time)
        if "time_per_update" in free and found.rounds == 1:
            chosen = chosen.with_values(time_per_update=time)
        return chosen, found.score.gain

    def _trials(self, pool: ThreadPoolExecutor, most_voxels: float) -> Trials:
        assert self.noise
        patches, probes = self.sample.patches, self.noise.imitations
        share = min(most_voxels / sum(patch[0].size for patch in patches), 1)
        count = max(1, round(share * len(patches)))
        # Evenly through the ranks of contrast, since a few patches can hold most of the error.
        order = np.argsort([np.nanstd(patch) for patch in patches], kind="stable")
        picked = order[((np.arange(count) + 0.5) * len(patches) / count).astype(int)]
        return Trials([patches[i] for i in picked], [probes[i] for i in picked], pool)

    def _for_sample(self, p: Parameters) -> Parameters:
        """The same filter for the sample's values, with lengths in voxels."""
        p = in_voxels(p)
        if not p.rescale_trace:
            return seeing(p, self._eigenvalue_unit())
        return seeing(p, 1 / (max(largest_trace(patch, p) for patch in self.sample.patches) or 1))

    def _eigenvalue_unit(self) -> float:
        """The image's S, over that of the sample with lengths in voxels."""
        slope = self.sample.unit / self._parameters.length_unit
        if not 1e-140 < slope < 1e140:
            raise InputError(
                f"The image changes by about {slope:.3g} per unit of length, and a threshold is "
                "the square of that, which no number can hold. Rescale the values, or give numbers "
                "as time and threshold with rescale_trace: true."
            )
        return slope * slope
