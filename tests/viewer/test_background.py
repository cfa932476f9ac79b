"""Tasks, launched runs and the files of a job. None of this needs napari."""

import threading
import time

import numpy as np
import pytest

from bigdiffuse.config import Input, Job, Output
from bigdiffuse.errors import InputError
from bigdiffuse.formats import FORMATS, Geometry, WriteOptions, plan_output, write_volume
from bigdiffuse.formats.common.wrapping import is_copy, save_copy, wrap_array
from bigdiffuse.jobs.launching import LaunchedRun
from bigdiffuse.jobs.operations import operation_of
from bigdiffuse.jobs.plan.series import Series
from bigdiffuse.storage import Location
from bigdiffuse.viewer.job_files import PreparedJob, keep_beside_output
from bigdiffuse.viewer.lazy_array import LazyArray
from bigdiffuse.viewer.tasks import LatestTaskRunner
from tests.viewer.support import blobs, written


def finish(tasks):
    while tasks.is_busy:
        tasks.deliver()
        time.sleep(0.005)


def test_only_the_latest_task_is_heard():
    heard, posted = [], threading.Event()

    def endless(task):
        task.post(heard.append, "stale")
        posted.set()
        while True:
            task.check()

    tasks = LatestTaskRunner(heard.append)
    tasks.submit(endless)
    posted.wait()
    tasks.submit(lambda task: task.post(heard.append, "fresh"))
    finish(tasks)
    tasks.submit(lambda task: 1 / 0)
    finish(tasks)
    assert heard == ["fresh", "ZeroDivisionError: division by zero"]


def test_a_job_file_never_replaces_another(tmp_path):
    def kept(text):
        return keep_beside_output(
            PreparedJob(text, Location.parse(tmp_path / "a.ome.zarr"), "", ())
        )

    assert [kept(text).name for text in "xyx"] == ["a-job.yaml", "a-job-2.yaml", "a-job.yaml"]
    assert (tmp_path / "a-job.yaml").read_text() == "x"


def test_a_copy_is_known_by_its_voxels_and_spacing(tmp_path):
    def volume(values, spacing=(2.0, 1.0)):
        return wrap_array(values, "yxc", Geometry(spacing, (0, 0)), True)

    def give_up(_):
        raise InterruptedError

    values, place, silent = blobs((20, 30, 3)), Location.parse(tmp_path / "a.zarr"), [].append
    with pytest.raises(InterruptedError):
        save_copy(volume(values), place, give_up)
    assert not place.exists()
    save_copy(volume(values), place, silent)
    with pytest.raises(InputError, match="exists"):
        save_copy(volume(values), place, silent)
    assert is_copy(volume(values), place, silent)
    assert not is_copy(volume(values, (1.0, 1.0)), place, silent)
    values[-1, -1, -1] += 1
    assert not is_copy(volume(values), place, silent)


@pytest.mark.parametrize("axes", ["xyz", "yx", "tzyx", "cyx"])
@pytest.mark.parametrize("name", [name for name in FORMATS if name not in ("slices", "raw")])
def test_an_output_is_shown_the_right_way_round(tmp_path, name, axes):
    values = blobs((6,) * len(axes), np.uint16)
    source = Location.parse(written(tmp_path / "in.zarr", values, axes))
    output = Location.parse(tmp_path / f"out{FORMATS[name].endings[0]}")
    job = Job(input=Input(path=source), output=Output(path=output))
    try:
        (target,) = operation_of(job, series := Series.open(job)).targets()
    except InputError:
        pytest.skip("the format cannot hold these axes")
    volume = series.volume
    write_volume(volume, output, plan_output(volume, output, WriteOptions(), None))
    opened = PreparedJob("", output, target.plan.axes, volume.voxels.shape).open_output()
    np.testing.assert_array_equal(LazyArray.of(opened.volume.voxels, axes), values)


@pytest.mark.slow
def test_a_refusal_names_its_remedy(tmp_path):
    for name in "ab":
        np.save(tmp_path / f"{name}.npy", blobs((20, 20)))
    (job := tmp_path / "job.yaml").write_text("input: a.npy\noutput: b.npy")
    ending = LaunchedRun(job, Location.parse(tmp_path / "b.npy")).wait(None)
    assert (ending.kind, ending.remedy) == ("failed", "--overwrite")
    assert ending.error.startswith(f"{tmp_path / 'b.npy'} exists")
    Location.parse(tmp_path / "b.npy.bigdiffuse" / "run.json").write(b"{")
    ending = LaunchedRun(job, Location.parse(tmp_path / "b.npy")).wait(None)
    assert (ending.kind, ending.remedy) == ("failed", "--restart")
