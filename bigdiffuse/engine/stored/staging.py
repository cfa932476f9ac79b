"""Copy an input into scratch once, in the pieces that its file prefers, and find its range.

Every later sweep then reads raw, checksummed chunks, however the file is compressed or sliced.
"""

from __future__ import annotations

import math
from dataclasses import astuple, dataclass, replace

from bigdiffuse.boxes import Index
from bigdiffuse.engine.inputs import InputImage, MarkedImage, Source
from bigdiffuse.engine.plan.blocks import PROCESS_BYTES, BlockPlan, Workers
from bigdiffuse.engine.stored.slots import whole_memory
from bigdiffuse.errors import InputError
from bigdiffuse.scheme.artefacts import Artefacts
from bigdiffuse.scheme.values import ValueRange
from bigdiffuse.sizes import in_bytes
from bigdiffuse.storage.block_store import BlockStore

_LARGEST_PIECE = 2**25


def staging_bytes(source: Source, piece: Index) -> int:
    # The decoded chunks, the piece, its encoded form, and a float copy with its mask.
    per_value = 3 * source.dtype.itemsize + 6
    return math.prod(piece) * source.channels * per_value + 2 * source.chunk_bytes


def staging_piece(source: Source, block_plan: BlockPlan) -> Index:
    """A box of whole chunks of the source: a block if that is one, else as thick as fits."""
    shape, workers = block_plan.shape, block_plan.workers
    piece = tuple(map(min, source.chunk, shape))
    check_room(staging_bytes(source, piece), workers, f"Reading the input in pieces of {piece}")

    def fits(sides: Index) -> bool:
        small = math.prod(sides) <= _LARGEST_PIECE
        return small and staging_bytes(source, sides) <= workers.free // workers.threads

    sides = zip(block_plan.block, piece, shape, strict=True)
    if all(b % c == 0 or b == n for b, c, n in sides) and fits(block_plan.block):
        return block_plan.block
    while True:
        axis = min((a for a in range(3) if piece[a] < shape[a]), key=piece.__getitem__, default=0)
        doubled = tuple(min(2 * s, shape[a]) if a == axis else s for a, s in enumerate(piece))
        if doubled == piece or not fits(doubled) or math.prod(piece) >= math.prod(block_plan.block):
            return piece
        piece = doubled


def check_room(needed: int, workers: Workers, what: str) -> None:
    """Refuse a task that does not fit even when it has its slot's memory to itself."""
    if needed * workers.slots > workers.free:
        total = needed * workers.slots + PROCESS_BYTES
        raise InputError(
            f"{what} needs about {in_bytes(total * 1.1)} on a worker, but a worker has "
            f"{in_bytes(workers.memory)}. Raise compute.memory."
        )


@dataclass(frozen=True)
class StagingTask:
    source: Source
    store: BlockStore
    workers: Workers
    # For the values, as opposed to the mask: the image, and its staged form.
    images: tuple[InputImage, MarkedImage] | None = None

    def __call__(self, pieces: list[Index]) -> list:
        needed = staging_bytes(self.source, self.store.grid.cell)
        with whole_memory(exclusive=needed * self.workers.threads > self.workers.free):
            return [self._stage(piece) for piece in pieces]

    def _stage(self, piece: Index) -> tuple | None:
        box = self.store.grid.box(piece)
        raw = self.source.read(box)
        self.source.release()
        self.store.write(piece, raw)
        if self.images is None:
            return None
        given, staged = self.images
        given.check_convertible(raw)
        # Artefacts are told by their surroundings, which may not be staged yet. So they count.
        found = ValueRange.of(replace(staged, artefacts=Artefacts()).marked(raw, box))
        return astuple(replace(found, masked=found.masked or staged.artefacts.are_given))
