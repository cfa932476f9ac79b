"""A window is one task: it reads its outer halo, and `map_overlap` shares the halos inside it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdiffuse.boxes import Box, Grid, Index
from bigdiffuse.engine.plan.blocks import Fit
from bigdiffuse.engine.stored.slots import compute_slot, read_buffers
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.workspace import Workspace


def in_windows(blocks: list[Index], grid: Grid, fit: Fit) -> Iterator[list[Index]]:
    """Group blocks by window. Where some of a window's are done already, the rest go singly."""
    windows, members = Grid(grid.counts, fit.window), defaultdict(list)
    for block in blocks:
        members[tuple(i // n for i, n in zip(block, fit.window, strict=True))].append(block)
    image = Box.of_shape(grid.shape)

    def work(window: Index) -> int:
        cores = Box(grid.box(min(members[window])).start, grid.box(max(members[window])).stop)
        return (cores.grown(fit.halo) & image).size

    # The smallest come last, so that the workers end together.
    for window in sorted(members, key=work, reverse=True):
        group = members[window]
        # The last block along an axis can be too thin to lend its neighbour a halo.
        last = zip(grid.box(max(group)).shape, fit.halo, fit.window, strict=True)
        thick = all(side >= halo or count == 1 for side, halo, count in last)
        if thick and len(group) == windows.box(window).size:
            yield group
        else:
            yield from ([block] for block in group)


@dataclass(frozen=True)
class WindowTask:
    # Fills values[channel, z, y, x] with a box of the image.
    read_into: Callable[[np.ndarray, Box], None]
    channels: int
    dtype: np.dtype
    grid: Grid
    fit: Fit
    sweep: Callable[[Patch, Box, Workspace], Any]
    # Stores what the sweep gave for a block, and returns what the journal keeps of it.
    keep: Callable[[Index, Any], Any]

    @property
    def kind(self) -> str:
        return type(self.sweep).__name__

    def __call__(self, blocks: list[Index]) -> list[Any]:
        first, last = min(blocks), max(blocks)
        cores = Box(self.grid.box(first).start, self.grid.box(last).stop)
        box = cores.grown(self.fit.halo) & Box.of_shape(self.grid.shape)
        space = read_buffers(self.fit.read_bytes)
        window = Patch(space.array("window", (self.channels, *box.shape), self.dtype), box)
        self.read_into(window.values, box)
        if len(blocks) == 1:
            return [self._on_block(window, cores)]
        # Only now: Dask's arrays take a quarter of a worker's start-up.
        from bigdiffuse.engine.overlap import block_results, in_chunks

        cuts = [
            [start, *range((a + 1) * side, b * side + 1, side), stop]
            for start, stop, a, b, side in zip(
                box.start, box.stop, first, last, self.grid.cell, strict=True
            )
        ]
        results = block_results(self._on_block, in_chunks(window, cuts), box, cores, self.fit.halo)
        # The cluster's parallelism is between windows, so no voxel crosses the network.
        computed = results.compute(scheduler="synchronous", optimize_graph=False)[0]
        return [computed[tuple(np.subtract(block, first))] for block in blocks]

    def _on_block(self, patch: Patch, core: Box) -> Any:
        with compute_slot(self.fit.workspace_bytes) as space:
            result = self.sweep(patch, core, space)
        return self.keep(self.grid.span(core).start, result)
