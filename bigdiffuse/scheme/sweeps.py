"""The sweeps of a round, on one block. The patch holds the core and its halo."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bigdiffuse.boxes import Box, Index
from bigdiffuse.errors import InputError
from bigdiffuse.kernels.layout import COMPONENTS, LANES
from bigdiffuse.scheme.footprint import BUDGETED_BUNDLES, segment_count, worst_case_room
from bigdiffuse.scheme.halos import Survey
from bigdiffuse.scheme.operator import Field, Operator, OutOfRoom
from bigdiffuse.scheme.patch import Patch, on_segments
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.structure import structure_tensors
from bigdiffuse.scheme.tensors import largest_trace
from bigdiffuse.scheme.workspace import Workspace

# Below this, halving a core saves almost no memory: the halo is all that is left.
_THINNEST_TILE = 16
# Underflow can leave a fainter tensor with a negative eigenvalue. The largest are near 1e30.
_FAINTEST_TRACE = 1e-32


@dataclass(frozen=True)
class Tiling:
    """Builds operators on a block, or on parts of it (tiles) where the whole does not fit."""

    setup: Setup
    trace: float | None
    tile_voxels: int

    def operators(
        self, patch: Patch, core: Box, reach: Index, space: Workspace
    ) -> Iterator[tuple[Box, Operator, Field, Survey]]:
        """Yield each tile of the core, with the operator and values on it and `reach` around."""
        setup = self.setup
        box = on_segments(core.grown(reach), setup.image)
        segments, allowed = segment_count(box.shape), self.tile_voxels // LANES
        if segments <= allowed:
            most = worst_case_room(box.shape, setup.dimension)
            room = min(most, allowed * BUDGETED_BUNDLES[setup.dimension])
            field = Field(box, setup.channels, setup.dtype, space, "values")
            field[box][:] = patch[box][: setup.channels]
            operator = Operator(box, setup, room, space)
            try:
                survey = operator.build(box, range(room), patch, field, self.trace, space)
            except OutOfRoom:
                pass
            else:
                yield core, operator, field, survey
                return
            del field, operator
        for half in self._halves(core, reach):
            yield from self.operators(patch, half, reach, space)

    def _halves(self, core: Box, reach: Index) -> list[Box]:
        def size(box: Box) -> int:
            return on_segments(box.grown(reach), self.setup.image).size

        cuts = [core.split(axis, 2) for axis in range(3) if core.shape[axis] > _THINNEST_TILE]
        if not cuts:
            raise InputError(
                f"The stencils reach {reach} voxels in one round, which needs an operator on "
                f"{size(core):,} voxels, but a worker has room for {self.tile_voxels:,}. Raise "
                "compute.memory, compute.halo_tolerance or alpha, or lower steps_per_update."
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
        faint = result.values[: self.setup.dimension].sum(axis=0) < _FAINTEST_TRACE
        np.copyto(result.values, 0, where=faint | np.isnan(patch[core][0]))
        return result.values


@dataclass(frozen=True)
class SurveySweep:
    """The diagonal is right only if no voxel beyond `guess` has an edge into the core."""

    tiling: Tiling
    guess: Index

    def __call__(self, patch: Patch, core: Box, space: Workspace) -> Survey:
        if _is_blank(patch, core):
            return Survey.union([])
        return Survey.union(
            _with_diagonal(survey, operator, tile, space)
            for tile, operator, _, survey in self.tiling.operators(patch, core, self.guess, space)
        )


class Advanced(NamedTuple):
    """A core's next values, and what rode along."""

    values: np.ndarray
    trace: float = 0.0
    survey: Survey | None = None


@dataclass(frozen=True, eq=False)
class AdvanceSweep:
    tiling: Tiling
    dt: float
    # reaches[n]: how far beyond the core voxels still matter with n steps to go.
    reaches: np.ndarray
    # Also advance the Gaussians' radius around the core, to get the next round's trace.
    with_trace: bool = False
    # Also survey the operator, for a round whose steps were guessed.
    with_survey: bool = False

    @property
    def margin(self) -> Index:
        return self.tiling.setup.tensor_radius if self.with_trace else (0, 0, 0)

    @property
    def reach(self) -> Index:
        return tuple((self.reaches[-1] + self.margin).tolist())

    def __call__(self, patch: Patch, core: Box, space: Workspace) -> Advanced:
        setup, trace, surveys = self.tiling.setup, 0.0, []
        result = np.empty((setup.channels, *core.shape), setup.dtype)
        if _is_blank(patch, core):
            result[:] = np.nan
            return Advanced(result)
        for tile, operator, field, survey in self.tiling.operators(patch, core, self.reach, space):
            if self.with_survey:
                surveys.append(_with_diagonal(survey, operator, tile, space))
            wanted = tile.grown(self.margin)
            for left in range(len(self.reaches) - 1, 0, -1):
                owners, targets = (wanted.grown(self.reaches[n].tolist()) for n in (left, left - 1))
                operator.step(field, field, self.dt, owners, targets, survey.radius, space)
            Patch(result, core)[tile][:] = field[tile]
            if self.with_trace:
                trace = max(trace, largest_trace(field, tile, setup, space))
        return Advanced(result, trace, Survey.union(surveys) if surveys else None)


def _with_diagonal(survey: Survey, operator: Operator, tile: Box, space: Workspace) -> Survey:
    return replace(survey, diagonal=operator.largest_diagonal(tile, survey.radius, space))


def _is_blank(patch: Patch, core: Box) -> bool:
    """Whether the core lies wholly outside the mask."""
    values = patch[core][0]
    return math.isnan(values[0, 0, 0]) and bool(np.isnan(values).all())
