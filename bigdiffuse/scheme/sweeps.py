"""What each kind of sweep does with one block. The patch holds the core and its halo.

Once rounds are done, the input's channels follow the present ones, if the sweep needs them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np

from bigdiffuse.boxes import Box, Index
from bigdiffuse.errors import InputError
from bigdiffuse.kernels.layout import COMPONENTS, FAINTEST_TRACE, LANES
from bigdiffuse.scheme import halos
from bigdiffuse.scheme.evolution import Evolution, Snapshot
from bigdiffuse.scheme.faces import Face, FaceSample
from bigdiffuse.scheme.footprint import BUDGETED_BUNDLES, segment_count
from bigdiffuse.scheme.halos import Survey
from bigdiffuse.scheme.inspection import Row, inspect
from bigdiffuse.scheme.operator import OutOfRoom
from bigdiffuse.scheme.patch import Patch, on_segments
from bigdiffuse.scheme.round_plans import CflStats, RoundPlan, SweepPlan
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.structure import structure_tensors
from bigdiffuse.scheme.tensors import largest_trace
from bigdiffuse.scheme.values import ValueRange
from bigdiffuse.scheme.workspace import Workspace

T = TypeVar("T")

# Below this, halving a core saves almost no memory: the halo is all that is left.
_THINNEST_TILE = 16


@dataclass(frozen=True)
class Tiling:
    """Works on a block, or on parts of it (tiles) where the whole one's operator does not fit."""

    setup: Setup
    tile_voxels: int
    # Where no plan has accounted for the memory, a tile is as large as its halo demands.
    may_grow: bool = False

    def apply(
        self,
        work: Callable[[Box, Evolution], T],
        patch: Patch,
        core: Box,
        reach: Index,
        space: Workspace,
    ) -> Iterator[T]:
        """Work on each tile of the core, with the values on it and `reach` around."""
        setup = self.setup
        box, allowed = on_segments(core.grown(reach), setup.image), self.tile_voxels // LANES
        if self.may_grow:
            allowed = max(allowed, segment_count(tuple(2 * r + 64 for r in reach)))
        if segment_count(box.shape) <= allowed:
            room = allowed * BUDGETED_BUNDLES[setup.dimension]
            try:
                result = work(core, Evolution(patch, box, setup, space, most_bundles=room))
            except OutOfRoom:
                pass
            else:
                yield result
                return
        for half in self._halves(core, reach):
            yield from self.apply(work, patch, half, reach, space)

    def _halves(self, core: Box, reach: Index) -> list[Box]:
        def size(box: Box) -> int:
            return on_segments(box.grown(reach), self.setup.image).size

        cuts = [core.split(axis, 2) for axis in range(3) if core.shape[axis] > _THINNEST_TILE]
        if not cuts:
            raise InputError(
                f"The stencils reach {reach} voxels in one sweep, which needs an operator on "
                f"{size(core):,} voxels, but a worker has room for {self.tile_voxels:,}. Raise "
                "compute.memory, compute.halo_tolerance or alpha, or lower steps_per_update or "
                "time_per_update."
            )
        return min(cuts, key=lambda halves: sum(map(size, halves)))


@dataclass(frozen=True)
class TraceSweep:
    setup: Setup

    def __call__(self, patch: Patch, core: Box, space: Workspace) -> float:
        return 0.0 if _is_blank(patch, core) else largest_trace(patch, core, self.setup, space)


@dataclass(frozen=True)
class StructureSweep:
    """The components of the kernels' S, for callers who want the tensors themselves."""

    setup: Setup

    def __call__(self, patch: Patch, core: Box, space: Workspace) -> np.ndarray:
        count = len(COMPONENTS[self.setup.dimension])
        result = Patch(np.empty((count, *core.shape), np.float32), core)
        for batch, tensors in structure_tensors(patch, core, self.setup, space):
            result[batch][:] = tensors[..., : batch.shape[2]].transpose(2, 0, 1, 3)
        faint = result.values[: self.setup.dimension].sum(axis=0) < FAINTEST_TRACE
        np.copyto(result.values, 0, where=faint | np.isnan(patch[core][0]))
        return result.values


