"""The orientation maps of a stored image: one sweep from the input to the sinks."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bigdiffuse.boxes import Box, Grid, Index
from bigdiffuse.engine.inputs import InputImage
from bigdiffuse.engine.plan.map_blocks import MapLayout
from bigdiffuse.engine.progress import Progress
from bigdiffuse.engine.rounds import FINAL
from bigdiffuse.engine.stored.generations import Found, Generations
from bigdiffuse.engine.stored.tasks import key_name
from bigdiffuse.engine.stored.upkeep import damaged_blocks, mended_once
from bigdiffuse.engine.stored.workplace import Sink, Workplace
from bigdiffuse.scheme.orientation import Orienting
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.tallies import Tally
from bigdiffuse.scheme.workspace import Workspace
from bigdiffuse.storage.block_store import BlockStore
from bigdiffuse.storage.journal import Journal

_TALLIES = "tallies"


class MapResult(NamedTuple):
    """The maps that are the channels of one result."""

    names: tuple[str, ...]
    dtype: np.dtype


class StoredMaps:
    """Picks up wherever its journal ends.

    Each block's tally goes to scratch, since those of a terabyte would not fit in the driver.
    """

    def __init__(
        self,
        image: InputImage,
        layout: MapLayout,
        place: Workplace,
        results: Mapping[str, MapResult],
        progress: Progress,
    ) -> None:
        self._layout, self._place, self._results = layout, place, results
        self._stores = Generations(
            image, layout, place, progress.part(0, 0.05, "reading the input")
        )
        self._progress = progress.part(0.05 if place.journal.get("range") else 0, 1, "orienting")
        self._journal = place.journal / "sweeps-1" / FINAL
        self._empty = Tally.empty(layout.maps.dimension)

    def finish(self) -> Tally:
        """Make the remaining blocks, and return the sum of all tallies."""
        self._make([*self._results, _TALLIES], self._layout.grid, self._journal, self._progress)
        store, pool = self._tallies(), self._place.pool

        def mend() -> None:
            self._make([_TALLIES], damaged_blocks(store, pool), None, Progress())

        planes = [(z,) for z in range(store.grid.counts[0])]
        add_up = partial(pool.run, partial(_plane_sums, store), planes, None, Progress())
        sums = np.sum(list(mended_once(add_up, mend).values()), axis=0)
        self._stores.remove_all_but_results()
        return Tally(self._empty.dimension, sums)

    def receipts(self, name: str) -> dict[Index, Any]:
        """What the result's sink gave for each block. A lost entry leaves none."""
        found, blocks = self._journal.results(), self._layout.grid
        return {b: found[key_name(b)][name] for b in blocks if key_name(b) in found}

    def remake(self, name: str, blocks: list[Index]) -> dict[Index, Any]:
        """Compute blocks of a result again. Returns their receipts."""
        found = self._make([name], blocks, None, Progress())
        self._stores.remove_all_but_results()
        return {block: receipts[name] for block, receipts in found.items()}

    def _tallies(self) -> BlockStore:
        """Each block's sums lie along x."""
        (depth, height, width), length = self._layout.grid.counts, len(self._empty.sums)
        grid = Grid((depth, height, width * length), (1, 1, length))
        return BlockStore(self._place.scratch() / _TALLIES, grid, 1, self._empty.sums.dtype)

    def _sink(self, name: str) -> Sink:
        if name != _TALLIES:
            return self._place.sink(name)
        (store := self._tallies()).create()
        return store.write

    def _make(
        self, names: list[str], blocks: Iterable[Index], journal: Journal | None, progress: Progress
    ) -> Found:
        results = {name: self._results[name] for name in names if name != _TALLIES}
        sweep = MapSweep(Orienting(self._stores.setup, self._layout.maps), results)
        keep = partial(_keep, {name: self._sink(name) for name in names})
        return self._stores.sweep(
            0, sweep, self._layout.fit((0, 0, 0)), keep, journal, progress, blocks
        )


@dataclass(frozen=True)
class MapSweep:
    orienting: Orienting
    results: Mapping[str, MapResult]

    def __call__(self, patch: Patch, core: Box, space: Workspace) -> dict[str, np.ndarray]:
        maps, made = self.orienting.maps, {}
        parts: dict[str, Patch] = {}
        box, tally = maps.thinned(core), Tally.empty(maps.dimension)
        for result, (names, dtype) in self.results.items():
            made[result] = np.empty((maps.channels(names), *box.shape), dtype)
            parts |= {
                name: Patch(part, box) for name, part in maps.split(names, made[result]).items()
            }
        self.orienting.fill(parts, patch, core, space, tally)
        return made | {_TALLIES: tally.sums[None, None, None]}


def _keep(
    sinks: Mapping[str, Sink], block: Index, made: Mapping[str, np.ndarray]
) -> dict[str, Any]:
    return {name: sink(block, made[name]) for name, sink in sinks.items()}


def _plane_sums(store: BlockStore, planes: list[Index]) -> list[list[float]]:
    def row(z: int, y: int) -> np.ndarray:
        values = store.read(Box((z, y, 0), (z + 1, y + 1, store.grid.shape[2])))
        return values.reshape(-1, store.grid.cell[2]).sum(axis=0)

    return [
        np.sum([row(z, y) for y in range(store.grid.shape[1])], axis=0).tolist() for (z,) in planes
    ]
