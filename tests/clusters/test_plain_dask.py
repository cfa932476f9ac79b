"""What Dask alone does with faults. Where one of these fails, part of the watchdog can go."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack

import dask
import psutil
import pytest
from distributed import Client, KilledWorker, LocalCluster, get_worker

from tests.clusters.helpers import wait_until

pytestmark = pytest.mark.slow

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def client():
    config = {"allowed-failures": 0, "work-stealing-interval": "50ms"}
    with (
        dask.config.set({f"distributed.scheduler.{key}": value for key, value in config.items()}),
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def noting(log, then):
    """Make a task that adds its worker's process to a file."""

    def task():
        with log.open("a") as file:
            print(psutil.Process().pid, file=file)
        return then()

    return task


def pids(log):
    return [int(word) for word in log.read_text().split()] if log.exists() else []


def test_a_failed_task_is_retried_on_the_same_worker_if_the_others_are_busy(client, tmp_path):
    busy = client.submit(noting(tmp_path / "busy", lambda: time.sleep(5)))
    wait_until(lambda: pids(tmp_path / "busy"), busy)
    task = noting(tmp_path / "log", (tmp_path / "absent").read_text)
    assert isinstance(client.submit(task, retries=2).exception(), FileNotFoundError)
    runs = pids(tmp_path / "log")
    assert (len(runs), len(set(runs))) == (3, 1)


def test_a_hung_task_stays_and_its_workers_death_counts_against_a_waiting_one(client, tmp_path):
    hung = client.submit(noting(tmp_path / "log", lambda: time.sleep(1e6)))
    wait_until(lambda: pids(tmp_path / "log"), "its start")
    time.sleep(2)
    (pid,) = pids(tmp_path / "log")
    (address,) = (address for address, keys in client.processing().items() if hung.key in keys)
    waiting = client.submit(get_worker, workers=[address])
    wait_until(lambda: waiting.key in client.processing()[address], "its place")
    psutil.Process(pid).kill()
    assert isinstance(waiting.exception(), KilledWorker)


def test_a_result_freezes_and_dies_with_its_worker(client, tmp_path):
    done = client.submit(noting(tmp_path / "log", int))
    assert done.exception() is None
    process = psutil.Process(*pids(tmp_path / "log"))
    process.suspend()
    with ThreadPoolExecutor(1) as thread:
        fetching = thread.submit(done.result, 60)
        fetched = wait([fetching], 2).done
        process.kill()
    assert (fetched, fetching.result()) == (set(), 0)
    assert len(pids(tmp_path / "log")) == 2


def test_a_suspended_scheduler_ends_its_healthy_workers(tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL", "5s")
    common = [*LOOPBACK, "--scheduler-file", tmp_path / "scheduler.json"]
    with ExitStack() as stack:

        def start(*words):
            process = stack.enter_context(
                subprocess.Popen([sys.executable, "-m", "dask", *words, *common])
            )
            stack.callback(process.kill)
            return process

        scheduler = psutil.Process(start("scheduler", "--port", "0").pid)
        worker = start("worker", "--no-nanny", "--nthreads", "1")
        with Client(scheduler_file=str(common[-1]), set_as_default=False, timeout=60) as client:
            client.wait_for_workers(1)
        # As a whole machine sleeps. The scheduler wakes a moment before the worker.
        for process in (asleep := [psutil.Process(worker.pid), scheduler]):
            process.suspend()
        time.sleep(6)
        for process in reversed(asleep):
            process.resume()
            time.sleep(1)
        wait_until(lambda: worker.poll() is not None, "the worker's end")
