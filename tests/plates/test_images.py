"""From one OME-Zarr image to another: its pyramid, labels and tables."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import bigdiffuse
from bigdiffuse import InputError
from bigdiffuse.formats import Volume
from bigdiffuse.formats.zarrs import attachments
from bigdiffuse.storage import receipts
from bigdiffuse.viewer.appearance import label_layers_of
from bigdiffuse.viewer.opening import open_path
from tests.jobs.support import blocks, names, noisy, part_of_run, read, run_until
from tests.plates.support import attributes, contents, image, job, pyramid


def shapes(path):
    levels = attributes(path)["multiscales"][0]["datasets"]
    return [read(f"{path}/{level['path']}").shape for level in levels]


@pytest.mark.parametrize("in_blocks", [False, True])
@pytest.mark.parametrize("factor", [2, 3, 4])
def test_the_pyramid_keeps_its_levels_and_factors(factor, in_blocks, request):
    factors = [(1, 1, 1), (1, factor, factor), (2, 2 * factor, 2 * factor)]
    image("in.zarr", noisy((4, 33, 65)), factors, labels=False)
    compute = blocks(request.getfixturevalue("scheduler"), (4, 32, 64)) if in_blocks else None
    bigdiffuse.run(job("in.zarr", compute=compute))
    assert shapes("out.zarr") == shapes("in.zarr")
    finest, levels = read("out.zarr/0"), attributes("out.zarr")["multiscales"][0]["datasets"]
    for level, each in zip(levels, factors, strict=True):
        assert level["coordinateTransformations"][0]["scale"] == list(each)
        found = read(f"out.zarr/{level['path']}")
        groups = finest[tuple(map(slice, np.multiply(found.shape, each)))]
        means = groups.reshape(np.transpose([found.shape, each]).ravel()).mean(axis=(1, 3, 5))
        np.testing.assert_allclose(found, means, atol=1e-6)


@pytest.mark.parametrize(("last", "told"), [(3, True), (4, False)])
def test_a_factor_that_is_no_multiple_of_the_one_before_gets_a_notice(last, told, caplog):
    image("in.zarr", noisy((8, 16, 32)), [(1, 1, 1), (2, 2, 2), (last, 4, 4)], labels=False)
    bigdiffuse.run(job("in.zarr"))
    assert shapes("out.zarr") == shapes("in.zarr")
    assert ("times as coarse along z" in caplog.text) == told
    assert "stay behind" not in caplog.text


def test_other_groups_in_an_image_stay_behind_with_a_notice(caplog):
    image("in.zarr", noisy((16, 32)))
    shutil.copytree("in.zarr/labels", "in.zarr/masks")
    bigdiffuse.run(job("in.zarr"))
    assert "stay behind: masks." in caplog.text


def test_levels_say_how_many_there_are(caplog):
    image("in.zarr", noisy((32, 32)), [(1, 1), (4, 4)])
    bigdiffuse.run(job("in.zarr", {"levels": 3}))
    assert shapes("out.zarr") == [(32, 32), (8, 8), (4, 4)]
    assert "labels keep their own levels" in caplog.text


def test_a_pyramid_with_a_missing_level_is_not_followed(caplog):
    image("in.zarr", noisy((16, 32)), labels=False)
    shutil.rmtree("in.zarr/s1")
    bigdiffuse.run(job("in.zarr"))
    assert shapes("out.zarr") == [(16, 32)]
    assert "usual pyramid" in caplog.text


@pytest.mark.parametrize(
    ("source", "output", "reason"),
    [
        ({}, {"ome_version": "0.5"}, "stored for OME-Zarr 0.4, and the output is 0.5"),
        ({}, {"path": "out.tif"}, "only OME-Zarr holds them"),
        ({"spacing": [1, 2, 2]}, {}, "other coordinates"),
        ({"dataset": "s1"}, {}, "another level"),
        ({"channels": [1]}, {}, "the labels have channels"),
    ],
)
def test_what_does_not_fit_stays_behind_with_a_notice(source, output, reason, caplog):
    image("in.zarr", noisy((2, 2, 16, 32)))
    bigdiffuse.run(job({"path": "in.zarr"} | source, output))
    assert "The input's labels and tables are not copied, since" in caplog.text
    assert reason in caplog.text
    assert not [*Path().glob("out*/labels"), *Path().glob("out*/tables")]


def test_copying_continues_mends_and_follows_the_input(monkeypatch):
    image("in.zarr", noisy((16, 32)))
    monkeypatch.setattr(attachments, "_TASK_FILES", 1)
    with monkeypatch.context() as patch:
        patch.setattr(receipts, "check_listing", lambda *_: (_ for _ in ()).throw(OSError("gone")))
        with pytest.raises(bigdiffuse.RunError):
            bigdiffuse.run(job("in.zarr"))
        damaged = part_of_run("staged") / "out.zarr/tables/areas/0"
        damaged.write_bytes(bytes(damaged.stat().st_size))
        copied, copy = [], receipts.copy
        patch.setattr(receipts, "copy", lambda a, b: copied.append(a.url) or copy(a, b))
        with pytest.raises(bigdiffuse.RunError):
            bigdiffuse.run(job("in.zarr"))
        assert copied == [str(Path("in.zarr/tables/areas/0").absolute())]
    shutil.rmtree("in.zarr/labels/cells/s1")
    bigdiffuse.run(job("in.zarr"))
    for kind in "labels", "tables":
        assert contents(f"out.zarr/{kind}") == contents(f"in.zarr/{kind}")
    assert attributes("out.zarr")["operator"] == "night shift"


@pytest.mark.parametrize("change", ["added", "painted"])
def test_overwrite_replaces_copied_labels_but_no_later_work(change):
    values = image("in.zarr", noisy((16, 32)))
    bigdiffuse.run(job("in.zarr"))
    assert bigdiffuse.run(job("in.zarr", time=0.2), overwrite=True)["status"] == "finished"
    if change == "added":
        pyramid("out.zarr/labels/mine", values.astype("u1"), [(1, 1)], "0.4")
    else:
        chunk = Path("out.zarr/labels/cells/s0/0.0")
        chunk.write_bytes(chunk.read_bytes()[::-1])
    before = contents("out.zarr")
    with pytest.raises(InputError, match="not even --overwrite"):
        bigdiffuse.run(job("in.zarr"), overwrite=True)
    assert contents("out.zarr") == before


def test_a_run_of_a_release_keeps_the_pyramid_that_it_began(scheduler, monkeypatch):
    image("in.zarr", noisy((4, 64, 288)), [(1, 1, 1), (1, 4, 4), (1, 8, 8)])
    settings = job("in.zarr", compute=blocks(scheduler, (4, 32, 64)))
    with monkeypatch.context() as patch:
        patch.setattr(Volume, "ome_image", None)
        run_until(settings, "advance")
        bigdiffuse.run(job("in.zarr", {"path": "released.zarr"}))
    state = json.loads((file := Path("out.zarr.bigdiffuse/run.json")).read_text())
    file.write_text(json.dumps({key: state[key] for key in state if key != "inherits"}))
    assert bigdiffuse.run(settings)["summary"]["attempts"] == 2
    assert shapes("out.zarr") == [(4, 64, 288), (2, 32, 144)]
    assert "labels" not in names("out.zarr")
    np.testing.assert_allclose(read("out.zarr/1"), read("released.zarr/1"), atol=1e-5)
    again = bigdiffuse.run(job("in.zarr", {"path": "released.zarr"}))
    assert again["status"] == "already finished"


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_labels_open_as_layers(version):
    values = image("in.zarr", noisy((2, 16, 32)), version=version)
    ((levels, keys, kind),), notices = label_layers_of(open_path("in.zarr")[0][0])
    assert (kind, keys["name"], keys["multiscale"], notices) == ("labels", "in: cells", True, [])
    np.testing.assert_array_equal(levels[0], values > 0.5)
    assert levels[1].shape == (2, 8, 16)
    shutil.rmtree("in.zarr/labels/cells/s0")
    layers, (notice,) = label_layers_of(open_path("in.zarr")[0][0])
    assert not layers
    assert "'cells' are left out" in notice
