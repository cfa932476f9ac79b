import os
import signal
import subprocess
import time
from functools import partial
from pathlib import Path

import psutil
import pytest
from distributed import default_client

from bigdiffuse.clusters import ClusterSettings, start_cluster
from bigdiffuse.errors import RunError, Stopped
from bigdiffuse.storage import Location
from tests.clusters.helpers import driver, is_dead, squares, wait_until, watched


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def start(workers=1, **options):
    options = {"folder": Path("logs"), "must_see": [], "check_stop": lambda: None, **options}
    return start_cluster(ClusterSettings(workers=workers), **options)


def descendants():
    return {child for child in psutil.Process().children(recursive=True) if not is_dead(child)}


def listening(processes):
    sockets = [socket for process in processes for socket in process.net_connections()]
    return {socket.laddr for socket in sockets if socket.status == psutil.CONN_LISTEN}


def test_a_local_cluster_is_private_heals_and_leaves_nothing(tmp_path, capfd):
    others, other_sockets = descendants(), listening([psutil.Process()])
    with start(2, must_see=[Location(str(tmp_path))]) as cluster:
        client = cluster.client
        assert list(client.nthreads().values()) == [2, 2]
        assert client.submit(os.getenv, "BIGDIFFUSE_COMPUTE_SLOTS").result() == "1"
        with pytest.raises(ValueError, match="No clients"):
            default_client()
        sockets = listening([psutil.Process(), *descendants() - others]) - other_sockets
        assert len(sockets) >= 3
        assert {socket.ip for socket in sockets} == {"127.0.0.1"}

        def has_replaced(dead):
            cluster.check()
            pids = set(client.run(os.getpid, on_error="ignore").values())
            return len(pids) == 2 and not pids & dead and pids

        worker = client.submit(os.getpid).result()
        os.kill(worker, signal.SIGKILL)
        workers = wait_until(lambda: has_replaced({worker}), "a new worker")
        psutil.Process(min(workers)).parent().kill()
        wait_until(lambda: has_replaced(workers), "a new node")
        endless = client.submit(time.sleep, 3600)
        wait_until(lambda: any(client.processing().values()), endless)
    assert descendants() <= others
    assert listening([psutil.Process()]) <= other_sockets
    assert capfd.readouterr() == ("", "")


def test_spawned_workers_heal_skip_the_script_and_end_with_the_driver(tmp_path):
    """As they start on Windows and macOS."""
    environment = os.environ | {"BIGDIFFUSE_START_METHOD": "spawn"}
    with watched(partial(subprocess.Popen, env=environment), tmp_path, workers=1) as run:
        (first,) = run.wait_for_results("pid", 1)
        assert "--multiprocessing-fork" in psutil.Process(first).cmdline()
        os.kill(first, signal.SIGKILL)
        second = run.wait_for(lambda: {each["pid"] for each in run.results} - {first}, "another")
        supervisor = psutil.Process(second.pop()).parent()
        left = [supervisor, *supervisor.children()]
        # With the supervisor killed too, each worker must end by itself.
        supervisor.suspend()
        run.process.kill()
        supervisor.kill()
    wait_until(lambda: all(map(is_dead, left)), "the workers to end", 10)
    assert (tmp_path / "out").read_text().count("size") == 1


def test_dying_workers_show_their_log():
    with pytest.raises(RunError, match=r"(?s)keep dying.*'absent'"), start(preload=["absent"]):
        pass


def test_a_stop_request_ends_the_start():
    others = descendants()

    def check_stop():
        if descendants() - others:
            raise Stopped

    with pytest.raises(Stopped), start(check_stop=check_stop):
        pass
    assert descendants() <= others


def test_an_unguarded_script_runs_once_without_home_or_folder(tmp_path):
    environment = os.environ | {"HOME": os.devnull}
    command = driver(tmp_path / "run", workers=2)
    done = subprocess.run(command, env=environment, cwd="/proc", capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert squares(done.stdout) == [0, 1, 4, 9]
    assert done.stdout.count("size") == 1
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_workers_end_quietly_with_the_driver(tmp_path, number, status):
    command = driver(tmp_path / "run", 1000, 0.2, workers=2)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, start_new_session=True, **pipes) as process:
        next(line for line in process.stdout if b"square" in line)
        children = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, number)
        assert (process.wait(30), process.stderr.read()) == (status, b"")
    assert len(children) == 3
    wait_until(lambda: all(map(is_dead, children)), "the workers to end", 10)
