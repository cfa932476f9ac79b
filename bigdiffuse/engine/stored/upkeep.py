"""Checks and removes stores on the workers. The driver alone would keep a cluster waiting."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

from bigdiffuse.boxes import Grid, Index
from bigdiffuse.engine.progress import Progress
from bigdiffuse.engine.stored.tasks import TaskPool
from bigdiffuse.storage.block_store import BlockStore


def damaged_blocks(store: BlockStore, blocks: Iterable[Index], pool: TaskPool) -> list[Index]:
    if not store.location.exists():
        return list(blocks)
    intact = pool.run(partial(_are_intact, store), blocks, None, Progress())
    return [block for block, is_intact in intact.items() if not is_intact]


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


def _remove_rows(store: BlockStore, rows: list[Index]) -> list[None]:
    for row in rows:
        store.remove_row(*row)
    return [None] * len(rows)
