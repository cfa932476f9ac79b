"""Dask arrays whose blocks each get a box of other arrays.

`map_overlap` lists 27 tasks for every chunk before any can be dropped, which for a large volume
takes many minutes. The layer here makes a task only when its key is wanted.
"""

from __future__ import annotations

import bisect
import itertools
import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer

from bigdiffuse.boxes import Box, Index
from bigdiffuse.scheme.patch import Patch


@dataclass(frozen=True)
class Placed:
    """array[channel, z, y, x], and where its chunks begin and end in the image."""

    array: da.Array
    cuts: tuple[Index, ...]

    @classmethod
    def at(cls, array: da.Array, start: Index) -> Placed:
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
        sources: Sequence[Placed],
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


def blockwise(
    function: Callable[..., np.ndarray],
    needs: Callable[[Box], Box],
    sources: Sequence[Placed],
    region: Box,
    chunks: Sequence[Index],
    dtype: np.dtype,
    channel_count: int | None = None,
) -> Placed:
    name, channels = f"bigdiffuse-{uuid.uuid4().hex}", (channel_count or sources[0].cuts[0][-1],)
    cuts = (
        tuple(itertools.accumulate(c, initial=a)) for c, a in zip(chunks, region.start, strict=True)
    )
    layer = _BlockLayer(name, ((0, *channels), *cuts), function, needs, sources)
    arrays: Any = [source.array for source in sources]
    graph = HighLevelGraph.from_collections(name, layer, arrays)
    array = da.Array(graph, name, (channels, *chunks), meta=np.empty((0,) * 4, dtype))
    return Placed.at(array, region.start)
