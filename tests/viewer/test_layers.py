"""From a path to the arguments of layers. None of this needs napari."""

import re
import threading
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from ruamel.yaml import YAML

import bigdiffuse.viewer
from bigdiffuse.boxes import Box
from bigdiffuse.errors import InputError
from bigdiffuse.formats import INPUT_FORMATS
from bigdiffuse.viewer import overview
from bigdiffuse.viewer.appearance import layers_of
from bigdiffuse.viewer.opening import open_path
from bigdiffuse.viewer.overview import Overview
from tests.viewer.support import blobs, written


def layers(path):
    (opened,), _ = open_path(str(path))
    return layers_of(opened)[0]


def test_the_manifest_names_every_ending():
    manifest = YAML().load(Path(bigdiffuse.viewer.__file__).with_name("napari.yaml"))
    patterns = manifest["contributions"]["readers"][0]["filename_patterns"]
    named = tuple(pattern.removeprefix("*") for pattern in patterns)
    assert not [e for f in INPUT_FORMATS.values() for e in f.endings if not e.endswith(named)]


@pytest.mark.parametrize(
    "keys",
    [
        [()],
        [1],
        [(..., -1)],
        [(0, slice(1, 4), ..., slice(None, None, -3))],
        [(slice(None), slice(2, 6), slice(3, 99)), (1, 2)],
        [(slice(2, 2),)],
        [(1, 2, 3, np.int64(4))],
    ],
    ids=str,
)
def test_lazy_arrays_slice_like_numpy(tmp_path, keys):
    values = blobs((9, 2, 3, 8, 7))
    lazy = layers(written(tmp_path / "a.zarr", values, "xtczy"))[1][0]
    wanted = values.transpose(1, 2, 3, 4, 0)[:, 1]
    assert lazy.opened
    for key in keys:
        lazy, wanted = lazy[key], wanted[key]
    assert (lazy.shape, lazy.opened) == (wanted.shape, None)
    np.testing.assert_array_equal(np.asarray(lazy), wanted)


def test_a_pyramid_keeps_its_levels_and_its_place(tmp_path):
    values, path = blobs((2, 8, 64, 64), np.uint16), tmp_path / "a.ome.zarr"
    written(path, values, "czyx", (2, 0.5, 0.5), (10, -3, 4), levels=3)
    _, (levels, keys, _) = layers(path)
    assert (keys["scale"], keys["translate"]) == ((2, 0.5, 0.5), (10, -3, 4))
    assert (keys["units"], keys["colormap"]) == (("micrometer",) * 3, "green")
    assert len(levels) == 3
    for number, level in enumerate(levels):
        np.testing.assert_array_equal(level, zarr.open_array(path / str(number))[1])
    assert len(layers(path / "1")[0][0]) == 2


def test_colours_and_polarity(tmp_path):
    tifffile.imwrite(tmp_path / "rgb.tif", colour := blobs((20, 30, 3), np.uint8))
    ((data, keys, _),) = layers(tmp_path / "rgb.tif")
    assert (keys["rgb"], keys["axis_labels"]) == (True, ("y", "x"))
    np.testing.assert_array_equal(data, colour)
    tifffile.imwrite(tmp_path / "film.tif", colour[..., 0], photometric="miniswhite")
    colours = layers(tmp_path / "film.tif")[0][1]["colormap"]["colors"]
    assert (colours[0].tolist(), colours[-1].tolist()) == ([1, 1, 1], [0, 0, 0])


def test_a_configuration_supplies_what_a_file_does_not_say(tmp_path):
    np.save(tmp_path / "a.npy", values := blobs((2, 5, 6, 7)))
    with pytest.raises(InputError, match=r"input\.axes.*job\.yaml"):
        open_path(str(tmp_path / "a.npy"))
    (tmp_path / "job.yaml").write_text("input: {path: a.npy, axes: czyx}\noutput: b.zarr")
    np.testing.assert_array_equal(layers(tmp_path / "job.yaml")[1][0], values[1])


def test_each_scene_is_opened(tmp_path):
    with tifffile.TiffWriter(tmp_path / "two.ome.tif") as file:
        for name, side in ("left", 16), ("right", 24):
            file.write(blobs((side, side)), metadata={"Name": name})
    volumes, _ = open_path(str(tmp_path / "two.ome.tif"))
    found = [(each.name, each.volume.length("x")) for each in volumes]
    assert found == [("two left", 16), ("two right", 24)]


def test_bad_input_is_named(tmp_path):
    (path := tmp_path / "cut.tif").write_bytes(b"II*\0nothing")
    with pytest.raises(InputError, match=re.escape(str(path))):
        open_path(str(path))


def test_a_huge_store_opens_without_a_scan(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", shape=(4096,) * 3, chunks=(64,) * 3, dtype="u2")
    (opened,), _ = open_path(str(tmp_path / "a.zarr"))
    ((levels, _, _),), (notice,) = layers_of(opened)
    sides = [(4096, 4096 // n, 4096 // n) for n in (1, 2, 4, 8)]
    assert [level.shape for level in levels] == [*sides, (256,) * 3]
    assert "every n-th voxel" in notice


def test_an_overview_returns_at_once_and_fills_in(tmp_path, monkeypatch):
    monkeypatch.setattr(overview, "_AT_ONCE", 2000)
    values = blobs((12, 50, 70))
    (opened,), _ = open_path(written(tmp_path / "a.zarr", values, "zyx", chunks=(8, 8, 8)))
    wanted, asked = values[:, 2:48:4, 2:68:4], threading.Event()
    level = Overview(opened.volume.voxels, (1, 4, 4), lambda _: asked.set())
    plane = Box.of_shape(level.shape).with_range(2, 9, 10)
    with overview.turn:
        assert not level.read(plane).any()
    assert asked.is_set()
    while level.is_loading:
        threading.Event().wait(0.01)
    with overview.turn:
        np.testing.assert_array_equal(level.read(plane.with_range(2, 8, 12))[0, 0], wanted[8:])
    waiting = Overview(opened.volume.voxels, (1, 4, 4))
    np.testing.assert_array_equal(waiting.read(Box.of_shape(level.shape))[0, 0], wanted)
