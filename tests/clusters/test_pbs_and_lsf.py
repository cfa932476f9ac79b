"""Real drivers and workers, under a stand-in for the batch system's commands."""

import os
import shlex
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import bigdiffuse
from bigdiffuse.clusters import ClusterSettings, job_script
from bigdiffuse.clusters.folders import ended_drivers
from bigdiffuse.clusters.queues import SYSTEMS
from bigdiffuse.clusters.worker_jobs import WorkerJob, cancel_leftovers
from tests.clusters import stand_in
from tests.clusters.helpers import driver, squares, watched
from tests.jobs.support import COMMAND, as_file, command, job, names, noisy, read, save, wait_for

LOOPBACK = {"host": "127.0.0.1", "interface": "lo"}
FAILED_STARTS = "    run_count = 21\n    comment = job held, too many fai\n\tled attempts to run"


@pytest.fixture
def state(tmp_path_factory, tmp_path, monkeypatch):
    """The stand-in's folder."""
    folder = tmp_path_factory.mktemp("batch-system")
    for name in "qsub", "qstat", "qdel", "bsub", "bjobs", "bkill":
        words = shlex.join([sys.executable, stand_in.__file__, str(folder), name])
        (folder / name).write_text(f'#!/bin/sh\nexec {words} "$@"\n')
        (folder / name).chmod(0o700)
    (folder / "lsf.conf").write_text("LSF_UNIT_FOR_LIMITS=MB\n")
    monkeypatch.setenv("LSF_ENVDIR", str(folder))
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    yield folder
    for name in stand_in.jobs_in(folder):
        stand_in.cancel(folder, name)


def run_driver(**settings):
    words = driver(Path("run").absolute(), **LOOPBACK | settings)
    return subprocess.run(words, capture_output=True, text=True, timeout=120)


@pytest.mark.parametrize(
    ("directive", "expected"),
    [
        ("-l select=1:ncpus=8:mem=9gb:model=rome", ["-l select=1:ncpus=8:mem=9gb:model=rome"]),
        ("#PBS -lselect=1:vmem=1gb", ["-lselect=1:vmem=1gb:ncpus=4:mem=4224mb"]),
        (
            '-l walltime=2:00:00,select=1:mem=9gb:os="a b",place=pack',
            ['-l walltime=2:00:00,select=1:mem=9gb:os="a b":ncpus=4,place=pack'],
        ),
    ],
)
@pytest.mark.slow
def test_a_users_select_is_the_only_one(directive, expected):
    settings = ClusterSettings("pbs", cores=4, memory=2**30, directives=(directive, "-N mine"))
    lines = [line.removeprefix("#PBS ") for line in job_script(settings).splitlines()]
    assert [line for line in lines if "select=" in line] == expected
    assert [line for line in lines if line.startswith("-N")] == ["-N mine"]
    assert sum("walltime=" in line for line in lines) == 1


@pytest.mark.slow
@pytest.mark.parametrize(("prologue", "mode"), [([], 0o664), (["umask 027"], 0o640)])
def test_workers_take_the_drivers_umask(state, prologue, mode):
    save(noisy((8, 16, 64)))
    compute = {"cluster": "pbs", "block": [8, 16, 32], "prologue": prologue} | LOOPBACK
    done = command("run", as_file(job(compute, time=0)), umask=0o002)
    assert done.returncode == 0, done.stderr
    chunks = [path for path in Path("out.zarr/c").rglob("*") if path.is_file()]
    assert {stat.S_IMODE(chunk.stat().st_mode) for chunk in chunks} == {mode}


@pytest.mark.slow
def test_jobs_are_followed_and_cancelled_on_their_server(state, tmp_path):
    (state / "hold").write_text("    depend = afterok:7.other@other")
    settings = {"kind": "pbs", "queue": "main@other", "limits": {"hold": 0}} | LOOPBACK
    with watched(subprocess.Popen, tmp_path, **settings) as run:
        run.wait_for_words(r"1 of 1 worker jobs \(1 H\)", timeout=40)
    assert list(stand_in.jobs_in(state)) == ["1.other"]
    (state / "hold").unlink()
    done = run_driver(**settings)
    assert squares(done.stdout) == [0, 1, 4, 9], done.stderr
    assert not stand_in.jobs_in(state)


