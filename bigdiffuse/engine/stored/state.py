"""An image that is swept block by block, and whose every finished block is journalled.

Later sweeps read the input beside the generation if they inspect the result or follow the noise
level, so neither needs anything stored. A measured last round has as dt the remaining time over a
whole number of steps. That number is guessed, the survey rides on the advance, and only a wrong
guess costs another sweep. The writers' attempt is renewed before a guessed or too narrow block is
replaced.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import asdict, astuple, replace
from typing import Any

import numpy as np

from bigdiffuse.boxes import Index
from bigdiffuse.engine.halo_policy import BlockFindings, CheckedAdvance
from bigdiffuse.engine.inputs import InputImage
from bigdiffuse.engine.plan.diffusion_blocks import DiffusionBlockPlan
from bigdiffuse.engine.progress import Progress
from bigdiffuse.engine.rounds import FINAL, result_name, run_rounds, sweep_progress
from bigdiffuse.engine.stored.context import ImageContext
from bigdiffuse.engine.stored.recipes import Recipe
from bigdiffuse.engine.stored.sweeps import StoredSweeps
from bigdiffuse.engine.verdict import summary_of
from bigdiffuse.errors import InputError
from bigdiffuse.scheme import halos
from bigdiffuse.scheme.halos import Survey, radius_guess
from bigdiffuse.scheme.round_plans import CflStats, RoundPlan, SweepPlan, plan_sweep
from bigdiffuse.scheme.sweeps import SurveySweep, Tiling, TraceSweep
from bigdiffuse.scheme.values import ValueRange
from bigdiffuse.storage.journal import Journal


class StoreState:
    """An image in storage, which picks up wherever its journal ends."""

    def __init__(
        self,
        image: InputImage,
        block_plan: DiffusionBlockPlan,
        context: ImageContext,
        snapshots: tuple[float, ...],
        progress: Progress,
    ) -> None:
        self._block_plan, self._context, self._journal = block_plan, context, context.journal
        self._stores = StoredSweeps(image, block_plan, context, progress)
        self._snapshots, self._progress = snapshots, self._stores.progress_left
        self.setup, self.rounds_per_sweep = self._stores.setup, block_plan.rounds_per_sweep
        self.rounds: list[RoundPlan] = []
        self.cfl = CflStats()
        # As a share of the range, where faces were compared.
        self.seam_error: float | None = None
        self.input_range = self.setup.range
        self._next_trace: float | None = None
        while entry := self._journal.get(f"round-{len(self.rounds) + 1}"):
            self._follow(entry)

    def finish(self) -> None:
        """Run the remaining rounds, and leave only the results."""
        run_rounds(self, self._snapshots)
        if not (self.rounds and self.rounds[-1].is_last):
            self._keep_as_is(FINAL)
        self._stores.remove_all_but_results()

    def checks(self) -> dict[str, Any]:
        """What the finished result's own checks found."""
        names = FINAL, *map(result_name, self._snapshots)
        entries = {name: self._journal.get(name) or {} for name in names}
        clipped = {name: entry["clipped"] for name, entry in entries.items() if "clipped" in entry}
        checks = {"seam_error": self.seam_error, "inspection": entries[FINAL].get("inspection")}
        return checks | {"clipped": clipped or None}

    def receipts(self, name: str) -> dict[Index, Any]:
        """What the result's sink gave for each block. A lost entry leaves none."""
        pairs = (self._journal.get(name) or {}).get("receipts", ())
        return {tuple(block): receipt for block, receipt in pairs}

    def remake(self, name: str, blocks: list[Index]) -> dict[Index, Any]:
        """Compute blocks of a result again. Returns their receipts."""
        if entry := self._journal.get(name):
            recipe = Recipe.from_json(entry, entry["parent"], name)
        else:
            unchanged = Recipe(len(self.rounds), SweepPlan(()), name)
            recipe = next((r for r in self._stores.recipes.values() if name in r.names), unchanged)
        found = self._stores.make(recipe, [name], blocks)
        self._stores.remove_all_but_results()
        return {block: each["receipts"][name] for block, each in found.items()}

    def largest_trace(self) -> float:
        if self._next_trace is not None:
            return self._next_trace
        sweep, memory = TraceSweep(self.setup), self._block_plan.memory_plan((0, 0, 0))
        journal, progress = self._sweeps / "trace", self._next_progress.part(0, 0.1, "trace")
        found = self._stores.sweep(len(self.rounds), sweep, memory, _as_is, journal, progress)
        return max(found.values())

    def survey(self, trace: float | None) -> Survey:
        def surveys(guess: Index, blocks: list[Index] | None) -> dict[Index, Survey]:
            label, start = ("survey", 0.1) if blocks is None else ("wider survey", 0.4)
            journal = self._sweeps / label.replace(" ", "-")
            progress = self._next_progress.part(start, 0.4, label)
            memory = self._block_plan.memory_plan(guess)
            sweep = SurveySweep(Tiling(self.setup, memory.tile_voxels), trace, guess)
            found = self._stores.sweep(
                len(self.rounds), sweep, memory, _as_json, journal, progress, blocks
            )
            return {block: Survey(**fields) for block, fields in found.items()}

        return self._guess_last_round(trace) or self._stores.halos().survey(self.rounds, surveys)

    def advance(self, plan: SweepPlan) -> None:
        p, number, sweeps = self.setup.parameters, len(self.rounds), self._sweeps
        # Until now it could have mended the present generation in one step.
        self._stores.remove_parent_of(number)
        if self._block_plan.region and not plan.is_last:
            plan = self._without_snapshots(plan)
        recipe, entry = Recipe.following(number, plan), {}
        if names := self._unfinished(recipe):
            journal = sweeps / "+".join(["final" if plan.is_last else "advance", *names[:-1]])[:200]
            progress = self._next_progress.part(
                0.1 * p.rescale_trace if p.is_fixed else 0.4, 1, "advance"
            )
            if (sweeps / "guess").location.exists():
                self._context.end_writers()
            found, widened, seam_error = self._make_seamless(recipe, names, journal, progress)
            recipe = replace(recipe, widened=widened)
            self._note_results(recipe, names, found)
            entry = {
                "next_trace": max(each["trace"] for each in found.values()),
                "strain": CflStats.union(each.get("strain", CflStats()) for each in found.values()),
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
        return self._journal / f"sweeps-{len(self.rounds) + 1}"

    @property
    def _next_progress(self) -> Progress:
        return sweep_progress(self, self._progress)

    def _follow(self, entry: dict[str, Any]) -> None:
        recipe = Recipe.from_json(entry, len(self.rounds))
        self.rounds += recipe.plan.rounds
        self._stores.recipes[len(self.rounds)] = recipe
        self._next_trace = entry["next_trace"]
        self.cfl = CflStats.union([self.cfl, entry.get("strain", CflStats())])
        if "input_range" in entry:
            self.input_range = ValueRange(*entry["input_range"])
        if entry.get("seam_error") is not None:
            self.seam_error = max(self.seam_error or 0.0, entry["seam_error"])

    def _unfinished(self, recipe: Recipe) -> list[str]:
        return [name for name in recipe.names if not self._journal.get(name)]

    def _note_results(self, recipe: Recipe, names: list[str], found: BlockFindings) -> None:
        for name in (name for name in names if name in recipe.results):
            given = ((block, each.get("receipts", {}).get(name)) for block, each in found.items())
            receipts = [pair for pair in given if pair[1]]
            entry = recipe.as_json() | {"receipts": receipts}
            # Blocks that version 0.2 made were not inspected, and a part must not pass for all.
            if name == FINAL and all("inspection" in each for each in found.values()):
                rows = [row for block in sorted(found) for row in found[block]["inspection"]]
                entry["inspection"] = summary_of(
                    rows, self._block_plan.region_grid.shape, self.setup.parameters
                )
            if counts := [each["clipped"][name] for each in found.values() if "clipped" in each]:
                entry["clipped"] = np.sum(counts, axis=0).tolist()
            self._journal.put(name, entry)

    def _keep_as_is(self, name: str) -> None:
        if names := self._unfinished(recipe := Recipe(len(self.rounds), SweepPlan(()), name)):
            progress = self._next_progress.part(0.4, 1 if name == FINAL else 0.4, "copying")
            found = self._stores.make(
                recipe, names, self._block_plan.region_grid, self._sweeps / name, progress
            )
            self._note_results(recipe, names, found)

    def _without_snapshots(self, plan: SweepPlan) -> SweepPlan:
        """Make the plan's snapshots first, since a region's blocks are not a generation's."""
        for each in plan.snapshots:
            own = SweepPlan((*plan.rounds[: each.after], each.round_plan))
            if names := self._unfinished(
                recipe := Recipe(len(self.rounds), own, result_name(each.time))
            ):
                progress = self._next_progress.part(0, 0, "snapshot")
                made = self._make_seamless(recipe, names, self._sweeps / recipe.main, progress)
                self._note_results(replace(recipe, widened=made.widened), names, made.found)
        return replace(plan, snapshots=())

    def _make_seamless(
        self, recipe: Recipe, names: list[str], journal: Journal, progress: Progress
    ) -> CheckedAdvance:
        def make(widened: dict[Index, int], blocks: list[Index] | None) -> BlockFindings:
            own, shown = journal, progress
            for _ in range(max(widened.values(), default=0)):
                own, shown = own / "wider", progress.part(1, 1, "wider")
            if widened:
                self._context.end_writers()
            chosen = blocks or list(self._stores.grid_of(recipe))
            if len(own.results()) < len(chosen):
                # What was made wider is about to be replaced.
                (own / "wider").location.remove()
            return self._stores.make(replace(recipe, widened=widened), names, chosen, own, shown)

        def fits(widening: int) -> bool:
            with suppress(InputError):
                return bool(self._stores.advance(recipe, widening))
            return False

        return self._stores.halos(recipe).advance(make, fits)

    def _guess_last_round(self, trace: float | None) -> Survey | None:
        """Save a sweep: survey the last round while making it with a guessed number of steps.

        Its dt is the remaining time over that number, so a right guess gives the exact result.
        After a wrong one, `advance` makes the result again.
        """
        p, last = self.setup.parameters, self.rounds[-1].survey if self.rounds else None
        # A guess must never replace blocks that a later sweep has made.
        if last is None or self._journal.get(FINAL) or (self._sweeps / "final").location.exists():
            return None
        # A region's blocks would not survey the whole image.
        if self._block_plan.region:
            return None
        guess = plan_sweep(
            p, self.rounds, trace, last.widened(radius_guess(p, last)), self._snapshots
        )
        # Snapshots in this round would each need a guess of their own.
        if not guess.is_last or guess.snapshots:
            return None
        recipe, journal = Recipe.following(len(self.rounds), guess), self._sweeps / "guess"
        self._stores.remove_parent_of(len(self.rounds))
        progress = self._next_progress.part(0.1, 1, "advance")
        found = self._stores.make(
            recipe, [FINAL], self._block_plan.image_grid, journal, progress, True
        )
        survey = Survey.union(Survey(**each["survey"]) for each in found.values() if each["survey"])
        used = self._reaches(guessed := guess.rounds[0])
        if np.greater(survey.radius, used[-1]).any() or survey.diagonal == 0:
            return None
        (round_plan,) = plan_sweep(p, self.rounds, trace, survey).rounds
        is_same = (round_plan.dt, round_plan.steps, round_plan.is_last) == (
            guessed.dt,
            guessed.steps,
            True,
        )
        if is_same and (self._reaches(round_plan) <= used).all():
            self._note_results(recipe, [FINAL], found)
        return survey

    def _reaches(self, round_plan: RoundPlan) -> np.ndarray:
        assert round_plan.survey
        p, tolerance = self.setup.parameters, self._block_plan.tolerance
        return halos.reaches(round_plan.survey, p, round_plan.dt, round_plan.steps, tolerance)


def _as_is(_: Index, result: Any) -> Any:
    return result


def _as_json(_: Index, survey: Survey) -> dict[str, Any]:
    return asdict(survey)
