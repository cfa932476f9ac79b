"""What a filter did to an image, measured on a sample of it and of the result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bigdiffuse.boxes import Box, Index
from bigdiffuse.errors import InputError
from bigdiffuse.scheme.filters import in_3d
from bigdiffuse.scheme.image import Image
from bigdiffuse.scheme.parameters import checked_parameters
from bigdiffuse.tuning.bands import Bands, calm_voxels, measure_bands
from bigdiffuse.tuning.halves import noise_of_halves
from bigdiffuse.tuning.noise import Noise, estimate_noise
from bigdiffuse.tuning.read_budget import ReadBudget
from bigdiffuse.tuning.sample import Sample, draw_sample, patch_shape, varies
from bigdiffuse.tuning.unevenness import NoiseLevels


@dataclass(frozen=True)
class Spectra:
    """Bands in the sample's unit. Those that need the input, or noise in it, are None without."""

    after: Bands
    before: Bands | None = None
    noise_before: Bands | None = None
    noise_after: Bands | None = None


@dataclass(frozen=True)
class Effect:
    # It is drawn from the input, or without one from the result.
    sample: Sample
    # The same voxels of both, in one row. None of them is masked.
    before: np.ndarray | None
    after: np.ndarray
    spectra: Spectra | None
    noise: Noise | None

    @property
    def removed(self) -> np.ndarray | None:
        return None if self.before is None else self.before - self.after

    @property
    def noise_levels(self) -> tuple[float, float] | None:
        """The standard deviation before and after, in the image's values."""
        before = self.spectra and self.spectra.noise_before
        after = self.spectra and self.spectra.noise_after
        if not (self.noise and before and after and before.deviation):
            return None
        level = self.noise.deviation * self.sample.unit
        return level, level * after.deviation / before.deviation


@dataclass
class _CachedImage:
    """An image that keeps what it has read, unless that is one more constant box."""

    image: Image
    found: dict[Box, np.ndarray] = field(default_factory=dict)

    @property
    def shape(self) -> Index:
        return self.image.shape

    def read(self, box: Box) -> np.ndarray:
        values = self.found[box] if box in self.found else self.image.read(box)
        if varies(values) or (not self.found and np.isfinite(values).any()):
            self.found[box] = values
        return values


def measure_effect(
    before: Image | None,
    after: Image,
    difference: Image | None,
    spacing: Sequence[float],
    budget: ReadBudget,
) -> Effect:
    """Compare a sample of both. If `before` is the mean of halves, give half their difference."""
    p = checked_parameters(len(spacing))
    first, result = _CachedImage(before or after), _CachedImage(after)
    sample = draw_sample([first], p, budget.passes(after.shape, patch_shape(after.shape, p)))
    relative = in_3d(tuple(h / min(spacing) for h in spacing), 1.0)
    boxes, calm = sample.boxes or tuple(first.found)[:1], calm_voxels(sample.patches)
    if before is None:
        spectra = Spectra(measure_bands(sample.patches, calm, relative)) if calm else None
        return Effect(sample, None, _pooled(boxes, first)[0], spectra, None)
    noise = _noise(sample, difference, len(spacing))
    spectra = _spectra(sample, result, noise, calm, relative) if calm else None
    values, results = _pooled(boxes, first, result)
    return Effect(sample, values, results, spectra, noise)


def _pooled(boxes: Sequence[Box], *images: Image) -> np.ndarray:
    """A row for each image, of the voxels that all have."""
    parts = [np.stack([image.read(box).ravel() for image in images]) for box in boxes]
    rows = np.concatenate([np.empty((len(images), 0)), *parts], axis=1)
    return rows[:, np.isfinite(rows).all(axis=0)]


def _noise(sample: Sample, difference: Image | None, dimension: int) -> Noise | None:
    if sample.flat:
        return None
    if difference is None:
        return estimate_noise(sample.patches, dimension, NoiseLevels(sample.patches, dimension))
    try:
        return noise_of_halves(sample, [difference])
    except InputError:
        # The halves are equal, which a run with given settings does not refuse.
        return None


def _spectra(
    sample: Sample,
    result: Image,
    noise: Noise | None,
    calm: list[np.ndarray],
    spacing: Sequence[float],
) -> Spectra:
    results = [
        np.where(np.isnan(patch), np.nan, (result.read(box) - sample.centre) / sample.unit)
        for patch, box in zip(sample.patches, sample.boxes, strict=True)
    ]
    before, after = (measure_bands(each, calm, spacing) for each in (sample.patches, results))
    if noise is None:
        return Spectra(after, before)
    own = measure_bands(noise.imitations, calm, spacing)
    return Spectra(after, before, own, own.passed(before, after))
