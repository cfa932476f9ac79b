"""A Dask array that is filtered only where it is asked for, as local parameters allow.

`map_overlap` lists 27 tasks for every chunk before any can be dropped, which for a large volume
takes many minutes. The layer here makes a task only when its key is wanted.
"""

from __future__ import annotations

import bisect
import itertools
import logging
import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer

from bigdiffuse.boxes import Box, Grid, Index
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


@dataclass(frozen=True)
class _Placed:
    """array[channel, z, y, x], and where its chunks begin and end in the image."""

    array: da.Array
    cuts: tuple[Index, ...]

    @classmethod
    def at(cls, array: da.Array, start: Index) -> _Placed:
        pairs = zip(array.chunks, (0, *start), strict=True)
        return cls(array, tuple(tuple(itertools.accumulate(c, initial=at)) for c, at in pairs))


def _span(cuts: tuple[Index, ...], box: Box) -> list[range]:
    """The chunks that a box touches, with all channels."""
    ends = zip(cuts, (0, *box.start), (cuts[0][-1], *box.stop), strict=True)
    return [range(bisect.bisect_right(c, a) - 1, bisect.bisect_left(c, b)) for c, a, b in ends]


@dataclass(frozen=True)
class _Gathering:
    """Joins the chunks of each source on a box, and hands those patches to a function."""

    function: Callable[..., np.ndarray]
    core: Box
    box: Box
    # Of each source: the cuts around the chunks that it gives.
    cuts: tuple[tuple[Index, ...], ...]

    def __call__(self, *chunks: list[np.ndarray]) -> np.ndarray:
        return self.function(self.core, *map(self._joined, self.cuts, chunks))

    def _joined(self, cuts: tuple[Index, ...], chunks: list[np.ndarray]) -> Patch:
        whole = Box((0, *self.box.start), (cuts[0][-1], *self.box.stop))
        values = np.empty(whole.shape, np.result_type(*(chunk.dtype for chunk in chunks)))
        for ends, chunk in zip(
            itertools.product(*map(itertools.pairwise, cuts)), chunks, strict=True
        ):
            own = Box(*zip(*ends, strict=True))
            part = own & whole
            values[part.relative_to(whole).slices] = chunk[part.relative_to(own).slices]
        return Patch(values, self.box)


class _BlockLayer(Layer):
    def __init__(
        self,
        name: str,
        cuts: tuple[Index, ...],
        function: Callable[..., np.ndarray],
        needs: Callable[[Box], Box],
        sources: Sequence[_Placed],
    ) -> None:
        super().__init__()
        self._name, self._cuts, self._function, self._needs = name, cuts, function, needs
        self._sources = [(source.array.name, source.cuts) for source in sources]
        self._counts = [len(axis) - 1 for axis in cuts]

    def __getitem__(self, key: Any) -> tuple:
        if not (isinstance(key, tuple) and key[0] == self._name):
            raise KeyError(key)
        ends = (cuts[i : i + 2] for cuts, i in zip(self._cuts[1:], key[2:], strict=True))
        box = self._needs(core := Box(*zip(*ends, strict=True)))
        keys, around = [], []
        for name, cuts in self._sources:
            span = _span(cuts, box)
            keys.append([(name, *index) for index in itertools.product(*span)])
            around.append(tuple(c[s.start : s.stop + 1] for c, s in zip(cuts, span, strict=True)))
        return _Gathering(self._function, core, box, tuple(around)), *keys

    def __iter__(self) -> Iterator[tuple]:
        return itertools.product([self._name], *map(range, self._counts))

    def __len__(self) -> int:
        return math.prod(self._counts)

    def is_materialized(self) -> bool:
        return False

    def get_output_keys(self) -> set:
        return set(self)

    def cull(self, keys: set, all_hlg_keys: Any) -> tuple[Layer, dict]:
        tasks = {key: self[key] for key in keys if isinstance(key, tuple) and key[0] == self._name}
        needed = {key: set(itertools.chain(*task[1:])) for key, task in tasks.items()}
        return MaterializedLayer(tasks, annotations=self.annotations), needed


def _blockwise(
    function: Callable[..., np.ndarray],
    needs: Callable[[Box], Box],
    sources: Sequence[_Placed],
    region: Box,
    chunks: Sequence[Index],
    dtype: np.dtype,
    channel_count: int | None = None,
) -> _Placed:
    name, channels = f"bigdiffuse-{uuid.uuid4().hex}", (channel_count or sources[0].cuts[0][-1],)
    cuts = (
        tuple(itertools.accumulate(c, initial=a)) for c, a in zip(chunks, region.start, strict=True)
    )
    layer = _BlockLayer(name, ((0, *channels), *cuts), function, needs, sources)
    arrays: Any = [source.array for source in sources]
    graph = HighLevelGraph.from_collections(name, layer, arrays)
    array = da.Array(graph, name, (channels, *chunks), meta=np.empty((0,) * 4, dtype))
    return _Placed.at(array, region.start)


def unchecked_sweep(setup: Setup, leg: Leg, tolerance: float) -> AdvanceSweep:
    """For blocks that no plan has sized, and whose seams nobody compares."""
    return AdvanceSweep(Tiling(setup, TILE_VOXELS, may_grow=True), leg, tolerance, _WIDENING)


class LazyImage:
    """Each leg is a layer of blocks. Usually there is just one."""

    def __init__(
        self, values: da.Array, mask: da.Array | None, setup: Setup, tolerance: float
    ) -> None:
        self.setup, self._tolerance = setup, tolerance
        self._given = [_Placed.at(each, (0, 0, 0)) for each in (values, mask) if each is not None]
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
                _blockwise(advance, sweep.needed, sources, box, self._blocks(box), self.setup.dtype)
            ]
        sources = [sources[0], self._given[0]]
        return _blockwise(partial(_restored, dtype), _same, sources, region, chunks, dtype).array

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
    needs, source = partial(_around, image), _Placed.at(values, (0, 0, 0))
    find = partial(_outside_padding, value)
    return _blockwise(find, needs, [source], image, values.chunks[1:], np.dtype(bool), 1).array


def _around(image: Box, core: Box) -> Box:
    return core.grown(padding.REACH) & image


def _outside_padding(value: float, core: Box, values: Patch) -> np.ndarray:
    return Patch(~padding.padding_in(values.values, value)[None], values.box)[core]
