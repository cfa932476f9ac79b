import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import zarr
from scipy import ndimage

from bigdiffuse import Stopped
from bigdiffuse.config import load
from bigdiffuse.jobs.batch import run_batch

COMMAND = [sys.executable, "-m", "bigdiffuse"]


def noisy(shape, seed=0):
    random = np.random.default_rng(seed)
    phases = ndimage.gaussian_filter(random.normal(size=shape), 3) > 0
    return (phases + random.normal(0, 0.2, shape)).astype(np.float32)


def save(values, path="in.zarr", **options):
    zarr.create_array(str(path), data=values, overwrite=True, **options)
    return values


def read(path="out.zarr"):
    return zarr.open_array(str(path), mode="r")[...]


def job(compute=None, input=None, output=None, **diffusion):
    return {
        "input": {"path": "in.zarr"} | (input or {}),
        "output": {"path": "out.zarr"} | (output or {}),
        "diffusion": {"time": 1.5, "threshold": 0.05} | diffusion,
        "compute": compute or {},
    }


def blocks(scheduler, block=(16, 16, 32), **more):
    return {"cluster": scheduler, "block": list(block)} | more


def as_file(settings, path="job.yaml"):
    Path(path).write_text(json.dumps(settings))
    return str(path)


def run_watched(settings, listener, overwrite=False, restart=False):
    return run_batch(load(settings), overwrite, restart, listener)


def run_until(settings, label, overwrite=False, skip=2, restart=False):
    """Stop a run a few blocks into the work of this label."""
    seen = []

    def listener(doing, done):
        if label in doing and done not in seen:
            seen.append(done)
            if len(seen) > skip:
                raise Stopped("stopped by the test")

    with pytest.raises(Stopped):
        run_watched(settings, listener, overwrite, restart)


def names(folder="."):
    return sorted(path.name for path in Path(folder).iterdir())


def command(*words, **options):
    return subprocess.run([*COMMAND, *map(str, words)], capture_output=True, text=True, **options)


def wait_for(condition, process, timeout=120):
    deadline = time.monotonic() + timeout
    while not condition():
        assert process.poll() is None, "the run ended too early"
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)


def round_is_done(number, output="out.zarr"):
    entry = f"run-*/journal/image-0/round-{number}.json"
    return lambda: any(Path(f"{output}.bigdiffuse").glob(entry))


def part_of_run(name, output="out.zarr"):
    """The journal or the staged output of an unfinished run."""
    (folder,) = Path(f"{output}.bigdiffuse").glob(f"run-*/{name}")
    return folder
