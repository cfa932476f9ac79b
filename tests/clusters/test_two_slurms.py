"""Worker jobs on another cluster than the driver's, under two real SLURM controllers."""

from functools import partial

import pytest

from tests.clusters.batch_systems import TwoSlurms
from tests.clusters.helpers import driver, squares, watched
from tests.clusters.hosts import started_hosts

pytestmark = pytest.mark.slow

JOBS = {"kind": "slurm", "memory": 500 * 2**20}


@pytest.fixture(scope="module")
def hosts():
    with started_hosts(TwoSlurms) as started:
        yield started


@pytest.fixture
def slurms(hosts):
    yield from hosts.emptied()


def test_jobs_are_queried_and_cancelled_on_their_cluster(slurms, tmp_path):
    popen = partial(slurms.popen, env=slurms.elsewhere)
    # The fourth never starts, so that only a cancellation can end it.
    settings = JOBS | {"jobs": 4, "directives": ["--clusters=test", "--exclusive"]}
    with watched(popen, tmp_path, **settings) as run:
        run.wait_for_words(r"1 of 4 worker jobs \(1 PENDING")
        jobs = slurms.queue()
        assert sorted(run.finish()["job_ids"]) == sorted(f"{job};test" for job in jobs)
    assert slurms.queue() == []


@pytest.mark.parametrize("record", ["current", "released"])
def test_leftovers_are_cancelled_on_their_cluster(slurms, tmp_path, record):
    popen, settings = (
        partial(slurms.popen, env=slurms.elsewhere),
        JOBS | {"directives": ["-M test"]},
    )
    with watched(popen, tmp_path, **settings, queue="closed") as run:
        run.wait_for_words("Waiting in the queue")
    (job,) = slurms.queue()
    if record == "released":
        (file,) = tmp_path.glob("run/*/job-*/id-*")
        file.unlink()
        (file.parent.rename(tmp_path / "run/job-old") / "id-v1").write_text(job)
    done = slurms.run(driver(tmp_path / "run", **settings), env=slurms.elsewhere)
    assert squares(done.stdout) == [0, 1, 4, 9], done.stderr
    assert slurms.queue() == []
