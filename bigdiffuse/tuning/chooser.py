"""Turns all that is automatic in a request into numbers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.scheme.artefacts import Artefacts
from bigdiffuse.scheme.image import Cropped, Image
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.scheme.request import ParameterRequest
from bigdiffuse.tuning import notices
from bigdiffuse.tuning.analysis import SampleAnalysis
from bigdiffuse.tuning.choice import Choice, Findings, rounded
from bigdiffuse.tuning.defects import flicker_in
from bigdiffuse.tuning.noise import Noise
from bigdiffuse.tuning.places import Place
from bigdiffuse.tuning.sample import Sample
from bigdiffuse.tuning.tuner import Tuner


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
        self.images, self.request, self.report = images, request, report
        self._parameters, self._differences = request.parameters, differences
        self._analysis = SampleAnalysis(images, request, differences)
        self._threads = threads

    @property
    def sample(self) -> Sample:
        return self._analysis.sample

    @property
    def noise(self) -> Noise | None:
        return self._analysis.noise

    def aimed(self, strength: float, place: Place | None) -> Chooser:
        """A chooser for another strength. With a place, it tunes there for all the images."""
        request = replace(self.request, strength=strength)
        images, differences = self.images, self._differences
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
        """The noisiest and the quietest patch, with their time points, if the noise is uneven."""
        if self.sample.flat or not (levels := self._analysis.levels).is_uneven:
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
        seen = (self._analysis.artefacts if is_filtered else Artefacts())._asdict()
        found = {key: seen[key] for key in free if seen[key] is not None}
        rarity = int(rounded(1 / (self.sample.hot_share or 1), 2))
        told = tuple(notices.ARTEFACTS[key].format(**found, rarity=rarity) for key in found)
        return Choice(replace(self._parameters, **found), told)

    def choose(self) -> Choice:
        artefacts, free = self.artefacts(), self.request.free
        p = artefacts.parameters
        if "noise_level" in free and not self.request.searched:
            p = replace(p, noise_level=self._tuner.typical_level)
        if not self.chooses_filter:
            return replace(artefacts, parameters=p)
        if (noise := self.noise) is None:
            time = self.request.least_time if "time" in free or p.time == "auto" else p.time
            return Choice(self.with_threshold(p.with_values(time=time)), (notices.NO_NOISE,))
        tuner = self._tuner
        p, gain = tuner.by_search(p) if self.request.searched else (tuner.by_rule(p), None)
        correlations = tuple(noise.neighbour_correlations()[-p.dimension :])
        findings = Findings(noise.deviation * self.sample.unit, correlations, gain, noise.doubtful)
        told = artefacts.notices + noise.notices + (notices.PATTERN,) * self._analysis.has_pattern
        if jump := flicker_in(self.sample.patches):
            told += (notices.FLICKER.format(jump * self.sample.unit),)
        return Choice(p, told + (notices.RESCALED,) * p.rescale_trace, findings)

    def with_threshold(self, p: Parameters) -> Parameters:
        return self._tuner.with_threshold(p)

    def best_gaussian(self) -> tuple[float, float] | None:
        return self._tuner.best_gaussian()

    @property
    def chooses_filter(self) -> bool:
        return bool(self.request.searched) or self._parameters.needs_choice

    @property
    def _tuner(self) -> Tuner:
        voxels = sum(math.prod(image.shape) for image in self.images)
        return Tuner(self._analysis, self.request, voxels, self._threads, self.report)
