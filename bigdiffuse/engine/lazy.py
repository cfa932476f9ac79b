"""A Dask array that is filtered only where it is asked for, as local parameters allow."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import dask.array as da
import numpy as np

from bigdiffuse.boxes import Box, Grid, Index
from bigdiffuse.engine.inputs import MarkedImage
from bigdiffuse.engine.lazy_blocks import Placed, blockwise
from bigdiffuse.engine.on_dask import TILE_VOXELS
from bigdiffuse.engine.report import about_limiting
from bigdiffuse.errors import InputError
from bigdiffuse.kernels.layout import LANES
from bigdiffuse.scheme.artefacts import Artefacts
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

    def on(
        self, region: Box, chunks: Sequence[Index], original: da.Array, dtype: np.dtype
    ) -> da.Array:
        """The result in a region, with the invalid voxels as the original has them."""
        regions = [region]
        for sweep in self._sweeps[:0:-1]:
            regions.append(sweep.needed(regions[-1]))
        sources, follows_noise = self._given, self.setup.parameters.noise_level is not None
        for sweep, box in zip(self._sweeps, regions[::-1], strict=False):
            advance = _Advance(sweep, sources is self._given, self._warned)
            blocks = self._blocks(box)
            made = blockwise(advance, sweep.needed, sources, box, blocks, self.setup.dtype)
            sources = [made, *self._given * follows_noise]
        sources = [sources[0], Placed.at(original, (0, 0, 0))]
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
    is_first: bool
    # Shared by the blocks of one process, so that they do not all say the same.
    warned: list[str] = field(compare=False)

    def __call__(self, core: Box, values: Patch, *others: Patch) -> np.ndarray:
        """After the first leg's values comes the mask. After a later one's, the input and that."""
        setup, given = self.sweep.tiling.setup, [each.values for each in (values, *others)]
        parts = [] if self.is_first else [given.pop(0)]
        parts += [mark_invalid(given[0], given[1][0] if given[1:] else None)] if given else []
        marked = np.concatenate(parts) if parts[1:] else parts[0].astype(setup.dtype, copy=False)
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


def marked_lazily(
    values: da.Array, mask: da.Array | None, artefacts: Artefacts, dtype: np.dtype
) -> da.Array:
    """values[channel, z, y, x] as a `MarkedImage` reads them."""
    image = Box.of_shape(values.shape[1:])
    sources = [Placed.at(each, (0, 0, 0)) for each in (values, mask) if each is not None]
    mark, needs = partial(_marked, image, artefacts, dtype), partial(_around, image, artefacts)
    return blockwise(mark, needs, sources, image, values.chunks[1:], dtype).array


def _around(image: Box, artefacts: Artefacts, core: Box) -> Box:
    return core.grown(artefacts.reach) & image


def _marked(
    image: Box,
    artefacts: Artefacts,
    dtype: np.dtype,
    core: Box,
    values: Patch,
    mask: Patch | None = None,
) -> np.ndarray:
    return MarkedImage(image.shape, values, mask, None, artefacts).read(core).astype(dtype)
