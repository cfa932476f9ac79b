"""Apply the operator: the explicit step, and the diagonal that limits its length.

An edge adds to both of its ends. The sums gather in a ring of planes, and a plane is complete
once the owners have moved a stencil radius past it. Owners are visited in raster order, which
is the same in every block, and so a voxel's sum is too.
"""

from typing import NamedTuple

import numpy as np

from bigdiffuse.kernels.compiling import inlined, kernel
from bigdiffuse.kernels.lanes import (
    Lanes,
    fma,
    largest,
    like,
    load,
    maximum,
    prefetch,
    store,
    to_mask,
    where,
)
from bigdiffuse.kernels.layout import BUNDLE, LANES
from bigdiffuse.kernels.stencils import ALL_LANES, Edges, lanes_inside

Array = np.ndarray
# The start and the stop of a box, each as (z, y, x).
Corners = tuple[tuple[int, int, int], tuple[int, int, int]]
# Where a channel's first plane starts in a flat array, and the distance to the next.
Place = tuple[int, int]
# Whether no value is NaN and no edge limited; whether to divide each conductance by the larger
# dt * diag of its ends, where that exceeds 1; the diagonal, laid out like a channel; and dt.
Rule = tuple[bool, bool, Array, float]

# Hardware cannot foresee the rows that long edges touch, so these are asked for in advance.
_PLANES_AHEAD, _ROWS_AHEAD = 4, 5
# Among so many rows, it loses track of the operator too.
_SEGMENTS_AHEAD, _BUNDLES_AHEAD = 6, 160
_BUNDLES_IN_A_LINE = 64 // BUNDLE.itemsize


class Ring(NamedTuple):
    """Zeroed sums for 2 radius + 1 planes, with a segment of padding at both ends."""

    sums: Array
    first_row: int
    plane_size: int
    # Room for the address of row 0 in each plane from z - radius to z + radius.
    planes: Array


@inlined
def _turn_to(ring: Ring, z: int, stride: int) -> None:
    for i in range(len(ring.planes)):
        slot = (z + i) % len(ring.planes)
        ring.planes[i] = LANES + slot * ring.plane_size - ring.first_row * stride


@inlined
def _clear_oldest(ring: Ring, stride: int) -> None:
    start = ring.planes[0] + ring.first_row * stride
    for at in range(start, start + ring.plane_size, LANES):
        store(ring.sums, at, 0.0)


@inlined
def _fetch_edges_ahead(edges: Edges, voxel: int, span: int) -> None:
    slots = edges.conductances.shape[3]
    for slot in range(slots):
        prefetch(edges.conductances, (voxel + _SEGMENTS_AHEAD * LANES) * slots + slot * LANES)
    for line in range(4):
        prefetch(edges.bundles, (span >> 8) + _BUNDLES_AHEAD + line * _BUNDLES_IN_A_LINE)


