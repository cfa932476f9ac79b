"""The flows along the edges that one plane owns, added up at both of their ends.

The sums gather in a ring of planes. Owners are visited row by row, and within a row in an order
that is the same in every block. So a voxel's sum is too.
"""

from typing import NamedTuple

import numpy as np

from bigdiffuse.kernels.compiling import inlined
from bigdiffuse.kernels.lanes import (
    Lanes,
    like,
    load,
    maximum,
    prefetch,
    slid,
    store,
    to_mask,
    where,
)
from bigdiffuse.kernels.layout import LANES
from bigdiffuse.kernels.stencils import ALL_LANES, Edges

Array = np.ndarray
# The start and the stop of a box, each as (z, y, x).
Corners = tuple[tuple[int, int, int], tuple[int, int, int]]
# Where a channel's first plane starts in a flat array, and the distance to the next.
PlaneAddressing = tuple[int, int]
# A row beside the owners': how far its values lie from theirs, and where its sums start.
Beside = tuple[int, int]
# Of the last segment's edges to one row: the sums so far, and the flows to its left and right.
Carry = tuple[Lanes, Lanes, Lanes]

# Hardware cannot foresee the rows that far edges touch, so these are asked for in advance.
_PLANES_AHEAD, _ROWS_AHEAD, _BUNDLES_AHEAD = 4, 5, 48


class Ring(NamedTuple):
    """Zeroed sums for 2 radius + 1 planes, with a segment of padding at both ends."""

    sums: Array
    first_row: int
    plane_size: int
    # Room for the address of row 0 in each plane from z - radius to z + radius.
    planes: Array
    # Room for what one row's near edges carry away from their owners.
    outflows: Array


class FlowLaw(NamedTuple):
    """The flow along an edge: conductance * (u(owner) - u(other end)), or the conductance alone."""

    values: Array
    place: PlaneAddressing
    conductance_alone: bool
    # Whether to divide each conductance by the larger dt * diag of its ends, where that exceeds 1.
    limited: bool
    # Laid out like a channel.
    diagonals: Array
    dt: float


@inlined
def _centre(law: FlowLaw, at: int) -> Lanes:
    return load(law.values, 0 if law.conductance_alone else at)


@inlined
def _flow(
    law: FlowLaw, conductance: Lanes, lanes: int, centre: Lanes, at: int, across: int
) -> Lanes:
    """The flow along these lanes' edges, from `at` to `at + across`."""
    if law.conductance_alone:
        return where(to_mask(lanes), conductance, 0.0)
    if law.limited:
        here = LANES + at - law.place[0]
        cfl = maximum(load(law.diagonals, here), load(law.diagonals, here + across)) * law.dt
        conductance = conductance / like(centre, maximum(cfl, 1.0))
    return where(to_mask(lanes), conductance * (centre - load(law.values, at + across)), 0.0)


@inlined
def _add(sums: Array, at: int, amount: Lanes) -> None:
    store(sums, at, load(sums, at) + amount)


