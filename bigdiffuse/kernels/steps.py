"""Apply the operator: the explicit step, and the diagonal that limits its length.

A plane of the ring is complete once the owners have moved a stencil radius past it.
"""

from typing import NamedTuple

import numpy as np

from bigdiffuse.kernels.compiling import inlined, kernel
from bigdiffuse.kernels.flows import Corners, FlowLaw, PlaneAddressing, Ring, gather_plane
from bigdiffuse.kernels.lanes import Lanes, fma, largest, load, maximum, store, to_mask, where
from bigdiffuse.kernels.layout import LANES
from bigdiffuse.kernels.stencils import Edges, lanes_inside

Array = np.ndarray


class Term(NamedTuple):
    """A term of a Chebyshev series in P = 1 + dt L. The arrays are laid out like the values.

    T[k + 1] = 2 P T[k] - T[k - 1] is the same as: the change from one T to the next grows by
    2 dt L T[k]. The first change is dt L T[0].
    """

    change: Array
    # What the flow is multiplied by: dt at first, and then 2 dt.
    gain: float
    total: Array
    # Of the change, in the total.
    weight: float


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
def _next_value(law: FlowLaw, term: Term | None, at: int, flow: Lanes) -> Lanes:
    if term is None:
        return fma(flow, law.dt, load(law.values, at))
    change = fma(flow, term.gain, load(term.change, at))
    store(term.change, at, change)
    # Not fused, so that a snapshot, which NumPy adds up, has the same bits.
    store(term.total, at, load(term.total, at) + change * term.weight)
    return load(law.values, at) + change


@inlined
def _step(
    result: Array,
    edges: Edges,
    boxes: tuple[Corners, Corners],
    ring: Ring,
    law: FlowLaw,
    term: Term | None,
) -> None:
    """result = values + dt * flow, or the next T, on the whole rows of the targets.

    The result and the values may be one array.
    """
    (owners, targets), place = boxes, law.place
    stride, radius = edges.conductances.shape[2] * LANES, len(ring.planes) // 2
    for z in range(owners[0][0], owners[1][0] + 2 * radius):
        _turn_to(ring, z, stride)
        if z < owners[1][0]:
            gather_plane(ring, edges, law, z, owners)
        if targets[0][0] <= z - radius < targets[1][0]:
            plane, sums = place[0] + (z - radius) * place[1], ring.planes[0]
            for at in range(targets[0][1] * stride, targets[1][1] * stride, LANES):
                flow = load(ring.sums, sums + at)
                store(result, plane + at, _next_value(law, term, plane + at, flow))
        _clear_oldest(ring, stride)


@kernel
def step(
    result: Array,
    values: Array,
    place: PlaneAddressing,
    edges: Edges,
    boxes: tuple[Corners, Corners],
    ring: Ring,
    dt: float,
    term: Term | None,
) -> None:
    law = FlowLaw(values, place, False, False, values, dt)
    _step(result, edges, boxes, ring, law, term)


@kernel
def limited_step(
    result: Array,
    values: Array,
    place: PlaneAddressing,
    edges: Edges,
    boxes: tuple[Corners, Corners],
    ring: Ring,
    dt: float,
    term: Term | None,
    diagonals: Array,
) -> None:
    """Like `step`, with the edges weakened that would take a voxel out of the range."""
    _step(result, edges, boxes, ring, FlowLaw(values, place, False, True, diagonals, dt), term)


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
    law = FlowLaw(ring.sums, (0, 0), True, False, ring.sums, 0.0)
    for z in range(owners[0][0], owners[1][0] + 2 * radius):
        _turn_to(ring, z, stride)
        if z < owners[1][0]:
            gather_plane(ring, edges, law, z, owners)
        if core[0][0] <= z - radius < core[1][0]:
            inside = _largest_in(ring, core, stride, inside)
        if targets[0][0] <= z - radius < targets[1][0]:
            anywhere = _largest_in(ring, targets, stride, anywhere)
            if len(result):
                for at in range(targets[0][1] * stride, targets[1][1] * stride, LANES):
                    store(result[z - radius], at, load(ring.sums, ring.planes[0] + at))
        _clear_oldest(ring, stride)
    return largest(inside), largest(anywhere)
