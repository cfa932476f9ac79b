import json
import os
import re
import signal
import subprocess
import sys

import pytest

from bigdiffuse.clusters import ClusterSettings, job_script, scripts
from bigdiffuse.clusters.queues import SYSTEMS
from bigdiffuse.errors import InputError
from tests.clusters.helpers import HOSTILE

# The pattern of the memory asked for and its unit in bytes, then the other directives.
DIRECTIVES = {
    "slurm": (r"--mem=(\d+)M", 2**20, ["-p long", "-A lab", "-t 12:00:00", "--cpus-per-task=4"]),
    "pbs": (r"ncpus=4:mem=(\d+)mb", 2**20, ["-q long", "-A lab", "-l walltime=12:00:00"]),
    "lsf": (r"-M (\d+)", 10**6, ["-q long", '-P "lab"', "-W 12:00", "-n 4"]),
    "sge": (r"mem_free=(\d+)M", 4 * 2**20, ["-q long", "-P lab", "-l h_rt=12:00:00", "-pe smp 4"]),
}
PREFIXES = {"slurm": "#SBATCH", "pbs": "#PBS", "lsf": "#BSUB", "sge": "#$"}


@pytest.mark.parametrize("kind", DIRECTIVES)
def test_scripts_ask_for_enough_and_leave_no_trace(kind, tmp_path, monkeypatch):
    (tmp_path / "lsf.conf").write_text("LSF_UNIT_FOR_LIMITS=MB\n")
    monkeypatch.setenv("LSF_ENVDIR", str(tmp_path))
    monkeypatch.setenv("HOME", str(tmp_path))
    handler = signal.getsignal(signal.SIGINT)
    prologue = ("module load python", "export AWS_SECRET_ACCESS_KEY=hunter2")
    shape = {"cores": 4, "memory": 6 * 10**9, "walltime": 43200, "directives": ("-x y",)}
    script = job_script(
        ClusterSettings(kind, queue="long", account="lab", prologue=prologue, **shape)
    )
    pattern, unit, directives = DIRECTIVES[kind]
    assert 24e9 <= int(re.search(pattern, script)[1]) * unit < 24.2e9
    assert {f"{PREFIXES[kind]} {line}" for line in [*directives, "-x y"]} <= {*script.splitlines()}
    assert "module load python" in script
    assert "hunter2" not in script
    assert signal.getsignal(signal.SIGINT) is handler
    assert [path.name for path in tmp_path.iterdir()] == ["lsf.conf"]


@pytest.mark.parametrize("name", [HOSTILE, HOSTILE.split("\n")[0]])
@pytest.mark.parametrize("kind", DIRECTIVES)
def test_hostile_paths_stay_text(kind, name, tmp_path, monkeypatch):
    home = tmp_path.resolve() / name
    home.mkdir()
    monkeypatch.chdir(home)
    python = home / "python"
    show = "import json, os, sys; print(json.dumps([os.getcwd(), sys.argv[-1]]))"
    python.write_text(f"#!{sys.executable}\n{show}\n")
    python.chmod(0o700)
    settings = ClusterSettings(kind, python=str(python))
    config = scripts.job_config(settings, "tls://127.0.0.1:1", home / "tls.pem")
    script = scripts.build_script(settings, "", config, ())
    folder, passed = json.loads(subprocess.check_output(["bash", "-c", script], cwd=tmp_path))
    assert (folder, json.loads(passed)["credentials"]) == (str(home), str(home / "tls.pem"))
    assert re.findall(r"(?m)^#.*", script) == ["#!/bin/bash"]
    assert not list(tmp_path.rglob("pwned"))


@pytest.mark.parametrize("name", ["a b", "a\nrm x", "$(x)", 'a"', "-x"])
def test_names_that_cannot_be_quoted_are_refused(name):
    with pytest.raises(InputError, match=r"compute\.account"):
        job_script(ClusterSettings("lsf", account=name))


@pytest.mark.parametrize(
    ("state", "is_held"),
    [
        ("PENDING JobHeldAdmin", True),
        ("PENDING JobHoldMaxRequeue", True),
        ("PENDING launch failed requeued held", True),
        ("PENDING job_requeued_in_held_state", True),
        ("PENDING DependencyNeverSatisfied", True),
        ("REQUEUE_HOLD", True),
        ("RESV_DEL_HOLD ReservationDeleted", True),
        ("PENDING Dependency", False),
        ("PENDING QOSUsageThreshold", False),
        ("PENDING ReqNodeNotAvail, Reserved for maintenance", False),
    ],
)
def test_slurms_holds_are_told_from_waiting(state, is_held):
    assert bool(SYSTEMS["slurm"].start_failure("1", state)) == is_held


def test_only_batch_systems_have_a_script():
    assert job_script(ClusterSettings()) is None


@pytest.mark.parametrize(
    ("kind", "answer", "listing", "state"),
    [
        (
            "pbs",
            "71.head.example",
            "Job ID  Username Queue Jobname SessID NDS TSK Memory Time S Time\n"
            "70.head me workq bigdiffuse 12 1 4 8gb 01:00 F 00:10\n"
            "71.head me workq bigdiffuse -- 1 4 8gb 01:00 Q   -- ",
            "Q",
        ),
        (
            "lsf",
            "Job <71> is submitted to queue <normal>.",
            "JOBID USER STAT QUEUE FROM_HOST EXEC_HOST JOB_NAME SUBMIT_TIME\n"
            "70 me EXIT normal head n1 bigdiffuse May 1 10:00\n"
            "71 me PEND normal head - bigdiffuse May 1 10:00",
            "PEND",
        ),
        (
            "sge",
            "71",
            "job-ID prior name user state submit/start at queue slots\n-----\n"
            "   71 0.55500 bigdiffuse me qw 05/01/2026 10:00:00 4",
            "qw",
        ),
    ],
)
def test_answers_of_other_systems_are_read(kind, answer, listing, state, tmp_path, monkeypatch):
    system = SYSTEMS[kind]
    for command, text in ((system.submit_command, answer), (system.list_command, listing)):
        (tmp_path / command[0]).write_text(f"#!/bin/sh\necho '{text}'\n")
        (tmp_path / command[0]).chmod(0o700)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    assert system.submit("", tmp_path) == "71"
    assert system.states(["70", "71"]) == {"71": state}
