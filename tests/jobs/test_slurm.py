"""Whole runs through a real SLURM."""

import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest

import bigdiffuse
from tests.jobs.support import COMMAND, as_file, job, noisy, read, round_is_done, save, wait_for
from tests.slurm import slurm, wait_until  # noqa: F401

pytestmark = pytest.mark.slow

BLOCKS = {"block": [24, 32, 48], "memory": "1GiB"}
SHAPE = (48, 64, 96)


def local_result():
    bigdiffuse.run(job(BLOCKS, output={"path": "local.zarr"}, time=6))
    return read("local.zarr")


def test_worker_jobs_with_one_cancelled_halfway(slurm):  # noqa: F811
    save(noisy(SHAPE))
    cluster = {"cluster": "slurm", "jobs": 2, "cores": 1, "host": "127.0.0.1"}
    path = as_file(job(BLOCKS | cluster, time=6))
    with slurm.popen([*COMMAND, "run", path], stderr=subprocess.PIPE) as process:
        wait_for(round_is_done(4), process)
        slurm.run(["scancel", slurm.queue("--states=RUNNING")[0]], check=True)
        log = process.communicate(timeout=300)[1]
    assert process.returncode == 0, log
    wait_until(lambda: not slurm.queue(), "an empty queue")
    np.testing.assert_array_equal(read(), local_result())


def test_one_allocation_over_two_nodes(slurm):  # noqa: F811
    save(noisy(SHAPE))
    path = as_file(job(BLOCKS | {"cluster": "allocation", "host": "127.0.0.1"}, time=6))
    options = ["--wait", "--nodes=2", "--ntasks-per-node=1", "--mem=4G", "--output=job.log"]
    ended = slurm.run(["sbatch", *options, "--wrap", shlex.join([*COMMAND, "run", path])])
    log = Path("job.log").read_text()
    assert ended.returncode == 0, log
    assert "on 2 nodes" in log
    np.testing.assert_array_equal(read(), local_result())
