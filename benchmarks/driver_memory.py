"""The driver's peak memory when it continues a run near its end, against the plan's figure.

    python -m benchmarks.driver_memory FOLDER BLOCKS

Filtering that many blocks would take hours. So the input is empty, a few blocks are filtered, and
the journal's entries and the staged files of the others are copied from one of those. The rest is
a real run, with a thread for the cluster: Dask's scheduler holds a few tasks at any size.
"""

from __future__ import annotations

import argparse
import json
import multiprocessing
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import bigdiffuse
from bigdiffuse.boxes import Grid, Index
from bigdiffuse.clusters import size_cluster
from bigdiffuse.config import load
from bigdiffuse.engine.plan import costs
from bigdiffuse.engine.stored.tasks import TaskPool, key_name
from bigdiffuse.engine.stored.usage import ProcessUsage
from bigdiffuse.jobs.batch import run_batch
from bigdiffuse.jobs.plan.description import describe
from bigdiffuse.jobs.plan.planning import make_plan
from bigdiffuse.jobs.work.workers import SharedWorkers
from bigdiffuse.sizes import in_bytes
from bigdiffuse.storage import Location
from bigdiffuse.storage.journal import Journal

_BLOCK = (16, 16, 32)
_LEFT_TO_DO = 8
# As many as a fast driver journals at once.
_ENTRIES_IN_A_FILE = 50


@contextmanager
def _one_thread(_: Any, __: Any, ___: Any, check: Callable[[], None]) -> Iterator[TaskPool]:
    with ThreadPoolExecutor(1) as thread:
        yield TaskPool(lambda _, *call: thread.submit(*call), 2, check)


def _run(job: dict[str, Any], stop_early: bool) -> int:
    def listener(*_: Any) -> None:
        if stop_early and any(Path().glob("*.bigdiffuse/run-*/journal/image-0/sweeps-1/final*/*")):
            raise bigdiffuse.Stopped("enough")

    with (
        mock.patch.object(SharedWorkers, "pool", _one_thread),
        # Blocks this small would have the input staged first.
        mock.patch.object(costs, "FREELY_DECODED", 2**60),
        suppress(bigdiffuse.Stopped),
    ):
        run_batch(load(job), False, False, listener)
    return ProcessUsage.here().peak_memory


def _in_new_process(job: dict[str, Any], stop_early: bool) -> int:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_run, job, stop_early).result()


def _nearly_finish(grid: Grid) -> None:
    (run,) = Path().glob("*.bigdiffuse/run-*")
    (folder,) = run.glob("journal/image-0/sweeps-1/final*")
    done = Journal(Location.parse(folder)).results()
    # The largest windows go first, so this block is an inner one, with all six faces.
    key, model = min(done.items())
    stored = "/" + key.replace(",", "/")
    files = {p: p.read_bytes() for p in run.glob(f"staged/**{stored}")}
    text = json.dumps(model)

    def copy(block: Index) -> Any:
        own = "/" + "/".join(map(str, block))
        for path, data in files.items():
            file = Path(str(path).removesuffix(stored) + own)
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(data)
        entry = json.loads(text.replace(f'c{stored}"', f'c{own}"'))
        for axis, index, count in zip("zyx", block, grid.counts, strict=True):
            if index == count - 1:
                entry["faces"].pop(f"{axis}+", None)
        return entry

    blocks = [block for block in grid if key_name(block) not in done][:-_LEFT_TO_DO]
    for first in range(0, len(blocks), _ENTRIES_IN_A_FILE):
        entries = {key_name(b): copy(b) for b in blocks[first : first + _ENTRIES_IN_A_FILE]}
        (folder / f"{first}.json").write_text(json.dumps(entries))


def measure(blocks: int) -> tuple[int, int | None]:
    """The peak and the planned bytes, for a power of two of blocks. Works in the current folder."""
    power = blocks.bit_length() - 1
    shape = tuple(side << (power + axis) // 3 for axis, side in enumerate(_BLOCK))
    np.lib.format.open_memmap("in.npy", "w+", np.uint8, shape)
    one_pass = {"time_step": "fixed", "rescale_trace": False}
    job = {
        "input": {"path": "in.npy", "spacing": [1, 1, 1]},
        "output": {"path": "out.zarr"},
        "diffusion": {"time": 0.1, "threshold": 1, "feature_scale": 0.5} | one_pass,
        "compute": {"block": list(_BLOCK), "workers": 1, "memory": "1GiB"},
    }
    batch = load(job)
    plan = make_plan(batch.jobs[0], batch.compute, size_cluster(batch.compute.cluster_settings()))
    planned = describe(plan).get("driver_memory")
    _in_new_process(job, stop_early=True)
    _nearly_finish(Grid(shape, _BLOCK))
    return _in_new_process(job, stop_early=False), planned


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("blocks", type=int)
    given = parser.parse_args()
    given.folder.mkdir()
    os.chdir(given.folder)
    peak, planned = measure(given.blocks)
    print(f"{given.blocks:,} blocks: peak {in_bytes(peak)}, planned {in_bytes(planned or 0)}")


if __name__ == "__main__":
    main()
