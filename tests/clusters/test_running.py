import json
import subprocess
import sys
from contextlib import contextmanager

import pytest

from bigdiffuse.clusters import ClusterSettings, Resources, size_cluster, start_cluster, tls
from bigdiffuse.clusters.scheduler import Roster, run_scheduler
from bigdiffuse.errors import InputError, RunError
from bigdiffuse.storage import Location
from tests.slurm import wait_until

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
            yield
        finally:
            process.kill()


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    roster = Roster()
    with tls.temporary_credentials(tmp_path_factory.mktemp("tls")) as key:
        files = tls.self_signed(key)
        with run_scheduler("127.0.0.1", None, tls.security(files), roster) as address:
            settings = ClusterSettings("running", address=address, tls=files)
            with worker(settings, "first"):
                wait_until(lambda: roster.present, "the worker")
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
        assert cluster.client.submit(abs, -2).result() == 2


def test_a_blind_worker_is_named_and_left_running(settings, tmp_path):
    with (
        pytest.raises(RunError, match=f"Worker first on .* cannot see {tmp_path}/lost"),
        start(settings, tmp_path, tmp_path / "lost"),
    ):
        pass
    with start(settings, tmp_path) as cluster:
        assert cluster.client.submit(abs, -3).result() == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("import bigdiffuse.version as v; v.__version__ = '0.0'", "runs bigdiffuse 0.0"),
        ("sys.modules.update({m: None for m in sys.modules if 'bigdiff' in m})", "cannot import"),
    ],
)
def test_an_unfit_late_worker_is_named_and_gets_no_work(settings, tmp_path, change, words):
    with start(settings, tmp_path) as cluster, worker(settings, "late", change):
        with pytest.raises(RunError, match=f"Worker late on .* {words}"):
            wait_until(cluster.check, "the refusal", 30)
        task = cluster.client.submit((tmp_path / "worked").touch, workers=["late"])
        wait_until(lambda: any(cluster.client.processing().values()), "the task's dispatch", 10)
        with pytest.raises(TimeoutError):
            task.result(timeout=0.5)
        assert not (tmp_path / "worked").exists()
