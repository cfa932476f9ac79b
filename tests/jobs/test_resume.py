"""A stopped run continues, and ends as an undisturbed one does."""

import json
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest

import bigdiffuse
from bigdiffuse import InputError, Stopped
from bigdiffuse.cli.main import main
from tests.jobs.support import (
    COMMAND,
    as_file,
    blocks,
    command,
    job,
    names,
    noisy,
    part_of_run,
    read,
    round_is_done,
    run_until,
    run_watched,
    save,
    wait_for,
)
from tests.marks import slow

SHAPE = (24, 40, 64)
RUN = Path("out.zarr.bigdiffuse")


def scratch(root=RUN / "scratch"):
    (folder,) = Path(root).iterdir()
    return folder


def undisturbed(settings):
    bigdiffuse.run(settings | {"output": settings["output"] | {"path": "expected.zarr"}})
    return read("expected.zarr")


@pytest.mark.parametrize(
    "moment",
    [slow("reading"), slow("round 1 of about 3, survey"), "round 2 of about 3, advance", "writing"],
)
def test_only_unfinished_work_is_repeated(scheduler, moment):
    save(noisy(SHAPE), chunks=(8, 8, 16))
    settings = job(blocks(scheduler), output={"chunks": 16, "shards": 16, "snapshots": [0.3]})
    run_until(settings, moment, skip=2 if "round" in moment else 0)
    assert not Path("out.zarr").exists()
    seen = []
    run_watched(settings, lambda label, done: seen.append(label))
    assert moment in seen[0], seen
    np.testing.assert_array_equal(read(), undisturbed(settings))
    np.testing.assert_array_equal(read("out_t0.3.zarr"), read("expected_t0.3.zarr"))


def remove(file):
    file.unlink()


def truncate(file):
    file.write_bytes(file.read_bytes()[:1000])


