"""A window is one task: it reads its outer halo, and `map_overlap` shares the halos inside it.

The planner takes up to eight blocks for a window, or more to spare the scheduler, and one only
where memory or the number of blocks allows no more. The smallest windows go last, so that workers
end together.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from bigdiffuse.boxes import Box, Grid, Index
from bigdiffuse.engine.plan.blocks import MemoryPlan
from bigdiffuse.engine.progress import Progress
from bigdiffuse.engine.stored.slots import compute_slot, read_buffers
from bigdiffuse.engine.stored.tasks import TaskPool
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.workspace import Workspace
from bigdiffuse.storage.journal import Journal


class WindowSource(Protocol):
    @property
    def channels(self) -> int: ...

    @property
    def dtype(self) -> np.dtype: ...

    def read_into(self, values: np.ndarray, box: Box) -> None:
        """Fill values[channel, z, y, x] with a box of the image."""


def in_windows(blocks: list[Index], grid: Grid, memory: MemoryPlan) -> Iterator[list[Index]]:
    """Group blocks by window. Where some of a window's are done already, the rest go singly."""
    windows, members = Grid(grid.counts, memory.window), defaultdict(list)
    for block in blocks:
        members[tuple(i // n for i, n in zip(block, memory.window, strict=True))].append(block)

    def work(window: Index) -> int:
        return (grid.voxels(windows.box(window)).grown(memory.halo) & grid.extent).size

    # The smallest come last, and the very last are halved, so that the workers end together.
    order, cores = sorted(members, key=work, reverse=True), memory.cores
    whole = len(order) - len(order) % cores - cores * (len(order) >= 6 * cores)
    for number, window in enumerate(order):
        group, span = members[window], windows.box(window)
        # The last block along an axis can be too thin to lend its neighbour a halo.
        last = zip(grid.box(max(group)).shape, memory.halo, span.shape, strict=True)
        if len(group) < span.size or any(side < halo and n > 1 for side, halo, n in last):
            yield from ([block] for block in group)
        else:
            parts = span.split(int(np.argmax(span.shape)), 1 if number < whole else 2)
            yield from (list(grid.touching(grid.voxels(part))) for part in parts)


@dataclass(frozen=True)
class WindowTask:
    # Their channels follow each other in a block's patch.
    sources: Sequence[WindowSource]
    grid: Grid
    image: Box
    memory: MemoryPlan
    sweep: Callable[[Patch, Box, Workspace], Any]
    # Stores what the sweep gave for a block, and returns what the journal keeps of it.
    keep: Callable[[Index, Any], Any]

    @property
    def kind(self) -> str:
        return type(self.sweep).__name__

    def run(
        self, pool: TaskPool, blocks: Iterable[Index], journal: Journal | None, progress: Progress
    ) -> dict[Index, Any]:
        """Hand out the windows of these blocks. Returns what was kept of each block."""
        group = partial(in_windows, grid=self.grid, memory=self.memory)
        return pool.run(self, blocks, journal, progress, group)

    def __call__(self, blocks: list[Index]) -> list[Any]:
        # Only workers need Dask's arrays, which take a quarter of a driver's start-up.
        from bigdiffuse.engine.overlap import PlacedArray, block_results

        span, halo = Box(min(blocks), tuple(i + 1 for i in max(blocks))), self.memory.halo
        ends = zip(self.grid.cuts(), span.start, span.stop, strict=True)
        cuts = tuple(axis[first : last + 1] for axis, first, last in ends)
        window = self._read(self.grid.voxels(span).grown(halo) & self.image)
        results = block_results(self._on_block, [PlacedArray.viewing(window, cuts)], cuts, halo)
        # The cluster's parallelism is between windows, so no voxel crosses the network.
        computed = results.compute(scheduler="synchronous", optimize_graph=False)[0]
        return [computed[tuple(np.subtract(block, span.start))] for block in blocks]

    def _read(self, box: Box) -> Patch:
        first, count = self.sources[0], len(self.sources)
        space = read_buffers(self.memory.read_bytes)
        values = space.array("window", (count * first.channels, *box.shape), first.dtype)
        for source, channels in zip(self.sources, np.split(values, count), strict=True):
            source.read_into(channels, box)
        return Patch(values, box)

    def _on_block(self, core: Box, patch: Patch) -> Any:
        with compute_slot(self.memory.workspace_bytes) as space:
            result = self.sweep(patch, core, space)
        return self.keep(self.grid.span(core).start, result)
