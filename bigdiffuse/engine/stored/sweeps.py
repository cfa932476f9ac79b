"""Sweeps from a source to sinks, and the repair of any source that turns out to be damaged."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bigdiffuse.boxes import Box, Grid, Index
from bigdiffuse.engine.generations import Generations, generation_of
from bigdiffuse.engine.halo_policy import BlockFindings, HaloPolicy, findings_of
from bigdiffuse.engine.inputs import InputImage, Readable
from bigdiffuse.engine.plan.blocks import MemoryPlan
from bigdiffuse.engine.plan.diffusion_blocks import DiffusionBlockPlan
from bigdiffuse.engine.progress import Progress
from bigdiffuse.engine.rounds import result_name
from bigdiffuse.engine.stored.context import ImageContext, Sink
from bigdiffuse.engine.stored.recipes import Recipe
from bigdiffuse.engine.stored.repair import damaged_blocks, mended_once, remove_store
from bigdiffuse.engine.stored.slots import whole_memory
from bigdiffuse.engine.stored.source import StoredInput
from bigdiffuse.engine.stored.windows import WindowSource, WindowTask
from bigdiffuse.scheme.setup import Setup, needs_range
from bigdiffuse.scheme.sweeps import Advanced, AdvanceSweep, Tiling
from bigdiffuse.scheme.values import mark_invalid, working_dtype
from bigdiffuse.storage.journal import Journal

_QUIET = Progress()


class StoredSweeps:
    def __init__(
        self,
        image: InputImage,
        block_plan: DiffusionBlockPlan,
        context: ImageContext,
        progress: Progress,
    ) -> None:
        self._image, self._block_plan, self._context = image, block_plan, context
        p = block_plan.parameters
        dtype = working_dtype(image.values.dtype)
        self._grid = block_plan.image_grid
        self._input = StoredInput(image, block_plan, context)
        is_global = needs_range(p, dtype, block_plan.tolerance)
        self.progress_left = self._input.prepare(is_global and p.time != 0, progress)
        known = self._input.range if is_global else None
        self.setup = Setup(p, block_plan.shape, block_plan.channels, dtype, known)
        # By the number of rounds that are done after each.
        self.recipes: dict[int, Recipe] = {}

    def sweep(
        self,
        generation: int,
        sweep: Any,
        memory: MemoryPlan,
        keep: Callable[[Index, Any], Any],
        journal: Journal | None,
        progress: Progress,
        blocks: Iterable[Index] | None = None,
        with_input: bool = False,
        grid: Grid | None = None,
    ) -> dict[Index, Any]:
        """Apply a sweep to blocks of a generation. What is damaged there is computed again."""
        grid = grid or self._grid
        chosen = list(grid if blocks is None else blocks)
        sources: list[WindowSource] = [self._generations.of(generation)] if generation else []
        if not generation or with_input or self.setup.parameters.noise_level is not None:
            sources.append(self._input.reader())
        task = WindowTask(sources, grid, self.setup.image, memory, sweep, keep)
        boxes = partial(grid.around, chosen, memory.halo)
        if sources[1:] and self._input.is_staged:
            self._input.restore(boxes())

        def mend() -> None:
            self._input.mend(boxes() if sources[1:] else [])
            self._mend(generation, boxes())

        return mended_once(lambda: task.run(self._context.pool, chosen, journal, progress), mend)

    def make(
        self,
        recipe: Recipe,
        names: Sequence[str],
        blocks: Iterable[Index],
        journal: Journal | None = None,
        progress: Progress = _QUIET,
        with_survey: bool = False,
    ) -> BlockFindings:
        """Make some blocks of the recipe's stores that have these names."""
        chosen, reader, grid = list(blocks), self._input.reader(), self.grid_of(recipe)
        sinks = {name: self._sink(name) for name in names}
        originals = reader.marked.raw if reader.may_be_masked else None
        keep = _Keep(sinks, recipe.main, grid, self._image, originals)

        def run() -> BlockFindings:
            if not recipe.plan.rounds:
                source = self._generations.of(recipe.parent) if recipe.parent else reader.marked.raw
                return self._context.pool.run(_Copy(source, keep), chosen, journal, progress)
            found: BlockFindings = {}
            for widening in sorted({recipe.widened.get(block, 0) for block in chosen}):
                alike = [block for block in chosen if recipe.widened.get(block, 0) == widening]
                sweep, memory = self.advance(recipe, widening, with_survey)
                found |= self.sweep(
                    recipe.parent,
                    sweep,
                    memory,
                    keep,
                    journal,
                    progress,
                    alike,
                    sweep.with_inspection,
                    grid,
                )
            return found

        def mend() -> None:
            self._input.mend(grid.around(chosen, (0, 0, 0)) if originals else [])
            self._mend(recipe.parent, self._needed_for(recipe, chosen))

        return mended_once(run, mend)

    def advance(
        self, recipe: Recipe, widening: int, with_survey: bool = False
    ) -> tuple[AdvanceSweep, MemoryPlan]:
        sweep = partial(
            AdvanceSweep,
            plan=recipe.plan,
            tolerance=self._block_plan.tolerance,
            widening=widening + self.halos(recipe).first_widening,
            with_trace=self.trace_rides(recipe),
            with_survey=with_survey,
            face_side=self.halos(recipe).face_side(self.grid_of(recipe)),
            region=self.grid_of(recipe).extent,
            with_inspection=recipe.plan.is_last,
        )
        memory = self._block_plan.memory_plan(sweep(Tiling(self.setup, 0)).reach)
        return sweep(Tiling(self.setup, memory.tile_voxels)), memory

    def grid_of(self, recipe: Recipe | None) -> Grid:
        """The blocks that a recipe makes: a result has only the region, and all else the image."""
        is_result = recipe and generation_of(recipe.main) is None
        return self._block_plan.region_grid if is_result else self._grid

    def halos(self, recipe: Recipe | None = None) -> HaloPolicy:
        return HaloPolicy(self.setup, self._block_plan.tolerance, self.grid_of(recipe))

    def trace_rides(self, recipe: Recipe) -> bool:
        return self._block_plan.trace_rides and generation_of(recipe.main) is not None

    def remove_parent_of(self, generation: int) -> None:
        """The input stays, since the last sweep inspects the result against it."""
        if generation in self.recipes and (parent := self.recipes[generation].parent):
            remove_store(self._generations.of(parent), self._context.pool)

    def remove_all_but_results(self) -> None:
        if any(generation_of(recipe.main) for recipe in self.recipes.values()):
            for store in self._generations.existing():
                remove_store(store, self._context.pool)
        self._input.remove()

    @property
    def _generations(self) -> Generations:
        setup = self.setup
        return Generations(self._context.scratch(), self._grid, setup.channels, setup.dtype)

    def _sink(self, name: str) -> Sink:
        number = generation_of(name)
        return (
            self._context.sink(name) if number is None else self._generations.create(number).write
        )

    def _needed_for(self, recipe: Recipe, blocks: list[Index]) -> list[Box]:
        widest = max(recipe.widened.get(block, 0) for block in blocks)
        halo = self.advance(recipe, widest)[1].halo if recipe.plan.rounds else (0, 0, 0)
        return self.grid_of(recipe).around(blocks, halo)

    def _mend(self, generation: int, boxes: list[Box]) -> None:
        """Compute what is damaged or gone within the boxes, from as far back as it takes."""
        work, pool = [], self._context.pool
        while generation and (
            blocks := damaged_blocks(self._generations.of(generation), pool, boxes)
        ):
            work.append((generation, recipe := self.recipes[generation], blocks))
            generation, boxes = recipe.parent, self._needed_for(recipe, blocks)
        if generation == 0:
            self._input.mend(boxes)
        for generation, recipe, blocks in reversed(work):
            self.make(recipe, [recipe.main], blocks)
            self.remove_parent_of(generation)


