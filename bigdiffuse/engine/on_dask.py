"""An image that is a caller's Dask array, swept on the caller's client or scheduler."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from bigdiffuse.boxes import Box, Grid, Index
from bigdiffuse.engine.overlap import block_results, block_values, thick_enough
from bigdiffuse.kernels.layout import LANES
from bigdiffuse.scheme.halos import Survey, fixed_radius, halo_width, radius_guess
from bigdiffuse.scheme.moves import Leg, Move, Strain
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.sweeps import AdvanceSweep, SurveySweep, Tiling, TraceSweep
from bigdiffuse.scheme.values import ValueRange
from bigdiffuse.scheme.workspace import Workspace
from bigdiffuse.storage import Location
from bigdiffuse.storage.block_store import BlockStore

Sweep = Callable[[Patch, Box, Workspace], Any]

TILE_VOXELS = 2**24
# Linear diffusion has one round of any length. Its halo is kept short by stepping in stages.
_STEPS_PER_SWEEP = 16


def value_range(array: da.Array) -> ValueRange:
    def of_block(patch: Patch, _: Box) -> ValueRange:
        return ValueRange.of(patch.values)

    image = Box.of_shape(array.shape[1:])
    return ValueRange.union(block_results(of_block, array, image, image, (0, 0, 0)).compute().flat)


def _with_workspace(sweep: Sweep, patch: Patch, core: Box) -> Any:
    return sweep(patch, core, Workspace())


def _next_values(sweep: AdvanceSweep, patch: Patch, core: Box, space: Workspace) -> np.ndarray:
    return sweep(patch, core, space).values


def _values_of(boxed: np.ndarray) -> np.ndarray:
    return boxed.item().values


def _findings(boxed: np.ndarray) -> np.ndarray:
    advanced, findings = boxed.item(), np.empty_like(boxed)
    findings[0, 0, 0, 0] = advanced.survey, advanced.strain
    return findings


def _with_room_for(array: da.Array, halo: Index) -> da.Array:
    chunks = map(thick_enough, array.chunks[1:], halo)
    return array.rechunk((-1, *chunks))


def swept_values(sweep: Sweep, array: da.Array, halo: Index, channels: int, dtype: Any) -> da.Array:
    function = partial(_with_workspace, sweep)
    return block_values(function, _with_room_for(array, halo), halo, channels, dtype)


def _read(store: BlockStore, block_id: Index) -> np.ndarray:
    return store.read(store.grid.box(block_id[1:]))


def _write(values: np.ndarray, store: BlockStore, block_id: Index) -> np.ndarray:
    store.write(block_id[1:], values)
    return np.zeros((1, 1, 1, 1), bool)


class DaskState:
    """Between rounds the values are persisted, or stored under `scratch` if that is given."""

    rounds_per_sweep = 1

    def __init__(
        self, array: da.Array, setup: Setup, tolerance: float, scratch: Location | None = None
    ) -> None:
        self.setup = setup
        self.moves: list[Move] = []
        self.strain = Strain()
        self.values = array[: setup.channels]
        self._given = array
        self._tolerance, self._scratch = tolerance, scratch
        self._generation = 0

    @property
    def input_range(self) -> ValueRange | None:
        return self.setup.range

    def largest_trace(self) -> float:
        return max(self._results(TraceSweep(self.setup), self.setup.tensor_radius))

    def survey(self, trace: float | None) -> Survey:
        guess = radius_guess(self.setup.parameters, self.moves[-1].survey if self.moves else None)
        while True:
            sweep = SurveySweep(self._tiling, trace, guess)
            survey = Survey.union(self._results(sweep, self._halo(guess)))
            if all(map(int.__le__, survey.radius, guess)):
                return survey
            guess = survey.radius

    def advance(self, leg: Leg) -> None:
        setup, (move,) = self.setup, leg.moves
        if move.survey is None:
            self._advance_fixed(leg)
        else:
            stage = _STEPS_PER_SWEEP if setup.linear else move.steps
            for done in range(0, move.steps, stage):
                part = Leg((replace(move, steps=min(stage, move.steps - done)),))
                self._keep(self._advanced(AdvanceSweep(self._tiling, part, self._tolerance)))
        self.moves.append(move)

    def snapshot(self, time: float) -> None:
        raise TypeError("Snapshots are for stored runs and NumPy arrays.")

    def _advance_fixed(self, leg: Leg) -> None:
        """Each round has a reduction anyway, so the halo is as wide as its stencils demand."""
        p, widening = self.setup.parameters, 0
        while True:
            sweep = AdvanceSweep(self._tiling, leg, self._tolerance, widening)
            halo = self._halo(sweep.reach)
            array, image = _with_room_for(self._array, halo), self.setup.image
            blocks = block_results(partial(_with_workspace, sweep), array, image, image, halo)
            blocks = blocks.persist()
            found = blocks.map_blocks(_findings, meta=blocks._meta).compute().flat
            surveys, strains = zip(*found, strict=True)
            if np.less_equal(Survey.union(surveys).radius, fixed_radius(p, widening)).all():
                break
            widening += 1
        self.strain = Strain.union([self.strain, *strains])
        meta = np.empty((0,) * 4, self.setup.dtype)
        chunks = ((self.setup.channels,), *array.chunks[1:])
        self._keep(blocks.map_blocks(_values_of, chunks=chunks, meta=meta))

    def _advanced(self, sweep: AdvanceSweep) -> da.Array:
        function, halo, setup = partial(_next_values, sweep), self._halo(sweep.reach), self.setup
        return swept_values(function, self._array, halo, setup.channels, setup.dtype)

    @property
    def _array(self) -> da.Array:
        """The values, and after them D or the input if sweeps need those."""
        if self.setup.linear:
            return da.concatenate([self.values, self._given[self.setup.channels :]])
        if self.moves and self.setup.parameters.noise_level is not None:
            return da.concatenate([self.values, self._given.rechunk(self.values.chunks)])
        return self.values

    @property
    def _tiling(self) -> Tiling:
        return Tiling(self.setup, TILE_VOXELS, may_grow=True)

    def _halo(self, reach: Index) -> Index:
        aligned = all(length % LANES == 0 for length in self._array.chunks[3][:-1])
        return halo_width(reach, self.setup.input_radius, aligned)

    def _results(self, sweep: Sweep, halo: Index) -> Any:
        image, array = self.setup.image, _with_room_for(self._array, halo)
        return (
            block_results(partial(_with_workspace, sweep), array, image, image, halo).compute().flat
        )

    def _keep(self, values: da.Array) -> None:
        if self._scratch is None:
            self.values = values.persist()
            return
        self._generation += 1
        grid = Grid(self.setup.shape, tuple(map(int, values.chunksize[1:])))
        location = self._scratch / f"generation-{self._generation}"
        store = BlockStore(location, grid, self.setup.channels, self.setup.dtype)
        store.create()
        values = values.rechunk((-1, *grid.cell))
        values.map_blocks(
            _write, store, chunks=(1, 1, 1, 1), meta=np.empty((0,) * 4, bool)
        ).compute()
        self.values = da.map_blocks(_read, store, chunks=values.chunks, meta=values._meta)
        (self._scratch / f"generation-{self._generation - 1}").discard()
