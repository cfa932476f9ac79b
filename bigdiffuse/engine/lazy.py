"""A Dask array that is filtered only where it is asked for, as local parameters allow."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import dask.array as da
import numpy as np

from bigdiffuse.boxes import Box, Grid, Index
from bigdiffuse.engine.lazy_blocks import Placed, blockwise
from bigdiffuse.engine.on_dask import TILE_VOXELS
from bigdiffuse.engine.report import about_limiting
from bigdiffuse.errors import InputError
from bigdiffuse.kernels.layout import LANES
from bigdiffuse.scheme import padding
from bigdiffuse.scheme.halos import fixed_radius
from bigdiffuse.scheme.moves import Leg, Move, next_leg
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.sweeps import AdvanceSweep, Tiling
from bigdiffuse.scheme.values import mark_invalid
from bigdiffuse.scheme.workspace import Workspace

logger = logging.getLogger("bigdiffuse")

_BLOCK = {2: (1, 1024, 1024), 3: (128, 128, 128)}
# No reduction checks this halo, so it is wider from the start.
_WIDENING = 0.5
# A leg ends before its halo exceeds this share of a block's side.
_WIDEST_HALO = 0.5


def unchecked_sweep(setup: Setup, leg: Leg, tolerance: float) -> AdvanceSweep:
    """For blocks that no plan has sized, and whose seams nobody compares."""
    return AdvanceSweep(Tiling(setup, TILE_VOXELS, may_grow=True), leg, tolerance, _WIDENING)


class LazyImage:
    """Each leg is a layer of blocks. Usually there is just one."""

    def __init__(
        self, values: da.Array, mask: da.Array | None, setup: Setup, tolerance: float
    ) -> None:
        self.setup, self._tolerance = setup, tolerance
        self._given = [Placed.at(each, (0, 0, 0)) for each in (values, mask) if each is not None]
        self.moves: list[Move] = []
        self._sweeps: list[AdvanceSweep] = []
        while setup.parameters.time and not (self.moves and self.moves[-1].arrives):
            self._sweeps.append(self._longest_sweep())
            self.moves += self._sweeps[-1].leg.moves
        self._warned: list[str] = []

    def on(self, region: Box, chunks: Sequence[Index], dtype: np.dtype) -> da.Array:
        """The result in a region, with the invalid voxels as they were."""
        regions = [region]
        for sweep in self._sweeps[:0:-1]:
            regions.append(sweep.needed(regions[-1]))
        sources = self._given
        for sweep, box in zip(self._sweeps, regions[::-1], strict=False):
            advance = _Advance(sweep, self._warned)
            sources = [
                blockwise(advance, sweep.needed, sources, box, self._blocks(box), self.setup.dtype)
            ]
        sources = [sources[0], self._given[0]]
        return blockwise(partial(_restored, dtype), _same, sources, region, chunks, dtype).array

    def _longest_sweep(self) -> AdvanceSweep:
        p = self.setup.parameters
        most = np.where(
            np.greater(self.setup.shape, _BLOCK[p.dimension]), _BLOCK[p.dimension], np.inf
        )
        best = self._sweep(next_leg(p, self.moves))
        while not best.leg.arrives:
            longer = self._sweep(next_leg(p, self.moves, most_rounds=2 * len(best.leg.moves)))
            if np.greater(longer.reach, _WIDEST_HALO * most).any():
                break
            best = longer
        return best

    def _sweep(self, leg: Leg) -> AdvanceSweep:
        return unchecked_sweep(self.setup, leg, self._tolerance)

    def _blocks(self, region: Box) -> list[Index]:
        """Nearly equal ones, whose rows are whole segments."""
        counts = Grid(region.shape, _BLOCK[self.setup.dimension]).counts
        depth, height, width = Grid(region.shape, counts).counts
        cell = depth, height, -(-width // LANES) * LANES
        return list(da.core.normalize_chunks(cell, region.shape))


@dataclass(frozen=True)
class _Advance:
    sweep: AdvanceSweep
    # Shared by the blocks of one process, so that they do not all say the same.
    warned: list[str] = field(compare=False)

    def __call__(self, core: Box, values: Patch, mask: Patch | None = None) -> np.ndarray:
        setup = self.sweep.tiling.setup
        marked = mark_invalid(values.values, mask and mask.values[0]).astype(
            setup.dtype, copy=False
        )
        advanced = self.sweep(Patch(marked, values.box), core, Workspace())
        allowed = fixed_radius(setup.parameters, self.sweep.widening)
        is_cut = values.box != setup.image
        if (
            self.sweep.tolerance == 0
            and is_cut
            and np.greater(advanced.survey.radius, allowed).any()
        ):
            raise InputError(
                f"Stencils of {advanced.survey.radius} voxels are longer than alpha suggests, so "
                "halo_tolerance=0 cannot be kept. Set alpha to the method's least eigenvalue."
            )
        warning = about_limiting(advanced.strain.largest, advanced.strain.share)
        if warning and not self.warned:
            self.warned.append(warning)
            logger.warning(warning)
        return advanced.values


def _same(box: Box) -> Box:
    return box


def _restored(dtype: np.dtype, _: Box, result: Patch, original: Patch) -> np.ndarray:
    return np.where(np.isnan(result.values), original.values, result.values).astype(dtype)


def outside_padding(values: da.Array, value: float) -> da.Array:
    """A mask with one channel, for values[channel, z, y, x]."""
    image = Box.of_shape(values.shape[1:])
    needs, source = partial(_around, image), Placed.at(values, (0, 0, 0))
    find = partial(_outside_padding, value)
    return blockwise(find, needs, [source], image, values.chunks[1:], np.dtype(bool), 1).array


def _around(image: Box, core: Box) -> Box:
    return core.grown(padding.REACH) & image


def _outside_padding(value: float, core: Box, values: Patch) -> np.ndarray:
    return Patch(~padding.padding_in(values.values, value)[None], values.box)[core]
