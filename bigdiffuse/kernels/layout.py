"""The memory layouts that kernels and their callers agree on. Importing this needs no numba."""

import numpy as np

# Voxels along x that a kernel treats at once. Such a run of voxels is a segment.
LANES = 16

# Rows or planes that are smoothed together, sharing what they read.
BATCH = 4
# Of a channel: the derivatives along z, y and x, and the smoothed value.
GRADIENT_ROWS = 4

# The distinct entries of a symmetric tensor, as pairs of axes among (z, y, x).
COMPONENTS = {
    2: ((1, 1), (2, 2), (1, 2)),
    3: ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)),
}

# A stencil's offsets differ modulo 2, so each has a slot of its own: its parity.
PARITY_SLOTS = {2: 3, 3: 7}

# A voxel and those that touch it, in raster order. Edges to these are near, and all others far.
NEIGHBOURS = {2: 9, 3: 27}

# A far offset e that some voxels of a segment share. It holds the distance to x + e within a plane;
# a bit for each lane whose edge to x + e exists, and above those the same for x - e; and
# 8 * (e along z) + its slot.
BUNDLE = np.dtype([("sideways", "i4"), ("lanes", "u4"), ("rise_and_slot", "u2")])

# Of a segment: every lane may have offsets of its own.
MOST_BUNDLES = {2: 3 * LANES, 3: 6 * LANES}

# An offset is packed as z * 2^20 + y * 2^10 + x, which keeps sums and differences.
OFFSET_BITS = 10
LONGEST_OFFSET = 400

METHODS = ("EED", "cEED", "isotropic", "CED", "cCED")

# The first row of each orientation map. Those of three have one for z, also in 2D.
DIRECTION, NORMAL, EIGENVALUES, COLOUR, LINEARITY, PLANARITY, ANISOTROPY = 0, 3, 6, 9, 12, 13, 14
MAP_ROWS = 15
# Underflow can leave a fainter tensor with a negative eigenvalue. The largest are near 1e30.
FAINTEST_TRACE = 1e-32


def plane_stride(voxels: int) -> int:
    """A distance between planes of this many voxels that puts them on different cache sets."""
    segments = voxels // LANES
    return LANES * (segments | 1 if segments < 1024 else segments + (137 - segments) % 256)


def whole_segments(length: int) -> int:
    """Round a length up to a multiple of the segment."""
    return -(-length // LANES) * LANES
