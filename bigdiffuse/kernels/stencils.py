"""From diffusion tensors to the edges of the operator, in a form that steps can use as vectors.

Neighbouring voxels mostly share their offsets. So a segment's edges are stored as bundles: an
offset, with a bit for each lane whose edge to x + e exists, and one for x - e. A bundle is one
integer: the offset in bits 0 to 29, and the two masks from bits 32 and 48. Its conductances
are the segment's row of `conductances` for the offset's parity.
"""

from typing import NamedTuple

import numpy as np

from bigdiffuse.kernels.compiling import inlined, kernel
from bigdiffuse.kernels.lanes import (
    Lanes,
    largest,
    like,
    load,
    lowest_bit,
    store,
    to_bits,
    to_mask,
    where,
)
from bigdiffuse.kernels.layout import LANES
from bigdiffuse.kernels.selling import (
    decompose_2d,
    decompose_3d,
    misses_trace,
    parity,
    tolerance_of,
    unpack,
)

Array = np.ndarray

FORWARD_SHIFT, BACKWARD_SHIFT = 32, 48
ALL_LANES = (1 << LANES) - 1
MOST_BUNDLES = 6 * LANES
# What `build_stencils` returns instead of the next free bundle.
OUT_OF_ROOM, TOO_ANISOTROPIC = -1, -2


class Edges(NamedTuple):
    """The operator on a box of voxels."""

    conductances: Array  # [z, y, segment, parity - 1, lane]
    spans: Array  # [z, y, segment]: 256 * its first bundle + the number of its bundles
    bundles: Array


@inlined
def _sort_by_parity(
    weights: tuple,
    offsets: tuple,
    parities: tuple,
    slot: int,
    tolerance: Lanes,
    conductances: Array,
    at: int,
    sorted_offsets: Array,
) -> int:
    """Store each voxel's edge of parity slot + 1. Return the lanes that have one."""
    weight, offset = like(tolerance, 0.0), offsets[0]
    for i in range(len(weights)):
        match = parities[i] == slot + 1
        weight, offset = where(match, weights[i], weight), where(match, offsets[i], offset)
    store(conductances, at + slot * LANES, weight * 0.5)
    store(sorted_offsets, slot * LANES, where(weight > tolerance, offset, 0))
    return to_bits(weight > tolerance)


@inlined
def lanes_inside(x: int, width: int) -> int:
    """The lanes of a segment starting at column x that lie within 0..width."""
    below = ALL_LANES << min(max(-x, 0), LANES)
    return below & ((1 << min(max(width - x, 0), LANES)) - 1)


@inlined
def _valid_ends(field: tuple, z: int, y: int, x: int) -> int:
    """The lanes from (z, y, x) on that lie in the box and are not NaN."""
    values, (depth, height, width), stride, masked = field
    if not (0 <= z < depth and 0 <= y < height):
        return 0
    lanes = ALL_LANES if 0 <= x <= width - LANES else lanes_inside(x, width)
    if masked and lanes:
        value = load(values, LANES + (z * height + y) * stride + x)
        lanes &= to_bits(value == value)
    return lanes


@inlined
def _decompose(
    tensors: Array,
    at: int,
    metric: Array,
    verify: bool,
    conductances: Array,
    to: int,
    offsets: Array,
) -> tuple[int, int, int]:
    """Fill one segment's conductances and offsets.

    Returns the lanes that have an edge, 16 bits a slot, for slots 0 to 3 and 4 to 6. Then the
    lanes whose stencil is wrong.
    """
    width = tensors.shape[3]
    m0, m1 = load(tensors, at) * metric[0], load(tensors, at + width) * metric[1]
    m2 = load(tensors, at + 2 * width) * metric[2]
    low = high = wrong = 0
    if len(metric) == 3:
        tolerance = tolerance_of(m0 + m1)
        w2, e2 = decompose_2d(m0, m1, m2, tolerance)
        if verify:
            wrong = to_bits(misses_trace(w2, e2, m0 + m1, tolerance))
        p2 = parity(e2[0]), parity(e2[1]), parity(e2[2])
        for slot in range(3):
            lanes = _sort_by_parity(w2, e2, p2, slot, tolerance, conductances, to, offsets)
            low |= lanes << slot * LANES
    else:
        m3, m4 = (
            load(tensors, at + 3 * width) * metric[3],
            load(tensors, at + 4 * width) * metric[4],
        )
        m5 = load(tensors, at + 5 * width) * metric[5]
        tolerance = tolerance_of(m0 + m1 + m2)
        w, e = decompose_3d(m0, m1, m2, m3, m4, m5, tolerance)
        if verify:
            wrong = to_bits(misses_trace(w, e, m0 + m1 + m2, tolerance))
        p = parity(e[0]), parity(e[1]), parity(e[2]), parity(e[3]), parity(e[4]), parity(e[5])
        for slot in range(4):
            lanes = _sort_by_parity(w, e, p, slot, tolerance, conductances, to, offsets)
            low |= lanes << slot * LANES
        for slot in range(3):
            lanes = _sort_by_parity(w, e, p, slot + 4, tolerance, conductances, to, offsets)
            high |= lanes << slot * LANES
    return low, high, wrong


@kernel
def build_stencils(
    edges: Edges,
    free: int,
    room: int,
    tensors: Array,
    corner: tuple[int, int, int],
    metric: Array,
    field: tuple,
    verify: bool,
    heaviest: Array,
    offsets: Array,
) -> int:
    """Build the edges that `tensors` own, in bundles free..room. Return the next free bundle.

    `corner` is the first tensor's place in the box, and `metric` holds 1 / (h_a h_b).
    heaviest[axis, n] rises to the largest conductance of an edge n voxels long on that axis.
    """
    depth, height, components, width = tensors.shape
    conductances, spans, bundles = edges
    _, rows, segments, slots, _ = conductances.shape
    for row in range(depth * height):
        z, y = corner[0] + row // height, corner[1] + row % height
        for column in range(0, width, LANES):
            if free + MOST_BUNDLES > room:
                return OUT_OF_ROOM
            x, first = corner[2] + column, free
            owners = _valid_ends(field, z, y, x)
            to = ((z * rows + y) * segments + x // LANES) * slots * LANES
            at = row * components * width + column
            low, high, wrong = _decompose(tensors, at, metric, verify, conductances, to, offsets)
            if wrong & owners:
                return TOO_ANISOTROPIC
            owners *= 0x0001000100010001
            for half in range(2):
                waiting = (high if half else low) & owners
                while waiting:
                    lane = lowest_bit(waiting)
                    shift = lane & -LANES
                    slot_start = half * 4 * LANES + shift
                    offset = np.int64(offsets[np.uintp(half * 4 * LANES + lane)])
                    lanes = to_bits(load(offsets, slot_start) == offset) & owners
                    waiting &= ~(lanes << shift)
                    ez, ey, ex = unpack(offset)
                    forward = lanes & _valid_ends(field, z + ez, y + ey, x + ex)
                    backward = lanes & _valid_ends(field, z - ez, y - ey, x - ex)
                    bundle = offset | forward << FORWARD_SHIFT | backward << BACKWARD_SHIFT
                    bundles[np.uintp(free)] = bundle
                    free += 1
                    most = largest(where(to_mask(lanes), load(conductances, to + slot_start), 0.0))
                    heaviest[0, abs(ez)] = max(heaviest[0, abs(ez)], most)
                    heaviest[1, abs(ey)] = max(heaviest[1, abs(ey)], most)
                    heaviest[2, abs(ex)] = max(heaviest[2, abs(ex)], most)
            spans[z, y, x // LANES] = first * 256 + free - first
    return free