@dataclass(frozen=True)
class SurveySweep:
    """Surveys a block. Its diagonal is right if no voxel beyond `guess` has an edge into it."""

    tiling: Tiling
    trace: float | None
    guess: Index

    def __call__(self, patch: Patch, core: Box, space: Workspace) -> Survey:
        def survey(tile: Box, evolution: Evolution) -> Survey:
            found = evolution.build(evolution.field.box, self.trace)
            return replace(found, diagonal=evolution.largest_diagonal(tile))

        if _is_blank(patch, core):
            return Survey.union([])
        return Survey.union(self.tiling.apply(survey, patch, core, self.guess, space))


@dataclass
class Advanced:
    """A core's values after an advance, and what rode along."""

    values: np.ndarray
    snapshots: dict[float, np.ndarray] = field(default_factory=dict)
    trace: float = 0.0
    # The stencils that were met. The diagonal is measured only on request.
    survey: Survey = field(default_factory=lambda: Survey.union([]))
    cfl: CflStats = field(default_factory=CflStats)
    # The range of the values that went in.
    range: ValueRange | None = None
    faces: dict[Face, np.ndarray] = field(default_factory=dict)
    inspection: list[Row] = field(default_factory=list)


@dataclass(eq=False)
class AdvanceSweep:
    """Takes a block through the rounds of a sweep. The halo shrinks as less is left to do."""

    tiling: Tiling
    plan: SweepPlan
    tolerance: float
    # For a fixed step: how often the halo has been found too narrow.
    widening: float = 0
    # Also advance the Gaussians' radius around the core, to get the next round's trace.
    with_trace: bool = False
    # Also measure the diagonal, for a round whose steps were guessed.
    with_survey: bool = False
    # See `FaceSample`.
    face_side: int = 0
    # Also compare the result with the input.
    with_inspection: bool = False
    # The box that all blocks fill, if that is not the image.
    region: Box | None = None
    # For each round, how far beyond the core its operator extends.
    reaches: Sequence[Index] = field(init=False)

    def __post_init__(self) -> None:
        self.reaches = self._reaches()

    @property
    def reach(self) -> Index:
        return self.reaches[0]

    def needed(self, core: Box) -> Box:
        """The core with its halo."""
        setup = self.tiling.setup
        operator = on_segments(core.grown(self.reach), setup.image)
        return operator.grown(setup.input_radius) & setup.image

    def __call__(self, patch: Patch, core: Box, space: Workspace) -> Advanced:
        setup = self.tiling.setup
        present = Patch(patch.values[: setup.channels], patch.box)
        if setup.range is None:
            setup = replace(setup, range=ValueRange.of(present[self.needed(core)]))
        shape = (setup.channels, *core.shape)
        snapshots = {each.time: np.empty(shape, setup.dtype) for each in self.plan.snapshots}
        advanced = Advanced(np.empty(shape, setup.dtype), snapshots, range=setup.values)
        region = self.region or setup.image
        faces = FaceSample(core, region, self.face_side, setup.dtype)

        def advance(tile: Box, evolution: Evolution) -> tuple[Survey, CflStats]:
            found = self._rounds(tile, evolution, {t: Patch(v, core) for t, v in snapshots.items()})
            Patch(advanced.values, core)[tile][:] = evolution.field[tile][: setup.channels]
            faces.take(evolution.field, tile)
            if self.with_trace:
                advanced.trace = max(advanced.trace, evolution.largest_trace(tile))
            return found

        if setup.values.is_flat or _is_blank(patch, core):
            for values in advanced.values, *snapshots.values():
                values[:] = present[core]
            if setup.values.is_flat:
                faces.take(present, core)
            valid = np.count_nonzero(~np.isnan(advanced.values[0]))
            advanced.cfl = CflStats(voxels=int(valid) * len(self.plan.rounds))
        else:
            tiles = replace(self.tiling, setup=setup).apply(advance, patch, core, self.reach, space)
            surveys, cfl_stats = zip(*tiles, strict=True)
            advanced.survey, advanced.cfl = Survey.union(surveys), CflStats.union(cfl_stats)
        if setup.parameters.is_chebyshev:
            results = [*snapshots.values(), *[advanced.values] * self.plan.is_last]
            advanced.cfl = CflStats.union([advanced.cfl, *map(CflStats.of_result, results)])
        if self.with_inspection:
            before = patch[core][-setup.channels :]
            advanced.inspection = inspect(
                before, advanced.values, core.relative_to(region), region.shape
            )
        advanced.faces = faces.values
        return advanced

    def _rounds(
        self, tile: Box, evolution: Evolution, snapshots: dict[float, Patch]
    ) -> tuple[Survey, CflStats]:
        setup, reaches, surveys, cfl_stats = evolution.setup, self.reaches, [], []
        for number, round_plan in enumerate(self.plan.rounds):
            survey = evolution.build(
                on_segments(tile.grown(reaches[number]), setup.image), round_plan.trace
            )
            if self.with_survey:
                survey = replace(survey, diagonal=evolution.largest_diagonal(tile))
            if round_plan.survey is None:
                cfl_stats.append(evolution.limit(tile, round_plan))
            surveys.append(survey)
            boxes = partial(self._boxes, tile, evolution.radius, reaches[number])
            shorter = [
                Snapshot(
                    each.round_plan, boxes(each.round_plan, (0, 0, 0)), snapshots[each.time][tile]
                )
                for each in self.plan.snapshots
                if each.after == number
            ]
            left = self._margin
            if number + 1 < len(reaches):
                left = tuple(np.add(reaches[number + 1], setup.tensor_radius).tolist())
            evolution.advance(round_plan, boxes(round_plan, left), shorter)
        return Survey.union(surveys), CflStats.union(cfl_stats)

    @property
    def _margin(self) -> Index:
        """What must be right beyond the core at the end."""
        setup = self.tiling.setup
        beside = (int(self.face_side > 0 and length > 1) for length in setup.shape)
        return tuple(map(max, beside, setup.tensor_radius if self.with_trace else (0, 0, 0)))

    def _reaches(self) -> Sequence[Index]:
        p, first = self.tiling.setup.parameters, self.plan.rounds[0]
        if first.survey:
            reach = halos.reaches(first.survey, p, first.dt, first.steps, self.tolerance)[-1]
            return [tuple((reach + self._margin).tolist())]
        steps = [(each.dt, each.steps) for each in self.plan.rounds]
        trace_margin = self._margin if self.with_trace else (0, 0, 0)
        found = halos.fixed_reaches(p, steps, self.tolerance, self.widening) + trace_margin
        return [tuple(reach) for reach in found.tolist()]

    def _boxes(
        self, tile: Box, radius: Index, most: Index, round_plan: RoundPlan, left: Index
    ) -> list[Box]:
        """The voxels that still matter before each step, and after the last."""
        p = self.tiling.setup.parameters
        if round_plan.survey:
            distances = halos.reaches(
                round_plan.survey, p, round_plan.dt, round_plan.steps, self.tolerance
            )
        else:
            distances = np.outer(range(round_plan.steps + 1), radius)
        if p.is_chebyshev and self.tolerance:
            fronts = halos.fronts(p, round_plan.steps, self.tolerance, self.widening)
            distances = np.minimum(distances, fronts)
        return [tile.grown(each) for each in np.minimum(distances[::-1] + left, most).tolist()]


def _is_blank(patch: Patch, core: Box) -> bool:
    """Whether the core lies wholly outside the mask."""
    values = patch[core][0]
    return math.isnan(values[0, 0, 0]) and bool(np.isnan(values).all())
