"""The memory that the scheme needs. Importing this needs no numba, so a plan can use it."""

from __future__ import annotations

import math

from bigdiffuse.boxes import Index
from bigdiffuse.kernels.layout import BUNDLE, LANES, MOST_BUNDLES, PARITY_SLOTS, whole_segments

# Bundles a segment that a block has room for on average. Real images need 10 to 30 in 3D.
BUDGETED_BUNDLES = {2: 16, 3: 32}
_SPAN_BYTES = 8


def segment_count(shape: Index) -> int:
    return math.prod(shape[:2]) * whole_segments(shape[2]) // LANES


def worst_case_room(shape: Index, dimension: int) -> int:
    """Bundles enough for any stencils, and the spare segment that the kernel insists on."""
    return segment_count(shape) * MOST_BUNDLES[dimension] + MOST_BUNDLES[3] + 1


def operator_bytes_per_voxel(dimension: int, bundles: int) -> float:
    return 4 * PARITY_SLOTS[dimension] + (bundles * BUNDLE.itemsize + _SPAN_BYTES) / LANES
