"""Turn what is automatic into numbers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.errors import InputError
from bigdiffuse.scheme.artefacts import Artefacts
from bigdiffuse.scheme.image import Cropped, Image
from bigdiffuse.scheme.parameters import SCALES, Parameters
from bigdiffuse.scheme.request import ParameterRequest
from bigdiffuse.tuning.distractions import flicker_in
from bigdiffuse.tuning.evidence import Evidence
from bigdiffuse.tuning.measures import in_voxels, largest_trace, seeing
from bigdiffuse.tuning.noise import Noise
from bigdiffuse.tuning.places import Place
from bigdiffuse.tuning.sample import Sample
from bigdiffuse.tuning.search import TIMES, Search, exceeds, least_time
from bigdiffuse.tuning.thresholds import choose_threshold
from bigdiffuse.tuning.trials import Score, Trials, gaussian

# Of the sample, for a search. A time alone is chosen on all of it.
_SEARCHED_VOXELS = 330_000
# Data of up to this many samples has no large part that the sample misses.
_WELL_SAMPLED = 8
# In dB: what following the noise may lose in the sample, by whether that stands for much more.
_MOST_LOST = {False: 0.0, True: 0.3}
# In voxels.
_GAUSSIAN_WIDTHS = tuple(0.3 * 1.12**k for k in range(25))

_NO_NOISE = (
    "No noise was found in a sample of the image, so the automatic parameters leave it nearly "
    "unchanged. To smooth it anyway, give numbers as threshold and time."
)
_RESCALED = (
    "With rescale_trace, the threshold is relative to the strongest edge of the whole image, "
    "which a sample can miss. So the automatic values are approximate. Use threshold: auto, or an "
    "absolute threshold with rescale_trace: false."
)
_FOUND = {
    "padding": "Regions of the constant value {padding:g} are taken for padding. They keep that "
    "value, and do not bleed into the rest. To filter them too, set padding: false.",
    "saturation": "Regions of the greatest value, {saturation:g}, are taken for saturated. They "
    "keep that value, and do not bleed into the rest. To filter them too, set saturation: false.",
    "hot_voxels": "About 1 in {rarity:,} voxels is hot: far above its neighbours, as no real spot "
    "is. Those keep their value, and spread nowhere. To fill them in, set hot_voxels: repair.",
}
_FLICKER = (
    "The brightness flickers from slice to slice, by about {:.2g}. The filter cannot mend that, "
    "and may keep it as edges. Level the slices first."
)
_PATTERN = (
    "A fine pattern repeats in every slice, such as moire or a camera's offsets. It was left out "
    "of the tuning, and some of it may remain."
)


@dataclass(frozen=True)
class Findings:
    """What the sample showed. Its sizes are in the image's values."""

    deviation: float
    # Between neighbours, along each spatial axis.
    correlations: tuple[float, ...]
    # In dB, as a search predicts it.
    gain: float | None = None
    # See `Noise.doubtful`.
    is_doubtful: bool = False

    @property
    def notable_correlations(self) -> list[str]:
        along = zip("zyx"[-len(self.correlations) :], self.correlations, strict=True)
        return [f"{value:.2f} along {axis}" for axis, value in along if abs(value) > 0.05]

    def __str__(self) -> str:
        joined = ", ".join(self.notable_correlations)
        text = f"deviation {self.deviation:.3g}, " + (
            f"correlation {joined}" if joined else "no clear correlation"
        )
        if self.is_doubtful:
            text += "; estimated from the image, whose fine texture can pass for noise"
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
        request: ParameterRequest,
        threads: int,
        differences: Sequence[Image] = (),
        report: Callable[[float], None] = lambda done: None,
    ) -> None:
        self.images, self.request, self._evidence = (
            images,
            request,
            Evidence(images, request, differences),
        )
        self._parameters, self._threads, self.report = request.parameters, threads, report
        self._differences = differences

    @property
    def sample(self) -> Sample:
        return self._evidence.sample

    @property
    def noise(self) -> Noise | None:
        return self._evidence.noise

    def aimed(self, strength: float, place: Place | None) -> Chooser:
        """One for another strength. With a place, it tunes there for all the images."""
        request, images, differences = (
            replace(self.request, strength=strength),
            self.images,
            self._differences,
        )
        if place:
            (time_point, box), free = place, request.free - {*Artefacts._fields}
            request = replace(
                request, parameters=self.artefacts().parameters, free=free, is_shared=True
            )
            images, differences = (
                [Cropped(image, box) for image in each[time_point : time_point + 1]]
                for each in (images, differences)
            )
        return Chooser(images, request, self._threads, differences, self.report)

    def extremes(self) -> list[tuple[str, int, Box]]:
        """Where the sample's noise is uneven: its patches that are hardest for one setting."""
        if self.sample.flat or not (levels := self._evidence.levels).is_uneven:
            return []
        sample, each = self.sample, levels.of_patches()
        voxels = [np.isfinite(patch).sum() for patch in sample.patches]
        full = sorted(np.flatnonzero(voxels >= np.median(voxels)), key=each.__getitem__)
        ends = {"noisiest": full[-1], "quietest or dimmest": full[0]}
        return [(name, sample.time_points[i], sample.boxes[i]) for name, i in ends.items()]

    def artefacts(self) -> Choice:
        """The choice of the padding, the saturation and the hot voxels alone."""
        if not (free := [key for key in Artefacts._fields if key in self.request.free]):
            return Choice(self._parameters)
        # An image that is left as it is needs none.
        is_filtered = self.noise or not self.chooses_filter
        seen = (self._evidence.artefacts if is_filtered else Artefacts())._asdict()
        found = {key: seen[key] for key in free if seen[key] is not None}
        rarity = int(rounded(1 / (self.sample.hot_share or 1), 2))
        notices = tuple(_FOUND[key].format(**found, rarity=rarity) for key in found)
        return Choice(replace(self._parameters, **found), notices)

    def choose(self) -> Choice:
        marked, free = self.artefacts(), self.request.free
        p = marked.parameters
        if "noise_level" in free and not self.request.searched:
            p = replace(p, noise_level=self._typical_level)
        if not self.chooses_filter:
            return replace(marked, parameters=p)
        if (noise := self.noise) is None:
            time = self.request.least_time if "time" in free or p.time == "auto" else p.time
            return Choice(self.with_threshold(p.with_values(time=time)), (_NO_NOISE,))
        p, gain = self._searched(p) if self.request.searched else (self._by_rule(p), None)
        correlations = tuple(noise.neighbour_correlations()[-p.dimension :])
        findings = Findings(noise.deviation * self.sample.unit, correlations, gain, noise.doubtful)
        notices = marked.notices + noise.notices + (_PATTERN,) * self._evidence.has_pattern
        if jump := flicker_in(self.sample.patches):
            notices += (_FLICKER.format(jump * self.sample.unit),)
        return Choice(p, notices + (_RESCALED,) * p.rescale_trace, findings)

    def with_threshold(self, p: Parameters) -> Parameters:
        """An automatic threshold by rule, which takes no search."""
        if not p.wants_threshold:
            return p
        probes, evidence = self.noise.imitations if self.noise else None, self._evidence
        threshold = self._usual_threshold(p, evidence.patches, probes, evidence.levels.of_patches())
        return replace(p, threshold=rounded(threshold * self._eigenvalue_unit()))

    def best_gaussian(self) -> tuple[float, float] | None:
        """Its width in the finest voxel side, and its predicted gain in dB."""
        if self.noise is None:
            return None
        with ThreadPoolExecutor(self._threads) as pool:
            trials, found = self._evidence.trials(pool, _SEARCHED_VOXELS), []
            for width in _GAUSSIAN_WIDTHS:
                score = trials.of_linear(partial(gaussian, width=width, p=self._parameters))
                found.append((score, width))
                if score > min(found)[0]:
                    break
        score, width = min(found)
        return width, score.gain

    @property
    def chooses_filter(self) -> bool:
        return bool(self.request.searched) or self._parameters.needs_choice

    @property
    def _typical_level(self) -> float | None:
        return rounded(self._evidence.levels.typical * self.sample.unit, 4) or None

    @property
    def _stands_for_more(self) -> bool:
        """Whether most of what the choice is for lies outside the sample."""
        voxels = sum(math.prod(image.shape) for image in self.images)
        return self.request.is_shared or voxels > _WELL_SAMPLED * sum(
            b.size for b in self.sample.boxes
        )

    def _usual_threshold(
        self,
        p: Parameters,
        patches: Sequence[np.ndarray],
        probes: Sequence[np.ndarray] | None,
        levels: Sequence[float],
    ) -> float:
        """By rule, for the sample's values. `levels` are the patches', over the typical one."""
        factors = [1.0] * len(patches)
        if probes and p.noise_level and self._typical_level:
            factors = [p.noise_level / self._typical_level / level for level in levels]

        def scaled(arrays: Sequence[np.ndarray], by: float = 1) -> tuple[np.ndarray, ...]:
            return tuple(a * np.float32(f * by) for a, f in zip(arrays, factors, strict=True))

        noise = Noise(scaled(probes, self.request.strength)) if probes else None
        return choose_threshold(scaled(patches), noise, in_voxels(p))

    def _by_rule(self, p: Parameters) -> Parameters:
        p = self.with_threshold(p)
        if p.time != "auto":
            return p
        with ThreadPoolExecutor(self._threads) as pool:
            time = least_time(
                self._evidence.trials(pool, math.inf), self._for_sample(p), self.report
            )
        return p.with_values(time=rounded(time * p.length_unit**2))

    def _searched(self, given: Parameters) -> tuple[Parameters, float]:
        """The threshold follows the noise where that varies, or may where the sample cannot see."""
        with ThreadPoolExecutor(self._threads) as pool:
            trials = self._evidence.trials(pool, _SEARCHED_VOXELS)
            may_vary = self._evidence.levels.is_uneven or self._stands_for_more
            if "noise_level" not in self.request.free or not may_vary:
                chosen, score = self._best(given, trials)
                return chosen, score.gain
            chosen, score = self._best(replace(given, noise_level=self._typical_level), trials)
            plain = replace(chosen, noise_level=None)
            unfollowed = self._for_sample(plain)
            (other,) = trials.over_time(unfollowed, [float(unfollowed.time)])
        # Fine structure can pass for a higher level.
        misleads = exceeds(score, other, _MOST_LOST[self._stands_for_more])
        return (plain, other.gain) if misleads else (chosen, score.gain)

    def _best(self, given: Parameters, trials: Trials) -> tuple[Parameters, Score]:
        free, area = self.request.free, given.length_unit**2
        times: list[float] = [float(given.time) / area] if "time" not in free else []
        if least := self.request.least_time / area:
            times = times or [least, *(time for time in TIMES if time > least)]
        timeless = replace(given, time="auto") if "time" in free else given
        # Edges that do not count must not set where the search starts.
        patches, probes = map(trials.where_judged, (trials.patches, trials.probes))

        @cache
        def usual_threshold(sigma: tuple[float, ...], rho: tuple[float, ...]) -> float:
            p = replace(timeless, noise_scale=sigma, feature_scale=rho)
            return self._usual_threshold(p, patches, probes, trials.levels)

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
            time = max(rounded(found.time * area), self.request.least_time)
        chosen = with_setting(found.setting).with_values(time=time)
        if "time_per_update" in free and found.rounds == 1:
            chosen = chosen.with_values(time_per_update=time)
        return chosen, found.score

    def _for_sample(self, p: Parameters) -> Parameters:
        """The same filter for the sample's values, with lengths in voxels."""
        p = replace(in_voxels(p), noise_level=p.noise_level and p.noise_level / self.sample.unit)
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