def test_leftovers_of_every_release_are_cancelled_on_their_server(state):
    for name in "1.other", "2.other", "3.other", "2.head":
        (state / f"{name}.job").write_text('{"held": ""}')
    folder = shutil.copytree(Path(__file__).parents[1] / "released/job-ids", Path("run").absolute())
    cancel_leftovers(SYSTEMS["pbs"], "#PBS -q main@other", ended_drivers(folder))
    assert list(stand_in.jobs_in(state)) == ["2.head"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "words"),
    [("pbs", "PBS holds it: job held, too many failed attempts to run"), ("lsf", "PSUSP")],
)
def test_a_held_job_is_a_failed_start(state, kind, words):
    (state / "hold").write_text(FAILED_STARTS)
    done = run_driver(kind=kind, limits={"hold": 0})
    assert done.returncode == 1
    assert words in done.stderr.splitlines()[-1]
    assert not stand_in.jobs_in(state)


@pytest.mark.slow
def test_a_job_that_dies_under_lsf_shows_its_error(state):
    done = run_driver(kind="lsf", prologue=["echo module imaging not found", "exit 3"])
    assert done.returncode == 1
    ending = done.stderr.partition("keep ending at start-up")[2]
    assert "\n  module imaging not found\n  TERM_MEMLIMIT" in ending


@pytest.mark.parametrize("where", ["is above this job summary.", "follows:"])
def test_lsfs_summary_gives_way_to_the_error(tmp_path, where):
    summary = stand_in.summary("export TOKEN=hunter2\n" * 300, where)
    error = "Running on n1\nImportError: no numba\n"
    (tmp_path / "job.log").write_text(summary + error if where == "follows:" else error + summary)
    assert WorkerJob(tmp_path, "1").log_ending(SYSTEMS["lsf"]).splitlines()[1:] == [
        "  Running on n1",
        "  ImportError: no numba",
        "  TERM_MEMLIMIT: job killed after reaching LSF memory usage limit.",
        "  Exited with exit code 3.",
    ]


GATED = """
import os, time
import numpy as np

def method(eigenvalues):
    while "BIGDIFFUSE_COMPUTE_SLOTS" in os.environ and not os.path.exists("open"):
        open("waiting", "w").close()
        time.sleep(0.1)
    return np.ones_like(eigenvalues)
"""


@pytest.mark.slow
@pytest.mark.parametrize("cluster", ["pbs", "local"])
def test_a_second_driver_leaves_a_live_batchs_cluster_alone(state, cluster):
    values = save(noisy((8, 16, 64)))
    Path("gated.py").write_text(GATED)
    compute = {"block": [8, 16, 32], "memory": "1GiB", "workers": 1}
    first = {"input": "in.zarr", "output": "a.zarr", "diffusion": {"time": 0}}
    gated = {"time": 0.2, "threshold": 0.05, "method": "gated.py:method"}
    jobs = {"jobs": [first, first | {"output": "b.zarr", "diffusion": gated}]}
    on = {"pbs": compute | {"cluster": "pbs"} | LOOPBACK, "local": compute}
    words = [*COMMAND, "run", as_file(jobs | {"compute": on["pbs"]}, "batch.yaml")]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as batch:
        try:
            wait_for(Path("waiting").exists, batch)
            workers, (key,) = stand_in.jobs_in(state), Path().rglob("*.pem")
            again = bigdiffuse.run(jobs | {"compute": on[cluster]}, index=0, overwrite=True)
            assert again["status"] == "finished"
            assert stand_in.jobs_in(state) == workers
            assert key.exists()
        except BaseException:
            batch.kill()
            raise
        Path("open").touch()
        log = batch.communicate(timeout=300)[1]
    assert batch.returncode == 0, log
    np.testing.assert_array_equal(read("a.zarr"), values)
    assert not [name for name in names() if name.endswith(".bigdiffuse")]
