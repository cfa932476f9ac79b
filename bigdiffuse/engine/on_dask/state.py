"""Rounds on a caller's Dask array, swept on the caller's client or scheduler."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from bigdiffuse.boxes import Box, Cuts, Grid, Index, lengths_of
from bigdiffuse.engine.generations import Generations
from bigdiffuse.engine.halo_policy import BlockFindings, HaloPolicy, findings_of, unplanned_tiling
from bigdiffuse.engine.overlap import (
    PlacedArray,
    block_results,
    block_values,
    empty_meta,
    thickened,
)
from bigdiffuse.kernels.layout import LANES
from bigdiffuse.scheme.halos import Survey, halo_width
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.round_plans import CflStats, RoundPlan, SweepPlan
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.sweeps import AdvanceSweep, SurveySweep, TraceSweep
from bigdiffuse.scheme.values import ValueRange
from bigdiffuse.scheme.workspace import Workspace
from bigdiffuse.storage import Location
from bigdiffuse.storage.block_store import BlockStore

Sweep = Callable[[Patch, Box, Workspace], Any]

# Linear diffusion has one round of any length. Its halo is kept short by stepping in stages.
_STEPS_PER_SWEEP = 16


def value_range(array: da.Array) -> ValueRange:
    source = PlacedArray(array)
    ranges = block_results(_range_of, [source], thickened(source.cuts, (0, 0, 0)), (0, 0, 0))
    return ValueRange.union(ranges.compute().flat)


def swept_values(sweep: Sweep, array: da.Array, halo: Index, channels: int) -> da.Array:
    """The float32 values that a sweep gives for each chunk."""
    source = PlacedArray(array)
    return block_values(partial(_swept, sweep), [source], source.cuts, halo, channels, np.float32)


class DaskState:
    """An image in a Dask array. Between rounds it is persisted, or saved under any `scratch`."""

    rounds_per_sweep = 1

    def __init__(
        self, array: da.Array, setup: Setup, tolerance: float, scratch: Location | None = None
    ) -> None:
        self.setup, self.input_range = setup, setup.range
        self.rounds: list[RoundPlan] = []
        self.cfl = CflStats()
        self.values, self._given = array[: setup.channels], array
        self._grid = Grid(setup.shape, tuple(int(max(axis)) for axis in array.chunks[1:]))
        self._halos, self._tiling = HaloPolicy(setup, tolerance), unplanned_tiling(setup)
        self._saved = scratch and Generations(scratch, self._grid, setup.channels, setup.dtype)
        self._generation = 0

    def largest_trace(self) -> float:
        sweep = partial(_swept, TraceSweep(self.setup))
        return max(self._blocks(sweep, self.setup.tensor_radius)[0].compute().flat)

    def survey(self, trace: float | None) -> Survey:
        def surveys(guess: Index, _: list[Index] | None) -> dict[Index, Survey]:
            sweep = partial(_swept, SurveySweep(self._tiling, trace, guess))
            return _by_block(self._blocks(sweep, self._halo(guess))[0])

        return self._halos.survey(self.rounds, surveys)

    def advance(self, plan: SweepPlan) -> None:
        (whole,) = plan.rounds
        stage = _STEPS_PER_SWEEP if self.setup.linear else whole.steps
        for done in range(0, whole.steps, stage):
            self._advance(SweepPlan((replace(whole, steps=min(stage, whole.steps - done)),)))
        self.rounds.append(whole)

    def snapshot(self, time: float) -> None:
        raise TypeError("Snapshots are for stored runs and NumPy arrays.")

    def _advance(self, plan: SweepPlan) -> None:
        store = self._saved.create(self._generation + 1) if self._saved else None
        made, face_side = self.values, self._halos.face_side(self._grid)

        def make(widened: dict[Index, int], _: list[Index] | None) -> BlockFindings:
            """Make all blocks, since a wider halo can need other ones."""
            nonlocal made
            widening, tolerance = max(widened.values(), default=0), self._halos.tolerance
            sweep = AdvanceSweep(self._tiling, plan, tolerance, widening, face_side=face_side)
            blocks, cuts = self._blocks(partial(_advanced, sweep, store), self._halo(sweep.reach))
            findings = blocks.map_blocks(_findings, meta=empty_meta(object))
            meta = empty_meta(self.setup.dtype)
            chunks = (self.setup.channels,), *lengths_of(self._grid.cuts() if store else cuts)
            if store:
                made = da.map_blocks(partial(_read, store), chunks=chunks, meta=meta)
            else:
                values = blocks.map_blocks(_values, chunks=chunks, meta=meta)
                made, findings = dask.persist(values, findings)
            return _by_block(findings)

        found = self._halos.advance(make).found
        self.cfl = CflStats.union([self.cfl, *(each["strain"] for each in found.values())])
        self.values, self._generation = made, self._generation + 1
        if self._saved:
            self._saved.of(self._generation - 1).location.discard()

    def _halo(self, reach: Index) -> Index:
        return halo_width(reach, self.setup.input_radius, self._grid.cell[2] % LANES == 0)

    def _blocks(self, function: Callable[..., Any], halo: Index) -> tuple[da.Array, Cuts]:
        """Each block's result, and their cuts. D or the input follow the values if needed."""
        sources = [self.values]
        if self.setup.linear:
            sources.append(self._given[self.setup.channels :])
        elif self.rounds and self.setup.parameters.noise_level is not None:
            sources.append(self._given)
        cuts = thickened(self._grid.cuts(), halo)
        return block_results(function, list(map(PlacedArray, sources)), cuts, halo), cuts


def _by_block(results: da.Array) -> dict[Index, Any]:
    return dict(np.ndenumerate(results.compute()[0]))


def _range_of(_: Box, patch: Patch) -> ValueRange:
    return ValueRange.of(patch.values)


def _swept(sweep: Sweep, core: Box, *patches: Patch) -> Any:
    return sweep(Patch.joined(patches), core, Workspace())


def _advanced(
    sweep: AdvanceSweep, store: BlockStore | None, core: Box, *patches: Patch
) -> tuple[dict[str, Any], np.ndarray | None]:
    """A block's findings, and its values unless the store takes them."""
    advanced = _swept(sweep, core, *patches)
    if store:
        store.write_box(core, advanced.values)
    return findings_of(advanced), None if store else advanced.values


def _findings(boxed: np.ndarray) -> np.ndarray:
    return np.full(boxed.shape, boxed.item()[0], object)


def _values(boxed: np.ndarray) -> np.ndarray:
    return boxed.item()[1]


def _read(store: BlockStore, block_id: Index) -> np.ndarray:
    return store.read(store.grid.box(block_id[1:]))
