from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from bigdiffuse.boxes import Grid
from bigdiffuse.engine.stored.repair import remove_store
from bigdiffuse.engine.stored.tasks import TaskPool
from bigdiffuse.storage import Location
from bigdiffuse.storage.block_store import BlockStore


@pytest.mark.parametrize(("in_flight", "tasks"), [(4, 4), (50, 6)])
def test_the_workers_remove_the_blocks_of_one_store(tmp_path, in_flight, tasks):
    values, grid = np.ones((1, 9, 8, 8), np.float32), Grid((9, 8, 8), (4, 4, 4))
    old, kept = (BlockStore(Location.parse(tmp_path / n), grid, 1, values.dtype) for n in "ab")
    for store in old, kept:
        store.write_whole(values)
    blocks_left = []

    def counted(function, *arguments):
        result = function(*arguments)
        blocks_left.append(len(list(tmp_path.glob("a/c/*/*/*/*"))))
        return result

    with ThreadPoolExecutor(1) as thread:
        pool = TaskPool(lambda _, *task: thread.submit(counted, *task), in_flight, lambda: None)
        remove_store(old, pool)
        remove_store(old, pool)
    assert (len(blocks_left), blocks_left[-1]) == (tasks, 0)
    assert [path.name for path in tmp_path.iterdir()] == ["b"]
    assert all(map(kept.is_intact, grid))