@dataclass(frozen=True)
class _Keep:
    """Gives a block's new values to the sinks. A result's values first get the output's type."""

    sinks: dict[str, Sink]
    main: str
    grid: Grid
    image: InputImage
    # Has the values of invalid voxels, if there can be any.
    originals: Readable | None

    def __call__(self, block: Index, advanced: Advanced) -> dict[str, Any]:
        made = {result_name(time): values for time, values in advanced.snapshots.items()}
        made[self.main], receipts = advanced.values, {}
        original = partial(self._original, self.grid.box(block)) if self.originals else None
        for name, sink in self.sinks.items():
            values: np.ndarray = made[name]
            is_result = generation_of(name) is None
            receipts[name] = sink(
                block, self.image.finished(values, original) if is_result else values
            )
        findings = findings_of(advanced) | {"receipts": receipts}
        if count := self.image.count_clipped:
            # The input's own values, which a time of 0 copies, are not marked yet.
            results = (name for name in self.sinks if generation_of(name) is None)
            no_data = self.image.no_data
            findings["clipped"] = {n: count(mark_invalid(made[n], None, no_data)) for n in results}
        return findings

    def _original(self, box: Box) -> np.ndarray:
        """The values of invalid voxels, which are read again only where they may differ."""
        assert self.originals
        if (value := self.image.invalid_value) is None:
            return self.originals.read(box)
        source = self.image.values
        return np.broadcast_to(np.array(value, source.dtype), (source.channels, *box.shape))


@dataclass(frozen=True)
class _Copy:
    source: Readable
    keep: _Keep

    def __call__(self, blocks: list[Index]) -> list[dict[str, Any]]:
        with whole_memory(exclusive=False):
            boxes = map(self.keep.grid.box, blocks)
            return [
                self.keep(block, Advanced(self.source.read(box)))
                for block, box in zip(blocks, boxes, strict=True)
            ]
