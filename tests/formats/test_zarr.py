import os

import numpy as np
import pytest
import tensorstore
import zarr

from bigdiffuse.boxes import Box
from bigdiffuse.errors import InputError
from bigdiffuse.formats import (
    Geometry,
    WriteOptions,
    inventory,
    is_volume,
    plan_output,
    read_record,
)
from tests.formats.support import load, noise, place, run_here, save, volume_of, voxels_of


def make(path, values, **settings):
    zarr.create_array(path, shape=values.shape, dtype=values.dtype, **settings)[:] = values
    return path


@pytest.mark.parametrize(
    ("dtype", "settings"),
    [
        (">u2", {"zarr_format": 2, "chunks": (1, 9, 11)}),
        (">f8", {"zarr_format": 2, "chunks": (3, 4, 5), "order": "F"}),
        ("float16", {"chunks": (2, 3, 4), "shards": (4, 6, 8)}),
        ("int64", {"chunks": (7, 9, 11)}),
        ("bool", {"chunks": (4, 4, 4)}),
    ],
)
def test_any_array_comes_back_in_its_version(tmp_path, dtype, settings):
    values = noise((7, 9, 11), dtype)
    volume = load(make(tmp_path / "in.zarr", values, **settings))
    assert volume.axes == "zyx"
    assert volume.voxels.chunks == (1, 1, *settings["chunks"])
    part = volume.voxels.read(Box((0, 0, 1, 2, 3), (1, 1, 6, 8, 10)))
    np.testing.assert_array_equal(part[0, 0], values[1:6, 2:8, 3:10])
    save(volume, tmp_path / "out.zarr")
    result = zarr.open_array(tmp_path / "out.zarr", mode="r")
    np.testing.assert_array_equal(result[:], values)
    assert result.metadata.zarr_format == settings.get("zarr_format", 3)
    assert read_record(place(tmp_path / "out.zarr")) == {"time": 2}
    assert read_record(place(tmp_path / "in.zarr")) is None


@pytest.mark.parametrize("compression", ["lz4", "zstd", "gzip", "none"])
@pytest.mark.parametrize(("version", "driver"), [(2, "zarr"), (3, "zarr3")])
def test_an_independent_reader_agrees(tmp_path, version, driver, compression):
    values, path = noise((9, 20, 21, 3)), tmp_path / "out.zarr"
    geometry = Geometry((2.0, 0.5, 0.25), (1.0, 2.0, 3.0), "nanometer")
    volume = volume_of(values, "zyxc", geometry, vector_pixels=True)
    save(volume, path, zarr_format=version, chunks=(4, 8, 8), compression=compression)
    other = tensorstore.open({"driver": driver, "kvstore": f"file://{path}"}).result()
    np.testing.assert_array_equal(other.read().result(), values)
    again = load(path)
    assert (again.axes, again.geometry, again.vector_pixels) == ("zyxc", geometry, True)


@pytest.mark.parametrize("dtype", ["complex64", "<U3", "datetime64[s]"])
def test_other_than_real_numbers_are_refused(tmp_path, dtype):
    zarr.create_array(tmp_path / "a.zarr", shape=(4, 4, 4), dtype=dtype, zarr_format=2)
    with pytest.raises(InputError, match="real numbers"):
        load(tmp_path / "a.zarr")


def test_missing_and_damaged_inputs_are_named(tmp_path):
    with pytest.raises(InputError, match=r"a\.zarr does not exist"):
        load(tmp_path / "a.zarr")
    path = make(tmp_path / "a.zarr", noise((8, 8, 8)), chunks=(4, 4, 4))
    os.truncate(path / "c/1/1/1", 20)
    with pytest.raises(InputError, match=r"Cannot read .*a\.zarr"):
        voxels_of(load(path))


def test_ambiguous_axes_and_groups_name_the_key(tmp_path):
    group = zarr.create_group(tmp_path / "g.zarr")
    group.create_array("a/raw", data=noise((2, 4, 5, 6)))
    with pytest.raises(InputError, match=r"input\.axes"):
        load(tmp_path / "g.zarr")
    volume = load(tmp_path / "g.zarr", axes="xcyz", spacing=(1, 2, 3))
    assert volume.voxels.shape == (1, 4, 6, 5, 2)
    assert volume.geometry.spacing == (3, 2, 1)
    group.create_array("b", data=noise((1, 4, 5, 6)))
    for dataset in (None, "nothing"):
        with pytest.raises(InputError, match=r"input\.dataset to one of: a/raw, b"):
            load(tmp_path / "g.zarr", dataset=dataset)
    assert load(tmp_path / "g.zarr", dataset="/b").axes == "czyx"
    assert not is_volume(place(tmp_path / "g.zarr"))


