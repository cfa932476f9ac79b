"""An image whose state lives in scratch, and whose every finished block is journalled."""

from __future__ import annotations

import itertools
from dataclasses import asdict
from typing import Any

import numpy as np

from bigdiffuse.boxes import Index
from bigdiffuse.engine.inputs import InputImage
from bigdiffuse.engine.plan.blocks import Layout
from bigdiffuse.engine.progress import Progress
from bigdiffuse.engine.rounds import FINAL, Move, next_move, result_name, round_progress, run_rounds
from bigdiffuse.engine.stored.generations import Generations, Recipe
from bigdiffuse.engine.stored.tasks import TaskPool
from bigdiffuse.scheme.halos import Survey, radius_guess
from bigdiffuse.scheme.sweeps import SurveySweep, Tiling, TraceSweep
from bigdiffuse.storage import Location
from bigdiffuse.storage.journal import Journal


class StoreState:
    """Picks up wherever its journal ends."""

    def __init__(
        self,
        image: InputImage,
        layout: Layout,
        pool: TaskPool,
        scratch: Location,
        journal: Journal,
        progress: Progress,
    ) -> None:
        self._layout, self._journal = layout, journal
        self._stores = Generations(image, layout, pool, scratch, journal)
        self.setup = self._stores.stage(progress.part(0, 0.05, "reading the input"))
        self._progress = progress.part(0.05, 1)
        self.moves = self._stores.moves
        self._next_trace: float | None = None
        while entry := journal.get(f"round-{len(self.moves) + 1}"):
            self.moves.append(Move.from_json(entry["move"]))
            self._next_trace = entry["next_trace"]

    def finish(self, snapshots: tuple[float, ...]) -> None:
        """Run the remaining rounds, and leave only the results in scratch."""
        run_rounds(self, snapshots)
        if not (self.moves and self.moves[-1].arrives):
            self._keep_result(FINAL, None)
        self._stores.remove_all_but_results()

    def mend_results(self, names: list[str]) -> None:
        for name in names:
            entry = self._journal.get(name)
            move = entry["move"] and Move.from_json(entry["move"])
            self._stores.mend_result(Recipe(entry["parent"], move, name))

    def largest_trace(self) -> float:
        if self._next_trace is not None:
            return self._next_trace
        sweep, fit = TraceSweep(self.setup), self._layout.fit((0, 0, 0))
        progress = self._round.part(0, 0.1, "trace")
        journal = self._sweeps / "trace"
        return max(
            self._stores.sweep(len(self.moves), sweep, fit, _as_is, journal, progress).values()
        )

    def survey(self, trace: float | None) -> Survey:
        if survey := self._guess_last_round(trace):
            return survey
        guess = radius_guess(self.setup.parameters, self.moves[-1].survey if self.moves else None)
        surveys = self._survey(trace, guess, None, "survey", self._round.part(0.1, 0.4, "survey"))
        radius = Survey.union(surveys.values()).radius
        if doubtful := self._near_long_stencils(surveys, guess, radius):
            wider = tuple(map(max, guess, radius))
            progress = self._round.part(0.4, 0.4, "wider survey")
            surveys |= self._survey(trace, wider, doubtful, "wider-survey", progress)
        return Survey.union(surveys.values())

    def advance(self, move: Move) -> None:
        number, sweeps = len(self.moves), self._sweeps
        # Until now it could have mended the present generation in one step.
        self._stores.remove(number - 1)
        if move.arrives:
            self._keep_result(FINAL, move)
            self._next_trace = None
        else:
            progress = self._round.part(0.4, 1, "advance")
            self._next_trace, _ = self._stores.make(
                Recipe(number, move), sweeps / "advance", progress
            )
        entry = {"move": asdict(move), "next_trace": self._next_trace}
        self._journal.put(f"round-{number + 1}", entry)
        self.moves.append(move)
        sweeps.clear()

    def snapshot(self, time: float, move: Move | None) -> None:
        self._keep_result(result_name(time), move)

    @property
    def _sweeps(self) -> Journal:
        return self._journal / f"sweeps-{len(self.moves) + 1}"

    @property
    def _round(self) -> Progress:
        return round_progress(self, self._progress)

    def _guess_last_round(self, trace: float | None) -> Survey | None:
        """Save a sweep: survey the last round while making it with a guessed number of steps.

        Its dt is the remaining time over that number, so a right guess gives the exact result.
        After a wrong one, `advance` makes the result again.
        """
        setup, p = self.setup, self.setup.parameters
        if not self.moves:
            return None
        likely = self.moves[-1].survey.widened(radius_guess(p, self.moves[-1].survey))
        guess = next_move(p.time, self.moves, trace, likely, setup)
        if not guess.arrives:
            return None
        recipe = Recipe(len(self.moves), guess, FINAL, with_survey=True)
        self._stores.remove(len(self.moves) - 1)
        _, survey = self._stores.make(
            recipe, self._sweeps / "guess", self._round.part(0.1, 1, "advance")
        )
        used = guess.reaches(setup, self._layout.tolerance)
        if np.greater(survey.radius, used[-1]).any() or survey.diagonal == 0:
            return None
        move = next_move(p.time, self.moves, trace, survey, setup)
        if (move.dt, move.steps, move.arrives) == (guess.dt, guess.steps, True) and (
            move.reaches(setup, self._layout.tolerance) <= used
        ).all():
            self._note_result(FINAL, guess)
        return survey

    def _note_result(self, name: str, move: Move | None) -> None:
        self._journal.put(name, {"parent": len(self.moves), "move": move and asdict(move)})

    def _keep_result(self, name: str, move: Move | None) -> None:
        if self._journal.get(name):
            return
        final = name == FINAL
        progress = self._round.part(0.4, 1 if final else 0.4, "advance" if final else "snapshot")
        self._stores.make(Recipe(len(self.moves), move, name), self._sweeps / name, progress)
        self._note_result(name, move)

    def _survey(
        self,
        trace: float | None,
        guess: Index,
        blocks: list[Index] | None,
        name: str,
        progress: Progress,
    ) -> dict[Index, Survey]:
        fit = self._layout.fit(guess)
        sweep = SurveySweep(Tiling(self.setup, trace, fit.tile_voxels), guess)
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
