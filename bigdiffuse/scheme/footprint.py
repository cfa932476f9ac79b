"""The memory that the scheme needs. Importing this needs no numba, so a plan can use it."""

from __future__ import annotations

import math

from bigdiffuse.boxes import Index
from bigdiffuse.kernels.layout import (
    BUNDLE,
    LANES,
    MOST_BUNDLES,
    NEIGHBOURS,
    PARITY_SLOTS,
    whole_segments,
)

# Bundles a segment that a block has room for on average. Real images need up to 20 in 3D.
BUDGETED_BUNDLES = {2: 14, 3: 26}
_SPAN_BYTES, _MARK_BYTES = 8, 2


def segment_count(shape: Index) -> int:
    return math.prod(shape[:2]) * whole_segments(shape[2]) // LANES


def worst_case_room(shape: Index, dimension: int) -> int:
    """Bundles enough for any stencils, and the spare segment that the kernel insists on."""
    return segment_count(shape) * MOST_BUNDLES[dimension] + MOST_BUNDLES[3] + 1


def operator_bytes_per_voxel(dimension: int, bundles: int) -> float:
    marks = _MARK_BYTES * NEIGHBOURS[dimension]
    return 4 * PARITY_SLOTS[dimension] + (marks + bundles * BUNDLE.itemsize + _SPAN_BYTES) / LANES
