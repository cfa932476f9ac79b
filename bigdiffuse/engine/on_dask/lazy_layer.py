"""`overlap.block_values` for a lazy result, of which only a few blocks may ever be wanted.

In a graph, `map_overlap` lists 27 tasks for every chunk before any can be dropped, which for a
large volume takes minutes. The layer here makes a task only when its key is wanted.
"""

from __future__ import annotations

import bisect
import itertools
import math
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer

from bigdiffuse.boxes import Box, Cuts, Index, box_between, cuts_of, lengths_of
from bigdiffuse.engine.on_dask.internals import plans_queries
from bigdiffuse.engine.overlap import BlockFunction, PlacedArray, block_values, empty_meta
from bigdiffuse.scheme.patch import Patch


def lazy_block_values(
    function: BlockFunction,
    sources: Sequence[PlacedArray],
    cuts: Cuts,
    halo: Index,
    channels: int,
    dtype: Any,
    stride: Index = (1, 1, 1),
) -> da.Array:
    # Expressions take no layers, and list their tasks only when they are computed.
    if plans_queries() or any(0 in lengths for lengths in lengths_of(cuts)):
        return block_values(function, sources, cuts, halo, channels, dtype, stride)
    name = f"bigdiffuse-{uuid.uuid4().hex}"
    arrays: Any = [source.array for source in sources]
    layer = _BlockLayer(name, function, sources, cuts, halo)
    graph = HighLevelGraph.from_collections(name, layer, arrays)
    return da.Array(graph, name, ((channels,), *lengths_of(cuts, stride)), meta=empty_meta(dtype))


@dataclass(frozen=True)
class _BlockTask:
    """Joins the chunks of each source on a box, and hands those patches to a function."""

    function: BlockFunction
    core: Box
    box: Box
    # For each source, the cuts around the chunks that it gives, with the channels' first.
    cuts: tuple[Cuts, ...]

    def __call__(self, *chunks: list[np.ndarray]) -> np.ndarray:
        return self.function(self.core, *map(self._joined, self.cuts, chunks))

    def _joined(self, cuts: Cuts, chunks: list[np.ndarray]) -> Patch:
        whole = Box((0, *self.box.start), (cuts[0][-1], *self.box.stop))
        values = np.empty(whole.shape, np.result_type(*(chunk.dtype for chunk in chunks)))
        boxes = map(box_between, itertools.product(*map(itertools.pairwise, cuts)))
        for own, chunk in zip(boxes, chunks, strict=True):
            part = own & whole
            values[part.relative_to(whole).slices] = chunk[part.relative_to(own).slices]
        return Patch(values, self.box)


class _BlockLayer(Layer):
    def __init__(
        self,
        name: str,
        function: BlockFunction,
        sources: Sequence[PlacedArray],
        cuts: Cuts,
        halo: Index,
    ) -> None:
        super().__init__()
        self._name, self._function, self._cuts, self._halo = name, function, cuts, halo
        self._sources = [(s.array.name, cuts_of(s.array.chunks, (0, *s.start))) for s in sources]
        self._box, self._counts = sources[0].box, [1, *(len(axis) - 1 for axis in cuts)]

    def __getitem__(self, key: Any) -> tuple:
        if not (isinstance(key, tuple) and key[0] == self._name):
            raise KeyError(key)
        core = box_between([axis[i : i + 2] for axis, i in zip(self._cuts, key[2:], strict=True)])
        box, keys, around = core.grown(self._halo) & self._box, [], []
        for name, cuts in self._sources:
            span = _span(cuts, box)
            keys.append([(name, *index) for index in itertools.product(*span)])
            around.append(tuple(c[s.start : s.stop + 1] for c, s in zip(cuts, span, strict=True)))
        return _BlockTask(self._function, core, box, tuple(around)), *keys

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


def _span(cuts: Cuts, box: Box) -> list[range]:
    """The chunks that a box touches, with all channels."""
    ends = zip(cuts, (0, *box.start), (cuts[0][-1], *box.stop), strict=True)
    return [range(bisect.bisect_right(c, a) - 1, bisect.bisect_left(c, b)) for c, a, b in ends]
