"""The memory layouts that kernels and their callers agree on. Importing this needs no numba."""

import numpy as np

# Voxels along x that a kernel treats at once. Such a run of voxels is a segment.
LANES = 16

# The distinct entries of a symmetric tensor, as pairs of axes among (z, y, x).
COMPONENTS = {
    2: ((1, 1), (2, 2), (1, 2)),
    3: ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)),
}

# A stencil's offsets differ modulo 2, so each has a slot of its own: its parity.
PARITY_SLOTS = {2: 3, 3: 7}

# An offset e that some voxels of a segment share: the distance to x + e within a plane, a bit for
# each lane whose edge to x + e exists, the same for x - e, and 8 * (e along z) + its slot.
BUNDLE = np.dtype(
    [("sideways", "i4"), ("forward", "u2"), ("backward", "u2"), ("rise_and_slot", "u2")]
)

# An offset is packed as z * 2^20 + y * 2^10 + x, which keeps sums and differences.
OFFSET_BITS = 10
LONGEST_OFFSET = 400

METHODS = ("EED", "cEED", "isotropic", "CED", "cCED")


def plane_stride(voxels: int) -> int:
    """A distance between planes of this many voxels that puts them on different cache sets."""
    segments = voxels // LANES
    return LANES * (segments | 1 if segments < 1024 else segments + (137 - segments) % 256)


def whole_segments(length: int) -> int:
    """Round a length up to a multiple of the segment."""
    return -(-length // LANES) * LANES
