"""The noise of the mean of two independent halves: half their difference is distributed like it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from bigdiffuse.errors import InputError
from bigdiffuse.scheme.image import Image
from bigdiffuse.tuning.noise import Noise
from bigdiffuse.tuning.sample import Sample, long_axes

# The correlation between the smoothed mean and the smoothed difference.
_SUSPECT_CORRELATION = 0.4
# Of the patches in which one half is busy, the share in which the other may be blank.
_MOST_BLANK = 0.2
# Either of two true halves holds 0.5 of their difference's variance. A whole holds none.
_LEAST_SHARE, _CLEAR_SHARE = 0.1, 0.3
# Fewer cannot tell those shares apart.
_FEWEST_VOXELS = 4000
NAMES = "the image", "other_half"
_UNLIKE = (
    "The difference between the halves shows the image's structure. If they differ in contrast, "
    "sign or alignment, the noise is overestimated and the result too smooth. Check other_half."
)


def noise_of_halves(sample: Sample, differences: Sequence[Image]) -> Noise:
    probes = checked_differences(sample, differences)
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


def checked_differences(sample: Sample, differences: Sequence[Image]) -> list[np.ndarray]:
    """Half the difference in each patch. Raises if the two cannot be halves of one scan."""
    probes = []
    for patch, time_point, box in zip(
        sample.patches, sample.time_points, sample.boxes, strict=True
    ):
        probe = np.where(np.isnan(patch), np.nan, differences[time_point].read(box) / sample.unit)
        # An offset between the halves is no noise.
        probes.append((probe - np.nanmean(probe, (1, 2, 3), keepdims=True)).astype(np.float32))
    halves = [
        [patch + sign * probe for patch, probe in zip(sample.patches, probes, strict=True)]
        for sign in (1, -1)
    ]
    for name, own, theirs in zip(NAMES, halves, halves[::-1], strict=True):
        if _is_blank(own, theirs):
            raise blank_half(name)
    if (whole := _whole_among(halves)) is not None:
        raise InputError(
            f"The halves share their noise: {NAMES[whole]} seems to be the whole reconstruction, "
            f"and {NAMES[1 - whole]} one of its halves, or else a far noisier copy. Their "
            "difference is then not the noise. Give the two halves, or the whole without "
            "other_half."
        )
    return probes


def blank_half(name: str) -> InputError:
    return InputError(
        f"One half is blank: {name} has a single value, or no valid one, where the other shows "
        "something. Their mean would be wrong. Make that half again, or run without other_half."
    )


def _is_blank(own: Sequence[np.ndarray], other: Sequence[np.ndarray]) -> bool:
    blank, busy = [], []
    for ours, theirs in zip(own, other, strict=True):
        steps = np.abs(theirs - np.nanmedian(theirs, (1, 2, 3), keepdims=True))
        # What rounding leaves of a half that is worked out from the mean and the difference.
        rounding = 1e-3 * np.nanmax(steps)
        blank.append(np.nanmax(np.nanstd(ours, (1, 2, 3))) < rounding / 10)
        # In a few patches, sparse counts can miss one half by chance.
        busy.append(np.count_nonzero(steps > rounding) > np.isfinite(steps).sum() / 4)
    return all(blank) or bool(np.logical_and(blank, busy).sum() > _MOST_BLANK * sum(busy))


def _whole_among(halves: Sequence[Sequence[np.ndarray]]) -> int | None:
    """The index of the image whose noise is all in the other too, as a whole's is in its half."""
    fine = [np.concatenate([_fine(patch) for patch in half]) for half in halves]
    if len(fine[0]) < _FEWEST_VOXELS:
        return None
    coarse = [np.concatenate([_coarse(patch) for patch in half]).astype(float) for half in halves]

    def share(own: int, gain: float) -> float:
        """The part of the two images' finest differences that comes from this image."""
        difference = gain * fine[own] - fine[1 - own]
        # Copies up to rounding have no noise of their own to share out.
        energy = difference @ difference
        is_copy = energy <= 1e-6 * (fine[1 - own] @ fine[1 - own])
        return math.inf if is_copy else float(gain * fine[own] @ difference / energy)

    # Programs scale a whole and its halves differently. Structure shows by how much.
    gains = [(coarse[0] @ coarse[1]) / (each @ each or 1) for each in coarse]
    # A whole and its half correlate by 0.71 or more.
    are_close = fine[0] @ fine[1] > 0.6 * np.linalg.norm(fine[0]) * np.linalg.norm(fine[1])
    for own in 0, 1:
        is_alike = are_close and abs(share(own, gains[own])) < _LEAST_SHARE
        if is_alike and (
            abs(share(own, 1)) < _LEAST_SHARE or share(1 - own, gains[1 - own]) > _CLEAR_SHARE
        ):
            return own
    return None


def _fine(patch: np.ndarray) -> np.ndarray:
    for axis in long_axes(patch.shape, 3):
        patch = np.diff(patch, 1, axis)
    return patch[np.isfinite(patch)].astype(float)


def _coarse(patch: np.ndarray) -> np.ndarray:
    centred = np.nan_to_num(patch - np.nanmean(patch, (1, 2, 3), keepdims=True))
    return ndimage.gaussian_filter(centred, (0, 1, 1, 1)).ravel()
