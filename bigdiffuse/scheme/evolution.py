"""The values on a box, taken through rounds. The box is a block, or a whole image in memory."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from bigdiffuse.boxes import Box, Index
from bigdiffuse.scheme.footprint import worst_case_room
from bigdiffuse.scheme.halos import Survey
from bigdiffuse.scheme.moves import Strain
from bigdiffuse.scheme.operator import Field, Operator
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.tensors import largest_trace
from bigdiffuse.scheme.workspace import Workspace

T = TypeVar("T")

# Handing out less than this costs more than it saves.
_SMALLEST_PART = 50_000
# Of dt * diag. So near to 1, it is 1 but for rounding.
_ROUNDING = 1e-5


def split_among(image: Box, threads: int) -> list[Box]:
    """Cut into boxes of whole rows, at most one a thread, with the least overlap of halos."""
    threads = max(1, min(threads, image.size // _SMALLEST_PART))
    depth, height, _ = image.shape

    def largest_part(slabs: int) -> float:
        return (-(-depth // slabs) + 16 * (slabs > 1)) * (height / (threads // slabs) + 16)

    slabs = min(range(1, min(threads, depth) + 1), key=largest_part)
    return [part for slab in image.split(0, slabs) for part in slab.split(1, threads // slabs)]


class Evolution:
    """The result is the same, bit for bit, for any number of threads.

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
        """What the patch holds beyond the box serves the first round's tensors."""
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
        channels = setup.channels if self._surroundings else len(patch.values)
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
        source, build = self._source, self._operator.build
        survey = Survey.union(
            self._each(box, lambda part, room, s: build(part, room, source, self.field, trace, s))
        )
        self._built, self.radius, self._diagonal = box, survey.radius, None
        return survey

    def largest_diagonal(self, box: Box) -> float:
        return max(inside for inside, _ in self._diagonals(box, box, None))

    def limit(self, core: Box, dt: float) -> Strain:
        """Make any fixed step safe, and tell how the core fares with this one."""
        inside, anywhere = map(max, zip(*self._diagonals(self._built, core, None), strict=True))
        voxels, limited = core.size, 0
        if self.setup.values.masked:
            voxels -= _count(map(np.isnan, self.field[core][0]))
        p = self.setup.parameters
        if p.cfl_ratio / p.free_diagonal * anywhere > 1 - _ROUNDING:
            self._diagonal = self._new_field("diagonal", 1, np.dtype(np.float32))
            self._diagonal.padded[:] = 0
            self._diagonals(self._built, core, self._diagonal)
            too_large = (1 + _ROUNDING) / dt
            limited = _count(plane > too_large for plane in self._diagonal[core][0])
        return Strain(dt * inside, limited, voxels)

    def advance(self, dt: float, boxes: Sequence[Box]) -> None:
        """Take a step for each box but the first: on it, along the edges of the box before."""
        self._surroundings = None
        self.field, self._spare = self._steps(self.field, dt, boxes)

    def branched(self, dt: float, boxes: Sequence[Box]) -> Field:
        """What `advance` would give. It lasts until the next call of either."""
        copy = self._new_field("branch", self.setup.channels, self.setup.dtype)
        copy.padded[:] = self.field.padded
        return self._steps(copy, dt, boxes)[0]

    @property
    def _source(self) -> Patch:
        return self._surroundings or Patch(self.field.values, self.field.box, ends_at_faces=True)

    def _new_field(self, name: str, channels: int, dtype: np.dtype) -> Field:
        return Field(self.field.box, channels, dtype, self._space, name)

    def _diagonals(self, box: Box, core: Box, result: Field | None) -> list[tuple[float, float]]:
        measure, radius = self._operator.diagonals, self.radius
        return self._each(
            box, lambda part, _, s: measure(self._built, part, core & part, radius, result, s)
        )

    def _steps(self, field: Field, dt: float, boxes: Sequence[Box]) -> tuple[Field, Field]:
        """Returns the result, and the other of the two fields that threads step between."""
        if self._pool and not self._spare:
            self._spare = self._new_field("spare", self.setup.channels, self.setup.dtype)
        other = self._spare if self._pool and self._spare else field
        for owners, targets in itertools.pairwise(boxes):
            self._step(other, field, dt, owners & self._built, targets)
            field, other = other, field
        return field, other

    def _step(self, result: Field, field: Field, dt: float, owners: Box, targets: Box) -> None:
        def step(part: Box, _: range, space: Workspace) -> None:
            near = part.grown(self.radius) & owners if self._pool else owners
            self._operator.step(result, field, dt, near, part, self.radius, space, self._diagonal)

        self._each(targets, step)

    def _each(self, box: Box, work: Callable[[Box, range, Workspace], T]) -> list[T]:
        parts = [part & box for part in self._parts]
        return list((self._pool.map if self._pool else map)(work, parts, self._rooms, self._spaces))


def _count(planes: Iterable[np.ndarray]) -> int:
    return sum(int(np.count_nonzero(plane)) for plane in planes)
