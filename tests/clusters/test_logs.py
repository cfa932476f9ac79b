"""The workers' logs outlast a run in which something went wrong, and no other."""

import signal
import subprocess
from pathlib import Path

import pytest

import bigdiffuse
from tests.jobs.support import COMMAND, as_file, job, names, noisy, save, wait_for

pytestmark = pytest.mark.slow

BLOCKS = {"block": [16, 32, 32], "memory": "1GiB", "workers": 2}
LOGS = Path("out.zarr.cluster.bigdiffuse")
METHOD = """
import os, pathlib, time
import numpy as np
from bigdiffuse import InputError

def method(eigenvalues):
    if "BIGDIFFUSE_COMPUTE_SLOTS" in os.environ:
        print("last words", flush=True)
        first = not os.path.exists("acted")
        pathlib.Path("acted").touch()
        {action}
    return np.ones_like(eigenvalues)
"""


@pytest.fixture(autouse=True)
def volume(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(noisy((32, 64, 32)))


def job_that(action):
    Path("method.py").write_text(METHOD.format(action=action))
    return job(BLOCKS, method="method.py:method", time=0.5)


def assert_logs_kept(messages):
    assert f"The workers' logs are in {LOGS.resolve()}" in messages
    assert "last words" in "".join(log.read_text() for log in LOGS.glob("*/*.log"))


def test_a_clean_run_leaves_none(caplog):
    bigdiffuse.run(job_that("pass"))
    assert names() == ["acted", "in.zarr", "method.py", "out.zarr"]
    assert "logs" not in caplog.text.replace(str(Path.cwd()), "")


def test_they_stay_after_a_run_that_recovered(caplog):
    assert bigdiffuse.run(job_that("if first: os._exit(9)"))["status"] == "finished"
    assert_logs_kept(caplog.text)


@pytest.mark.parametrize(
    ("action", "error", "words"),
    [
        ("raise InputError('bad voxels')", bigdiffuse.InputError, "bad voxels"),
        ("np.ones(2**28); time.sleep(5)", bigdiffuse.RunError, "more than compute.memory"),
    ],
    ids=["input", "memory"],
)
def test_they_stay_after_a_failure(caplog, action, error, words):
    with pytest.raises(error, match=words):
        bigdiffuse.run(job_that(action))
    assert_logs_kept(caplog.text)


def test_they_stay_after_a_stop_that_follows_a_fault():
    path = as_file(job_that("os._exit(9) if first else time.sleep(600)"))
    with (
        Path("log").open("w") as log,
        subprocess.Popen([*COMMAND, "run", path], stderr=log) as process,
    ):
        try:
            wait_for(lambda: "Lost " in Path("log").read_text(), process)
        finally:
            process.send_signal(signal.SIGTERM)
    assert process.returncode == 75
    assert_logs_kept(Path("log").read_text())
