"""Archives of what a release leaves on disk. Later releases must open each of them.

    python -m tests.released.archive tests/released/format-N.tar.gz

Add one whenever a stored format gets a new version, and never replace one.
"""

import os
import signal
import sys
import tarfile
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest

import bigdiffuse
from tests.jobs.support import as_file, job, noisy, run_until, run_watched

# Records hold absolute paths. In an archive, this stands for the folder.
FOLDER = "@FOLDER@"
INPUT_TIME = 1_700_000_000
FIXED = {"time_step": "fixed", "rescale_trace": False}
SERIES = FIXED | {"time_step": "chebyshev", "time_per_update": 0.6}
TUNED = {"threshold": "auto"}


def replace_in_records(old, new):
    for file in [*Path().rglob("*.json"), *Path().rglob("README")]:
        file.write_text(file.read_text().replace(old, new))


def _configured(output, diffusion=None, **compute):
    settings = job(compute, {"path": "in.npy"}, {"path": output}, **diffusion or {}) | {
        "version": 1
    }
    return as_file(settings, f"{output}.yaml")


def _orienting(output):
    settings = {"version": 1, "input": "in.npy", "output": output, "orientation": {"stride": 2}}
    return as_file(settings | {"compute": {"block": [4, 4, 32], "workers": 1}}, f"{output}.yaml")


def _signal_in_second_round(label, _):
    if label.startswith("round 2"):
        signal.raise_signal(signal.SIGUSR1)


def pack(archive):
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        np.save("in.npy", noisy((8, 16, 32)))
        os.utime("in.npy", (INPUT_TIME, INPUT_TIME))
        bigdiffuse.run(_configured("finished.zarr"))
        bigdiffuse.run(_configured("finished.npy"))
        with pytest.raises(bigdiffuse.Stopped):
            run_watched(_configured("in-memory.zarr"), _signal_in_second_round)
        in_blocks = _configured("in-blocks.zarr", block=[4, 8, 32], workers=1)
        run_until(in_blocks, "round 2 of about 3, advance")
        run_until(_configured("one-pass.zarr", FIXED, block=[4, 8, 32], workers=1), "advance")
        legs = _configured("in-legs.zarr", FIXED, block=[4, 8, 32], workers=1, rounds_per_sweep=2)
        run_until(legs, "round 3")
        bigdiffuse.run(_configured("fixed.npy", FIXED))
        legs = _configured("series.zarr", SERIES, block=[4, 8, 32], workers=1, rounds_per_sweep=2)
        run_until(legs, "round 3")
        bigdiffuse.run(_configured("series.npy", SERIES))
        bigdiffuse.run(_configured("tuned.npy", TUNED))
        run_until(_configured("tuned.zarr", TUNED, block=[4, 8, 32], workers=1), "advance")
        bigdiffuse.run(_orienting("maps.npy"))
        run_until(_orienting("maps.zarr"), "orienting")
        replace_in_records(str(Path.cwd()), FOLDER)
        with tarfile.open(archive, "x:gz") as tar:
            tar.add(".")


def unpack(archive):
    with tarfile.open(archive) as tar:
        # Debian 12's Python, 3.11.2, has no filters.
        tar.extraction_filter = getattr(tarfile, "data_filter", None)
        tar.extractall()
    replace_in_records(FOLDER, str(Path.cwd()))


if __name__ == "__main__":
    pack(Path(sys.argv[1]).absolute())
