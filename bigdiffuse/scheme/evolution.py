"""The values on a box, taken through rounds. The box is a block, or a whole image in memory."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np

from bigdiffuse.boxes import Box, Index
from bigdiffuse.kernels.steps import Term
from bigdiffuse.scheme import chebyshev
from bigdiffuse.scheme.footprint import worst_case_room
from bigdiffuse.scheme.halos import Survey
from bigdiffuse.scheme.local_threshold import LocalThreshold
from bigdiffuse.scheme.operator import Field, Operator
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.round_plans import CflStats, RoundPlan
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.tensors import largest_trace
from bigdiffuse.scheme.workspace import Workspace

T = TypeVar("T")

# Handing out less than this costs more than it saves.
_SMALLEST_PART = 50_000
# A dt * diag this near to 1 is 1 but for rounding.
_ROUNDING = 1e-5


class Snapshot(NamedTuple):
    """A shorter round beside the full one. `values` gets its result on the last box."""

    round_plan: RoundPlan
    boxes: Sequence[Box]
    values: np.ndarray


def split_among(image: Box, threads: int) -> list[Box]:
    """Cut into boxes of whole rows, at most one a thread, with the least overlap of halos."""
    threads = max(1, min(threads, image.size // _SMALLEST_PART))
    depth, height, _ = image.shape

    def largest_part(slabs: int) -> float:
        return (-(-depth // slabs) + 16 * (slabs > 1)) * (height / (threads // slabs) + 16)

    slabs = min(range(1, min(threads, depth) + 1), key=largest_part)
    return [part for slab in image.split(0, slabs) for part in slab.split(1, threads // slabs)]


class Evolution:
    """The values of a box as rounds change them, bit for bit alike for any number of threads.

    One thread can confine its work to a part of the box, and the rest keeps its values. Several
    threads always work on all of it.
    """

    def __init__(
        self,
        patch: Patch,
        box: Box,
        setup: Setup,
        space: Workspace,
        threads: int = 1,
        most_bundles: int | None = None,
    ) -> None:
        """What the patch holds beyond the box serves the first round's tensors.

        After the image's channels may follow the input's, or for linear diffusion those of D.
        """
        self.setup, self._space = setup, space
        self._parts = split_among(box, threads)
        self._spaces = [space, *(Workspace() for _ in self._parts[1:])]
        self._pool = ThreadPoolExecutor(len(self._parts)) if len(self._parts) > 1 else None
        # Room for the worst case costs nothing: pages that are never written take no memory.
        sizes = [worst_case_room(part.shape, setup.dimension) for part in self._parts]
        sizes = [min(size, most_bundles or size) for size in sizes]
        ends = itertools.pairwise(itertools.accumulate(sizes, initial=0))
        self._rooms = [range(start, stop) for start, stop in ends]
        self._operator = Operator(box, setup, sum(sizes), space)
        self._surroundings = patch if patch.box != box else None
        channels = len(patch.values) if setup.linear and not self._surroundings else setup.channels
        self._map = self._pool.map if self._pool else map
        follows_noise = setup.parameters.noise_level is not None
        self._local = LocalThreshold(patch, box, setup, self._map) if follows_noise else None
        self.field = Field(box, channels, setup.dtype, space, "values")
        self._each(box, lambda part, *_: np.copyto(self.field[part], patch[part][:channels]))
        self._spare: Field | None = None
        self._built = box
        self.radius: Index = (0, 0, 0)
        # Only while a fixed step would be too long for some voxel.
        self._diagonal: Field | None = None

    def close(self) -> None:
        """Free all but the values."""
        if self._pool:
            self._pool.shutdown()
        del self._operator, self._spare, self._space, self._spaces, self._diagonal

    def largest_trace(self, box: Box) -> float:
        source, setup = self._source, self.setup
        return max(self._each(box, lambda part, _, s: largest_trace(source, part, setup, s)))

    def build(self, box: Box, trace: float | None) -> Survey:
        """Build the edges that a box of whole segments owns, from the present values."""
        build, given = self._operator.build, (self._source, self.field, trace, self._local)
        survey = Survey.union(self._each(box, lambda part, room, s: build(part, room, *given, s)))
        self._built, self.radius, self._diagonal = box, survey.radius, None
        return survey

    def largest_diagonal(self, box: Box) -> float:
        return max(inside for inside, _ in self._diagonals(box, box, None))

    def limit(self, core: Box, round_plan: RoundPlan) -> CflStats:
        """Make any fixed step safe, and tell how the core fares with this round's steps."""
        inside, anywhere = map(max, zip(*self._diagonals(self._built, core, None), strict=True))
        voxels, limited = core.size, 0
        if self.setup.values.masked:
            voxels -= _count(map(np.isnan, self.field[core][0]))
        p = self.setup.parameters
        dt = p.fixed_dt if p.is_chebyshev else round_plan.dt
        if p.fixed_dt * anywhere > 1 - _ROUNDING:
            self._diagonal = self._new_field("diagonal", 1, np.dtype(np.float32))
            self._diagonal.padded[:] = 0
            self._diagonals(self._built, core, self._diagonal)
            too_large = (1 + _ROUNDING) / dt
            limited = _count(plane > too_large for plane in self._diagonal[core][0])
        return CflStats(dt * inside, limited, voxels)

    def advance(
        self, round_plan: RoundPlan, boxes: Sequence[Box], snapshots: Sequence[Snapshot] = ()
    ) -> None:
        """Take a step for each box but the first: on it, along the edges of the box before."""
        if self.setup.parameters.is_chebyshev:
            self._sum_series(round_plan, boxes, snapshots)
            return
        for shorter, own_boxes, values in snapshots:
            copy = self._copy("copy")
            values[:] = self._steps(copy, shorter.dt, own_boxes)[0][own_boxes[-1]]
        self._surroundings = None
        self.field, self._spare = self._steps(self.field, round_plan.dt, boxes)

    def series(self, round_plan: RoundPlan, boxes: Sequence[Box]) -> Iterator[Field]:
        """Advance by a Chebyshev round, and give T[k] u - T[k - 1] u after each step.

        Any shorter round is another sum of the same changes: see `weights`.
        """
        self._surroundings, dt = None, self.setup.parameters.fixed_dt
        wave, change = self._copy("copy"), self._new_values("change")
        self._each(self.field.box, lambda part, *_: change[part].fill(0))
        other = self._other_than(wave)
        steps = zip(self.weights(round_plan).tolist(), itertools.pairwise(boxes), strict=True)
        for k, (weight, (owners, targets)) in enumerate(steps):
            term = Term(change.padded, 2 * dt if k else dt, self.field.padded, weight)
            self._step(other, wave, dt, owners & self._built, targets, term)
            wave, other = other, wave
            yield change

    def weights(self, round_plan: RoundPlan) -> np.ndarray:
        z = round_plan.time / self.setup.parameters.fixed_dt
        return chebyshev.weights(z, round_plan.steps).astype(self.setup.dtype)

    @property
    def _source(self) -> Patch:
        return self._surroundings or Patch(self.field.values, self.field.box, ends_at_faces=True)

    def _new_field(self, name: str, channels: int, dtype: np.dtype) -> Field:
        return Field(self.field.box, channels, dtype, self._space, name)

    def _new_values(self, name: str) -> Field:
        return self._new_field(name, self.setup.channels, self.setup.dtype)

    def _copy(self, name: str) -> Field:
        copy, channels = self._new_values(name), self.setup.channels
        self._each(copy.box, lambda part, *_: np.copyto(copy[part], self.field[part][:channels]))
        return copy

    def _other_than(self, field: Field) -> Field:
        """Threads step between two fields, and one thread in place."""
        if not self._pool:
            return field
        self._spare = self._spare or self._new_values("spare")
        return self._spare

    def _sum_series(
        self, round_plan: RoundPlan, boxes: Sequence[Box], snapshots: Sequence[Snapshot]
    ) -> None:
        for each in snapshots:
            each.values[:] = self.field[each.boxes[-1]]
        weights = [self.weights(each.round_plan) for each in snapshots]
        for k, change in enumerate(self.series(round_plan, boxes)):
            for (_, (*_, box), values), own in zip(snapshots, weights, strict=True):
                if k < len(own):
                    values += own[k] * change[box]

    def _diagonals(self, box: Box, core: Box, result: Field | None) -> list[tuple[float, float]]:
        measure, radius = self._operator.diagonals, self.radius
        return self._each(
            box, lambda part, _, s: measure(self._built, part, core & part, radius, result, s)
        )

    def _steps(self, field: Field, dt: float, boxes: Sequence[Box]) -> tuple[Field, Field]:
        """Returns the result, and the other of the two fields that threads step between."""
        other = self._other_than(field)
        for owners, targets in itertools.pairwise(boxes):
            self._step(other, field, dt, owners & self._built, targets)
            field, other = other, field
        return field, other

    def _step(
        self,
        result: Field,
        field: Field,
        dt: float,
        owners: Box,
        targets: Box,
        term: Term | None = None,
    ) -> None:
        def step(part: Box, _: range, space: Workspace) -> None:
            near = part.grown(self.radius) & owners if self._pool else owners
            self._operator.step(
                result, field, dt, near, part, self.radius, space, self._diagonal, term
            )

        self._each(targets, step)

    def _each(self, box: Box, work: Callable[[Box, range, Workspace], T]) -> list[T]:
        parts = [part & box for part in self._parts]
        return list(self._map(work, parts, self._rooms, self._spaces))


def _count(planes: Iterable[np.ndarray]) -> int:
    return sum(int(np.count_nonzero(plane)) for plane in planes)
