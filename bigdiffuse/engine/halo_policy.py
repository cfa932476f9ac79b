"""The one policy for halos: take a model's, check what the blocks found, and widen if need be.

With a tolerance, neighbours compare their faces. Without, stencils must be no longer than the halo
allowed for. A box that is filtered alone, such as a region, has no neighbour: its halo is wider
from the start.
"""

from __future__ import annotations

import itertools
import logging
from collections.abc import Callable, Sequence
from dataclasses import asdict, astuple, dataclass
from typing import Any, NamedTuple

import numpy as np

from bigdiffuse.boxes import Box, Grid, Index
from bigdiffuse.engine import seams
from bigdiffuse.errors import InputError
from bigdiffuse.scheme.halos import UNCOMPARED_WIDENING, Survey, fixed_radius, radius_guess
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.round_plans import RoundPlan, SweepPlan
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.sweeps import Advanced, AdvanceSweep, Tiling
from bigdiffuse.scheme.workspace import Workspace

logger = logging.getLogger("bigdiffuse")

# What `findings_of` gave for each block.
BlockFindings = dict[Index, Any]

_MOST_WIDENINGS = 4
# A seam beyond this share of the range, and this many tolerances, is never published.
_WORST_SEAM, _MOST_TOLERANCES = 1e-3, 100
_TILE_VOXELS = 2**24


def findings_of(advanced: Advanced) -> dict[str, Any]:
    """All of an advanced block but its voxels, as the journal keeps it."""
    return {
        "trace": advanced.trace,
        "survey": asdict(advanced.survey),
        "strain": advanced.cfl,
        "range": advanced.range and astuple(advanced.range),
        "faces": seams.packed(advanced.faces),
        "inspection": advanced.inspection,
    }


def unplanned_tiling(setup: Setup) -> Tiling:
    """The tiles of blocks whose memory no plan has accounted for."""
    return Tiling(setup, _TILE_VOXELS, may_grow=True)


class CheckedAdvance(NamedTuple):
    found: BlockFindings
    # How often the halo was widened, for the blocks whose halo was.
    widened: dict[Index, int]
    # As a share of the range, where faces were compared.
    seam_error: float | None


@dataclass(frozen=True)
class HaloPolicy:
    setup: Setup
    tolerance: float
    # The blocks, if they can be made again one by one.
    grid: Grid | None = None

    @property
    def first_widening(self) -> float:
        is_region = self.grid and self.grid.extent != self.setup.image
        return UNCOMPARED_WIDENING if is_region else 0

    def face_side(self, grid: Grid) -> int:
        """The side of the lattice on which faces are compared, or 0 if they are not."""
        return seams.face_side(grid) if self.setup.parameters.is_fixed and self.tolerance else 0

    def survey(
        self,
        done: Sequence[RoundPlan],
        sweep: Callable[[Index, list[Index] | None], dict[Index, Survey]],
    ) -> Survey:
        """Survey all blocks with a guessed stencil radius, and again those near longer stencils."""
        guess = radius_guess(self.setup.parameters, done[-1].survey if done else None)
        surveys = sweep(guess, None)
        if doubtful := self._near_long_stencils(surveys, guess):
            wider = sweep(tuple(map(max, guess, Survey.union(surveys.values()).radius)), doubtful)
            surveys = surveys | wider if self.grid else wider
        return Survey.union(surveys.values())

    def advance(
        self,
        make: Callable[[dict[Index, int], list[Index] | None], BlockFindings],
        fits: Callable[[int], bool] = lambda _: True,
    ) -> CheckedAdvance:
        """Make all blocks, and again with a wider halo those for which it was too narrow.

        `make` gets the blocks' widenings, and those to make, or None for all. `fits` tells whether
        memory allows a widening. A measured step's halo follows from its survey, unchecked.
        """
        found, widened, error = make({}, None), dict[Index, int](), None
        for widening in itertools.count(1) if self.setup.parameters.is_fixed else ():
            error, doubtful = self._check(found, widened)
            if not doubtful or (error is not None and not self._may_widen(widening, error, fits)):
                break
            logger.info("The halo was too narrow for %d blocks. Widening it.", len(doubtful))
            wider = make(widened := widened | dict.fromkeys(doubtful, widening), doubtful)
            found = found | wider if self.grid else wider
            widened = widened if self.grid else dict.fromkeys(found, widening)
        return CheckedAdvance(found, widened, error)

    def _check(
        self, found: BlockFindings, widened: dict[Index, int]
    ) -> tuple[float | None, list[Index]]:
        """The largest seam error, and the blocks in doubt."""
        # A region's outer faces meet no neighbour, so its stencils are checked in any case.
        if self.first_widening or (len(found) > 1 and not self.tolerance):
            surveys = {block: Survey(**each["survey"]) for block, each in found.items()}
            p, doubtful = self.setup.parameters, set()
            for widening in {widened.get(block, 0) for block in found}:
                allowed = fixed_radius(p, self.first_widening + widening)
                near = self._near_long_stencils(surveys, allowed)
                doubtful |= {block for block in near if widened.get(block, 0) == widening}
            if doubtful or len(found) == 1:
                return None, sorted(doubtful)
        if not self.tolerance:
            return None, []
        compared = seams.Seams.of(found, self.setup.dtype, self.tolerance)
        return compared.largest_error, sorted(compared.doubtful)

    def _near_long_stencils(self, surveys: dict[Index, Survey], allowed: Index) -> list[Index]:
        """The blocks that a stencil longer than allowed can reach from outside their halo."""
        long = [block for block, each in surveys.items() if np.greater(each.radius, allowed).any()]
        if (grid := self.grid) is None:
            return long
        radius = Survey.union(surveys.values()).radius
        return sorted({near for b in long for near in grid.touching(grid.box(b).grown(radius))})

    def _may_widen(self, widening: int, error: float, fits: Callable[[int], bool]) -> bool:
        obstacle = "No wider halo is tried. For an exact result, set compute.halo_tolerance: 0."
        if widening <= _MOST_WIDENINGS:
            if fits(widening):
                return True
            obstacle = "A wider halo needs more compute.memory."
        if error > max(_WORST_SEAM, _MOST_TOLERANCES * self.tolerance):
            raise InputError(
                f"Blocks differ at their faces by up to {error:.2g} of the range, far more than "
                f"compute.halo_tolerance, so nothing is published. {obstacle} If the input may "
                "have changed during the run, add --restart."
            )
        logger.warning(
            "Blocks differ at their faces by up to %.2g of the range, which is more than "
            "compute.halo_tolerance. %s",
            error,
            obstacle,
        )
        return False


class UncomparedSweep(AdvanceSweep):
    """The advance of a box alone: a block of a lazy array, or the region in the viewer."""

    @classmethod
    def of(cls, setup: Setup, plan: SweepPlan, tolerance: float) -> UncomparedSweep:
        return cls(unplanned_tiling(setup), plan, tolerance, UNCOMPARED_WIDENING)

    def __call__(self, patch: Patch, core: Box, space: Workspace) -> Advanced:
        advanced, setup = super().__call__(patch, core, space), self.tiling.setup
        radius, allowed = advanced.survey.radius, fixed_radius(setup.parameters, self.widening)
        is_cut = self.needed(core) != setup.image
        if self.tolerance == 0 and is_cut and np.greater(radius, allowed).any():
            raise InputError(
                f"Stencils of {radius} voxels are longer than alpha suggests, so "
                "halo_tolerance=0 cannot be kept. Set alpha to the method's least eigenvalue."
            )
        return advanced
