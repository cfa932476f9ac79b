"""One image to filter, wherever it is stored."""

from __future__ import annotations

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
