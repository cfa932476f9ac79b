"""Bad input gets status 2 and a message, and nothing is lost."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import zarr

import bigdiffuse
from bigdiffuse.cli.main import main
from tests.jobs.support import (
    as_file,
    blocks,
    job,
    names,
    noisy,
    read,
    run_until,
    run_watched,
    save,
)

SHAPE = (18, 20, 40)


def refused(capsys, settings, *flags):
    path = as_file(settings)
    before = names()
    assert main(["run", path, *flags]) == 2
    assert names() == before
    message = capsys.readouterr().err
    assert "Traceback" not in message
    return message


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (job(time=-1), "time must be at least 0"),
        (job(threshold="nan"), "threshold"),
        (job(alpha=1e-12), "alpha must be at least 0.0001"),
        (job(feature_scale=1e6), "the limit is 128"),
        (job(time=1e9), "the limit is 100,000"),
        (job(steps_per_update=10**9), "at most 100000"),
        (job(treshold=1), "threshold"),
        (job(method="nothing.py:f"), "Cannot load the method"),
        (job(threshold=[1, 2]), "has 2 values"),
        (job(input={"path": "missing.zarr"}), "does not exist"),
        (job(input={"mask": "small.zarr"}), "same in space"),
        (job(input={"channels": [1]}), "just one channel"),
        (job(output={"snapshots": [3]}), "between 0 and diffusion.time"),
        (job({"block": [8, 8]}), "3 spatial axes"),
        (job({"block": 16, "memory": "200MiB"}), "but a worker has 200 MiB"),
        (job(output={"path": "in.zarr/c/out.zarr"}), "lies inside the input"),
        (job({"scratch": "in.zarr/work"}), "lies inside the input"),
        (job({"scratch": "."}), "holds the input"),
        (job({"scratch": "out.zarr/work"}), "lies in the output"),
        (job(output={"path": "link.zarr"}), "the input"),
        (job(output={"path": "in.zarr"}), "input"),
    ],
)
def test_refusals(capsys, settings, words):
    values = save(noisy(SHAPE))
    save(noisy((4, 5, 6)), "small.zarr")
    Path("link.zarr").symlink_to("in.zarr")
    assert words in refused(capsys, settings, "--overwrite")
    np.testing.assert_array_equal(read("in.zarr"), values)


@pytest.mark.parametrize("dtype", ["complex64", "U3"])
def test_voxels_must_be_real(capsys, dtype):
    save(np.zeros(SHAPE, dtype), zarr_format=2)
    assert "real numbers" in refused(capsys, job())


@pytest.mark.parametrize("on_cluster", [False, True])
def test_nan_cannot_become_an_integer(capsys, scheduler, on_cluster):
    save(np.where(noisy(SHAPE) > 1.5, np.nan, noisy(SHAPE)))
    settings = job(blocks(scheduler) if on_cluster else {}, output={"dtype": "uint8"})
    assert "output.dtype: float32" in refused(capsys, settings)


def test_a_run_that_the_disk_cannot_hold_is_refused_with_the_numbers(capsys):
    zarr.create_array("in.zarr", shape=(32768,) * 3, chunks=(256,) * 3, dtype="uint16")
    assert "scratch 256 TiB" in refused(capsys, job({"block": 512, "memory": "8GiB", "workers": 1}))


def test_an_existing_output_needs_overwrite(capsys):
    save(noisy(SHAPE))
    old = save(noisy(SHAPE, seed=1), "out.zarr")
    assert "--overwrite" in refused(capsys, job())
    np.testing.assert_array_equal(read(), old)


@pytest.mark.parametrize("output", ["notes.zarr", "notes.tif", "volume.zarr", "data.mhd"])
def test_overwrite_removes_nothing_but_a_volume(capsys, output):
    save(noisy(SHAPE))
    save(noisy(SHAPE), "volume.zarr")
    files = [Path(name) for name in ("notes.zarr/a", "notes.tif", "volume.zarr/thesis", "data.raw")]
    for file in files:
        file.parent.mkdir(exist_ok=True)
        file.write_text("precious")
    refused(capsys, job(output={"path": output}), "--overwrite")
    assert [file.read_text() for file in files] == ["precious"] * 4


def test_the_old_output_stays_until_the_new_one_is_whole(scheduler):
    values, old = save(noisy(SHAPE)), save(noisy(SHAPE, seed=1), "out.zarr")
    settings = job(blocks(scheduler, halo_tolerance=0))
    run_until(settings, "writing", overwrite=True, skip=0)
    np.testing.assert_array_equal(read(), old)
    bigdiffuse.run(settings, overwrite=True)
    np.testing.assert_array_equal(read(), bigdiffuse.diffuse(values, time=1.5, threshold=0.05))


@pytest.mark.parametrize("output", ["out.zarr", "out.tif", "out.mhd", "out.raw"])
def test_a_finished_job_is_not_repeated_but_a_different_one_is_refused(capsys, output):
    save(noisy(SHAPE))
    path = as_file(job(output={"path": output}))
    assert main(["run", path]) == 0
    written = Path(output).stat().st_mtime_ns
    assert main(["run", path]) == 0
    assert "already finished" in capsys.readouterr().err
    message = refused(capsys, job(output={"path": output}, time=2))
    assert "diffusion.time was 1.5 and is now 2.0" in message
    assert Path(output).stat().st_mtime_ns == written
    assert main(["run", "job.yaml", "--overwrite"]) == 0
    assert Path(output).stat().st_mtime_ns != written


def test_only_the_runs_own_part_of_a_scratch_folder_is_removed(scheduler):
    save(noisy(SHAPE))
    Path("work").mkdir()
    Path("work/notes").write_text("precious")
    bigdiffuse.run(job(blocks(scheduler, scratch="work")))
    assert names("work") == ["notes"]
    bigdiffuse.run(job(blocks(scheduler, scratch="new")), overwrite=True)
    assert names() == ["in.zarr", "out.zarr", "work"]


def test_an_input_that_changes_during_the_run_is_not_published():
    save(noisy(SHAPE))

    def touch_input(*_):
        os.utime(next(path for path in Path("in.zarr/c").rglob("*") if path.is_file()))

    with pytest.raises(bigdiffuse.InputError, match="changed while it was being filtered"):
        run_watched(job(), touch_input)
    assert not Path("out.zarr").exists()


def test_the_plan_covers_the_channel_with_the_widest_halo(capsys):
    zarr.create_array("in.zarr", shape=(2, 512, 512, 512), chunks=(1, 64, 64, 64), dtype="f4")

    def planned(scales, **compute):
        settings = job({"memory": "700MiB", "workers": 1} | compute, {"axes": "czyx"})
        settings["diffusion"]["feature_scale"] = [[scale] * 3 for scale in scales]
        status = main(["plan", as_file(settings), "--json"])
        told = capsys.readouterr()
        return told.err if status else json.loads(told.out)

    narrow, mixed = planned([1, 1]), planned([1, 12])
    assert "Raise compute.memory" in planned([1, 12], block=narrow["block"])
    assert min(mixed["halo"]) > 36
    assert mixed["block"] == planned([12, 12])["block"]