def test_a_terabyte_is_planned_from_metadata(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", shape=(8192,) * 3, dtype="u2", chunks=(64,) * 3)
    plan = plan_output(load(tmp_path / "a.zarr"), place("b.ome.zarr"), WriteOptions(), None)
    assert (plan.options.chunks, plan.options.shards) == ((64,) * 3, (256,) * 3)
    assert plan.size == sum(2 * (8192 >> level) ** 3 for level in range(6))
    assert plan.memory < 2**28


def test_fingerprint_sees_one_rewritten_chunk(tmp_path):
    path = make(tmp_path / "a.zarr", noise((8, 8, 8)), chunks=(4, 4, 4), compressors=None)
    os.utime(path / "c/1/1/1", (1, 1))
    before = inventory(load(path)).fingerprint
    assert inventory(load(path)).fingerprint == before
    zarr.open_array(path)[7, 7, 7] = 999
    assert inventory(load(path)).fingerprint["file stamps"] != before["file stamps"]


@pytest.mark.parametrize("name", ["a.zarr", "a.ome.zarr"])
def test_an_interrupted_write_does_not_open_and_continues(tmp_path, name):
    values, path, done, inodes = np.zeros((40, 40, 40), "u1"), tmp_path / name, {}, {}
    values[:20] = noise((20, 40, 40))
    options = {"chunks": (2, 2, 2), "shards": (40, 40, 20), "compression": "none"}

    def dying(stage, tasks):
        done.update(tasks[0]())
        inodes.update({name: (path / name).stat().st_ino for name in done})
        # A damaged object must be replaced, not merged with.
        (path / next(iter(tasks[1]()))).write_bytes(b"damaged")
        raise KeyboardInterrupt

    def resuming(stage, tasks):
        return done | run_here(stage, tasks[1:])

    with pytest.raises(KeyboardInterrupt):
        save(volume_of(values), path, run_tasks=dying, **options)
    with pytest.raises(InputError):
        load(path)
    save(volume_of(values), path, run_tasks=resuming, memory=1, **options)
    np.testing.assert_array_equal(voxels_of(load(path)), values)
    assert inodes == {name: (path / name).stat().st_ino for name in done}


def test_empty_chunks_are_written(tmp_path):
    save(volume_of(np.zeros((8, 8, 8), "u1")), tmp_path / "a.zarr", chunks=4, zarr_format=2)
    assert len([p for p in (tmp_path / "a.zarr").rglob("[01]") if p.is_file()]) == 8


@pytest.mark.parametrize("name", ["a.zarr", "a.ome.zarr"])
@pytest.mark.parametrize("foreign", ["notes.txt", "0/notes.txt", "labels/zarr.json"])
def test_a_store_with_foreign_files_is_no_volume(tmp_path, name, foreign):
    save(volume_of(noise((8, 8, 8))), tmp_path / name)
    assert is_volume(place(tmp_path / name))
    (place(tmp_path / name) / foreign).write(b"{}")
    assert not is_volume(place(tmp_path / name))


@pytest.mark.parametrize(
    ("options", "key"),
    [
        ({"chunks": (4, 4)}, "chunks"),
        ({"chunks": (4, 4, 4), "shards": (6, 8, 8)}, "shards"),
        ({"shards": (8, 8, 8), "zarr_format": 2}, "shards"),
        ({"levels": 2}, "levels"),
        ({"compression": "rar"}, "compression"),
        ({"format": "ome-zarr", "ome_version": "0.4", "zarr_format": 3}, "ome_version"),
        ({"format": "jpeg"}, "format"),
    ],
)
def test_bad_options_are_refused_by_the_plan(options, key):
    with pytest.raises(InputError, match=rf"output\.{key}"):
        plan_output(volume_of(noise((8, 8, 8))), place("a.zarr"), WriteOptions(**options), None)
