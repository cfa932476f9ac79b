"""The stores of one image in scratch, how each is made from an earlier one, and their repair."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from bigdiffuse.boxes import Box, Grid, Index
from bigdiffuse.engine.inputs import InputImage, MarkedImage, Source
from bigdiffuse.engine.plan.blocks import Fit, Layout
from bigdiffuse.engine.progress import Progress
from bigdiffuse.engine.rounds import Move
from bigdiffuse.engine.stored.slots import whole_memory
from bigdiffuse.engine.stored.staging import StagingTask, staging_piece
from bigdiffuse.engine.stored.tasks import TaskPool
from bigdiffuse.engine.stored.upkeep import damaged_blocks, remove_store
from bigdiffuse.engine.stored.windows import WindowTask, in_windows
from bigdiffuse.scheme.halos import Survey
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.sweeps import Advanced, AdvanceSweep, Tiling
from bigdiffuse.scheme.values import ValueRange, working_dtype
from bigdiffuse.storage import Location
from bigdiffuse.storage.block_store import BlockStore, DamagedScratch
from bigdiffuse.storage.journal import Journal

logger = logging.getLogger("bigdiffuse")
T = TypeVar("T")

_QUIET = Progress()


@dataclass(frozen=True)
class Recipe:
    """A store is generation `parent` after a move, or unchanged. Generation 0 is the input."""

    parent: int
    move: Move | None
    # A result has a name and the output's type. Without one, this is the next generation.
    result: str | None = None
    with_survey: bool = False


class Generations:
    def __init__(
        self, image: InputImage, layout: Layout, pool: TaskPool, scratch: Location, journal: Journal
    ) -> None:
        self._image, self._layout, self._pool, self._scratch = image, layout, pool, scratch
        self._raw = self._staged_store("input", image.values, journal)
        self._mask = self._staged_store("mask", image.mask, journal) if image.mask else None
        self._staged = MarkedImage(image.shape, self._raw, self._mask, image.no_data)
        self._dtype = working_dtype(image.values.dtype)
        stored = journal.get("range")
        self._range: ValueRange | None = stored and ValueRange(*stored)
        self._journal = journal
        self.moves: list[Move] = []

    def stage(self, progress: Progress) -> Setup:
        """Bring the input into scratch, unless an earlier run has."""
        if self._range is None:
            if self._mask:
                self._stage_mask(self._mask.grid, self._journal / "mask", progress.part(0, 0.3))
                progress = progress.part(0.3, 1)
            stage = partial(self._stage_values, self._raw.grid, self._journal / "input", progress)
            ranges = _retried(stage, lambda: self._mend_mask(None))
            self._range = ValueRange.union(ValueRange(*each) for each in ranges.values())
            self._journal.put("range", list(vars(self._range).values()))
        return self.setup

    @property
    def setup(self) -> Setup:
        assert self._range is not None
        layout = self._layout
        return Setup(layout.parameters, layout.shape, layout.channels, self._dtype, self._range)

    def sweep(
        self,
        generation: int,
        sweep: Any,
        fit: Fit,
        keep: Callable[[Index, Any], Any],
        journal: Journal | None,
        progress: Progress,
        blocks: Iterable[Index] | None = None,
    ) -> dict[Index, Any]:
        """Apply a sweep to blocks of a generation. What is damaged there is computed again."""
        grid = self._layout.grid
        chosen = list(grid if blocks is None else blocks)
        task = WindowTask(
            self._reader(generation), self._layout.channels, self._dtype, grid, fit, sweep, keep
        )
        group = partial(in_windows, grid=grid, fit=fit)
        return _retried(
            lambda: self._pool.run(task, chosen, journal, progress, group),
            lambda: self._mend(generation, _around(chosen, grid, fit.halo)),
        )

    def make(
        self, recipe: Recipe, journal: Journal, progress: Progress
    ) -> tuple[float | None, Survey]:
        """Make a store. Returns what rode along: its largest trace, and its parent's survey."""
        self._store(recipe).create()
        found = self._make(recipe, list(self._layout.grid), journal, progress).values()
        survey = Survey.union(Survey(**each["survey"]) for each in found if each["survey"])
        return max(each["trace"] for each in found) if self._rides(recipe) else None, survey

    def mend_result(self, recipe: Recipe) -> None:
        store = self._store(recipe)
        if damaged := self._damaged(store, None):
            self._mend_parents(recipe, damaged)
            self._make(recipe, damaged, None, _QUIET)
            self.remove_all_but_results()

    def remove(self, generation: int) -> None:
        if generation > 0:
            remove_store(self._generation(generation), self._pool)
        elif generation == 0 and not self.setup.values.masked:
            # A masked image needs its input to the end, to put the invalid voxels back.
            self._remove_staged()

    def remove_all_but_results(self) -> None:
        for name in self._scratch.names():
            if numbered := re.fullmatch(r"generation-(\d+)", name):
                self.remove(int(numbered[1]))
        self._remove_staged()

    def _remove_staged(self) -> None:
        for store in filter(None, (self._raw, self._mask)):
            remove_store(store, self._pool)

    def _staged_store(self, name: str, source: Source, journal: Journal) -> BlockStore:
        piece = journal.remembered(f"{name}-piece", staging_piece(source, self._layout))
        grid = Grid(self._layout.shape, tuple(piece))
        return BlockStore(self._scratch / name, grid, source.channels, source.dtype)

    def _generation(self, number: int) -> BlockStore:
        location, layout = self._scratch / f"generation-{number}", self._layout
        return BlockStore(location, layout.grid, layout.channels, self._dtype)

    def _store(self, recipe: Recipe) -> BlockStore:
        if recipe.result is None:
            return self._generation(recipe.parent + 1)
        layout, dtype = self._layout, self._image.result_dtype
        return BlockStore(self._scratch / recipe.result, layout.grid, layout.channels, dtype)

    def _reader(self, generation: int) -> Callable[[np.ndarray, Box], None]:
        if generation > 0:
            return self._generation(generation).read_into
        if self.setup.values.masked:
            return partial(_read_marked, self._staged)
        return self._raw.read_into

    def _stage_mask(
        self, pieces: Iterable[Index], journal: Journal | None, progress: Progress
    ) -> None:
        assert self._mask and self._image.mask
        self._mask.create()
        task = StagingTask(self._image.mask, self._mask, self._layout.workers)
        self._pool.run(task, pieces, journal, progress)

    def _stage_values(
        self, pieces: Iterable[Index], journal: Journal | None, progress: Progress
    ) -> dict[Index, Any]:
        self._raw.create()
        images = self._image, self._staged
        task = StagingTask(self._image.values, self._raw, self._layout.workers, images)
        return self._pool.run(task, pieces, journal, progress)

    def _rides(self, recipe: Recipe) -> bool:
        return self._layout.trace_rides and recipe.result is None

    def _advance(self, recipe: Recipe) -> tuple[AdvanceSweep, Fit]:
        move, layout, setup = recipe.move, self._layout, self.setup
        assert move
        distances = move.reaches(setup, layout.tolerance)
        margin = setup.tensor_radius if self._rides(recipe) else 0
        fit = layout.fit(tuple((distances[-1] + margin).tolist()))
        tiling = Tiling(setup, move.trace, fit.tile_voxels)
        return AdvanceSweep(
            tiling, move.dt, distances, self._rides(recipe), recipe.with_survey
        ), fit

    def _make(
        self, recipe: Recipe, blocks: list[Index], journal: Journal | None, progress: Progress
    ) -> dict[Index, Any]:
        originals = self._raw if self.setup.values.masked else None
        keep = _Keep(self._store(recipe), self._image if recipe.result else None, originals)
        if recipe.move:
            sweep, fit = self._advance(recipe)
            run = partial(self.sweep, recipe.parent, sweep, fit, keep, journal, progress, blocks)
        else:
            source = self._generation(recipe.parent) if recipe.parent else self._raw
            run = partial(self._pool.run, _Copy(source, keep), blocks, journal, progress)
        return _retried(run, lambda: self._mend_parents(recipe, blocks))

    def _mend_parents(self, recipe: Recipe, blocks: list[Index]) -> None:
        """Make sure that all which these blocks are made from is there."""
        halo = self._advance(recipe)[1].halo if recipe.move else (0, 0, 0)
        if recipe.result and self.setup.values.masked:
            self._mend(0, _around(blocks, self._layout.grid, (0, 0, 0)))
        self._mend(recipe.parent, _around(blocks, self._layout.grid, halo))

    def _mend(self, generation: int, boxes: list[Box] | None) -> None:
        """Compute what is damaged or gone within the boxes, from as far back as it takes."""
        work = []
        while generation > 0 and (blocks := self._damaged(self._generation(generation), boxes)):
            recipe = Recipe(generation - 1, self.moves[generation - 1])
            work.append((recipe, blocks))
            boxes = _around(blocks, self._layout.grid, self._advance(recipe)[1].halo)
            generation -= 1
        if generation == 0:
            self._mend_mask(boxes)
            if pieces := self._damaged(self._raw, boxes):
                self._mend_mask([self._raw.grid.box(piece) for piece in pieces])
                self._stage_values(pieces, None, _QUIET)
        for recipe, blocks in reversed(work):
            self._make(recipe, blocks, None, _QUIET)
            self.remove(recipe.parent)

    def _mend_mask(self, boxes: list[Box] | None) -> None:
        if self._mask and (pieces := self._damaged(self._mask, boxes)):
            self._stage_mask(pieces, None, _QUIET)

    def _damaged(self, store: BlockStore, boxes: list[Box] | None) -> list[Index]:
        grid = store.grid
        blocks = grid if boxes is None else sorted({i for box in boxes for i in grid.touching(box)})
        return damaged_blocks(store, blocks, self._pool)


