"""Times `diffuse` on a .npy file, in a process of its own so that its peak memory shows."""

import json
import sys
import time

import numpy as np

import bigdiffuse
from benchmarks.processes import high_water_mark

REPEATS = 3


def main(source: str, given: str) -> None:
    values, options = np.load(source), json.loads(given)
    bigdiffuse.diffuse(values[:16, :16, :16], **options)
    before = high_water_mark()
    times = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        report = bigdiffuse.diffuse(values, return_report=True, **options)[1]
        times.append(time.perf_counter() - start)
    extra = high_water_mark() - before - values.nbytes

    from benchmarks import timers

    start, used = time.perf_counter(), time.process_time()
    bigdiffuse.diffuse(values, **options)
    available = bigdiffuse.clusters.usable_cores() * (time.perf_counter() - start)
    used = time.process_time() - used
    split = {**timers.seconds, "other": used - timers.seconds.total(), "waiting": available - used}
    measured = {
        "seconds": float(np.median(times)),
        "rounds": len(report.rounds),
        "steps": report.steps,
        "bytes_per_voxel": extra / values.size,
        "split": {kind: seconds / available for kind, seconds in split.items()},
    }
    print(json.dumps(measured))


if __name__ == "__main__":
    main(*sys.argv[1:])