@inlined
def _gather_plane(
    ring: Ring,
    edges: Edges,
    z: int,
    owners: Corners,
    values: Array,
    place: Place,
    diagonal: bool,
    rule: Rule,
) -> None:
    """Add conductance * (u(other end) - u(x)), or the conductance alone, at both ends."""
    finite, limited, diagonals, dt = rule
    conductances, spans, bundles = edges
    sums, planes = ring.sums, ring.planes
    _, rows, segments, slots, _ = conductances.shape
    stride, radius = segments * LANES, len(planes) // 2
    near = min(radius, _PLANES_AHEAD)
    (_, y0, x0), (_, y1, x1) = owners
    for y in range(y0, y1):
        for x in range(x0, x1, LANES):
            span = spans[z, y, x // LANES]
            voxel, in_plane = (z * rows + y) * stride + x, y * stride + x
            at = place[0] + z * place[1] + in_plane
            _fetch_edges_ahead(edges, voxel, span)
            for dz in range(-near, near + 1):
                prefetch(sums, planes[np.uintp(radius + dz)] + in_plane + _ROWS_AHEAD * stride)
                if not diagonal:
                    prefetch(values, at + dz * place[1] + _ROWS_AHEAD * stride)
            centre = load(values, 0 if diagonal else at)
            total = like(centre, 0.0)
            for index in range(span >> 8, (span >> 8) + (span & 255)):
                bundle = bundles[np.uintp(index)]
                sideways, ez = np.int64(bundle.sideways), np.int64(bundle.rise_and_slot) >> 3
                both = np.int64(bundle.lanes)
                across = ez * place[1] + sideways
                slot = voxel * slots + (bundle.rise_and_slot & 7) * LANES
                conductance = like(centre, load(conductances, slot))
                if finite and both & ALL_LANES == both >> LANES != 0:
                    # Most bundles. One mask serves both ways, which counts without AVX-512.
                    conductance = where(to_mask(both), conductance, 0.0)
                    for sign in 1, -1:
                        end = planes[np.uintp(radius + sign * ez)] + in_plane + sign * sideways
                        flow = conductance * (load(values, at + sign * across) - centre)
                        store(sums, end, load(sums, end) - flow)
                        total += flow
                    continue
                for sign, lanes in (1, both & ALL_LANES), (-1, both >> LANES):
                    if not lanes:
                        continue
                    end = planes[np.uintp(radius + sign * ez)] + in_plane + sign * sideways
                    if diagonal:
                        flow = where(to_mask(lanes), conductance, 0.0)
                        store(sums, end, load(sums, end) + flow)
                    else:
                        difference, allowed = load(values, at + sign * across) - centre, conductance
                        if limited:
                            here = LANES + at - place[0]
                            ends = load(diagonals, here), load(diagonals, here + sign * across)
                            strain = maximum(ends[0], ends[1]) * dt
                            allowed = conductance / like(centre, maximum(strain, 1.0))
                        flow = where(to_mask(lanes), allowed * difference, 0.0)
                        store(sums, end, load(sums, end) - flow)
                    total += flow
            own = planes[radius] + in_plane
            store(sums, own, load(sums, own) + total)


@inlined
def _step(
    result: Array,
    values: Array,
    place: Place,
    edges: Edges,
    boxes: tuple[Corners, Corners],
    ring: Ring,
    rule: Rule,
) -> None:
    """result = values + dt * flow, on the whole rows of the targets. They may be one array."""
    (owners, targets), dt = boxes, rule[3]
    stride, radius = edges.conductances.shape[2] * LANES, len(ring.planes) // 2
    for z in range(owners[0][0], owners[1][0] + 2 * radius):
        _turn_to(ring, z, stride)
        if z < owners[1][0]:
            _gather_plane(ring, edges, z, owners, values, place, False, rule)
        if targets[0][0] <= z - radius < targets[1][0]:
            plane, sums = place[0] + (z - radius) * place[1], ring.planes[0]
            for at in range(targets[0][1] * stride, targets[1][1] * stride, LANES):
                flow = load(ring.sums, sums + at)
                store(result, plane + at, fma(flow, dt, load(values, plane + at)))
        _clear_oldest(ring, stride)


@kernel
def step(
    result: Array,
    values: Array,
    place: Place,
    edges: Edges,
    boxes: tuple[Corners, Corners],
    ring: Ring,
    dt: float,
    finite: bool,
) -> None:
    _step(result, values, place, edges, boxes, ring, (finite, False, edges.conductances, dt))


@kernel
def limited_step(
    result: Array,
    values: Array,
    place: Place,
    edges: Edges,
    boxes: tuple[Corners, Corners],
    ring: Ring,
    dt: float,
    diagonals: Array,
) -> None:
    """Like `step`, with the edges weakened that would take a voxel out of the range."""
    _step(result, values, place, edges, boxes, ring, (False, True, diagonals, dt))


@inlined
def _largest_in(ring: Ring, box: Corners, stride: int, most: Lanes) -> Lanes:
    (_, y0, x0), (_, y1, x1) = box
    for y in range(y0, y1):
        for x in range(x0 - x0 % LANES, x1, LANES):
            diagonal = load(ring.sums, ring.planes[0] + y * stride + x)
            most = maximum(most, where(to_mask(lanes_inside(x - x0, x1 - x0)), diagonal, 0.0))
    return most


@kernel
def diagonals(
    result: Array, edges: Edges, boxes: tuple[Corners, Corners], core: Corners, ring: Ring
) -> tuple[float, float]:
    """The largest total conductance at a voxel of the core, and at one of the targets.

    Unless result[z, y and x] is empty, it gets that of each target.
    """
    owners, targets = boxes
    stride, radius = edges.conductances.shape[2] * LANES, len(ring.planes) // 2
    inside = anywhere = load(ring.sums, 0)
    rule = False, False, ring.sums, 0.0
    for z in range(owners[0][0], owners[1][0] + 2 * radius):
        _turn_to(ring, z, stride)
        if z < owners[1][0]:
            _gather_plane(ring, edges, z, owners, ring.sums, (0, 0), True, rule)
        if core[0][0] <= z - radius < core[1][0]:
            inside = _largest_in(ring, core, stride, inside)
        if targets[0][0] <= z - radius < targets[1][0]:
            anywhere = _largest_in(ring, targets, stride, anywhere)
            if len(result):
                for at in range(targets[0][1] * stride, targets[1][1] * stride, LANES):
                    store(result[z - radius], at, load(ring.sums, ring.planes[0] + at))
        _clear_oldest(ring, stride)
    return largest(inside), largest(anywhere)
