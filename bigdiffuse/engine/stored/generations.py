"""Sweeps from a source to sinks, and the repair of any source that turns out to be damaged."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, astuple, dataclass
from functools import partial
from typing import Any

import numpy as np

from bigdiffuse.boxes import Box, Grid, Index
from bigdiffuse.engine.inputs import InputImage, Readable
from bigdiffuse.engine.plan.blocks import Fit, Layout
from bigdiffuse.engine.progress import Progress
from bigdiffuse.engine.rounds import result_name
from bigdiffuse.engine.stored import seams
from bigdiffuse.engine.stored.recipes import Recipe, generation_name, generation_of
from bigdiffuse.engine.stored.slots import whole_memory
from bigdiffuse.engine.stored.source import InputReader, StoredInput
from bigdiffuse.engine.stored.upkeep import damaged_blocks, mended_once, remove_store
from bigdiffuse.engine.stored.windows import WindowTask, in_windows
from bigdiffuse.engine.stored.workplace import Sink, Workplace
from bigdiffuse.scheme.setup import Setup, needs_range
from bigdiffuse.scheme.sweeps import Advanced, AdvanceSweep, Tiling
from bigdiffuse.scheme.values import working_dtype
from bigdiffuse.storage.block_store import BlockStore
from bigdiffuse.storage.journal import Journal

# What the journal keeps of each block.
Found = dict[Index, Any]

_QUIET = Progress()


class Generations:
    def __init__(self, image: InputImage, layout: Layout, place: Workplace, progress: Progress):
        self._image, self._layout, self._place = image, layout, place
        p, dtype = layout.parameters, working_dtype(image.values.dtype)
        self._input = StoredInput(image, layout, place)
        is_global = needs_range(p, dtype, layout.tolerance)
        self._input.prepare(is_global and p.time != 0, progress)
        known = self._input.range if is_global else None
        self.setup = Setup(p, layout.shape, layout.channels, dtype, known)
        # By the number of rounds that are done after each.
        self.recipes: dict[int, Recipe] = {}

    def sweep(
        self,
        generation: int,
        sweep: Any,
        fit: Fit,
        keep: Callable[[Index, Any], Any],
        journal: Journal | None,
        progress: Progress,
        blocks: Iterable[Index] | None = None,
        with_input: bool = False,
    ) -> Found:
        """Apply a sweep to blocks of a generation. What is damaged there is computed again."""
        grid = self._layout.grid
        chosen = list(grid if blocks is None else blocks)
        sources: list[BlockStore | InputReader] = (
            [self._generation(generation)] if generation else []
        )
        if not generation or with_input or self.setup.parameters.noise_level is not None:
            sources.append(self._input.reader())
        read, channels = partial(_read_each, sources), len(sources) * self.setup.channels
        task = WindowTask(read, channels, sources[0].dtype, grid, fit, sweep, keep)
        group = partial(in_windows, grid=grid, fit=fit)

        boxes = partial(_around, chosen, grid, fit.halo)
        if sources[1:] and self._input.is_staged:
            self._input.restore(boxes())

        def mend() -> None:
            self._input.mend(boxes() if sources[1:] else [])
            self._mend(generation, boxes())

        return mended_once(
            lambda: self._place.pool.run(task, chosen, journal, progress, group), mend
        )

    def make(
        self,
        recipe: Recipe,
        names: Sequence[str],
        blocks: Iterable[Index],
        journal: Journal | None = None,
        progress: Progress = _QUIET,
        with_survey: bool = False,
    ) -> Found:
        """Make some blocks of the recipe's stores that have these names."""
        chosen, reader = list(blocks), self._input.reader()
        sinks = {name: self._sink(name) for name in names}
        originals = reader.marked.raw if reader.may_be_masked else None
        keep = _Keep(sinks, recipe.main, self._layout.grid, self._image, originals)

        def run() -> Found:
            if not recipe.leg.moves:
                source = self._generation(recipe.parent) if recipe.parent else reader.marked.raw
                return self._place.pool.run(_Copy(source, keep), chosen, journal, progress)
            found: Found = {}
            for widening in sorted({recipe.widened.get(block, 0) for block in chosen}):
                alike = [block for block in chosen if recipe.widened.get(block, 0) == widening]
                sweep, fit = self.advance(recipe, widening, with_survey)
                found |= self.sweep(
                    recipe.parent, sweep, fit, keep, journal, progress, alike, sweep.with_inspection
                )
            return found

        def mend() -> None:
            self._input.mend(_around(chosen, self._layout.grid, (0, 0, 0)) if originals else [])
            self._mend(recipe.parent, self._needed_for(recipe, chosen))

        return mended_once(run, mend)

    def advance(
        self, recipe: Recipe, widening: int, with_survey: bool = False
    ) -> tuple[AdvanceSweep, Fit]:
        layout = self._layout
        is_cut = layout.parameters.is_fixed and layout.tolerance > 0
        sweep = partial(
            AdvanceSweep,
            leg=recipe.leg,
            tolerance=layout.tolerance,
            widening=widening,
            with_trace=self.trace_rides(recipe),
            with_survey=with_survey,
            face_side=seams.face_side(layout.grid) * is_cut,
            with_inspection=recipe.leg.arrives,
        )
        fit = layout.fit(sweep(Tiling(self.setup, 0)).reach)
        return sweep(Tiling(self.setup, fit.tile_voxels)), fit

    def trace_rides(self, recipe: Recipe) -> bool:
        return self._layout.trace_rides and generation_of(recipe.main) is not None

    def remove_parent_of(self, generation: int) -> None:
        """The input stays, since the last sweep inspects the result against it."""
        if generation in self.recipes and (parent := self.recipes[generation].parent):
            remove_store(self._generation(parent), self._place.pool)

    def remove_all_but_results(self) -> None:
        if any(generation_of(recipe.main) for recipe in self.recipes.values()):
            for number in filter(None, map(generation_of, self._place.scratch().names())):
                remove_store(self._generation(number), self._place.pool)
        self._input.remove()

    def _generation(self, number: int) -> BlockStore:
        location, layout = self._place.scratch() / generation_name(number), self._layout
        return BlockStore(location, layout.grid, layout.channels, self.setup.dtype)

    def _sink(self, name: str) -> Sink:
        if (number := generation_of(name)) is None:
            return self._place.sink(name)
        (store := self._generation(number)).create()
        return store.write

    def _needed_for(self, recipe: Recipe, blocks: list[Index]) -> list[Box]:
        widest = max(recipe.widened.get(block, 0) for block in blocks)
        halo = self.advance(recipe, widest)[1].halo if recipe.leg.moves else (0, 0, 0)
        return _around(blocks, self._layout.grid, halo)

    def _mend(self, generation: int, boxes: list[Box]) -> None:
        """Compute what is damaged or gone within the boxes, from as far back as it takes."""
        work, pool = [], self._place.pool
        while generation and (blocks := damaged_blocks(self._generation(generation), pool, boxes)):
            work.append((generation, recipe := self.recipes[generation], blocks))
            generation, boxes = recipe.parent, self._needed_for(recipe, blocks)
        if generation == 0:
            self._input.mend(boxes)
        for generation, recipe, blocks in reversed(work):
            self.make(recipe, [recipe.main], blocks)
            self.remove_parent_of(generation)


def _read_each(sources: list[BlockStore | InputReader], values: np.ndarray, box: Box) -> None:
    for source, channels in zip(sources, np.split(values, len(sources)), strict=True):
        source.read_into(channels, box)


def _around(blocks: list[Index], grid: Grid, halo: Index) -> list[Box]:
    return [grid.box(block).grown(halo) for block in blocks]


@dataclass(frozen=True)
class _Keep:
    """Gives a block's new values to the sinks. Those of a result first get the output's type."""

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
        return {
            "trace": advanced.trace,
            "survey": asdict(advanced.survey),
            "strain": advanced.strain,
            "range": advanced.range and astuple(advanced.range),
            "faces": seams.packed(advanced.faces),
            "inspection": advanced.inspection,
            "receipts": receipts,
        }

    def _original(self, box: Box) -> np.ndarray:
        """Right at the invalid voxels. They are read again only where they may differ."""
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
