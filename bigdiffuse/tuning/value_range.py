"""The range of a filtered volume, from a sample that is filtered on its own."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.engine.in_memory import filter_in_memory
from bigdiffuse.scheme.image import Image
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.scheme.values import working_dtype
from bigdiffuse.tuning.sample import draw_sample

# Percent of each patch that may lie beyond an end, so that hot voxels do not waste the levels.
_SATURATED = 0.02
# The share of the range that is added at each end, for what the sample has missed.
_MARGIN = 0.02


def filtered_range(
    groups: Iterable[tuple[Sequence[Image], Parameters]], threads: int
) -> tuple[float, float]:
    """The ends of a range for all channel groups, each with its images and their parameters."""
    ends = [end for images, p in groups for end in _patch_ranges(images, p, threads)]
    low, high = (min(ends), max(ends)) if ends else (0.0, 0.0)
    margin = _MARGIN * (high - low) or max(0.5, 1e-3 * abs(low))
    # Few digits, so that the range can be typed for the next volume.
    unit = 10.0 ** math.floor(math.log10(margin) - 1)
    low, high = math.floor((low - margin) / unit) * unit, math.ceil((high + margin) / unit) * unit
    return float(f"{low:.12g}"), float(f"{high:.12g}")


def _patch_ranges(images: Sequence[Image], p: Parameters, threads: int) -> list[float]:
    """The ends of each filtered patch. A small bright object thus counts where it was met."""
    sample = draw_sample(images, p)
    places = zip(sample.time_points, sample.boxes, strict=True)
    patches = [images[time_point].read(box) for time_point, box in places]
    # Without a patch, all that was seen is constant.
    patches = patches or [images[0].read(Box((0, 0, 0), (1, 1, 1)))]
    # Side by side, so that they share a largest trace. A row of NaN parts them.
    depth, height, width = np.max([patch.shape[1:] for patch in patches], axis=0)
    shape = len(patches[0]), depth, len(patches), height + 1, width
    mosaic = np.full(shape, np.nan, working_dtype(patches[0].dtype))
    for number, patch in enumerate(patches):
        mosaic[:, : patch.shape[1], number, : patch.shape[2], : patch.shape[3]] = patch
    filtered = filter_in_memory(mosaic.reshape(*shape[:2], -1, width), p, threads)[0].reshape(shape)
    valid = (each[np.isfinite(each)] for each in np.moveaxis(filtered, 2, 0))
    percents = _SATURATED, 100 - _SATURATED
    return [float(end) for each in valid if each.size for end in np.percentile(each, percents)]
