"""Whole runs through real batch systems, on three nodes."""

import json
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest

import bigdiffuse
from tests.clusters.conftest import sge, sge_hosts, slurm, slurm_hosts  # noqa: F401
from tests.jobs.support import COMMAND, as_file, command, job, noisy, read, save, wait_for

pytestmark = pytest.mark.slow

BLOCKS = {"block": [24, 32, 48], "memory": "1GiB"}
SHAPE = (48, 64, 96)


def local_result():
    bigdiffuse.run(job(BLOCKS, output={"path": "local.zarr"}, time=6))
    return read("local.zarr")


def is_under_way():
    answer = command("status", "out.zarr", "--json").stdout
    return (json.loads(answer or "{}").get("done") or 0) > 0


def test_worker_jobs_that_are_cancelled_on_the_way(slurm):  # noqa: F811
    save(noisy(SHAPE))
    cluster = {"cluster": "slurm", "jobs": 2, "cores": 1}
    path = as_file(job(BLOCKS | cluster, time=6))
    with slurm.popen([*COMMAND, "run", path], stderr=subprocess.PIPE) as process:
        wait_for(is_under_way, process)
        slurm.run(["scancel", *slurm.queue()], check=True)
        log = process.communicate(timeout=300)[1]
    assert process.returncode == 0, log
    assert list(Path("out.zarr.cluster.bigdiffuse").glob("*/*/job.log"))
    np.testing.assert_array_equal(read(), local_result())


def test_one_allocation_over_three_nodes(slurm):  # noqa: F811
    save(noisy(SHAPE))
    path = as_file(job(BLOCKS | {"cluster": "allocation"}, time=6))
    options = ["--wait", "--nodes=3", "--ntasks-per-node=1", "--mem=4G", "--output=job.log"]
    ended = slurm.run(["sbatch", *options, "--wrap", shlex.join([*COMMAND, "run", path])])
    log = Path("job.log").read_text()
    assert ended.returncode == 0, log
    assert "on 3 nodes" in log
    assert not Path("out.zarr.cluster.bigdiffuse").exists()
    np.testing.assert_array_equal(read(), local_result())


def test_grid_engine_jobs(sge):  # noqa: F811
    save(noisy(SHAPE))
    path = as_file(job(BLOCKS | {"cluster": "sge", "jobs": 3, "cores": 1}, time=6))
    ended = sge.run([*COMMAND, "run", path])
    assert ended.returncode == 0, ended.stderr
    np.testing.assert_array_equal(read(), local_result())
