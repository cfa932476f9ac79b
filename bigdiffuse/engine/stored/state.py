"""An image that is swept block by block, and whose every finished block is journalled."""

from __future__ import annotations

import itertools
import logging
from dataclasses import asdict, astuple, replace
from typing import Any

import numpy as np

from bigdiffuse.boxes import Index
from bigdiffuse.engine.inputs import InputImage
from bigdiffuse.engine.plan.blocks import Layout
from bigdiffuse.engine.progress import Progress
from bigdiffuse.engine.rounds import FINAL, leg_progress, result_name, run_rounds
from bigdiffuse.engine.stored.generations import Found, Generations
from bigdiffuse.engine.stored.recipes import Recipe
from bigdiffuse.engine.stored.seams import Seams
from bigdiffuse.engine.stored.workplace import Workplace
from bigdiffuse.engine.verdict import summary_of
from bigdiffuse.errors import InputError
from bigdiffuse.scheme import halos
from bigdiffuse.scheme.halos import Survey, radius_guess
from bigdiffuse.scheme.moves import Leg, Move, Strain, next_leg
from bigdiffuse.scheme.sweeps import SurveySweep, Tiling, TraceSweep
from bigdiffuse.scheme.values import ValueRange
from bigdiffuse.storage.journal import Journal

logger = logging.getLogger("bigdiffuse")

_MOST_WIDENINGS = 4
# A seam beyond this share of the range, and this many tolerances, is never published.
_WORST_SEAM, _MOST_TOLERANCES = 1e-3, 100