def flip_a_bit(file):
    data = bytearray(file.read_bytes())
    data[len(data) // 3] ^= 1
    file.write_bytes(data)


@pytest.mark.parametrize(
    ("moment", "store", "damage", "masked"),
    [
        ("round 1 of about 3, survey", "input", flip_a_bit, False),
        ("round 2 of about 3, advance", "generation-2", truncate, False),
        slow("round 2 of about 3, survey", "generation-1", remove, False),
        slow("round 3 of about 3, advance", "generation-2", flip_a_bit, True),
        slow("round 3 of about 3, advance", "input", remove, True),
        slow("round 3 of about 3, advance", "mask", truncate, True),
        ("round 3 of about 3, advance", "final", flip_a_bit, True),
    ],
)
def test_damaged_scratch_is_computed_again(
    scheduler, caplog, monkeypatch, moment, store, damage, masked
):
    # The input and the result both pass through scratch.
    monkeypatch.setattr("bigdiffuse.engine.plan.blocks.BlockPlan.reads_directly", lambda *_: False)
    save(noisy(SHAPE))
    save(noisy(SHAPE, seed=1) > -0.3, "mask.zarr")
    mask = {"mask": "mask.zarr"} if masked else {}
    settings = job(blocks(scheduler), input=mask, output={"shards": 64, "chunks": 64})
    run_until(settings, moment, skip=4)
    for each in [store, "generation-2"] if store == "mask" else [store]:
        files = list((scratch() / "image-0" / each / "c/0/0").glob("*/[0-9]"))
        assert files
        for file in files:
            damage(file)
    bigdiffuse.run(settings)
    assert "Computing it again" in caplog.text
    np.testing.assert_array_equal(read(), undisturbed(settings))


@pytest.mark.parametrize("lost", ["scratch", slow("journal")])
def test_a_purged_folder_only_costs_time(scheduler, lost):
    save(noisy(SHAPE))
    settings = job(blocks(scheduler))
    run_until(settings, "round 3 of about 3, advance")
    shutil.rmtree(RUN / lost if lost == "scratch" else part_of_run(lost))
    bigdiffuse.run(settings)
    np.testing.assert_array_equal(read(), undisturbed(settings))


@pytest.mark.slow
def test_a_damaged_piece_of_the_staged_output_is_written_again(scheduler):
    save(noisy(SHAPE))
    settings = job(blocks(scheduler), output={"path": "out.ome.zarr", "levels": 2})
    run_until(settings, "writing", skip=0)
    shards = [p for p in part_of_run("staged", "out.ome.zarr").rglob("c/*/*/[0-9]") if p.is_file()]
    assert shards
    for shard in shards:
        shard.unlink()
    bigdiffuse.run(settings)
    np.testing.assert_array_equal(read("out.ome.zarr/0"), undisturbed(job(blocks(scheduler))))


def test_a_damaged_result_among_many_images_is_computed_again(scheduler):
    save(noisy((3, 30, 40)))
    settings = job({"cluster": scheduler}, input={"axes": "tyx"}, output={"path": "out.npy"})
    run_until(settings, "writing", skip=0)
    flip_a_bit(scratch("out.npy.bigdiffuse/scratch") / "image-1/final/c/0/0/0/0")
    bigdiffuse.run(settings)
    np.testing.assert_array_equal(np.load("out.npy"), undisturbed(settings))


@pytest.mark.parametrize("damaged", [False, True])
def test_a_run_in_memory_saves_its_state_when_it_is_stopped(damaged):
    save(noisy((2, *SHAPE)))
    settings = job(input={"axes": "tzyx"}, output={"snapshots": [0.3]})

    def stop_in_second_image(label, _):
        assert not (RUN / "scratch").exists()
        if label == "image 2 of 2, round 2 of about 3":
            signal.raise_signal(signal.SIGUSR1)

    with pytest.raises(Stopped):
        run_watched(settings, stop_in_second_image)
    if damaged:
        flip_a_bit(scratch() / "image-1/generation-1/c/0/0/0/0")
    seen = []
    run_watched(settings, lambda label, done: seen.append(label))
    assert seen[0] == f"image 2 of 2, round {1 if damaged else 3} of about 3"
    np.testing.assert_array_equal(read(), undisturbed(settings))
    np.testing.assert_array_equal(read("out_t0.3.zarr"), read("expected_t0.3.zarr"))


def test_changes_are_refused_by_name_until_restart(scheduler):
    values = save(noisy(SHAPE))
    run_until(job(blocks(scheduler)), "round 2")
    for changed, words in (
        (job(blocks(scheduler), alpha=0.02), "diffusion.alpha was 0.01 and is now 0.02"),
        (job(blocks(scheduler, (8, 8, 32))), "compute.block was"),
        (job(blocks(scheduler), input={"spacing": [2, 1, 1]}), "input.spacing was"),
    ):
        with pytest.raises(InputError, match=words):
            bigdiffuse.run(changed, overwrite=True)
    save(values + 1)
    with pytest.raises(InputError, match="the input's file stamps"):
        bigdiffuse.run(job(blocks(scheduler)))
    bigdiffuse.run(job(blocks(scheduler)), restart=True)
    np.testing.assert_array_equal(read(), undisturbed(job(blocks(scheduler))))


def test_a_run_of_a_later_format_is_left_alone(scheduler):
    save(noisy(SHAPE))
    run_until(job(blocks(scheduler)), "round 2")
    state = json.loads((RUN / "run.json").read_text())
    (RUN / "run.json").write_text(json.dumps(state | {"format": state["format"] + 1}))
    with pytest.raises(InputError, match="newer than this one"):
        bigdiffuse.run(job(blocks(scheduler)))
    assert (scratch() / "image-0/generation-1").exists()


@pytest.mark.slow
def test_another_runs_scratch_is_never_taken_for_this_ones(scheduler):
    save(noisy(SHAPE))
    settings = job(blocks(scheduler, scratch="work"), threshold=0.5)
    run_until(job(blocks(scheduler, scratch="work")), "round 2")
    Path("work").rename("first-node")
    shutil.rmtree(RUN)
    run_until(settings, "round 2")
    shutil.rmtree("work")
    Path("first-node").rename("work")
    bigdiffuse.run(settings)
    np.testing.assert_array_equal(read(), undisturbed(settings))


@pytest.mark.slow
def test_scratch_can_be_moved(scheduler, caplog):
    save(noisy(SHAPE))
    settings = job(blocks(scheduler, scratch="larger"))
    run_until(job(blocks(scheduler, scratch="work")), "round 2")
    run_until(settings, "round 3")
    assert "move it to" in caplog.text
    Path("work").rename("larger")
    bigdiffuse.run(settings)
    assert "Computing it again" not in caplog.text
    np.testing.assert_array_equal(read(), undisturbed(settings))


def test_a_mistake_in_continuing_costs_no_work(scheduler):
    save(noisy(SHAPE))
    run_until(job(blocks(scheduler)), "round 1 of about 3, advance")
    with pytest.raises(InputError, match="qsub"):
        bigdiffuse.run(job(blocks("pbs", host="127.0.0.1")))
    assert (scratch() / "image-0/generation-1").exists()


@pytest.fixture
def stopped_in_publishing(monkeypatch):
    def stop(*_):
        raise Stopped("stopped by the test")

    values = save(noisy(SHAPE))
    with monkeypatch.context() as patch, pytest.raises(Stopped):
        patch.setattr("bigdiffuse.jobs.job_run.publish", stop)
        bigdiffuse.run(job())
    return bigdiffuse.diffuse(values, time=1.5, threshold=0.05)


def test_publishing_spares_a_volume_that_has_appeared(stopped_in_publishing):
    other = save(noisy(SHAPE, seed=1), "out.zarr")
    with pytest.raises(InputError, match="--overwrite"):
        bigdiffuse.run(job())
    np.testing.assert_array_equal(read(), other)
    bigdiffuse.run(job(), overwrite=True)
    np.testing.assert_array_equal(read(), stopped_in_publishing)


@pytest.mark.parametrize("lost", ["", "out.zarr/c"])
def test_a_lost_staged_output_is_made_again(stopped_in_publishing, lost):
    shutil.rmtree(part_of_run("staged") / lost)
    bigdiffuse.run(job())
    np.testing.assert_array_equal(read(), stopped_in_publishing)


def test_a_rougher_result_does_not_count_as_finished(scheduler):
    save(noisy((18, 20, 40)))
    bigdiffuse.run(job(blocks(scheduler, halo_tolerance=0.001)))
    with pytest.raises(InputError, match=r"halo_tolerance was 0\.001"):
        bigdiffuse.run(job(blocks(scheduler, halo_tolerance=0)))


def test_a_series_in_memory_is_saved_now_and_then(monkeypatch):
    monkeypatch.setattr("bigdiffuse.jobs.work.in_process.CHECKPOINT_SECONDS", 0)
    save(noisy((3, 30, 40)))
    settings, seen = job(input={"axes": "tyx"}, time=0.1), []

    def crash(label, _):
        seen.append(label)
        if len(seen) == 3:
            raise SystemExit

    with pytest.raises(SystemExit):
        run_watched(settings, crash)
    run_watched(settings, crash)
    assert seen[3].startswith("image 3 of 3")
    np.testing.assert_array_equal(read(), undisturbed(settings))


def status(capsys):
    capsys.readouterr()
    assert main(["status", "out.zarr", "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("number", "exit_status"),
    [
        (signal.SIGTERM, 75),
        slow(signal.SIGUSR1, 75),
        slow(signal.SIGINT, 130),
        slow(signal.SIGKILL, -9),
    ],
)
def test_signals_the_lock_and_status(capsys, scheduler, number, exit_status):
    save(noisy((40, 40, 64)))
    compute = {"workers": 2, "memory": "1GiB", "block": [20, 40, 32]}
    path = as_file(job(compute, time=6))
    with subprocess.Popen([*COMMAND, "run", path], stderr=subprocess.PIPE, text=True) as process:
        wait_for(round_is_done(1), process)
        process.send_signal(signal.SIGSTOP)
        try:
            assert status(capsys)["status"] == "running"
            assert main(["run", path]) == 2
            assert f"process {process.pid}" in capsys.readouterr().err
        finally:
            process.send_signal(number)
            process.send_signal(signal.SIGCONT)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == exit_status
    assert status(capsys)["status"] == "stopped"
    assert command("run", path, "--workers", 1).returncode == 0
    assert status(capsys)["status"] == "finished"
    assert names() == ["in.zarr", "job.yaml", "out.zarr"]
    expected = undisturbed(job(blocks(scheduler, (20, 40, 32)), time=6))
    np.testing.assert_array_equal(read(), expected)
