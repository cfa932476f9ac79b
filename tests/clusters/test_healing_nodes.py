"""Faults of one node among three, under a real SLURM."""

import shlex
import time
from contextlib import ExitStack

import pytest

from tests.clusters.helpers import driver, is_dead, wait_until, watched

pytestmark = pytest.mark.slow

MEMORY = 500 * 2**20
# Each job fills a node.
JOBS = {"kind": "slurm", "jobs": 3, "memory": MEMORY, "directives": ["--exclusive"]}
ALLOCATION = {"kind": "allocation", "cores": 1, "memory": MEMORY}


# Stands for the driver inside the job. `sbatch --wait` would notice its end half a minute late.
SUBMIT = """sbatch "$@" >/dev/null || exit
until [ -s "$0/status" ]; do sleep 0.1; done; exit "$(cat "$0/status")"
"""


def submitted(folder, shape=("--nodes=3",)):
    """Wrap a driver in an allocation. It runs on n1."""

    def wrap(command):
        script, status = folder / "job.sh", shlex.quote(str(folder / "status"))
        script.write_text(f"#!/bin/bash\n{shlex.join(command)}\necho $? >{status}\n")
        files = [f"--output={folder}/out", f"--error={folder}/err", "--open-mode=append"]
        return ["bash", "-c", SUBMIT, folder, *files, *shape, script]

    return wrap


@pytest.fixture(params=["jobs", "allocation"])
def start(request, slurm, tmp_path):
    with ExitStack() as stack:
        stack.callback(lambda: (tmp_path / "enough").touch())

        def start_driver(**more):
            settings = JOBS if request.param == "jobs" else ALLOCATION
            wrap = {} if request.param == "jobs" else {"wrap": submitted(tmp_path)}
            return stack.enter_context(watched(slurm.popen, tmp_path, **wrap, **settings | more))

        yield start_driver


def supervisor_and_workers(slurm, node):
    def is_ours(process):
        return not is_dead(process) and "bigdiffuse.clusters.node" in process.cmdline()

    return sorted(filter(is_ours, slurm.processes(node)), key=lambda each: len(each.parents()))


def test_a_frozen_node_is_named_in_time_and_its_job_replaced(slurm, tmp_path):
    with watched(slurm.popen, tmp_path, **JOBS | {"jobs": 2}) as run:
        jobs = run.wait_for_results("job", 2)
        node = run.results[-1]["host"]
        processes = supervisor_and_workers(slurm, node)
        with slurm.frozen(node):
            began = time.monotonic()
            run.wait_for_words(f"on {node}: .*frozen", timeout=90)
            print(f"Named after {time.monotonic() - began:.0f} s")
            run.wait_for_words(f"Cancelling worker job .* on {node}")
            assert run.wait_for_results("job", 2) - jobs
        wait_until(lambda: all(map(is_dead, processes)), "the thawed worker's end")
        health = run.finish()
    assert (health["excluded_hosts"], health["lost_workers"]) == ([node], 1)
    assert health["repeated_tasks"] >= 1
    assert len(set(health["job_ids"]) & jobs) == 1
    assert f"logs are in {tmp_path / 'run'}" in run.log.splitlines()[-1]


def test_a_node_that_is_cut_off_is_named_and_the_run_goes_on(start, slurm):
    run = start(limits={"silence": 8})
    run.wait_for_results("host", 3)
    worker = supervisor_and_workers(slurm, "n2")[-1]
    with slurm.cut_off("n2"):
        run.wait_for_words("on n2: .*cut off")
        assert run.wait_for_results("host", 2) == {"n1", "n3"}
    wait_until(lambda: is_dead(worker), "the dropped worker's end", 120)
    assert run.finish()["lost_workers"] == 1


def test_an_allocation_outlasts_a_frozen_node_and_takes_it_back(slurm, tmp_path):
    wrap = submitted(tmp_path)
    with watched(slurm.popen, tmp_path, wrap, **ALLOCATION, limits={"silence": 8}) as run:
        run.wait_for_results("host", 3)
        processes = supervisor_and_workers(slurm, "n3")
        with slurm.frozen("n3"):
            run.wait_for_words("on n3: .*frozen")
            assert run.wait_for_results("host", 2) == {"n1", "n2"}
        wait_until(lambda: all(map(is_dead, processes)), "the thawed worker's end")
        run.wait_for_results("host", 3)
        assert run.finish()["workers"] == 3


def test_killed_workers_and_supervisors_are_restarted(start, slurm):
    run = start()
    run.wait_for_results("host", 3)
    supervisor_and_workers(slurm, "n2")[-1].kill()
    supervisor_and_workers(slurm, "n3")[0].kill()
    run.wait_for_words("Lost worker .* on n2")
    run.wait_for_words("Lost worker .* on n3")
    run.wait_for_results("host", 3)
    health = run.finish()
    assert (health["lost_workers"], health["hosts"]) == (2, ["n1", "n2", "n3"])


