"""Worker jobs under a real Grid Engine."""

import pytest

from tests.clusters.helpers import driver, watched

pytestmark = pytest.mark.slow

# Each job fills a node.
JOBS = {"kind": "sge", "queue": "all.q", "cores": 2, "memory": 200 * 2**20}


def test_a_deleted_job_is_replaced(sge, tmp_path):
    with watched(sge.popen, tmp_path, **JOBS) as run:
        run.wait_for_results("pid", 2)
        (job,) = sge.queue()
        sge.run(["qdel", job], check=True)
        run.wait_for(lambda: run.results[-1]["job"] != job, "another job's result")
        assert run.finish()["lost_workers"] == 2


def test_a_job_in_error_state_is_a_failed_start_with_its_reason(sge, tmp_path):
    done = sge.run(driver(tmp_path / "run", **JOBS, directives=["-wd /absent"]), timeout=180)
    assert done.returncode == 1
    assert "keep ending at start-up" in done.stderr
    assert "in state Eqw" in done.stderr
    assert "can't chdir to /absent" in done.stderr


@pytest.mark.parametrize("hidden", ["data", "."], ids=["input", "run folder"])
def test_a_node_without_a_mount_is_avoided(sge, tmp_path, hidden):
    (tmp_path / "data/input").mkdir(parents=True)
    settings = JOBS | {"jobs": 3, "must_see": str(tmp_path / "data/input")}
    with (
        sge.without_mount("n2", tmp_path / hidden),
        watched(sge.popen, tmp_path, **settings) as run,
    ):
        run.wait_for_words("Going on without n2")
        assert run.wait_for_results("host", 2) == {"n1", "n3"}
        run.wait_for(lambda: "!n2" in sge.run(["qstat", "-r"]).stdout, "the replacement")
        assert run.finish()["excluded_hosts"] == ["n2"]


def test_the_run_fails_if_no_node_works(sge, tmp_path):
    settings = JOBS | {"jobs": 3, "cores": 1, "must_see": str(tmp_path / "absent")}
    done = sge.run(driver(tmp_path / "run", **settings), timeout=240)
    assert done.returncode == 1
    assert "no node works" in done.stderr
