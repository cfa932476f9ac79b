"""Faults among a local cluster's workers."""

import ctypes
import os
import re
import signal
import socket
import subprocess
import time
from concurrent.futures import wait

import numpy as np
import psutil
import pytest

from bigdiffuse.clusters import ClusterSettings, Health, start_cluster, timeouts
from bigdiffuse.errors import RunError
from tests.clusters.helpers import driver, is_dead, outcome, wait_until, watched

HOST = socket.gethostname()
MIB = 2**20


def start(folder, workers=2):
    settings = ClusterSettings(workers=workers, memory=200 * MIB)
    return start_cluster(settings, folder=folder, must_see=[], check_stop=lambda: None)


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    with start(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster


@pytest.fixture
def cluster(pair, shorten):
    shorten(reminder=0)
    pair.wait_for_workers(2)
    return pair


def first_time(marker, act):
    """Make a task that does something bad on its first worker, whose id it leaves in `marker`."""

    def task():
        if not marker.exists():
            marker.write_text(str(os.getpid()))
            act()
        return os.getpid()

    return task


def wait_for_end(cluster, marker):
    pid = int(marker.read_text())
    wait_until(lambda: cluster.check() or not psutil.pid_exists(pid), "the worker's end")
    cluster.wait_for_workers(2)


def test_a_killed_worker_is_logged_counted_and_restarted(tmp_path, caplog):
    with start(tmp_path / "logs", 1) as cluster:
        assert cluster.health() == Health(
            1, (HOST,), core_seconds=pytest.approx(cluster.health().core_seconds, abs=1)
        )
        task = first_time(tmp_path / "pid", lambda: os.kill(os.getpid(), signal.SIGKILL))
        assert outcome(cluster, cluster.submit("a", task)) != int((tmp_path / "pid").read_text())
        health = cluster.health()
    assert (health.workers, health.lost_workers, health.repeated_tasks) == (1, 1, 1)
    assert health.core_seconds > 0
    assert f"on {HOST}: killed" in health.last_error
    (log,) = tmp_path.glob(f"logs/*/workers-{HOST}.log")
    assert caplog.messages == [health.last_error, f"The workers' logs are in {log.parent}"]
    assert "ended with status -9" in log.read_text()


def test_a_new_worker_gets_tasks_that_were_submitted_before_it_joined(cluster, tmp_path):
    def held():
        (tmp_path / f"pid-{os.getpid()}").touch()
        while not (tmp_path / "open").exists():
            time.sleep(0.02)

    victim = psutil.Process(outcome(cluster, cluster.submit("pid", os.getpid)))
    supervisor = victim.parent()
    supervisor.suspend()
    try:
        victim.kill()
        wait_until(lambda: cluster.health().workers == 1, "the loss")
        futures = [cluster.submit("held", held) for _ in range(8)]
        wait_until(lambda: list(tmp_path.glob("pid-*")), "the first tasks")
    finally:
        supervisor.resume()
    wait_until(lambda: len(list(tmp_path.glob("pid-*"))) == 2, "tasks on the new worker")
    (tmp_path / "open").touch()
    for future in futures:
        outcome(cluster, future)


def test_a_frozen_worker_is_killed_and_replaced(cluster, tmp_path, shorten, caplog):
    shorten(silence=3)
    task = first_time(tmp_path / "pid", lambda: os.kill(os.getpid(), signal.SIGSTOP))
    outcome(cluster, cluster.submit("freeze", task))
    assert re.search(f"on {HOST}: .*frozen", caplog.text)
    wait_for_end(cluster, tmp_path / "pid")


def test_a_hung_first_task_is_repeated_and_its_worker_replaced(cluster, tmp_path, shorten, caplog):
    shorten(task=1, compile=0)
    outcome(cluster, cluster.submit("hang", first_time(tmp_path / "pid", lambda: time.sleep(1e6))))
    assert f"A task on {HOST} is overdue" in caplog.text
    wait_for_end(cluster, tmp_path / "pid")


def test_slow_tasks_end_and_then_set_the_deadline(cluster, shorten, caplog):
    shorten(task=0.3, compile=0)
    outcome(cluster, cluster.submit("slow", lambda: time.sleep(1.5)))
    assert f"wherever they run ({HOST})" in caplog.text
    cluster.wait_for_workers(2)
    caplog.clear()
    outcome(cluster, cluster.submit("slow", lambda: time.sleep(1.5)))
    assert caplog.messages == []


@pytest.mark.slow
def test_a_task_that_holds_the_gil_for_long_ends(cluster, shorten, caplog):
    shorten(silence=2)
    assert outcome(cluster, cluster.submit("gil", lambda: ctypes.PyDLL(None).sleep(5))) == 0
    assert "No sign of life" in caplog.text


def test_a_worker_over_its_memory_is_stopped(cluster):
    def hoard():
        return len([np.ones(10 * MIB, np.uint8) for _ in range(60)]), time.sleep(30)

    words = rf"on {HOST} held .* more than compute.memory \(200.* 3 times. Raise compute.memory"
    with pytest.raises(RunError, match=words):
        outcome(cluster, cluster.submit("hoard", hoard))


def test_mapped_files_and_shared_libraries_do_not_count_as_memory(cluster, tmp_path):
    def read(path):
        own = np.ones(150 * MIB, np.uint8)
        mapped = np.memmap(path, np.uint8, "r")
        return int(mapped[::4096].sum() + own[0]), time.sleep(0.3)

    with (tmp_path / "input").open("wb") as file:
        file.truncate(400 * MIB)
    before = cluster.health().lost_workers
    assert outcome(cluster, cluster.submit("read", read, tmp_path / "input")) == (1, None)
    assert cluster.health().lost_workers == before


def test_an_error_is_the_tasks_own_and_cancelled_tasks_never_start(cluster, tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        outcome(cluster, cluster.submit("error", (tmp_path / "absent").read_text))

    def held(gate):
        while not gate.exists():
            time.sleep(0.02)

    blocking = [cluster.submit("held", held, tmp_path / "open") for _ in range(4)]
    extra = cluster.submit("held", (tmp_path / "started").touch)
    assert extra.cancel()
    assert wait([extra], 10).done
    (tmp_path / "open").touch()
    for future in [*blocking, cluster.submit("held", int)]:
        outcome(cluster, future)
    assert not (tmp_path / "started").exists()


@pytest.mark.slow
def test_a_task_that_always_kills_its_worker_ends_with_a_message(cluster):
    with pytest.raises(RunError, match=f"killed several workers in a row, the last on {HOST}"):
        outcome(cluster, cluster.submit("crash", lambda: os._exit(3)), 180)


@pytest.mark.slow
def test_a_suspended_driver_blames_nobody(tmp_path):
    limits = {"silence": 3 * timeouts.LONGEST_TICK, "task": 3 * timeouts.LONGEST_TICK}
    with watched(subprocess.Popen, tmp_path, workers=2, limits=limits) as run:
        before = run.wait_for_results("pid", 2)
        run.process.send_signal(signal.SIGSTOP)
        # Also beyond Dask's own limits on a connection.
        time.sleep(35)
        run.process.send_signal(signal.SIGCONT)
        assert run.wait_for_results("pid", 2) == before
        assert (run.finish()["repeated_tasks"], run.log) == (0, "")


@pytest.mark.slow
def test_a_frozen_supervisor_is_replaced_with_its_workers(tmp_path):
    with watched(subprocess.Popen, tmp_path, workers=2, limits={"silence": 5}) as run:
        run.wait_for_results("pid", 2)
        frozen = psutil.Process(run.process.pid).children(recursive=True)
        for process in frozen:
            process.suspend()
        run.wait_for(lambda: all(map(is_dead, frozen)), "their end")
        run.wait_for_results("pid", 2)
        assert run.finish()["lost_workers"] == 2


def limited(option, command):
    """Run under a `ulimit`, with no batch system within reach."""
    words = ["bash", "-c", f'ulimit {option}; PATH= exec "$@"', "bash", *command]
    return subprocess.run(words, capture_output=True, text=True, timeout=120)


def test_too_many_workers_for_the_hard_limit_on_files_are_refused(tmp_path):
    done = limited("-n 1024", driver(tmp_path / "run", kind="slurm", workers=330, host="127.0.0.1"))
    assert done.returncode == 2
    assert "(ulimit -Hn) is 1024" in done.stderr


def test_the_soft_limit_on_files_is_raised(tmp_path):
    done = limited("-Sn 32", driver(tmp_path / "run", 32, workers=8, memory=200 * MIB))
    assert (done.returncode, done.stderr) == (0, "")
