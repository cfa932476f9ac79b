"""What an operator sees and relies on: status, the summary, progress, and a requeued job."""

import json
import signal
import socket
import subprocess
from pathlib import Path

import numpy as np
import pytest

import bigdiffuse
from bigdiffuse import InputError, RunError
from bigdiffuse.cli.main import main
from tests.jobs.support import (
    COMMAND,
    as_file,
    blocks,
    job,
    noisy,
    read,
    run_until,
    run_watched,
    save,
    wait_for,
)

SHAPE = (32, 32, 64)


def printed(capsys, *words):
    capsys.readouterr()
    main(words)
    return capsys.readouterr().out


def test_status_of_a_running_and_of_a_suspended_driver(capsys):
    save(noisy(SHAPE))
    path = as_file(job({"workers": 2, "memory": "1GiB", "block": 16}, time=200))

    def status():
        return json.loads(printed(capsys, "status", "out.zarr", "--json") or '{"done": 0}')

    with subprocess.Popen([*COMMAND, "run", path, "--quiet"]) as process:
        try:
            wait_for(lambda: status()["done"] > 0, process)
            found = status()
            process.send_signal(signal.SIGSTOP)
            wait_for(lambda: status()["owner_silent_seconds"] is not None, process)
            text = printed(capsys, "status", "out.zarr")
        finally:
            process.kill()
    assert (found["workers"], found["hosts"]) == (2, [socket.gethostname()])
    assert (found["job_ids"], found["last_error"]) == ([], None)
    assert found["seconds_since_progress"] < 100
    assert "suspended" in text
    assert "same command" not in text


def test_status_shows_why_a_run_ended(capsys):
    def fail(*_):
        raise RunError("the roof leaks")

    save(noisy(SHAPE))
    with pytest.raises(RunError):
        run_watched(job(), fail)
    assert "s ago: the roof leaks" in printed(capsys, "status", "out.zarr")


def test_the_summary_covers_all_attempts(capsys, scheduler):
    values = save(noisy(SHAPE), compressors=None)
    run_until(job(blocks(scheduler)), "round 3")
    assert main(["run", as_file(job(blocks(scheduler)))]) == 0
    assert "in 2 attempts" in capsys.readouterr().err
    summary = bigdiffuse.run(job(blocks(scheduler)))["summary"]
    assert (summary["attempts"], summary["retries"], summary["lost_workers"]) == (2, 0, 0)
    # Two generations and the output, at the least.
    assert 2.8 * values.nbytes < summary["bytes_written"] < 6 * values.nbytes
    assert summary["bytes_read"] > 6 * values.nbytes
    assert 50 * 2**20 < summary["peak_memory"] < 8 * 2**30
    assert 0 < summary["core_hours"] * 3600 < 2.5 * summary["elapsed_seconds"]


def test_progress_never_steps_back(scheduler):
    save(noisy(SHAPE))
    # These rounds get shorter, so more of them are needed than it first seems.
    settings, seen = job(blocks(scheduler, SHAPE), method="CED", time=12, threshold=0.002), []
    run_watched(settings, lambda label, done: seen.append((label, done)))
    assert len({label.split(",")[0].split()[-1] for label, _ in seen if "about" in label}) > 1
    assert [done for _, done in seen] == sorted(done for _, done in seen)


def test_a_failing_method_gets_its_line_block_and_host(scheduler):
    save(noisy(SHAPE))
    Path("own.py").write_text("import numpy\ndef law(values):\n    return numpy.stack([values, 1])")
    place = rf"z \d+:\d+, y \d+:\d+, x \d+:\d+.* on {socket.gethostname()}"
    with pytest.raises(InputError, match=rf"in line 3 of .*own\.py: ValueError.*{place}"):
        bigdiffuse.run(job(blocks(scheduler), method="own.py:law"))


@pytest.mark.parametrize(
    "output",
    [
        {"path": "out.ome.zarr", "chunks": 8, "levels": 2, "zarr_format": 2},
        {"path": "out", "format": "slices"},
    ],
)
def test_the_plan_counts_the_files(capsys, output):
    save(noisy(SHAPE))
    path = as_file(job(output=output))
    planned = json.loads(printed(capsys, "plan", path, "--json"))["output_files"]
    assert f"up to {planned} in the output" in printed(capsys, "plan", path)
    bigdiffuse.run(path)
    assert 0.9 * planned < len(list(Path(output["path"]).rglob("*"))) + 1 <= planned


def test_a_requeued_job_restarts_only_once(scheduler, monkeypatch):
    values = save(noisy(SHAPE))
    settings, flags = job(blocks(scheduler, halo_tolerance=0)), {"overwrite": True, "restart": True}

    def start(job_id, requeues):
        monkeypatch.setenv("SLURM_JOB_ID", job_id)
        monkeypatch.setenv("SLURM_RESTART_COUNT", requeues)

    start("7", "0")
    run_until(settings, "round 3", **flags)
    # Another job, which was requeued before it got as far as restarting.
    start("8", "1")
    run_until(settings, "round 1", **flags)
    start("8", "2")
    assert bigdiffuse.run(settings, **flags)["summary"]["attempts"] == 2
    start("8", "3")
    assert bigdiffuse.run(settings, **flags)["status"] == "already finished"
    np.testing.assert_array_equal(read(), bigdiffuse.diffuse(values, time=1.5, threshold=0.05))


def test_a_corrected_scratch_is_adopted_while_nothing_is_stored(scheduler, monkeypatch):
    def refuse(*_, **__):
        raise RunError("No node sees the scratch.")

    save(noisy(SHAPE))
    with monkeypatch.context() as patch, pytest.raises(RunError):
        patch.setattr("bigdiffuse.clusters.Cluster.require", refuse)
        bigdiffuse.run(job(blocks(scheduler, (32, 32, 32), scratch="node-local")))
    assert Path("node-local").exists()
    run_until(job(blocks(scheduler, (32, 32, 32), scratch="shared")), "round 2", skip=0)
    assert any(Path("shared").rglob("generation-1"))
    assert not Path("node-local").exists()