class StoreState:
    """Picks up wherever its journal ends."""

    def __init__(
        self,
        image: InputImage,
        layout: Layout,
        place: Workplace,
        snapshots: tuple[float, ...],
        progress: Progress,
    ) -> None:
        self._layout, self._place, self._journal = layout, place, place.journal
        self._stores = Generations(
            image, layout, place, progress.part(0, 0.05, "reading the input")
        )
        self._snapshots = snapshots
        self._progress = progress.part(0.05 if self._journal.get("range") else 0, 1)
        self.setup, self.rounds_per_sweep = self._stores.setup, layout.rounds_per_sweep
        self.moves: list[Move] = []
        self.strain = Strain()
        # As a share of the range, where faces were compared.
        self.seam_error: float | None = None
        self.input_range = self.setup.range
        self._next_trace: float | None = None
        while entry := self._journal.get(f"round-{len(self.moves) + 1}"):
            self._follow(entry)

    def finish(self) -> None:
        """Run the remaining rounds, and leave only the results."""
        run_rounds(self, self._snapshots)
        if not (self.moves and self.moves[-1].arrives):
            self._keep_as_is(FINAL)
        self._stores.remove_all_but_results()

    @property
    def inspection(self) -> dict[str, Any] | None:
        return (self._journal.get(FINAL) or {}).get("inspection")

    def receipts(self, name: str) -> dict[Index, Any]:
        """What the result's sink gave for each block. A lost entry leaves none."""
        pairs = (self._journal.get(name) or {}).get("receipts", ())
        return {tuple(block): receipt for block, receipt in pairs}

    def remake(self, name: str, blocks: list[Index]) -> dict[Index, Any]:
        """Compute blocks of a result again. Returns their receipts."""
        if entry := self._journal.get(name):
            recipe = Recipe.from_json(entry, entry["parent"], name)
        else:
            unchanged = Recipe(len(self.moves), Leg(()), name)
            recipe = next((r for r in self._stores.recipes.values() if name in r.names), unchanged)
        found = self._stores.make(recipe, [name], blocks)
        self._stores.remove_all_but_results()
        return {block: each["receipts"][name] for block, each in found.items()}

    def largest_trace(self) -> float:
        if self._next_trace is not None:
            return self._next_trace
        sweep, fit = TraceSweep(self.setup), self._layout.fit((0, 0, 0))
        journal, progress = self._sweeps / "trace", self._stretch.part(0, 0.1, "trace")
        found = self._stores.sweep(len(self.moves), sweep, fit, _as_is, journal, progress)
        return max(found.values())

    def survey(self, trace: float | None) -> Survey:
        if survey := self._guess_last_round(trace):
            return survey
        guess = radius_guess(self.setup.parameters, self.moves[-1].survey if self.moves else None)
        surveys = self._survey(trace, guess, None, "survey", self._stretch.part(0.1, 0.4, "survey"))
        radius = Survey.union(surveys.values()).radius
        if doubtful := self._near_long_stencils(surveys, guess, radius):
            wider = tuple(map(max, guess, radius))
            progress = self._stretch.part(0.4, 0.4, "wider survey")
            surveys |= self._survey(trace, wider, doubtful, "wider-survey", progress)
        return Survey.union(surveys.values())

    def advance(self, leg: Leg) -> None:
        p, number, sweeps = self.setup.parameters, len(self.moves), self._sweeps
        # Until now it could have mended the present generation in one step.
        self._stores.remove_parent_of(number)
        recipe, entry = Recipe.following(number, leg), {}
        if names := self._unfinished(recipe):
            journal = sweeps / "+".join(["final" if leg.arrives else "advance", *names[:-1]])[:200]
            progress = self._stretch.part(
                0.1 * p.rescale_trace if p.is_fixed else 0.4, 1, "advance"
            )
            if (sweeps / "guess").location.exists():
                self._place.end_writers()
            recipe, found, seam_error = self._make_seamless(recipe, names, journal, progress)
            self._note_results(recipe, names, found)
            entry = {
                "next_trace": max(each["trace"] for each in found.values()),
                "strain": Strain.union(each.get("strain", Strain()) for each in found.values()),
                "seam_error": seam_error,
            }
            if self.input_range is None and number == 0:
                ranges = (ValueRange(*each["range"]) for each in found.values())
                entry["input_range"] = astuple(ValueRange.union(ranges))
        entry |= recipe.as_json() | (
            {} if self._stores.trace_rides(recipe) else {"next_trace": None}
        )
        self._journal.put(f"round-{number + 1}", entry)
        self._follow(entry)
        sweeps.clear()

    def snapshot(self, time: float) -> None:
        self._keep_as_is(result_name(time))

    @property
    def _sweeps(self) -> Journal:
        return self._journal / f"sweeps-{len(self.moves) + 1}"

    @property
    def _stretch(self) -> Progress:
        return leg_progress(self, self._progress)

    def _follow(self, entry: dict[str, Any]) -> None:
        recipe = Recipe.from_json(entry, len(self.moves))
        self.moves += recipe.leg.moves
        self._stores.recipes[len(self.moves)] = recipe
        self._next_trace = entry["next_trace"]
        self.strain = Strain.union([self.strain, entry.get("strain", Strain())])
        if "input_range" in entry:
            self.input_range = ValueRange(*entry["input_range"])
        if entry.get("seam_error") is not None:
            self.seam_error = max(self.seam_error or 0.0, entry["seam_error"])

    def _unfinished(self, recipe: Recipe) -> list[str]:
        return [name for name in recipe.names if not self._journal.get(name)]

    def _note_results(self, recipe: Recipe, names: list[str], found: Found) -> None:
        for name in (name for name in names if name in recipe.results):
            given = ((block, each.get("receipts", {}).get(name)) for block, each in found.items())
            receipts = [pair for pair in given if pair[1]]
            entry = recipe.as_json() | {"receipts": receipts}
            # Blocks that version 0.2 made were not inspected, and a part must not pass for all.
            if name == FINAL and all("inspection" in each for each in found.values()):
                rows = [row for block in sorted(found) for row in found[block]["inspection"]]
                entry["inspection"] = summary_of(rows, self.setup.shape, self.setup.parameters)
            self._journal.put(name, entry)

    def _keep_as_is(self, name: str) -> None:
        if names := self._unfinished(recipe := Recipe(len(self.moves), Leg(()), name)):
            progress = self._stretch.part(0.4, 1 if name == FINAL else 0.4, "copying")
            found = self._stores.make(
                recipe, names, self._layout.grid, self._sweeps / name, progress
            )
            self._note_results(recipe, names, found)

    def _make_seamless(
        self, recipe: Recipe, names: list[str], journal: Journal, progress: Progress
    ) -> tuple[Recipe, Found, float | None]:
        """Make all blocks, and again with a wider halo those for which it was too narrow."""
        blocks, error = list(self._layout.grid), None
        found: Found = {}
        for widening in itertools.count():
            if len(journal.results()) < len(blocks):
                # What was made wider is about to be replaced.
                (journal / "wider").location.remove()
            found |= self._stores.make(recipe, names, blocks, journal, progress)
            if not self.setup.parameters.is_fixed:
                break
            error, blocks = self._check_halo(recipe, found)
            if not blocks or not self._can_widen(recipe, widening + 1, error):
                break
            logger.info("The halo was too narrow for %d blocks. Widening it.", len(blocks))
            self._place.end_writers()
            recipe = replace(recipe, widened=recipe.widened | dict.fromkeys(blocks, widening + 1))
            journal, progress = journal / "wider", progress.part(1, 1, "wider" * (not widening))
        return recipe, found, error

    def _check_halo(self, recipe: Recipe, found: Found) -> tuple[float | None, list[Index]]:
        """The largest seam error, and the blocks in doubt."""
        if tolerance := self._layout.tolerance:
            seams = Seams.of(found, self.setup.dtype, tolerance)
            return seams.largest_error, sorted(seams.doubtful)
        # The full cone is right if no stencil in or near a block is longer than it allowed for.
        surveys = {block: Survey(**each["survey"]) for block, each in found.items()}
        radius, doubtful = Survey.union(surveys.values()).radius, set()
        for widening in {0, *recipe.widened.values()}:
            allowed = halos.fixed_radius(self.setup.parameters, widening)
            near = self._near_long_stencils(surveys, allowed, radius)
            doubtful |= {block for block in near if recipe.widened.get(block, 0) == widening}
        return None, sorted(doubtful) if len(found) > 1 else []

    def _can_widen(self, recipe: Recipe, widening: int, error: float | None) -> bool:
        if error is None:
            return True
        obstacle = "No wider halo is tried. For an exact result, set compute.halo_tolerance: 0."
        if widening <= _MOST_WIDENINGS:
            try:
                return bool(self._stores.advance(recipe, widening))
            except InputError:
                obstacle = "A wider halo needs more compute.memory."
        if error > max(_WORST_SEAM, _MOST_TOLERANCES * self._layout.tolerance):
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

    def _guess_last_round(self, trace: float | None) -> Survey | None:
        """Save a sweep: survey the last round while making it with a guessed number of steps.

        Its dt is the remaining time over that number, so a right guess gives the exact result.
        After a wrong one, `advance` makes the result again.
        """
        p, last = self.setup.parameters, self.moves[-1].survey if self.moves else None
        # A guess must never replace blocks that a later sweep has made.
        if last is None or self._journal.get(FINAL) or (self._sweeps / "final").location.exists():
            return None
        guess = next_leg(p, self.moves, trace, last.widened(radius_guess(p, last)), self._snapshots)
        # Snapshots in this round would each need a guess of their own.
        if not guess.arrives or guess.branches:
            return None
        recipe, journal = Recipe.following(len(self.moves), guess), self._sweeps / "guess"
        self._stores.remove_parent_of(len(self.moves))
        progress = self._stretch.part(0.1, 1, "advance")
        found = self._stores.make(recipe, [FINAL], self._layout.grid, journal, progress, True)
        survey = Survey.union(Survey(**each["survey"]) for each in found.values() if each["survey"])
        used = self._reaches(guessed := guess.moves[0])
        if np.greater(survey.radius, used[-1]).any() or survey.diagonal == 0:
            return None
        (move,) = next_leg(p, self.moves, trace, survey).moves
        is_same = (move.dt, move.steps, move.arrives) == (guessed.dt, guessed.steps, True)
        if is_same and (self._reaches(move) <= used).all():
            self._note_results(recipe, [FINAL], found)
        return survey

    def _reaches(self, move: Move) -> np.ndarray:
        assert move.survey
        p, tolerance = self.setup.parameters, self._layout.tolerance
        return halos.reaches(move.survey, p, move.dt, move.steps, tolerance)

    def _survey(
        self,
        trace: float | None,
        guess: Index,
        blocks: list[Index] | None,
        name: str,
        progress: Progress,
    ) -> dict[Index, Survey]:
        fit = self._layout.fit(guess)
        sweep = SurveySweep(Tiling(self.setup, fit.tile_voxels), trace, guess)
        journal = self._sweeps / name
        found = self._stores.sweep(len(self.moves), sweep, fit, _as_json, journal, progress, blocks)
        return {block: Survey(**fields) for block, fields in found.items()}

    def _near_long_stencils(
        self, surveys: dict[Index, Survey], guess: Index, radius: Index
    ) -> list[Index]:
        """The blocks that a stencil longer than the guess can reach from outside their halo."""
        grid = self._layout.grid
        long = (b for b, s in surveys.items() if np.greater(s.radius, guess).any())
        near = (grid.touching(grid.box(block).grown(radius)) for block in long)
        return sorted(set(itertools.chain.from_iterable(near)))


def _as_is(_: Index, result: Any) -> Any:
    return result


def _as_json(_: Index, survey: Survey) -> dict[str, Any]:
    return asdict(survey)
