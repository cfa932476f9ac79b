"""Dask arrays that are computed only where they are asked for, as a local operation allows."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field
from functools import partial

import dask.array as da
import numpy as np

from bigdiffuse.boxes import Box, Cuts, Grid, Index, RegionGrid
from bigdiffuse.engine.halo_policy import UncomparedSweep
from bigdiffuse.engine.inputs import MarkedImage
from bigdiffuse.engine.on_dask.lazy_layer import lazy_block_values
from bigdiffuse.engine.overlap import BlockFunction, PlacedArray
from bigdiffuse.engine.report import about_limiting
from bigdiffuse.kernels.layout import whole_segments
from bigdiffuse.scheme.artefacts import Artefacts
from bigdiffuse.scheme.halos import halo_width
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.round_plans import RoundPlan, plan_sweep
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.values import mark_invalid
from bigdiffuse.scheme.workspace import Workspace

logger = logging.getLogger("bigdiffuse")

_BLOCK = {2: (1, 1024, 1024), 3: (128, 128, 128)}
# A sweep ends before its halo exceeds this share of a block's side.
_WIDEST_HALO = 0.5


class LazyDiffusion:
    """A lazy diffusion, with a layer of blocks for each sweep. Usually there is just one."""

    def __init__(
        self, values: da.Array, mask: da.Array | None, setup: Setup, tolerance: float
    ) -> None:
        self._setup, self._tolerance = setup, tolerance
        self._given = [PlacedArray(each) for each in (values, mask) if each is not None]
        self.rounds: list[RoundPlan] = []
        self._sweeps: list[UncomparedSweep] = []
        while setup.parameters.time and not (self.rounds and self.rounds[-1].is_last):
            self._sweeps.append(self._longest_sweep())
            self.rounds += self._sweeps[-1].plan.rounds
        self._warned: list[str] = []

    def on(self, region: Box) -> PlacedArray:
        """The filtered values in a region, with NaN at the invalid voxels."""
        setup, sources, regions = self._setup, self._given, [region]
        for sweep in self._sweeps[:0:-1]:
            regions.append(sweep.needed(regions[-1]))
        for sweep, box in zip(self._sweeps, regions[::-1], strict=False):
            advance = _Advance(sweep, sources is self._given, self._warned)
            halo, cuts = halo_width(sweep.reach, setup.input_radius, False), self._blocks(box)
            made = lazy_block_values(advance, sources, cuts, halo, setup.channels, setup.dtype)
            sources = [PlacedArray(made, box.start)]
            sources += self._given if setup.parameters.noise_level is not None else []
        return sources[0]

    def _longest_sweep(self) -> UncomparedSweep:
        block = _BLOCK[self._setup.dimension]
        widest = _WIDEST_HALO * np.where(np.greater(self._setup.shape, block), block, np.inf)
        best = self._sweep(1)
        while not best.plan.is_last:
            if np.greater((longer := self._sweep(2 * len(best.plan.rounds))).reach, widest).any():
                break
            best = longer
        return best

    def _sweep(self, most_rounds: int) -> UncomparedSweep:
        plan = plan_sweep(self._setup.parameters, self.rounds, most_rounds=most_rounds)
        return UncomparedSweep.of(self._setup, plan, self._tolerance)

    def _blocks(self, region: Box) -> Cuts:
        """Nearly equal blocks, whose rows are whole segments."""
        counts = Grid(region.shape, _BLOCK[self._setup.dimension]).counts
        depth, height, width = Grid(region.shape, counts).counts
        return RegionGrid.over(region, (depth, height, whole_segments(width))).cuts()


@dataclass(frozen=True)
class _Advance:
    sweep: UncomparedSweep
    is_first: bool
    # Shared by the blocks of one process, so that they do not all say the same.
    warned: list[str] = field(compare=False)

    def __call__(self, core: Box, *patches: Patch) -> np.ndarray:
        """Advance a block, from those needed of the last sweep's result, the input and the mask."""
        earlier, given = ([], patches) if self.is_first else ([patches[0]], patches[1:])
        marked = Patch.joined([*earlier, _marked(*given)] if given else earlier)
        values = marked.values.astype(self.sweep.tiling.setup.dtype, copy=False)
        advanced = self.sweep(Patch(values, marked.box), core, Workspace())
        warning = about_limiting(advanced.cfl.largest, advanced.cfl.share)
        if warning and not self.warned:
            self.warned.append(warning)
            logger.warning(warning)
        return advanced.values


def _marked(values: Patch, mask: Patch | None = None) -> Patch:
    return Patch(mark_invalid(values.values, mask and mask.values[0]), values.box)


def restored(result: PlacedArray, original: da.Array, cuts: Cuts, dtype: np.dtype) -> da.Array:
    """The result between the cuts, with the invalid voxels as the original has them."""
    sources, function = [result, PlacedArray(original)], partial(_restored, dtype)
    return lazy_block_values(function, sources, cuts, (0, 0, 0), len(original), dtype)


def _restored(dtype: np.dtype, _: Box, result: Patch, original: Patch) -> np.ndarray:
    return np.where(np.isnan(result.values), original.values, result.values).astype(dtype)


def treated(
    values: da.Array, mask: da.Array | None, artefacts: Artefacts, dtype: np.dtype
) -> da.Array:
    """values[channel, z, y, x] as a `MarkedImage` reads them."""
    sources = [PlacedArray(each) for each in (values, mask) if each is not None]
    function = partial(_treated, values.shape[1:], artefacts, dtype)
    return lazy_block_values(
        function, sources, sources[0].cuts, artefacts.reach, len(values), dtype
    )


def _treated(
    shape: Index,
    artefacts: Artefacts,
    dtype: np.dtype,
    core: Box,
    values: Patch,
    mask: Patch | None = None,
) -> np.ndarray:
    return MarkedImage(shape, values, mask, None, artefacts).read(core).astype(dtype)


def swept(
    function: BlockFunction,
    values: da.Array,
    halo: Index,
    channels: int,
    dtype: np.dtype,
    stride: Index = (1, 1, 1),
) -> da.Array:
    """One sweep's result, with a chunk for each of the values' that holds a voxel of it."""
    source = PlacedArray(values)
    cuts = tuple(
        tuple(sorted({min(-(-cut // step) * step, axis[-1]) for cut in axis}))
        for axis, step in zip(source.cuts, stride, strict=True)
    )
    return lazy_block_values(function, [source], cuts, halo, channels, dtype, stride)
