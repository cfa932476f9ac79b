"""From diffusion tensors to the edges of the operator, in a form that steps can use as vectors.

Most edges lead to a direct neighbour, and a segment has a mask of lanes for each of those. Its far
edges are stored as bundles (see `layout.BUNDLE`): an offset, with the lanes that have it. An edge's
conductance is in the segment's row of `conductances` for the offset's parity.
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
    slid,
    store,
    stream,
    to_bits,
    to_mask,
    where,
)
from bigdiffuse.kernels.layout import LANES, MOST_BUNDLES
from bigdiffuse.kernels.selling import (
    BIAS,
    X,
    Y,
    Z,
    decompose_2d,
    decompose_3d,
    is_far,
    misses_trace,
    parity,
    tolerance_of,
    unpack,
)

Array = np.ndarray
# The values, the box's shape, the strides of a plane and a row, and whether any value is NaN.
Field = tuple[Array, tuple[int, int, int], tuple[int, int], bool]
# One segment's conductances and offsets, as [8 slots, lane]. An offset of 0 means no edge.
Slots = tuple[Array, Array]
# A segment's z, y and x, and how far from it along each axis all voxels are sure to be valid.
Segment = tuple[tuple[int, int, int], tuple[int, int, int]]

ALL_LANES = (1 << LANES) - 1
# Times some lanes, this gives them for both of a bundle's directions.
_BOTH_WAYS = 1 + (1 << LANES)
_SPARE_BUNDLES = MOST_BUNDLES[3]
# What `build_stencils` returns instead of the next free bundle.
OUT_OF_ROOM, TOO_ANISOTROPIC = -1, -2


class Edges(NamedTuple):
    """The operator on a box of voxels."""

    conductances: Array  # [z, y, segment, parity - 1, lane]
    near: Array  # [z, y, segment, neighbour]: the lanes with an edge to that neighbour
    spans: Array  # [z, y, segment]: 256 * its first bundle + the number of its bundles
    bundles: Array


@inlined
def lanes_inside(x: int, width: int) -> int:
    """The lanes of a segment starting at column x that lie within 0..width."""
    below = ALL_LANES << min(max(-x, 0), LANES)
    return below & ((1 << min(max(width - x, 0), LANES)) - 1)


@inlined
def _valid_ends(field: Field, z: int, y: int, x: int) -> int:
    """The lanes from (z, y, x) on that lie in the box and are not NaN."""
    values, (depth, height, width), (plane, stride), masked = field
    if np.uintp(z) >= np.uintp(depth) or np.uintp(y) >= np.uintp(height):
        return 0
    lanes = ALL_LANES if 0 <= x <= width - LANES else lanes_inside(x, width)
    if masked and lanes:
        value = load(values, LANES + z * plane + y * stride + x)
        lanes &= to_bits(value == value)
    return lanes


@inlined
def _valid_edges(field: Field, place: tuple[int, int, int], ez: int, ey: int, ex: int) -> int:
    z, y, x = place
    backward = _valid_ends(field, z - ez, y - ey, x - ex)
    return _valid_ends(field, z + ez, y + ey, x + ex) | backward << LANES


@inlined
def _sort_by_parity(
    weights: tuple, offsets: tuple, count: int, tolerance: Lanes, slots: Slots
) -> None:
    for slot in range(count):
        weight, offset = like(tolerance, 0.0), offsets[0]
        odd = ((slot + 1) & 1) * X + ((slot + 1) >> 1 & 1) * Y + ((slot + 1) >> 2) * Z
        for i in range(len(weights)):
            match = offsets[i] & (X + Y + Z) == odd
            weight, offset = where(match, weights[i], weight), where(match, offsets[i], offset)
        store(slots[0], slot * LANES, weight * 0.5)
        store(slots[1], slot * LANES, where(weight > tolerance, offset, 0))


@inlined
def _entry(tensors: Array, at: int, metric: Array, i: int) -> Lanes:
    return load(tensors, at + i * tensors.shape[3]) * metric[i]


@inlined
def _is_identity(tensors: Array, at: int) -> bool:
    """Whether all of a segment's tensors are the identity, as in the empty parts of a volume."""
    components, width = tensors.shape[2:]
    for i in range(components):
        expected = 1.0 * (i <= components // 3)
        if to_bits(load(tensors, at + i * width) == expected) != ALL_LANES:
            return False
    return True


@inlined
def _decompose(tensors: Array, at: int, metric: Array, verify: bool, slots: Slots) -> int:
    """Fill the slots from one segment's tensors. Returns the lanes whose stencil is wrong."""
    m0, m1 = _entry(tensors, at, metric, 0), _entry(tensors, at, metric, 1)
    m2 = _entry(tensors, at, metric, 2)
    if len(metric) == 3:
        tolerance = tolerance_of(m0 + m1)
        w2, e2 = decompose_2d(m0, m1, m2, tolerance)
        _sort_by_parity(w2, e2, 3, tolerance, slots)
        return to_bits(misses_trace(w2, e2, m0 + m1, tolerance)) if verify else 0
    m3, m4 = _entry(tensors, at, metric, 3), _entry(tensors, at, metric, 4)
    tolerance = tolerance_of(m0 + m1 + m2)
    w, e = decompose_3d(m0, m1, m2, m3, m4, _entry(tensors, at, metric, 5), tolerance)
    _sort_by_parity(w, e, 7, tolerance, slots)
    return to_bits(misses_trace(w, e, m0 + m1 + m2, tolerance)) if verify else 0


@inlined
def _write_bundle(bundle: np.void, offset: int, slot: int, lanes: int, stride: int) -> None:
    ez, ey, ex = unpack(offset)
    bundle["sideways"], bundle["lanes"] = ey * stride + ex, lanes
    bundle["rise_and_slot"] = 8 * ez + slot


@inlined
def _mark_row(near: Array, ez: int, ey: int, offsets: Array, valid: tuple[int, int, int]) -> None:
    """Mark the edges of the offsets (ez, ey, ex), and of their opposites."""
    middle = len(near) // 2
    for ex in range(-1 if ez or ey else 1, 2):
        offset, step = BIAS + ez * Z + ey * Y + ex * X, 9 * ez + 3 * ey + ex
        lanes = to_bits(load(offsets, (parity(offset) - 1) * LANES) == offset)
        near[np.uintp(middle + step)] = lanes & valid[1 + ex]
        near[np.uintp(middle - step)] = lanes & valid[1 - ex]


@inlined
def _mark_near(near: Array, offsets: Array, owners: int, here: Segment, field: Field) -> None:
    """Mark the edges to direct neighbours. They are most edges, and need no search."""
    (z, y, x), (z_room, y_room, _) = here
    width, in_3d = field[1][2], len(near) > 9
    valid = owners & lanes_inside(x - 1, width), owners, owners & lanes_inside(x + 1, width)
    near[len(near) // 2] = 0
    _mark_row(near, 0, 0, offsets, valid)
    _mark_row(near, 0, 1, offsets, valid)
    if in_3d:
        _mark_row(near, 1, -1, offsets, valid)
        _mark_row(near, 1, 0, offsets, valid)
        _mark_row(near, 1, 1, offsets, valid)
    if y_room < 1 or (in_3d and z_room < 1):
        for i in range(len(near)):
            near[i] &= _valid_ends(field, z + i // 9 - in_3d, y + i // 3 % 3 - 1, x + i % 3 - 1)


@inlined
def _far_runs(offsets: Array, first_slot: int, owners: int) -> int:
    """In four slots, a bit for each lane that starts a run of equal offsets that are not near."""
    starts = 0
    for at in range(0, 4 * LANES, LANES):
        found = where(to_mask(owners), load(offsets, first_slot * LANES + at), 0)
        starts |= to_bits(is_far(found) & (found != slid(like(found, 0), found, LANES - 1))) << at
    return starts


@inlined
def _bundle_far(
    bundles: Array,
    free: int,
    first_slot: int,
    slots: Slots,
    owners: int,
    here: Segment,
    field: Field,
    heaviest: Array,
) -> int:
    """Bundle the other edges of four slots, in the order of their first lanes."""
    (conductances, offsets), (place, room), first = slots, here, first_slot * LANES
    starts = _far_runs(offsets, first_slot, owners)
    while starts:
        lane = first + lowest_bit(starts)
        starts &= starts - 1
        at, offset = lane & -LANES, np.int64(offsets[np.uintp(lane)])
        lanes = to_bits(load(offsets, at) == offset) & owners
        ez, ey, ex = unpack(offset)
        valid = lanes * _BOTH_WAYS
        if (room[0] - ez) | (room[1] - abs(ey)) | (room[2] - abs(ex)) < 0:
            valid &= _valid_edges(field, place, ez, ey, ex)
        _write_bundle(bundles[np.uintp(free)], offset, at >> 4, valid, field[2][1])
        # An offset's first run takes the lanes of all its runs.
        free += lowest_bit(lanes) == lane - at
        nz, ny, nx = np.uintp(ez), np.uintp(abs(ey)), np.uintp(abs(ex))
        lightest = min(heaviest[0, nz], heaviest[1, ny], heaviest[2, nx])
        if to_bits(load(conductances, at) > lightest) & lanes:
            most = largest(where(to_mask(lanes), load(conductances, at), 0.0))
            for axis, length in (0, nz), (1, ny), (2, nx):
                heaviest[axis, length] = max(heaviest[axis, length], most)
    return free


@kernel
def build_stencils(
    edges: Edges,
    free: int,
    room: int,
    tensors: Array,
    corner: tuple[int, int, int],
    metric: Array,
    field: Field,
    verify: bool,
    heaviest: Array,
    slots: Slots,
) -> int:
    """Build the edges that `tensors` own, in bundles free..room. Return the next free bundle.

    `corner` is the first tensor's place in the box, and `metric` holds 1 / (h_a h_b). For n > 1,
    heaviest[axis, n] rises to the largest conductance of an edge n voxels long on that axis.
    """
    depth, height, components, width = tensors.shape
    conductances, near, spans, bundles = edges
    planes, rows, _, count, _ = conductances.shape
    is_identity = False
    for row in range(depth * height):
        z, y = corner[0] + row // height, corner[1] + row % height
        z_room, y_room = min(z, planes - 1 - z), -1 if field[3] else min(y, rows - 1 - y)
        for column in range(0, width, LANES):
            if free + _SPARE_BUNDLES >= room:
                return OUT_OF_ROOM
            x, first, at = corner[2] + column, free, row * components * width + column
            owners = _valid_ends(field, z, y, x)
            was_identity, is_identity = is_identity, _is_identity(tensors, at)
            # Then the slots still hold the right stencils.
            is_repeat = was_identity and is_identity
            if not is_repeat and _decompose(tensors, at, metric, verify, slots) & owners:
                return TOO_ANISOTROPIC
            target = conductances[z, y, x >> 4]
            # The operator is far larger than the caches, and must not push the Gaussians out.
            for at in range(0, count * LANES, LANES):
                stream(target, at, load(slots[0], at))
            here = (z, y, x), (z_room, y_room, min(x, field[1][2] - LANES - x))
            _mark_near(near[z, y, x >> 4], slots[1], owners, here, field)
            for slot in range(0, 0 if is_identity else count, 4):
                free = _bundle_far(bundles, free, slot, slots, owners, here, field, heaviest)
            spans[z, y, x >> 4] = first * 256 + free - first
    return free