def _retried(work: Callable[[], T], mend: Callable[[], None]) -> T:
    try:
        return work()
    except DamagedScratch as damage:
        logger.warning("%s Computing it again.", damage)
    mend()
    return work()


def _around(blocks: list[Index], grid: Grid, halo: Index) -> list[Box]:
    return [grid.box(block).grown(halo) for block in blocks]


def _read_marked(image: MarkedImage, values: np.ndarray, box: Box) -> None:
    # In slabs, since marking makes copies.
    for slab in box.split(0, box.shape[0] // 32 or 1):
        values[:, *slab.relative_to(box).slices] = image.read(slab)


@dataclass(frozen=True)
class _Keep:
    """Writes a block's new values. Those of a result first become what the output holds."""

    store: BlockStore
    image: InputImage | None
    originals: BlockStore | None

    def __call__(self, block: Index, advanced: Advanced) -> dict[str, Any]:
        values, trace, survey = advanced
        if self.image:
            box = self.store.grid.box(block)
            original = partial(self.originals.read, box) if self.originals else None
            values = self.image.finished(values, original)
        self.store.write(block, values)
        return {"trace": trace, "survey": survey and asdict(survey)}


@dataclass(frozen=True)
class _Copy:
    source: BlockStore
    keep: _Keep

    def __call__(self, blocks: list[Index]) -> list[dict[str, Any]]:
        grid = self.keep.store.grid
        with whole_memory(exclusive=False):
            return [
                self.keep(block, Advanced(self.source.read(grid.box(block)))) for block in blocks
            ]
