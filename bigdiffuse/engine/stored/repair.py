"""Checks and removes stores on the workers. The driver alone would keep a cluster waiting."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeVar

from bigdiffuse.boxes import Box, Grid, Index
from bigdiffuse.engine.progress import Progress
from bigdiffuse.engine.stored.slots import whole_memory
from bigdiffuse.engine.stored.tasks import TaskPool
from bigdiffuse.storage import Location
from bigdiffuse.storage.backend import Damaged
from bigdiffuse.storage.block_store import BlockStore
from bigdiffuse.storage.receipts import Receipts, are_intact

logger = logging.getLogger("bigdiffuse")
T = TypeVar("T")


def mended_once(work: Callable[[], T], mend: Callable[[], None]) -> T:
    try:
        return work()
    except Damaged as damage:
        logger.warning("%s Computing it again.", damage)
    mend()
    return work()


def damaged_blocks(
    store: BlockStore, pool: TaskPool, boxes: list[Box] | None = None
) -> list[Index]:
    """The damaged blocks of a store, or only those that touch the boxes."""
    grid = store.grid
    blocks = grid if boxes is None else sorted({i for box in boxes for i in grid.touching(box)})
    if not store.location.exists():
        return list(blocks)
    intact = pool.run(partial(_are_intact, store), blocks, None, Progress())
    return [block for block, is_intact in intact.items() if not is_intact]


def intact_files(
    folder: Location, groups: Mapping[Index, Receipts], pool: TaskPool
) -> dict[Index, bool]:
    """For each group of a folder's files, whether all of them match their receipts."""
    return pool.run_each(lambda key: partial(_match, folder, groups[key]), groups, None, Progress())


def remove_store(store: BlockStore, pool: TaskPool) -> None:
    if not store.location.exists():
        return

    def dealt_out(rows: list[Index]) -> list[list[Index]]:
        return [rows[first :: pool.in_flight] for first in range(min(len(rows), pool.in_flight))]

    rows = Grid(store.grid.counts[:2], (1, 1))
    pool.run(partial(_remove_rows, store), rows, None, Progress(), dealt_out)
    store.location.discard()


def _are_intact(store: BlockStore, blocks: list[Index]) -> list[bool]:
    return [store.is_intact(block) for block in blocks]


def _match(folder: Location, receipts: Receipts, _: list[Index]) -> list[bool]:
    with whole_memory(exclusive=False):
        return [are_intact(folder, receipts)]


def _remove_rows(store: BlockStore, rows: list[Index]) -> list[None]:
    for row in rows:
        store.remove_row(*row)
    return [None] * len(rows)
