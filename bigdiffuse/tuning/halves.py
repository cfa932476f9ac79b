"""The noise of the mean of two independent halves: half their difference is distributed like it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from bigdiffuse.errors import InputError
from bigdiffuse.scheme.image import Image
from bigdiffuse.tuning.noise import Noise
from bigdiffuse.tuning.sample import Sample

# Between the smoothed mean and the smoothed difference.
_SUSPECT_CORRELATION = 0.4
_UNLIKE = (
    "The difference between the halves shows the image's structure. If they differ in contrast, "
    "sign or alignment, the noise is overestimated and the result too smooth. Check other_half."
)


def noise_of_halves(sample: Sample, differences: Sequence[Image]) -> Noise:
    probes = []
    for patch, time_point, box in zip(
        sample.patches, sample.time_points, sample.boxes, strict=True
    ):
        probe = np.where(np.isnan(patch), np.nan, differences[time_point].read(box) / sample.unit)
        # An offset between the halves is no noise.
        probes.append((probe - np.nanmean(probe, (1, 2, 3), keepdims=True)).astype(np.float32))
    if max(np.nanmax(np.abs(probe)) for probe in probes) < 1e-6:
        raise InputError(
            "other_half equals the image, wherever it was sampled. Name the half that was "
            "reconstructed from the other frames or projections."
        )
    means, halves = (
        np.concatenate([_coarse(each) for each in arrays]) for arrays in (sample.patches, probes)
    )
    overlap, sizes = np.abs(np.sum(means * halves)), np.sqrt(np.sum(means**2) * np.sum(halves**2))
    # Halves of opposite sign cancel in the mean, and leave the structure to the difference.
    suspect = overlap > _SUSPECT_CORRELATION * sizes or np.sum(halves**2) > 2 * np.sum(means**2)
    return Noise(tuple(probes), notices=(_UNLIKE,) * bool(suspect))


def _coarse(patch: np.ndarray) -> np.ndarray:
    centred = np.nan_to_num(patch - np.nanmean(patch, (1, 2, 3), keepdims=True))
    return ndimage.gaussian_filter(centred, (0, 1, 1, 1)).ravel()
