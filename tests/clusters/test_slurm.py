import json
import shlex
import signal
import stat
from pathlib import Path
from subprocess import PIPE

import pytest

from tests.clusters.helpers import HOSTILE, driver, results, squares, wait_until

pytestmark = pytest.mark.slow

JOBS = {"kind": "slurm", "memory": 500 * 2**20}


def first_result(process):
    process.stdout.readline()
    return json.loads(process.stdout.readline())


@pytest.mark.parametrize("name", [HOSTILE, "back\\slash %j"], ids=["shell", "backslash"])
def test_jobs_compute_over_tls_in_a_hostile_folder(slurm, tmp_path, name):
    home = tmp_path / name
    home.mkdir()
    settings = JOBS | {"jobs": 2, "cores": 2, "prologue": ["export GREETING=hello"]}
    done = slurm.run(driver(home / "run", 12, 0.2, **settings), cwd=home)
    assert done.returncode == 0, done.stderr
    assert squares(done.stdout) == [n**2 for n in range(12)]
    assert {(r["address"][:6], r["greeting"]) for r in results(done.stdout)} == {
        ("tls://", "hello")
    }
    assert not list(tmp_path.rglob("pwned"))
    assert {path.name for path in (home / "run").rglob("*") if path.is_file()} == {"job.log"}


def test_a_cancelled_job_is_replaced(slurm, tmp_path):
    settings = JOBS | {"memory": 24 * 10**8, "cores": 2, "walltime": 43200}
    process = slurm.popen(driver(tmp_path / "run", 16, 1, **settings), stdout=PIPE, stderr=PIPE)
    first = first_result(process)
    (key,) = (tmp_path / "run").rglob("*.pem")
    assert stat.S_IMODE(key.stat().st_mode) == 0o600
    granted = slurm.run(["squeue", "-h", "-o", "%l %c %m"]).stdout.split()
    assert granted[:2] == ["12:00:00", "2"]
    assert int(granted[2].removesuffix("M")) * 2**20 >= 48 * 10**8
    slurm.run(["scancel", first["job"]], check=True)
    output = process.stdout.read()
    assert process.wait(60) == 0, process.stderr.read()
    assert sorted([first["square"], *squares(output)]) == [n**2 for n in range(16)]
    assert results(output)[-1]["job"] != first["job"]


def test_workers_retire_before_the_walltime_and_are_replaced(slurm, tmp_path):
    done = slurm.run(driver(tmp_path / "run", 80, 0.5, **JOBS, walltime=20))
    assert done.returncode == 0, done.stderr
    assert squares(done.stdout) == [n**2 for n in range(80)]
    jobs = [result["job"] for result in results(done.stdout)]
    assert jobs[0] != jobs[-1]
    assert "JobState=COMPLETED" in slurm.run(["scontrol", "show", "job", jobs[0]]).stdout


def test_dying_workers_end_the_run_with_their_log(slurm, tmp_path):
    prologue = ["echo module imaging not found", "exit 3"]
    done = slurm.run(driver(tmp_path / "run", **JOBS, jobs=3, prologue=prologue))
    assert done.returncode == 1
    assert "keep ending at start-up" in done.stderr
    assert "  module imaging not found" in done.stderr


def test_a_held_job_is_a_failed_start(slurm, tmp_path):
    done = slurm.run(driver(tmp_path / "run", **JOBS, directives=["--hold"], limits={"hold": 0}))
    assert done.returncode == 1
    assert "SLURM holds it: PENDING JobHeldUser" in done.stderr.splitlines()[-1]
    assert not slurm.queue()


def test_a_refused_job_is_the_configurations_fault(slurm, tmp_path):
    done = slurm.run(driver(tmp_path / "run", **JOBS, queue="nowhere"))
    assert done.returncode == 2
    assert "invalid partition" in done.stderr.lower()


