"""The power of an image and of its noise in bands of frequency, before and after a filter.

Noise cannot be estimated on a filtered image: what is left of it is smooth, and passes for
structure. So the input's noise is scaled, band by band, by the share of the power that the output
keeps away from edges. Structure that remains there makes this share too large, and noise that
stays on edges is missed.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from bigdiffuse.tuning.sample import long_axes
from bigdiffuse.tuning.spectra import Patches, calm_halves

# In cycles for each finest voxel side. Bands this wide are narrow in space, so that an edge stays
# out of the calm voxels near it.
CENTRES = 0.5 * 2.0 ** (np.arange(-7, 1) / 2)
_SPACE = (-3, -2, -1)
_SHORTEST_AXIS = 4


@dataclass(frozen=True)
class Bands:
    # Each band's part of the variance: over all voxels, and over those away from edges.
    variance: np.ndarray
    calm_variance: np.ndarray
    # Its part of the variance of white noise.
    width: np.ndarray

    @property
    def amplitude(self) -> np.ndarray:
        """White noise has its standard deviation in every band. An empty band has NaN."""
        return np.sqrt(self.variance / np.where(self.width > 0, self.width, np.nan))

    @property
    def deviation(self) -> float:
        return float(np.sqrt(self.variance.sum()))

    def passed(self, before: Bands, after: Bands) -> Bands:
        """What is left of this noise in an image that went from `before` to `after`."""
        kept = after.calm_variance / np.where(before.calm_variance > 0, before.calm_variance, 1)
        return Bands(self.variance * kept, self.calm_variance * kept, self.width)


def calm_voxels(patches: Patches) -> list[np.ndarray] | None:
    """Each patch's voxels far from edges, or None if they are too small to have a spectrum."""
    axes = long_axes(patches[0].shape, _SHORTEST_AXIS) if patches else []
    if len(axes) < 2 or not any(np.isfinite(patch).any() for patch in patches):
        return None
    return calm_halves(patches, axes, filled)


def measure_bands(patches: Patches, calm: Patches, spacing: Sequence[float]) -> Bands:
    """The bands of patches[channel, z, y, x], whose `spacing` counts in the finest voxel side."""
    sums, counts = np.zeros((3, len(CENTRES))), np.zeros((3, 1))
    for patch, is_calm in zip(patches, calm, strict=True):
        valid = np.isfinite(patch).all(axis=0)
        # Cosines mirror the patch at its faces, where waves would wrap it into an edge.
        transform = fft.dctn(filled(patch), axes=_SPACE, norm="ortho")
        for band, weight in enumerate(_weights(patch.shape[1:], spacing)):
            part = fft.idctn(transform * np.sqrt(weight), axes=_SPACE, norm="ortho")
            power = np.square(part, dtype=np.float64).mean(axis=0)
            sums[:, band] += power[valid].sum(), power[valid & is_calm].sum(), weight.mean()
        counts[:, 0] += valid.sum(), (valid & is_calm).sum(), 1
    return Bands(*sums / np.maximum(counts, 1))


def filled(patch: np.ndarray) -> np.ndarray:
    """The patch without its mean. Gaps take the values around them, and so make no edges."""
    valid = np.isfinite(patch)
    values = np.where(valid, patch, 0)
    mean = values.sum(_SPACE, keepdims=True) / np.maximum(valid.sum(_SPACE, keepdims=True), 1)
    values = np.where(valid, values - mean, 0).astype(np.float32)
    if valid.all():
        return values
    near, weight = (
        ndimage.gaussian_filter(each, 2, axes=_SPACE) for each in (values, valid.astype(np.float32))
    )
    return np.where(valid, values, near / np.maximum(weight, 1e-3))


def _weights(shape: Sequence[int], spacing: Sequence[float]) -> Iterator[np.ndarray]:
    """Each band's share of each frequency. They add up to 1, except at frequency 0."""
    axes = np.ix_(*(np.arange(n) / (2 * n * h) for n, h in zip(shape, spacing, strict=True)))
    frequency = np.sqrt(sum(each**2 for each in axes))
    place = np.interp(frequency, CENTRES, np.arange(len(CENTRES)))
    for band in range(len(CENTRES)):
        distance = np.abs(place - band)
        inside = (distance < 1) & (frequency > 0)
        yield np.where(inside, np.cos(np.pi / 2 * distance) ** 2, 0).astype(np.float32)
