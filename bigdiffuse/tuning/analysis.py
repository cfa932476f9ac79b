"""What a sample shows of an image: its artefacts and its noise, and the patches to tune on."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from functools import cached_property

import numpy as np

from bigdiffuse.engine.inputs import MarkedImage
from bigdiffuse.scheme.artefacts import Artefacts
from bigdiffuse.scheme.image import Image
from bigdiffuse.scheme.request import ParameterRequest
from bigdiffuse.tuning import defects
from bigdiffuse.tuning.halves import noise_of_halves
from bigdiffuse.tuning.noise import Noise, estimate_noise
from bigdiffuse.tuning.padding import corner_value, is_rare
from bigdiffuse.tuning.sample import Sample, draw_sample
from bigdiffuse.tuning.spectra import Patches
from bigdiffuse.tuning.trials import Trials
from bigdiffuse.tuning.unevenness import NoiseLevels


class SampleAnalysis:
    """The sample of some images, and what it shows. The arguments are those of `Chooser`."""

    def __init__(
        self, images: Sequence[Image], request: ParameterRequest, differences: Sequence[Image]
    ) -> None:
        self._images, self._request, self._differences = images, request, differences
        self._dimension = request.parameters.dimension

    @property
    def sample(self) -> Sample:
        return self._padded_sample[1]

    @property
    def artefacts(self) -> Artefacts:
        hot_voxels = "keep" if self.sample.hot_share else None
        return Artefacts(self._padded_sample[0], self.sample.saturation, hot_voxels)

    @cached_property
    def patches(self) -> Sequence[np.ndarray]:
        """The sample's patches, less a pattern that the filter should not try to keep."""
        patches = self.sample.patches
        return patches if self.sample.flat else defects.without_pattern(patches) or patches

    @property
    def has_pattern(self) -> bool:
        return self.patches is not self.sample.patches

    @cached_property
    def noise(self) -> Noise | None:
        if self.sample.flat:
            return None
        if self._differences:
            return noise_of_halves(self.sample, self._differences)
        return estimate_noise(self._unclipped, self._dimension, self.levels)

    @cached_property
    def levels(self) -> NoiseLevels:
        return NoiseLevels(self._unclipped, self._dimension)

    def trials(self, pool: Executor, most_voxels: float) -> Trials:
        assert self.noise
        patches, probes = self.patches, self.noise.imitations
        scored = [~np.isnan(patch[0]) for patch in self._unclipped]
        levels = self.levels.of_patches() if self.levels.is_uneven else [1.0] * len(patches)
        useful = [i for i, each in enumerate(scored) if 16 * each.sum() >= max(map(np.sum, scored))]
        for near in self._near_extremes(*([of[i] for i in useful] for of in (patches, probes))):
            for index, voxels in zip(useful, near, strict=True):
                scored[index] &= ~voxels
        share = min(most_voxels / sum(patches[i][0].size for i in useful), 1)
        count = max(1, round(share * len(useful)))
        # Evenly through the noise levels, and within those through the ranks of contrast, since a
        # few patches can hold most of the error.
        order = sorted(useful, key=lambda i: (round(2 * np.log2(levels[i])), np.nanstd(patches[i])))
        picked = [order[int((n + 0.5) * len(order) / count)] for n in range(count)]
        chosen, own, where = ([of[i] for i in picked] for of in (patches, probes, scored))
        return Trials(chosen, own, pool, where, [levels[i] for i in picked], self._request.strength)

    def _near_extremes(self, patches: Patches, probes: Patches) -> Iterator[Patches]:
        sample, given = self.sample, self._request.parameters.saturation
        if metal := defects.near_metal(patches, probes):
            yield metal
        if (top := sample.saturation if given is None else given) is not None and (
            flanks := defects.near_saturation(patches, (top - sample.centre) / sample.unit)
        ):
            yield flanks

    @cached_property
    def _unclipped(self) -> Sequence[np.ndarray]:
        if self.sample.flat or not (clipped := self.sample.clipped):
            return self.patches
        pairs = zip(self.patches, clipped, strict=True)
        return [np.where(gone, np.float32(np.nan), patch) for patch, gone in pairs]

    @cached_property
    def _padded_sample(self) -> tuple[float | None, Sample]:
        p = self._request.parameters

        def sample_without(padding: float | None) -> Sample:
            given = Artefacts(padding, p.saturation)
            return draw_sample(
                [MarkedImage(i.shape, i, None, None, given) for i in self._images], p
            )

        if "padding" not in self._request.free:
            return p.padding, sample_without(p.padding)
        value = corner_value(self._images[0])
        if value is not None and is_rare(value, sample := sample_without(value)):
            return value, sample
        return None, sample_without(None)
