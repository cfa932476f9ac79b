import json
import re
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import wait
from contextlib import contextmanager

import pytest
from distributed.diskutils import WorkSpace

from bigdiffuse.clusters import (
    ClusterSettings,
    Resources,
    running,
    size_cluster,
    start_cluster,
    tls,
)
from bigdiffuse.clusters.scheduler import run_scheduler
from bigdiffuse.errors import InputError, RunError
from bigdiffuse.storage import Location
from tests.clusters.helpers import outcome, wait_until

PLACES = "import time; from bigdiffuse.storage import Location"
WORKER = """
import asyncio, pathlib, sys, distributed
from bigdiffuse.clusters import tls
address, key, name = sys.argv[1:]
security = tls.security(tls.self_signed(pathlib.Path(key)))
{change}
async def main():
    options = dict(host="127.0.0.1", dashboard_address="127.0.0.1:0", protocol="tls", name=name)
    options.update(nthreads=3, memory_limit=2**30, security=security)
    worker = distributed.Worker(address, **options)
    await (await worker).finished()
asyncio.run(main())
"""


@contextmanager
def worker(settings, name, change=""):
    command = [sys.executable, "-c", WORKER.format(change=change)]
    with subprocess.Popen([*command, settings.address, settings.tls.key, name]) as process:
        try:
            with running.connect(settings) as client:
                wait_until(lambda: name in names(client), "the worker")
                yield process
                process.kill()
                wait_until(lambda: name not in names(client), "the worker's end")
        finally:
            process.kill()


def names(client):
    return [entry["name"] for entry in running.workers_of(client)]


def on_host(name):
    return f"import socket, _socket; socket.gethostname = _socket.gethostname = lambda: {name!r}"


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    with tls.temporary_credentials(tmp_path_factory.mktemp("tls")) as key:
        files = tls.self_signed(key)
        with run_scheduler("127.0.0.1", None, tls.security(files)) as address:
            settings = ClusterSettings("running", address=address, tls=files)
            with worker(settings, "first"):
                yield settings


def start(settings, *places):
    must_see = [Location(str(place)) for place in places]
    return start_cluster(settings, folder=places[0], must_see=must_see, check_stop=lambda: None)


def test_a_scheduler_file_is_sized_and_used(settings, tmp_path):
    by_file = ClusterSettings("running", scheduler_file=tmp_path / "s.json", tls=settings.tls)
    with pytest.raises(InputError, match="gives no address"):
        size_cluster(by_file)
    (tmp_path / "s.json").write_text(json.dumps({"address": settings.address}))
    assert size_cluster(by_file) == Resources(workers=1, memory=2**30, slots=3, local=False)
    with start(by_file, tmp_path) as cluster:
        assert outcome(cluster, cluster.submit("a", abs, -2)) == 2


def test_a_blind_worker_is_named_and_left_running(settings, tmp_path):
    with (
        pytest.raises(RunError, match=f"Worker first on .* cannot see {tmp_path}/lost"),
        start(settings, tmp_path, tmp_path / "lost"),
    ):
        pass
    with start(settings, tmp_path) as cluster:
        assert outcome(cluster, cluster.submit("a", abs, -3)) == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("import bigdiffuse.version as v; v.__version__ = '0.0'", "runs bigdiffuse 0.0"),
        ("sys.modules.update({m: None for m in sys.modules if 'bigdiff' in m})", "cannot import"),
        (f"{PLACES}; Location.exists = lambda _: False", "cannot see"),
        (f"{PLACES}; Location.exists = lambda _: time.sleep(1e6)", "hangs when it looks"),
    ],
    ids=["version", "not installed", "no mount", "dead mount"],
)
def test_an_unfit_late_worker_is_named_and_gets_no_work(
    settings, tmp_path, shorten, caplog, change, words
):
    with start(settings, tmp_path) as cluster:
        shorten(admission=8)
        with worker(settings, "late", f"{on_host('bad')}\n{change}") as process:
            assert "bad" not in hosts_of_tasks(cluster)
            wait_until(lambda: cluster.health().excluded_hosts == ("bad",), "the refusal")
            assert f"Going on without bad. Worker late on bad {words}" in caplog.text
            assert "bad" not in hosts_of_tasks(cluster)
            assert process.poll() is None


def hosts_of_tasks(cluster, on_bad_host=lambda: None):
    """Give each thread of two workers a task, and return the hosts of the results."""

    def task():
        if socket.gethostname() == "bad":
            on_bad_host()
        time.sleep(0.1)
        return socket.gethostname()

    return {outcome(cluster, future) for future in [cluster.submit("a", task) for _ in range(6)]}


@pytest.fixture(scope="module")
def second_worker(settings):
    with worker(settings, "second", on_host("bad")) as process:
        yield process


@pytest.fixture
def two_hosts(settings, second_worker, tmp_path):
    with start(settings, tmp_path) as cluster:
        cluster.wait_for_workers(2)
        yield cluster


