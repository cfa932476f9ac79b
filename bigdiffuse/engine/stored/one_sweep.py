"""A stored image under an operation that takes one sweep, from the input to the sinks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from bigdiffuse.boxes import Box, Grid, Index
from bigdiffuse.engine.inputs import InputImage
from bigdiffuse.engine.plan.one_sweep_blocks import OneSweepBlockPlan
from bigdiffuse.engine.progress import Progress
from bigdiffuse.engine.rounds import FINAL
from bigdiffuse.engine.stored.context import ImageContext, Sink
from bigdiffuse.engine.stored.repair import damaged_blocks, mended_once
from bigdiffuse.engine.stored.source import StoredInput
from bigdiffuse.engine.stored.tasks import key_name
from bigdiffuse.engine.stored.windows import WindowTask
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.tallies import SUMS
from bigdiffuse.scheme.workspace import Workspace
from bigdiffuse.storage.block_store import BlockStore
from bigdiffuse.storage.journal import Journal

# Gets a patch with a core and its halo, in which NaN marks the invalid voxels. Returns the core's
# values[channel, z, y, x] for each result, and under SUMS any statistics that add up over blocks.
BlockFunction = Callable[[Patch, Box, Workspace], Mapping[str, np.ndarray]]


class OneSweep:
    """An image's one sweep, which picks up wherever its journal ends.

    Each block's sums go to scratch, since those of a terabyte would not fit in the driver.
    """

    def __init__(
        self,
        function: BlockFunction,
        image: InputImage,
        block_plan: OneSweepBlockPlan,
        context: ImageContext,
        progress: Progress,
    ) -> None:
        self._function, self._block_plan, self._context = function, block_plan, context
        self._input = StoredInput(image, block_plan, context)
        self._progress = self._input.prepare(False, progress)
        self._journal = context.journal / "sweeps-1" / FINAL

    def finish(self, results: Sequence[str], label: str) -> np.ndarray:
        """Make the remaining blocks of these results, and return the sums of all blocks."""
        has_sums, grid = bool(self._block_plan.footprint.sums), self._block_plan.grid
        progress = self._progress.part(0, 1, label)
        self._make([*results, *[SUMS] * has_sums], grid, self._journal, progress)
        sums = self._added_sums() if has_sums else np.zeros(0)
        self._input.remove()
        return sums

    def receipts(self, name: str) -> dict[Index, Any]:
        """What the result's sink gave for each block. A lost entry leaves none."""
        found, blocks = self._journal.results(), self._block_plan.grid
        return {b: found[key_name(b)][name] for b in blocks if key_name(b) in found}

    def remake(self, name: str, blocks: list[Index]) -> dict[Index, Any]:
        """Compute blocks of a result again. Returns their receipts."""
        found = self._make([name], blocks, None, Progress())
        self._input.remove()
        return {block: receipts[name] for block, receipts in found.items()}

    def _added_sums(self) -> np.ndarray:
        store, pool = self._sums(), self._context.pool

        def mend() -> None:
            self._make([SUMS], damaged_blocks(store, pool), None, Progress())

        planes = [(z,) for z in range(store.grid.counts[0])]
        add_up = partial(pool.run, partial(_plane_sums, store), planes, None, Progress())
        return np.sum(list(mended_once(add_up, mend).values()), axis=0)

    def _sums(self) -> BlockStore:
        """The store in which each block's sums lie along x."""
        depth, height, width = self._block_plan.grid.counts
        length = self._block_plan.footprint.sums
        grid = Grid((depth, height, width * length), (1, 1, length))
        return BlockStore(self._context.scratch() / SUMS, grid, 1, np.dtype(np.float64))

    def _sink(self, name: str) -> Sink:
        if name != SUMS:
            return self._context.sink(name)
        (store := self._sums()).create()
        return store.write

    def _make(
        self, names: list[str], blocks: Iterable[Index], journal: Journal | None, progress: Progress
    ) -> dict[Index, Any]:
        grid, memory = self._block_plan.grid, self._block_plan.memory_plan((0, 0, 0))
        keep, chosen = partial(_keep, {name: self._sink(name) for name in names}), list(blocks)
        task = WindowTask(
            [self._input.reader()],
            grid,
            Box.of_shape(self._block_plan.shape),
            memory,
            self._function,
            keep,
        )
        return mended_once(
            lambda: task.run(self._context.pool, chosen, journal, progress),
            lambda: self._input.mend(grid.around(chosen, memory.halo)),
        )


def _keep(
    sinks: Mapping[str, Sink], block: Index, made: Mapping[str, np.ndarray]
) -> dict[str, Any]:
    return {
        name: sink(block, np.array(made[name], copy=None, ndmin=4)) for name, sink in sinks.items()
    }


def _plane_sums(store: BlockStore, planes: list[Index]) -> list[list[float]]:
    def row(z: int, y: int) -> np.ndarray:
        values = store.read(Box((z, y, 0), (z + 1, y + 1, store.grid.shape[2])))
        return values.reshape(-1, store.grid.cell[2]).sum(axis=0)

    return [
        np.sum([row(z, y) for y in range(store.grid.shape[1])], axis=0).tolist() for (z,) in planes
    ]
