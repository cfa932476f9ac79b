"""Generation 0: the input, read where it lies, or from a copy in scratch where it must be."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import astuple, dataclass, replace
from functools import partial

import numpy as np

from bigdiffuse.boxes import Box, Grid, Index
from bigdiffuse.engine.inputs import InputImage, MarkedImage, Readable, Source
from bigdiffuse.engine.plan.blocks import BlockPlan
from bigdiffuse.engine.progress import Progress
from bigdiffuse.engine.stored.context import ImageContext
from bigdiffuse.engine.stored.repair import damaged_blocks, mended_once, remove_store
from bigdiffuse.engine.stored.slots import whole_memory
from bigdiffuse.engine.stored.staging import StagingTask, staging_piece
from bigdiffuse.scheme.values import ValueRange, working_dtype
from bigdiffuse.storage.block_store import BlockStore
from bigdiffuse.storage.journal import Journal

_THINNEST_SLAB = 32
# What the kernels cannot read.
_AWKWARD_TYPES = ("bool", "float16")


@dataclass(frozen=True)
class InputReader:
    """Reads in slabs of whole chunks, since decoding and marking make copies."""

    image: InputImage
    marked: MarkedImage
    slab: int
    may_be_masked: bool

    @property
    def channels(self) -> int:
        return self.image.values.channels

    @property
    def dtype(self) -> np.dtype:
        own = self.image.values.dtype
        return working_dtype(own) if self.may_be_masked or own.name in _AWKWARD_TYPES else own

    def read_into(self, values: np.ndarray, box: Box) -> None:
        slabs = Grid(self.image.shape, (self.slab, *self.image.shape[1:]))
        for slab in (slabs.box(index) & box for index in slabs.touching(box)):
            if self.may_be_masked:
                found = self.marked.read(slab, self.image.check_convertible)
            else:
                # Spares floats the search for NaN, which the range has ruled out.
                found = self.marked.raw.read(slab)
            values[:, *slab.relative_to(box).slices] = found

    def ranges(self, grid: Grid, blocks: list[Index]) -> list[tuple]:
        def range_of(box: Box) -> tuple:
            self.read_into(values := np.empty((self.channels, *box.shape), self.dtype), box)
            return astuple(ValueRange.of(values))

        with whole_memory(exclusive=False):
            return [range_of(grid.box(block)) for block in blocks]


class StoredInput:
    def __init__(self, image: InputImage, block_plan: BlockPlan, context: ImageContext) -> None:
        self._image, self._block_plan, self._context = image, block_plan, context
        sources = {"mask": image.mask, "input": image.values}
        self._sources = {name: source for name, source in sources.items() if source}
        pieces = {name: self._piece(name, source) for name, source in self._sources.items()}
        self._pieces = {name: tuple(piece) for name, piece in pieces.items() if piece}
        stored = context.journal.get("range")
        self.range: ValueRange | None = stored and ValueRange(*stored)

    @property
    def is_staged(self) -> bool:
        return bool(self._pieces)

    def prepare(self, with_range: bool, progress: Progress) -> Progress:
        """Stage what must be, and find the range on request. Returns the progress that is left."""
        if not self.range:
            self._prepare(with_range, progress.part(0, 0.05, "reading the input"))
        return progress.part(0.05 if self.range else 0, 1)

    def _prepare(self, with_range: bool, progress: Progress) -> None:
        journal, plan = self._context.journal, self._block_plan
        halo = np.add(plan.halo(plan.expected_reach()), self._image.artefacts.reach).tolist()
        read = Box.of_shape(plan.shape) if with_range else plan.grid.extent.grown(halo)

        if "input" in self._pieces:
            # Staging the input reads the mask of whole pieces.
            read = (pieces := self._store("input").grid).voxels(pieces.span(read))

        def needed(name: str) -> list[Index]:
            return list(self._store(name).grid.touching(read))

        if "mask" in self._pieces:
            self._stage("mask", needed("mask"), journal / "mask", progress.part(0, 0.3))
            progress = progress.part(0.3, 1)
        ranges, mend = None, partial(self._mend, "mask", None)
        if "input" in self._pieces:
            stage = partial(self._stage, "input", needed("input"), journal / "input", progress)
            ranges, progress = mended_once(stage, mend).values(), progress.part(1, 1)
            mend = partial(self.mend, [Box.of_shape(self._block_plan.shape)])
        if with_range and (ranges is None or self._image.artefacts.are_given):
            # A region's blocks can be far smaller than the chunks.
            cell = tuple(
                map(max, plan.block, self._image.values.chunk if plan.region else plan.block)
            )
            grid, pool = Grid(plan.shape, cell), self._context.pool
            task = partial(self.reader().ranges, grid)
            find = partial(pool.run, task, grid, journal / "ranges", progress)
            ranges = mended_once(find, mend).values()
        if ranges is None:
            return
        self.range = ValueRange.union(ValueRange(*each) for each in ranges)
        journal.put("range", astuple(self.range))

    def reader(self) -> InputReader:
        image, depth = self._image, self._pieces.get("input", self._image.values.chunk)[0]
        slab = _THINNEST_SLAB if "input" in self._pieces else -(-_THINNEST_SLAB // depth) * depth
        # Around a region, a wider halo may meet voxels that the range has not seen.
        has_seen_all = self.range and not self._block_plan.region
        may_be_masked = self.range.masked if self.range and has_seen_all else image.may_be_masked
        return InputReader(image, self._marked(), slab, may_be_masked or image.artefacts.are_given)

    def mend(self, boxes: list[Box]) -> None:
        boxes = [box.grown(self._image.artefacts.reach) for box in boxes]
        self._mend("mask", boxes)
        self._mend("input", boxes)

    def restore(self, boxes: list[Box]) -> None:
        """Versions up to 0.2 removed the staged copy after the first sweeps."""
        if not all(self._store(name).location.exists() for name in self._pieces):
            self.mend(boxes)

    def remove(self) -> None:
        for name in self._pieces:
            remove_store(self._store(name), self._context.pool)

    def _piece(self, name: str, source: Source) -> list[int] | None:
        journal = self._context.journal
        if self._block_plan.reads_directly(source.chunk):
            return journal.get(f"{name}-piece")
        return journal.remembered(f"{name}-piece", staging_piece(source, self._block_plan))

    def _store(self, name: str) -> BlockStore:
        source, grid = self._sources[name], Grid(self._block_plan.shape, self._pieces[name])
        return BlockStore(self._context.scratch() / name, grid, source.channels, source.dtype)

    def _marked(self) -> MarkedImage:
        staged: dict[str, Readable] = {name: self._store(name) for name in self._pieces}
        given = self._image.marked
        return replace(
            given, raw=staged.get("input", given.raw), mask=staged.get("mask", given.mask)
        )

    def _stage(
        self, name: str, pieces: Iterable[Index] | None, journal: Journal | None, progress: Progress
    ) -> dict[Index, tuple]:
        store = self._store(name)
        images = (self._image, self._marked()) if name == "input" else None
        store.create()
        task = StagingTask(self._sources[name], store, self._block_plan.workers, images)
        return self._context.pool.run(task, pieces or store.grid, journal, progress)

    def _mend(self, name: str, boxes: list[Box] | None) -> None:
        if name in self._pieces:
            store = self._store(name)
            if pieces := damaged_blocks(store, self._context.pool, boxes):
                if name == "input":
                    self._mend("mask", [store.grid.box(piece) for piece in pieces])
                self._stage(name, pieces, None, Progress())
