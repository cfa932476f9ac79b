"""Importing this makes a process add up the processor time of each kind of work."""

import functools
import json
import os
import threading
import time
from collections import Counter
from pathlib import Path

from bigdiffuse.engine.stored import tasks
from bigdiffuse.formats.zarrs import levels
from bigdiffuse.jobs.plan import series
from bigdiffuse.kernels import gaussians, gradients, stencils, steps, tensors
from bigdiffuse.scheme import sweeps
from bigdiffuse.scheme.local_threshold import LocalThreshold
from bigdiffuse.storage import block_store

KINDS = {
    "Gaussians": [
        (gradients, "normalise_planes"),
        (gaussians, "smooth_products"),
        (gaussians, "smooth_across_planes"),
    ],
    "tensors": [(tensors, "diffusion_tensors_3d")],
    "stencils": [(stencils, "build_stencils"), (steps, "diagonals")],
    "steps": [(steps, "step"), (steps, "limited_step")],
    "noise level": [(LocalThreshold, "__init__"), (LocalThreshold, "apply")],
    "inspection": [(sweeps, "inspect")],
    "I/O": [
        (block_store.BlockStore, "read_into"),
        (block_store.BlockStore, "write"),
        (series.ImageSource, "read"),
        (levels.LevelWriter, "write"),
    ],
}
seconds: Counter[str] = Counter()
_inside = threading.local()
_adding = threading.Lock()


def _timed(kind, function):
    @functools.wraps(function)
    def call(*arguments, **options):
        if getattr(_inside, "timing", False):
            return function(*arguments, **options)
        _inside.timing, start = True, time.thread_time()
        try:
            return function(*arguments, **options)
        finally:
            _inside.timing = False
            with _adding:
                seconds[kind] += time.thread_time() - start

    return call


def _reporting(function):
    """Workers are killed at the end, so each leaves its totals in a file after every task."""

    @functools.wraps(function)
    def call(*arguments):
        result = function(*arguments)
        with _adding:
            totals = json.dumps(seconds | Counter(all=time.process_time()))
            Path(os.environ["BIGDIFFUSE_TIMERS"], f"{os.getpid()}.json").write_text(totals)
        return result

    return call


for _kind, _functions in KINDS.items():
    for _owner, _name in _functions:
        setattr(_owner, _name, _timed(_kind, getattr(_owner, _name)))

if "BIGDIFFUSE_TIMERS" in os.environ:
    tasks.bigdiffuse_task = _reporting(tasks.bigdiffuse_task)

if __name__ == "__main__":
    import sys

    from bigdiffuse.cli.main import main
    from bigdiffuse.jobs.work import workers

    workers._ON_WORKERS += ("benchmarks.timers",)
    sys.exit(main())
