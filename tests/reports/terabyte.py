"""A finished run of 1 TiB in sparse files, which hold values only where a report looks first.

python -m tests.reports.terabyte npy && time bigdiffuse report out.npy
"""

import json
import sys
from pathlib import Path

import numpy as np
import zarr

import bigdiffuse
from bigdiffuse.boxes import Box
from bigdiffuse.config import load
from bigdiffuse.jobs.operations import job_identity
from bigdiffuse.jobs.plan.series import Series
from bigdiffuse.tuning.places import passes
from tests.jobs.support import noisy
from tests.reports.support import FAST

SHAPE = (8192, 8192, 8192)


def _created(name):
    if name.endswith("zarr"):
        return zarr.create_array(name, shape=SHAPE, chunks=(64, 64, 64), dtype="uint16")
    return np.lib.format.open_memmap(name, "w+", np.uint16, SHAPE)


def sparse_pair(ending, patches=2):
    """The record is that of a small run, with the large input's identity."""
    source, output = f"in.{ending}", f"out.{ending}"
    np.save("small.npy", (1000 + 200 * noisy((32, 32, 32))).astype(np.uint16))
    settings = {"diffusion": FAST | {"threshold": 400}}
    record = bigdiffuse.run(settings | {"input": "small.npy", "output": "smooth.npy"})
    boxes = [box for _, box in next(passes(SHAPE, (32, 32, 32)))][:patches]
    for name, small in (source, "small.npy"), (output, "smooth.npy"):
        array = _created(name)
        for box in [*boxes, Box((4080,) * 3, (4112,) * 3)]:
            array[box.slices] = np.load(small)
        if ending == "npy":
            array.flush()
    (job,) = load(settings | {"input": source, "output": output}).jobs
    record |= {"job": job_identity(job, Series.open(job)), "bytes": None}
    if ending == "zarr":
        array.attrs["bigdiffuse"] = record
    else:
        Path(f"{output}.bigdiffuse.json").write_text(json.dumps(record))
    return output


if __name__ == "__main__":
    sparse_pair(sys.argv[1], patches=24)
