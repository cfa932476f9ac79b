"""One image to filter, wherever it is stored."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bigdiffuse.boxes import Box, Index


class Image(Protocol):
    """The channels that share a tensor, at one time point."""

    @property
    def shape(self) -> Index:
        """Along z, y and x. A 2D image has one plane."""

    def read(self, box: Box) -> np.ndarray:
        """Return values[channel, z, y, x], with NaN at the voxels that take no part.

        The caller must not write to the result.
        """


@dataclass(frozen=True)
class Cropped:
    """A box of an image, as an image."""

    image: Image
    box: Box

    @property
    def shape(self) -> Index:
        return self.box.shape

    def read(self, box: Box) -> np.ndarray:
        return self.image.read(box.moved(self.box.start))