def test_waiting_is_reported_and_ctrl_c_empties_the_queue(slurm, tmp_path):
    command = driver(tmp_path / "run", **JOBS, queue="closed", jobs=2)
    process = slurm.popen(command, stdout=PIPE, stderr=PIPE)
    report = next(line for line in process.stderr if "Waiting in the queue" in line)
    assert "2 PENDING" in report
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 130
    assert "Traceback" not in process.stderr.read()
    assert not list((tmp_path / "run").rglob("*.pem"))


def test_the_next_start_cancels_what_a_killed_driver_left(slurm, tmp_path):
    process = slurm.popen(driver(tmp_path / "run", **JOBS, queue="closed"), stderr=PIPE)
    next(line for line in process.stderr if "Waiting in the queue" in line)
    process.kill()
    process.wait()
    assert len(slurm.queue()) == 1
    done = slurm.run(driver(tmp_path / "run", **JOBS))
    assert squares(done.stdout) == [0, 1, 4, 9], done.stderr
    assert not list((tmp_path / "run").rglob("*.pem"))


def test_running_jobs_end_when_the_driver_is_killed(slurm, tmp_path):
    process = slurm.popen(driver(tmp_path / "run", 100, 0.5, **JOBS), stdout=PIPE)
    first_result(process)
    assert len(slurm.queue()) == 1
    process.kill()
    process.wait()
    wait_until(lambda: not slurm.queue(), "the orphaned job to end")


def test_an_allocation_has_workers_on_every_node(slurm, tmp_path):
    settings = {"kind": "allocation", "prologue": ["export GREETING=hello"]}
    command = shlex.join(driver(tmp_path / "a b" / "run", 40, 0.5, **settings))
    (tmp_path / "a b").mkdir()
    shape = ["--nodes=2", "--ntasks-per-node=1", "--cpus-per-task=2", "--mem=3G"]
    files = ["--output=out", "--error=err"]
    done = slurm.run(["sbatch", "--wait", *shape, *files, "--wrap", command], cwd=tmp_path)
    assert done.returncode == 0, (tmp_path / "err").read_text()
    output = (tmp_path / "out").read_text()
    assert json.loads(output.splitlines()[0]) == {"size": 4}
    assert squares(output) == [n**2 for n in range(40)]
    assert {(r["host"], r["address"][:6], r["greeting"]) for r in results(output)} == {
        ("n1", "tls://", "hello"),
        ("n2", "tls://", "hello"),
    }
    assert len({result["pid"] for result in results(output)}) == 4
    wait_until(lambda: not slurm.queue(), "the allocation to end")


def test_the_sbatch_example_requeues_a_run_that_stopped_early(slurm, tmp_path):
    # Stands in for a run: it stops on the warning the first time, and finishes the second.
    (tmp_path / "bigdiffuse").write_text(
        "#!/bin/bash\n"
        '[ -e started ] && { echo "$@" > finished; exit 0; }\n'
        "trap 'sleep 1; exit 75' USR1; touch started; while :; do sleep 0.1; done\n"
    )
    (tmp_path / "bigdiffuse").chmod(0o700)
    script = Path(__file__).parents[2] / "configs/allocation.sbatch"
    smaller = ["--nodes=1", "--cpus-per-task=1", "--mem=1G"]
    command = ["sbatch", "--parsable", f"--export=ALL,PATH={tmp_path}:/usr/bin:/bin", *smaller]
    job = slurm.run([*command, script, "a b.yaml"], cwd=tmp_path, check=True).stdout.strip()
    wait_until((tmp_path / "started").exists, "the first run")
    slurm.run(["scancel", "--batch", "--signal=USR1", job], check=True)
    wait_until(lambda: slurm.queue("--states=PENDING") == [job], "the requeue")
    assert "Restarts=1" in slurm.run(["scontrol", "show", "job", job]).stdout
    # SLURM makes a requeued job wait for two minutes. Shorten that, but not to nothing: a node
    # refuses a job in the second in which it revoked that job's last credential.
    slurm.run(["scontrol", "update", f"JobId={job}", "StartTime=now+3"], check=True)
    wait_until(lambda: not slurm.queue(), "the second run", 180)
    assert (tmp_path / "finished").read_text() == "run a b.yaml\n"