@inlined
def _beside(ring: Ring, edges: Edges, law: FlowLaw, z: int, y: int, dz: int, dy: int) -> Beside:
    """The addresses of the row at (dz, dy) from the owners' row.

    No edge leads out of the box, so there the owners' own row can stand in.
    """
    depth, rows, segments, _, _ = edges.conductances.shape
    if not (0 <= z + dz < depth and 0 <= y + dy < rows):
        dz = dy = 0
    plane, stride = ring.planes[np.uintp(len(ring.planes) // 2 + dz)], segments * LANES
    return dz * law.place[1] + dy * stride, plane + (y + dy) * stride


@inlined
def _flow_to_row(
    ring: Ring, edges: Edges, law: FlowLaw, row: Beside, mark: int, segment: tuple, carry: Carry
) -> tuple[Lanes, Carry]:
    """Follow a segment's edges to x - 1, x and x + 1 of one row. Returns their total.

    The flows are shifted into place in registers, since stores that overlap are slow. So a
    segment's sums are complete only once the next segment has given its flow to the left.
    """
    (across, sums), marks = row, edges.near.flat
    (x, at, centre, straight, slanted), (waiting, last_left, last_right) = segment, carry
    left = _flow(law, slanted, marks[np.uintp(mark - 1)], centre, at, across - 1)
    middle = _flow(law, straight, marks[np.uintp(mark)], centre, at, across)
    right = _flow(law, slanted, marks[np.uintp(mark + 1)], centre, at, across + 1)
    _add(ring.sums, sums + x - LANES, waiting + slid(last_left, left, 1))
    return left + middle + right, (middle + slid(last_right, right, LANES - 1), left, right)


@inlined
def _finish_row(ring: Ring, end: int, carry: Carry) -> None:
    waiting, last_left, last_right = carry
    nothing = like(waiting, 0.0)
    _add(ring.sums, end - LANES, waiting + slid(last_left, nothing, 1))
    _add(ring.sums, end, slid(last_right, nothing, LANES - 1))


@inlined
def _near_flows(
    ring: Ring, edges: Edges, law: FlowLaw, owners: tuple, number: int, is_own_row: bool
) -> None:
    """Add the flows between the owners' row and two opposite neighbouring rows.

    They are the row that comes `number` after the owners' among the neighbours, and its opposite.
    """
    (z, y, x, stop), conductances = owners, edges.conductances
    _, rows, segments, slots, _ = conductances.shape
    dz, dy = (number + 1) // 3, (number + 1) % 3 - 1
    ahead = _beside(ring, edges, law, z, y, dz, dy)
    behind = _beside(ring, edges, law, z, y, -dz, -dy)
    # The offsets to x - 1 and x + 1 have the same parity, and so share a slot.
    slanted = (4 * dz + 2 * (dy & 1)) * LANES
    straight = max(slanted - LANES, 0)
    # Each pass asks for two slots of the next row.
    coming = (segments * slots + (0 if is_own_row else min(number + 1, slots - 2))) * LANES
    start = law.place[0] + z * law.place[1] + y * segments * LANES
    index, neighbours = (z * rows + y) * segments + x // LANES, edges.near.shape[3]
    first, mark = index * slots * LANES, index * neighbours + neighbours // 2
    nothing = like(load(ring.outflows, 0), 0.0)
    forward = backward = nothing, nothing, nothing
    while x < stop:
        prefetch(conductances, first + coming)
        prefetch(conductances, first + coming + LANES)
        centre = _centre(law, start + x)
        even, odd = load(conductances, first + straight), load(conductances, first + slanted)
        segment = x, start + x, centre, like(centre, even), like(centre, odd)
        total, forward = _flow_to_row(ring, edges, law, ahead, mark + 3 * number, segment, forward)
        if not is_own_row:
            more, backward = _flow_to_row(
                ring, edges, law, behind, mark - 3 * number, segment, backward
            )
            total = total + more + load(ring.outflows, x)
        store(ring.outflows, x, total)
        x, first, mark = x + LANES, first + slots * LANES, mark + neighbours
    _finish_row(ring, ahead[1] + x, forward)
    if not is_own_row:
        _finish_row(ring, behind[1] + x, backward)


@inlined
def _far_flows(ring: Ring, edges: Edges, law: FlowLaw, owners: tuple) -> None:
    """Follow a row's bundles, and charge its voxels with all that they have given."""
    (z, y, x0, x1), (conductances, near, spans, bundles) = owners, edges
    _, rows, segments, slots, _ = conductances.shape
    sums, planes, plane_size = ring.sums, ring.planes, law.place[1]
    stride, radius = segments * LANES, len(planes) // 2
    for x in range(x0, x1, LANES):
        span, index = spans[z, y, x >> 4], (z * rows + y) * segments + (x >> 4)
        in_plane = y * stride + x
        at = law.place[0] + z * plane_size + in_plane
        prefetch(near, (index + segments) * near.shape[3])
        prefetch(bundles, (span >> 8) + _BUNDLES_AHEAD)
        for dz in range(-min(radius, _PLANES_AHEAD), min(radius, _PLANES_AHEAD) + 1):
            prefetch(sums, planes[np.uintp(radius + dz)] + in_plane + _ROWS_AHEAD * stride)
            if not law.conductance_alone:
                prefetch(law.values, at + dz * plane_size + _ROWS_AHEAD * stride)
        centre, total = _centre(law, at), load(ring.outflows, x)
        for number in range(span >> 8, (span >> 8) + (span & 255)):
            bundle = bundles[np.uintp(number)]
            sideways, ez = np.int64(bundle.sideways), np.int64(bundle.rise_and_slot) >> 3
            both, across = np.int64(bundle.lanes), ez * plane_size + sideways
            slot = index * slots + (bundle.rise_and_slot & 7)
            conductance = like(centre, load(conductances, slot * LANES))
            for sign, lanes in (1, both & ALL_LANES), (-1, both >> LANES):
                if lanes:
                    flow = _flow(law, conductance, lanes, centre, at, sign * across)
                    _add(
                        sums,
                        planes[np.uintp(radius + sign * ez)] + in_plane + sign * sideways,
                        flow,
                    )
                    total += flow
        _add(sums, planes[radius] + in_plane, total if law.conductance_alone else 0 - total)


@inlined
def _has_edges(edges: Edges, owners: tuple, number: int) -> bool:
    """Whether `_near_flows` finds an edge. Where D is the identity, slanting rows have none."""
    (z, y, x0, x1), near = owners, edges.near
    middle = near.shape[3] // 2
    for segment in range(x0 >> 4, (x1 + LANES - 1) >> 4):
        for mark in range(3 * number - 1, 3 * number + 2):
            if near[z, y, segment, middle + mark] | near[z, y, segment, middle - mark]:
                return True
    return False


@inlined
def gather_plane(ring: Ring, edges: Edges, law: FlowLaw, z: int, owners: Corners) -> None:
    (_, y0, x0), (_, y1, x1) = owners
    for y in range(y0, y1):
        _near_flows(ring, edges, law, (z, y, x0, x1), 0, True)
        for number in range(1, edges.near.shape[3] // 6 + 1):
            if _has_edges(edges, (z, y, x0, x1), number):
                _near_flows(ring, edges, law, (z, y, x0, x1), number, False)
        _far_flows(ring, edges, law, (z, y, x0, x1))