@pytest.mark.parametrize(
    ("start", "fault"), [("jobs", "hang"), ("allocation", "fail")], indirect=["start"]
)
def test_a_host_where_tasks_go_wrong_is_excluded(start, tmp_path, fault):
    run = start(limits={"task": 4, "compile": 0})
    run.wait_for_results("host", 3)
    (tmp_path / f"{fault}-n2").touch()
    run.wait_for_words("Going on without n2. Tasks keep going wrong")
    health = run.finish()
    assert (health["hosts"], health["excluded_hosts"]) == (["n1", "n3"], ["n2"])


@pytest.mark.parametrize(
    ("start", "lack"),
    [
        *(("jobs", lack) for lack in ("input", "run folder", "interface")),
        *(("allocation", lack) for lack in ("input", "dead mount", "interface")),
    ],
    indirect=["start"],
)
def test_a_node_that_lacks_something_is_excluded(start, slurm, tmp_path, lack):
    (tmp_path / "data/input").mkdir(parents=True)
    fault, words = {
        "input": (slurm.without_mount("n2", tmp_path / "data"), "cannot see .*/input"),
        "dead mount": (slurm.with_dead_mount("n2", tmp_path / "data"), "hangs when it looks"),
        "run folder": (slurm.without_mount("n2", tmp_path), "left no log"),
        "interface": (slurm.with_interface("eth0:ib", ["head", "n1", "n3"]), "n2 has only"),
    }[lack]
    with fault:
        interface = "eth0:ib" if lack == "interface" else None
        place = str(tmp_path / "data/input")
        run = start(must_see=place, interface=interface, limits={"admission": 10})
        run.wait_for_words(f"(?s)Going on without n2.*({words})")
        assert run.wait_for_results("host", 2) == {"n1", "n3"}
        if "Submitting" in run.log:
            (waiting,) = run.wait_for(lambda: slurm.queue("--states=PENDING"), "the replacement")
            assert "ExcNodeList=n2" in slurm.run(["scontrol", "show", "job", waiting]).stdout
        assert run.finish()["excluded_hosts"] == ["n2"]
    assert "n2" not in {result["host"] for result in run.results}


def test_the_run_fails_if_no_node_works(start, tmp_path):
    run = start(must_see=str(tmp_path / "absent"))
    assert run.process.wait(180) == 1
    assert "o node works. Worker" in run.log
    assert f"cannot see {tmp_path}/absent" in run.log.splitlines()[-1]


def test_all_parts_of_a_heterogeneous_job_work(slurm, tmp_path):
    shape = ["--nodes=1", "--mem=4G", ":", "--nodes=2", "--ntasks=2", "-c2", "--mem=2G"]
    wrap = submitted(tmp_path, shape)
    with watched(slurm.popen, tmp_path, wrap, kind="allocation", memory=MEMORY) as run:
        run.wait_for_results("address", 5)
        health = run.finish()
    assert (health["workers"], health["hosts"]) == (5, ["n1", "n2", "n3"])


def test_the_configuration_beats_sbatch_variables(slurm, tmp_path):
    variables = {"PARTITION": "closed", "ACCOUNT": "other", "JOB_NAME": "other", "WAIT": "1"}
    variables |= {"TIMELIMIT": "3", "REQUEUE": "1", "EXCLUSIVE": "exclusive"}
    environment = {f"SBATCH_{name}": value for name, value in variables.items()}
    settings = {"queue": "main", "account": "lab", "directives": ["--job-name='a b' # why"]}
    settings["prologue"] = ["scontrol show job $SLURM_JOB_ID"]
    done = slurm.run(
        driver(tmp_path / "run", kind="slurm", **settings), env=environment, timeout=90
    )
    assert done.returncode == 0, done.stderr
    (log,) = tmp_path.glob("run/*/*/job.log")
    configured = ["Partition=main", "Account=lab", "JobName=a b", "TimeLimit=01:00:00", "Requeue=0"]
    # The configuration says nothing of the last.
    assert [w for w in [*configured, "OverSubscribe=NO"] if w not in log.read_text()] == []


def test_an_allocation_outlasts_a_node_that_slurm_gives_up(slurm, tmp_path):
    wrap = submitted(tmp_path, ["--nodes=3", "--no-kill"])
    with watched(slurm.popen, tmp_path, wrap, **ALLOCATION) as run:
        run.wait_for_results("host", 3)
        slurm.run(["scontrol", "update", "node=n3", "state=down", "reason=test"], check=True)
        try:
            run.wait_for_words("Going on without n3")
            supervisor_and_workers(slurm, "n2")[0].kill()
            run.wait_for_words("Lost worker .* on n2")
            assert run.wait_for_results("host", 2) == {"n1", "n2"}
            assert run.finish()["excluded_hosts"] == ["n3"]
        finally:
            # This fails if the node has come back by itself.
            slurm.run(["scontrol", "update", "node=n3", "state=resume"])
