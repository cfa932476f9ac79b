"""The region that a preview shows, and the margin that it needs."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from bigdiffuse.boxes import Box, Grid, Index
from bigdiffuse.engine.verdict import described
from bigdiffuse.errors import InputError
from bigdiffuse.scheme.filters import Filters, in_3d
from bigdiffuse.scheme.noise_levels import CELL
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.tuning.sample import Sample, long_axes

_SIDE_2D, _SIDE_3D = 240, 80
_MOST_VOXELS = 320**3
# In widths of the Gaussian that free diffusion amounts to.
_REACH = 2.5


def interesting_region(sample: Sample, shape: Index, p: Parameters) -> Box:
    """A cube to preview, around a typical one of the sample's patches with much structure."""
    centred_on = Box.of_shape(shape)
    if sample.patches:
        scores = np.array([_structure(each) for each in sample.patches])
        # The very best is often one bright object, unlike the rest of the image.
        rich = [i for i in np.argsort(scores, kind="stable") if scores[i] >= scores.max() / 3]
        centred_on = sample.boxes[rich[len(rich) // 2]]
    side = _SIDE_3D if len(long_axes(shape, 17)) == 3 else _SIDE_2D
    region = Box.of_shape(shape)
    for axis, h in enumerate(in_3d(p.relative_spacing, 1.0)):
        length = min(shape[axis], max(8, round(side / h)))
        start = (centred_on.start[axis] + centred_on.stop[axis] - length) // 2
        start = min(max(start, 0), shape[axis] - length)
        region = region.with_range(axis, start, start + length)
    return region


def _structure(patch: np.ndarray) -> float:
    """The contrast that survives a blur. Ignored voxels add none."""
    valid = ~np.isnan(patch)
    means = np.nansum(patch, (1, 2, 3), keepdims=True) / max(1, valid[0].sum())
    return float(np.abs(ndimage.gaussian_filter(np.nan_to_num(patch - means), (0, 2, 2, 2))).mean())


def with_margin(region: Box, shape: Index, p: Parameters, time: float) -> Box:
    """The box whose values shape the region's by this time, all but a small share."""
    image, spread = Box.of_shape(shape), math.sqrt(2 * time) / p.length_unit
    if not region.size or region & image != region:
        raise InputError(
            f"The region {described(region, p.dimension)} must hold voxels and lie within the "
            f"image, {described(image, p.dimension)}."
        )
    pairs = zip(Filters.of(p).radius, in_3d(p.relative_spacing, 1.0), strict=True)
    box = region.grown([radius + math.ceil(_REACH * spread / h) for radius, h in pairs]) & image
    if p.noise_level is not None:
        # The level is measured in cells of the image's own grid.
        cells = Grid(shape, CELL[p.dimension])
        box = cells.voxels(cells.span(box.grown(cells.cell)))
    if box.size > _MOST_VOXELS:
        raise InputError(
            f"With the margin that time {time:g} needs, the region has {box.size:,} voxels; a "
            f"preview takes at most {_MOST_VOXELS:,}. Give a smaller region or shorter times."
        )
    return box