def test_a_storage_error_of_one_host_is_tried_elsewhere(two_hosts, caplog):
    def fail():
        raise ValueError("unreadable") from OSError("stale handle")

    assert hosts_of_tasks(two_hosts, fail) == {socket.gethostname()}
    assert f"failed on bad, but not on {socket.gethostname()}: unreadable" in caplog.text
    assert two_hosts.health().excluded_hosts == ("bad",)


@pytest.mark.parametrize(("error", "repeats"), [(OSError, 1), (RunError, 1), (ValueError, 0)])
def test_an_error_on_every_host_is_the_tasks_own(two_hosts, error, repeats):
    def fail():
        raise error("everywhere")

    with pytest.raises(error, match="everywhere"):
        outcome(two_hosts, two_hosts.submit("a", fail))
    health = two_hosts.health()
    assert (health.repeated_tasks, health.excluded_hosts) == (repeats, ())


def test_an_outage_that_all_hosts_share_excludes_none(two_hosts, tmp_path):
    def fails_once(marker):
        if not marker.exists():
            marker.touch()
            raise OSError("outage")

    for future in [two_hosts.submit("a", fails_once, tmp_path / str(n)) for n in range(6)]:
        outcome(two_hosts, future)
    health = two_hosts.health()
    assert (health.repeated_tasks, health.excluded_hosts) == (6, ())


def test_a_task_is_not_done_while_its_repeat_runs(two_hosts, tmp_path, shorten):
    def task():
        run = len(list(tmp_path.glob("started-*")))
        (tmp_path / f"started-{run}").touch()
        while not (tmp_path / f"end-{run}").exists():
            time.sleep(0.02)
        (tmp_path / f"ended-{run}").touch()
        return run

    shorten(task=0.3, compile=0)
    future = two_hosts.submit("a", task)
    wait_until(lambda: two_hosts.health().repeated_tasks, "the deadline")
    shorten(task=60)
    wait_until((tmp_path / "started-1").exists, "the repeat")
    (tmp_path / "end-0").touch()
    wait_until((tmp_path / "ended-0").exists, "the first run's end")
    assert not wait([future], 0.3).done
    (tmp_path / "end-1").touch()
    assert outcome(two_hosts, future) == 1


def test_a_worker_that_an_earlier_run_blocks_is_passed_over(two_hosts, tmp_path, shorten, caplog):
    def hold(name):
        (tmp_path / name).touch()
        while not (tmp_path / "open").exists():
            time.sleep(0.02)

    earlier = two_hosts.client.map(hold, ["held-1", "held-2", "held-3"], workers=["second"])
    try:
        wait_until(lambda: len(list(tmp_path.glob("held-*"))) == 3, "the earlier tasks")
        two_hosts.client.cancel(earlier)
        wait_until(lambda: not any(two_hosts.client.processing().values()), "their cancelling")
        shorten(task=1, compile=0)
        assert hosts_of_tasks(two_hosts) == {socket.gethostname()}
    finally:
        (tmp_path / "open").touch()
    assert "Worker second on bad starts no task" in caplog.text


def test_a_run_leaves_no_plugin_and_no_task_in_the_scheduler(settings, tmp_path):
    def contents(dask_scheduler):
        return {name for name in [*dask_scheduler.plugins, *dask_scheduler.tasks] if "bigd" in name}

    with running.connect(settings) as client:
        with start(settings, tmp_path) as cluster:
            outcome(cluster, cluster.submit("a", abs, -1))
            assert client.run_on_scheduler(contents)
        wait_until(lambda: not client.run_on_scheduler(contents), "the plugin's end", 10)


@pytest.mark.slow
def test_a_frozen_worker_is_passed_over_until_it_thaws(two_hosts, second_worker, shorten, caplog):
    shorten(silence=4)
    second_worker.send_signal(signal.SIGSTOP)
    try:
        assert "bad" not in hosts_of_tasks(two_hosts)
    finally:
        second_worker.send_signal(signal.SIGCONT)
    assert re.search("on bad: .*frozen", caplog.text)
    wait_until(lambda: "bad" in hosts_of_tasks(two_hosts), "its return")


def test_a_host_that_hangs_is_excluded_and_left_running(two_hosts, second_worker, shorten, caplog):
    shorten(task=1, compile=0)
    assert "bad" not in hosts_of_tasks(two_hosts, lambda: time.sleep(1e6))
    assert "A task on bad is overdue" in caplog.text
    assert two_hosts.health().excluded_hosts == ("bad",)
    assert second_worker.poll() is None


@pytest.mark.filterwarnings("error:Creating scratch directories")
def test_a_scheduler_starts_quietly_on_a_slow_disk(monkeypatch):
    def slow_disk(*arguments):
        time.sleep(1.1)
        return WorkSpace(*arguments)

    monkeypatch.setattr("distributed.core.WorkSpace", slow_disk)
    with run_scheduler("127.0.0.1", None, None) as address:
        assert address.startswith("tcp://127.0.0.1:")
