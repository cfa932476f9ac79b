"""A piece of an image, and its place in the whole."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.kernels.layout import LANES, whole_segments


@dataclass(frozen=True, eq=False)
class Patch:
    """values[channel, z, y, x], whose first voxel is the start of `box`. Rows may be padded."""

    values: np.ndarray
    box: Box
    # Filters may treat its faces as the image's border. Whoever says so has allowed for the error.
    ends_at_faces: bool = False

    @classmethod
    def whole(cls, values: np.ndarray) -> Patch:
        return cls(values, Box.of_shape(values.shape[1:]))

    @classmethod
    def joined(cls, patches: Sequence[Patch]) -> Patch:
        """The channels of patches that share a box, one after the other."""
        first, *others = patches
        return cls(np.concatenate([p.values for p in patches]), first.box) if others else first

    def __getitem__(self, box: Box) -> np.ndarray:
        return self.values[:, *box.relative_to(self.box).slices]

    read = __getitem__


def on_segments(box: Box, image: Box) -> Box:
    """Widen a box to whole segments of the image's rows, and cut it to the image.

    The order of a voxel's sum depends on its segment, so all blocks must agree on those.
    """
    box &= image
    return box.with_range(2, box.start[2] // LANES * LANES, whole_segments(box.stop[2])) & image
