"""What bounds the speed: memory bandwidth, the scheduler, and the kernels' instructions.

Three other designs of the step gained nothing, in trials outside the benchmark. On Zen 1, lane
masks from a table took 16.4 ns against 16.9, and an operator assembled into 13 fields took 15 ns
for the direct neighbours alone. Building and stepping are not fused into one front along z: a step
was no faster on a block that fits in the cache, and the front's planes would not fit in it.
"""

import re
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np

import bigdiffuse
from bigdiffuse.clusters import ClusterSettings, start_cluster
from bigdiffuse.engine.progress import Progress
from bigdiffuse.engine.stored.tasks import TaskPool
from bigdiffuse.kernels import gaussians, gradients, orientation, stencils, steps, tensors
from bigdiffuse.storage import Location
from bigdiffuse.storage.journal import Journal

_ARITHMETIC = re.compile(
    r"^\s*v?(?:add|sub|mul|div|sqrt|min|max|fn?m(?:add|sub)\d*)([ps])[sd]\s", re.M
)


def copy_bandwidth(threads: int) -> float:
    """Bytes a second that these threads copy between arrays far larger than the caches."""
    source, target = np.ones((2, threads, 2**27 // threads), np.float32)
    times = []
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(5):
            start = time.perf_counter()
            list(pool.map(np.copyto, target, source))
            times.append(time.perf_counter() - start)
    return source.nbytes / min(times)


def scheduler_rate(folder: Path, count: int = 2000) -> float:
    """Journalled tasks that do nothing, for each second of the driver's processor time."""
    settings = ClusterSettings(workers=2)
    with start_cluster(settings, folder=folder, must_see=[], check_stop=lambda: None) as cluster:
        pool = TaskPool(cluster.submit, 256, cluster.check)
        journal = Journal(Location.parse(folder / "journal"))
        start = time.process_time()
        pool.run(list, [(number,) for number in range(count)], journal, Progress())
        return count / (time.process_time() - start)


def vector_shares() -> dict[str, float]:
    """For each kernel, the share of its x86 floating-point instructions that work on vectors."""
    values = np.random.default_rng(0).random((20, 20, 20), np.float32)
    bigdiffuse.diffuse(values, threshold=0.05)
    bigdiffuse.diffuse(values[0], threshold=0.05, mask=values[1] > 0.1)
    bigdiffuse.diffuse(values, method=np.sqrt, time=0.1)
    bigdiffuse.orientation(values)
    shares = {}
    for module in gradients, gaussians, tensors, stencils, steps, orientation:
        for name, kernel in vars(module).items():
            if hasattr(getattr(kernel, "_cache", None), "_name") and kernel.signatures:
                # Code from the cache cannot be inspected.
                options = {k: v for k, v in kernel.targetoptions.items() if k != "nopython"}
                fresh = numba.njit(kernel.signatures[0], **options)(kernel.py_func)
                if kinds := _ARITHMETIC.findall(fresh.inspect_asm(fresh.signatures[0])):
                    shares[name] = kinds.count("p") / len(kinds)
    return shares
