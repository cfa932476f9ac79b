"""A file system that fails, and a node that freezes."""

import errno
import fcntl
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import LocalCluster

import bigdiffuse
from bigdiffuse.cli.main import main
from tests.jobs.support import (
    COMMAND,
    as_file,
    blocks,
    command,
    job,
    noisy,
    read,
    run_until,
    run_watched,
    save,
    wait_for,
)

SHAPE = (32, 32, 64)
COMPUTE = {"workers": 1, "memory": "1GiB", "block": [16, 16, 32], "halo_tolerance": 0}


def expected(values, time=1.5):
    return bigdiffuse.diffuse(values, time=time, threshold=0.05)


def test_single_errors_are_tried_again_and_counted(faults):
    values = save(noisy(SHAPE), chunks=(16, 16, 16))
    planned = [
        ("read", "in.zarr/zarr.json", errno.ESTALE),
        ("read", "in.zarr/c/1/1/1", errno.EIO),
        ("read", "generation-1/c/", errno.ESTALE),
        ("write", "generation-2/c/", errno.EIO),
        ("write", "staged/out.zarr/c/", errno.ESTALE),
        ("write", "journal/", errno.EIO),
        ("delete", "generation-1", errno.EIO),
        ("write", r"/out\.zarr$", errno.EIO),
    ]
    for fault in planned:
        faults.arm(*fault)
    ended = command("run", as_file(job(COMPUTE)), env=faults.environment)
    assert ended.returncode == 0, ended.stderr
    assert len(faults.struck()) == len(planned)
    assert "tried again" in ended.stderr
    assert bigdiffuse.run(job(COMPUTE))["summary"]["retries"] >= 5
    np.testing.assert_array_equal(read(), expected(values))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("moment", "files"),
    [
        ("round 2 of about 3, survey", "generation-1/c/0/*/*/*"),
        ("round 3 of about 3, advance", "out.zarr/c/*/*/*"),
    ],
)
def test_a_shard_that_stays_unreadable_is_made_again(faults, scheduler, moment, files):
    values = save(noisy(SHAPE))
    output = {"chunks": 16, "shards": 16}
    run_until(job(COMPUTE | {"cluster": scheduler, "memory": None}, output=output), moment)
    shard = min(Path("out.zarr.bigdiffuse").rglob(files))
    faults.arm("read", str(shard), errno.EIO, once=False, inode=shard.stat().st_ino)
    ended = command("run", as_file(job(COMPUTE, output=output)), env=faults.environment)
    assert ended.returncode == 0, ended.stderr
    np.testing.assert_array_equal(read(), expected(values))


def test_an_unreadable_input_is_the_storages_fault_and_costs_no_work(monkeypatch):
    monkeypatch.setattr("bigdiffuse.storage.retrying.PAUSES", (0, 0))
    tries = []

    def failing(*_):
        tries.append(True)
        raise OSError(errno.EIO, "Input/output error")

    save(noisy(SHAPE))
    monkeypatch.setattr("bigdiffuse.formats.zarrs.nodes.ZarrArray.read", failing)
    with pytest.raises(bigdiffuse.RunError, match="Check the storage"):
        bigdiffuse.run(job())
    assert len(tries) == 3
    assert Path("out.zarr.bigdiffuse/run.json").exists()


@pytest.mark.slow
def test_a_worker_that_thaws_cannot_write_into_the_next_run(faults):
    values = save(noisy(SHAPE))
    output = {"path": "out.ome.zarr", "levels": 3, "chunks": 8, "shards": 16}
    faults.arm("write", "bigdiffuse/", None, caller="formats/zarrs")
    with LocalCluster(0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        options = ["--no-nanny", "--nthreads", "1", "--host", "127.0.0.1", "--no-dashboard"]
        options += ["--dashboard-address", "127.0.0.1:0", "--memory-limit", "2GiB"]
        words = [sys.executable, "-m", "dask", "worker", cluster.scheduler_address, *options]
        worker = psutil.Popen(words, env=faults.environment, stderr=subprocess.DEVNULL)
        try:
            cluster.wait_for_workers(1)
            first = as_file(job(blocks(cluster.scheduler_address), output=output, time=1))
            with subprocess.Popen([*COMMAND, "run", first]) as driver:
                wait_for(lambda: worker.status() == psutil.STATUS_STOPPED, driver)
                driver.send_signal(signal.SIGTERM)
            assert driver.returncode == 75

            def thaw_during_the_pyramid(*_):
                staged = Path("out.ome.zarr.bigdiffuse")
                if worker.status() == psutil.STATUS_STOPPED and any(staged.rglob("*.zarr/2/c")):
                    worker.resume()
                    time.sleep(2)

            second = job(output=output, time=8)
            run_watched(second, thaw_during_the_pyramid, overwrite=True, restart=True)
            assert worker.status() != psutil.STATUS_STOPPED
        finally:
            worker.kill()
            worker.wait()
    np.testing.assert_array_equal(read("out.ome.zarr/0"), expected(values, 8))
    assert not Path("out.ome.zarr.bigdiffuse").exists()


@pytest.fixture
def dead_nodes_lock():
    """A lock that nobody will release, and a lease from yesterday."""
    folder = Path("out.zarr.bigdiffuse")
    folder.mkdir()
    lease = {"token": "t", "host": "node7", "machine": "m", "pid": 1, "time": time.time() - 86400}
    (folder / "lease.json").write_text(json.dumps(lease))
    with (folder / "lock").open("w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


@pytest.mark.usefixtures("dead_nodes_lock")
def test_the_lease_decides_over_a_dead_nodes_lock():
    values = save(noisy(SHAPE))
    assert main(["run", as_file(job())]) == 0
    np.testing.assert_array_equal(read(), expected(values))


@pytest.mark.usefixtures("dead_nodes_lock")
def test_status_does_not_advise_a_rerun_while_a_silent_driver_holds_the_lock(capsys):
    assert main(["status", "out.zarr"]) == 0
    text = capsys.readouterr().out
    assert "node7, which is suspended or cut off, and last answered 24 h" in text
    assert "same command" not in text
