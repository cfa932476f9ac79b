"""Finds the value with which an image is padded."""

from __future__ import annotations

import itertools
from collections import Counter

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.scheme.image import Image
from bigdiffuse.tuning.sample import Sample

_CORNER_SIDE = 6
# Where more of the other voxels have the value, it is a dark background, as in photon counts.
_MOST_BY_CHANCE = 0.2


def corner_value(image: Image) -> float | None:
    """The value that fills most of the image's constant corners, if there is one."""
    ends = [sorted({(0, min(_CORNER_SIDE, n)), (max(n - _CORNER_SIDE, 0), n)}) for n in image.shape]
    found: Counter[float] = Counter()
    for ranges in itertools.product(*ends):
        values = image.read(Box(*zip(*ranges, strict=True)))
        if np.all(values == values.flat[0]):
            # Adding 0 drops the sign of a negative zero.
            found[float(values.flat[0]) + 0.0] += 1
    return max(found, key=found.__getitem__, default=None)


def is_rare(value: float, sample: Sample) -> bool:
    """Whether few voxels have the value, in a sample that was drawn without its flat regions."""
    wanted = ((value - sample.centre) / sample.unit).astype(np.float32)
    equal = sum(int((patch == wanted).all(axis=0).sum()) for patch in sample.patches)
    if equal >= _MOST_BY_CHANCE * sum(int(np.isfinite(each[0]).sum()) for each in sample.patches):
        return False
    # Air that is clipped at the value has flat regions by chance, with speckles between them.
    is_least = all((np.nan_to_num(patch - wanted) >= 0).all() for patch in sample.patches)
    return not (equal and is_least and sample.clipped)
