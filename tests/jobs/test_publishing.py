"""Publishing is cut short at each of its steps, and the run is then continued or given up."""

import itertools
import json
from contextlib import suppress

import numpy as np
import pytest

import bigdiffuse
from bigdiffuse import InputError
from bigdiffuse.boxes import Box
from bigdiffuse.cli.main import main
from bigdiffuse.formats import open_volume
from bigdiffuse.jobs import job_run
from bigdiffuse.storage import Location
from tests.jobs.support import as_file, job, noisy, save
from tests.marks import slow

SHAPE = (3, 8, 8)


@pytest.fixture(autouse=True)
def no_rivals(monkeypatch):
    monkeypatch.setattr("bigdiffuse.storage.lock._SETTLING_SECONDS", 0)


class Killed(BaseException):
    pass


def cut_short(monkeypatch, settings, step, **flags):
    """Die in this one of publishing's changes to a place. False if it has fewer."""
    steps, publish = itertools.count(), job_run.publish

    def dying(change):
        def call(place, *arguments):
            if next(steps) == step:
                # Of a folder, half is gone or has come.
                if change.__name__ == "copy_from":
                    change(place, arguments[0], arguments[1][: len(arguments[1]) // 2])
                elif change.__name__ == "remove" and place.is_folder():
                    change(place / sorted(place.sizes())[-1])
                raise Killed
            return change(place, *arguments)

        return call

    def publish_dying(*arguments):
        with monkeypatch.context() as patch:
            for name in "remove", "move_from", "copy_from":
                patch.setattr(Location, name, dying(getattr(Location, name)))
            publish(*arguments)

    with monkeypatch.context() as patch, suppress(Killed):
        patch.setattr(job_run, "publish", publish_dying)
        bigdiffuse.run(settings, **flags)
        return False
    return True


def assert_holds(path, values, time):
    voxels = open_volume(Location.parse(path)).voxels
    found = voxels.read(Box.of_shape(voxels.shape)).reshape(SHAPE)
    np.testing.assert_array_equal(found, bigdiffuse.diffuse(values, time=time, threshold=0.05))


@pytest.mark.parametrize("then", ["continue", "restart"])
@pytest.mark.parametrize("replaces", [False, True])
@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("memory://{}/out.zarr", "zarr"),
        ("{}/out.mhd", "metaimage"),
        slow("memory://{}/out.mhd", "metaimage"),
        slow("memory://{}/out", "slices"),
    ],
)
def test_the_next_run_finishes(monkeypatch, tmp_path, name, kind, replaces, then):
    values = save(noisy(SHAPE))
    for step in itertools.count():
        output = {"path": name.format(f"{tmp_path.name}-{step}"), "format": kind}
        if replaces:
            bigdiffuse.run(job(output=output, time=0.5))
        if not cut_short(monkeypatch, job(output=output, time=1), step, overwrite=replaces):
            break
        # Back to the job of the earlier output, whose remains must not pass for finished.
        time = 0.5 if then == "restart" else 1
        settings = job(output=output, time=time)
        try:
            bigdiffuse.run(settings, restart=then == "restart")
        except InputError as error:
            assert then == "restart"
            assert "add --overwrite" in str(error)
            bigdiffuse.run(settings, overwrite=True)
        assert_holds(output["path"], values, time)
    assert step > 2


def test_a_plan_sees_no_obstacle_in_what_its_run_has_half_published(monkeypatch, tmp_path, capsys):
    def obstacles():
        capsys.readouterr()
        main(["plan", as_file(settings), "--json"])
        return json.loads(capsys.readouterr().out)["obstacles"]

    save(noisy(SHAPE))
    for step in itertools.count():
        place = Location.parse(f"memory://{tmp_path.name}/{step}/out.zarr")
        settings = job(output={"path": str(place)})
        assert cut_short(monkeypatch, settings, step)
        if place.exists():
            break
    assert obstacles() == []
    (place / "notes.txt").write(b"mine")
    assert "not just one volume" in obstacles()[0]


@pytest.mark.parametrize("restart", [False, True])
def test_a_strangers_files_are_no_half_published_output(monkeypatch, tmp_path, restart):
    save(noisy(SHAPE))
    output = {"path": f"memory://{tmp_path.name}/out.zarr"}
    assert cut_short(monkeypatch, job(output=output, time=1), 0)
    (notes := Location.parse(output["path"]) / "notes.txt").write(b"mine")
    with pytest.raises(InputError, match="not just one volume"):
        bigdiffuse.run(job(output=output, time=1 + restart), restart=restart, overwrite=True)
    assert notes.read() == b"mine"


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("{}/out.mhd", "metaimage"),
        ("memory://{}/out.npy", "npy"),
        ("memory://{}/out.zarr", "zarr"),
        ("memory://{}/out", "slices"),
    ],
)
@pytest.mark.slow
def test_snapshots_are_replaced_whatever_step_is_cut_short(monkeypatch, tmp_path, name, kind):
    values = save(noisy(SHAPE))
    for step in itertools.count():
        output = {"path": name.format(f"{tmp_path.name}-{step}"), "format": kind}
        bigdiffuse.run(job(output=output | {"snapshots": [0.25, 0.5]}, time=0.5, alpha=0.1))
        settings = job(output=output | {"snapshots": [0.5]}, time=1)
        if not cut_short(monkeypatch, settings, step, overwrite=True):
            break
        bigdiffuse.run(settings)
        assert_holds(output["path"].replace("/out", "/out_t0.5"), values, 0.5)
        assert not any("t0.25" in each for each in Location.parse(output["path"]).parent.names())
    assert step > 2
