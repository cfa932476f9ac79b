"""HDF5 files whose voxels lie elsewhere, or which hold more than their image."""

import h5py
import numpy as np
import pytest

from bigdiffuse.errors import InputError
from bigdiffuse.formats import is_volume
from tests.formats.support import load, noise, place, voxels_of

VALUES = noise((6, 8, 10))


def store(path, values=VALUES, name="data", **settings):
    with h5py.File(path, "w") as file:
        file.create_dataset(name, data=values, **settings)
    return path


@pytest.fixture
def master(tmp_path):
    store(tmp_path / "volume.h5")
    with h5py.File(tmp_path / "master.nxs", "w") as file:
        file["entry/instrument/data"] = h5py.ExternalLink("volume.h5", "/data")
        file["entry/plot/counts"] = h5py.SoftLink("/entry/instrument/data")
        file["entry/loop"] = h5py.SoftLink("/entry")
    return tmp_path / "master.nxs"


def test_a_linked_image_is_found(master):
    volume = load(master)
    np.testing.assert_array_equal(voxels_of(volume), VALUES)
    assert volume.sources == (place(master), place(master.with_name("volume.h5")))
    assert not is_volume(place(master))
    with h5py.File(master, "a") as file:
        file["entry/mask"] = VALUES[0]
    with pytest.raises(InputError, match="several images"):
        load(master)
    master.with_name("volume.h5").unlink()
    with pytest.raises(InputError, match=r"volume\.h5, which cannot be reached"):
        load(master)
    assert load(master, dataset="entry/mask").axes == "yx"


@pytest.mark.parametrize("marked", ["default", "group", "dataset"])
def test_the_nexus_signal_is_the_image(master, marked):
    with h5py.File(master, "a") as file:
        file["entry/mask"] = VALUES[0]
        file["entry/plot"].attrs["NX_class"] = "NXdata"
        if marked == "dataset":
            file["entry/plot/counts"].attrs["signal"] = 1
        else:
            file["entry/plot"].attrs["signal"] = np.array([b"counts"])
        if marked == "default":
            file.attrs["default"], file["entry"].attrs["default"] = "entry", "plot"
            file["entry/dark/frames"] = VALUES[:2]
            file["entry/dark"].attrs["signal"] = "frames"
    for dataset in None, "entry/plot":
        np.testing.assert_array_equal(voxels_of(load(master, dataset=dataset)), VALUES)
    master.with_name("volume.h5").unlink()
    with pytest.raises(InputError, match=r"volume\.h5"):
        load(master)


@pytest.mark.parametrize(("first", "unit"), [("height", "mm"), ("rotation_angle", "degree")])
def test_nexus_axes(master, first, unit):
    with h5py.File(master, "a") as file:
        plot = file["entry/plot"]
        plot.attrs.update(signal="counts", axes=[first, "y", "x"])
        for name, length, own in zip(
            plot.attrs["axes"], VALUES.shape, (unit, "um", "um"), strict=True
        ):
            plot[name] = 2.0 * np.arange(length)
            plot[name].attrs["units"] = own
    volume = load(master)
    expected = ("zyx", (2000, 2, 2)) if unit == "mm" else ("tyx", (2, 2))
    assert (volume.axes, volume.geometry.spacing) == expected


def virtual(tmp_path, *, sliced=False, planes=6):
    layout = h5py.VirtualLayout((planes, 8, 10), VALUES.dtype)
    for half in 0, 3:
        store(tmp_path / f"{half}.h5", VALUES[half : half + 3])
        source = h5py.VirtualSource(f"{half}.h5", "data", (3, 8, 10))
        layout[half : half + 3] = source[0:3, 0:8] if sliced else source
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file.create_virtual_dataset("data", layout, fillvalue=999)
    return tmp_path / "all.h5"


@pytest.mark.parametrize("sliced", [False, True])
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.unlink(), "missing"),
        (lambda path: store(path, VALUES[:3], "other"), "is missing"),
        (lambda path: store(path, VALUES[:2]), r"has the shape \(2, 8, 10\)"),
        (lambda path: store(path, None, shape=(3, 8, 10), dtype="u2"), "holds no data"),
    ],
)
def test_a_virtual_dataset_needs_all_its_data(tmp_path, sliced, damage, message):
    volume = load(virtual(tmp_path, sliced=sliced))
    np.testing.assert_array_equal(voxels_of(volume), VALUES)
    assert len(volume.sources) == 3
    damage(tmp_path / "3.h5")
    with pytest.raises(InputError, match=rf"3\.h5.*{message}"):
        load(tmp_path / "all.h5")


def test_gaps_in_a_virtual_dataset(tmp_path):
    path = virtual(tmp_path, planes=8)
    with h5py.File(tmp_path / "3.h5", "w") as file:
        file.create_dataset("data", (3, 8, 10), "u2", chunks=(1, 8, 10))[0] = 1
    volume = load(path)
    assert "never written" in volume.notices[0]
    assert "25.0%" in volume.notices[1]
    (tmp_path / "0.h5").unlink()
    with pytest.raises(InputError, match="vanished"):
        voxels_of(volume)


@pytest.mark.parametrize("name", ["Blosc", "Bitshuffle", "LZ4", "Zstd"])
def test_compression_filters(tmp_path, name):
    settings = getattr(pytest.importorskip("hdf5plugin"), name)()
    path = store(tmp_path / "a.h5", chunks=(2, 8, 10), **settings)
    np.testing.assert_array_equal(voxels_of(load(path)), VALUES)


def test_an_unknown_filter_is_named(tmp_path):
    path = store(tmp_path / "a.h5", compression=32999, allow_unknown_filter=True)
    with pytest.raises(InputError, match="filter 32999"):
        load(path)


@pytest.mark.parametrize(
    "axes", ["theta:y:x", "time, y, x", np.bytes_("theta:y:x"), np.bytes_("tyx"), "TYX", [b"t:y:x"]]
)
def test_axes_that_are_named_in_one_text(tmp_path, axes):
    with h5py.File(store(tmp_path / "a.h5"), "r+") as file:
        file["data"].attrs["axes"] = axes
    assert load(tmp_path / "a.h5").axes == "tyx"


@pytest.mark.parametrize(("name", "axes"), [("time", "tyx"), ("depth", "zyx")])
def test_axes_that_are_named_by_their_scales(tmp_path, name, axes):
    with h5py.File(store(tmp_path / "a.h5"), "r+") as file:
        file[name] = np.arange(6)
        file[name].make_scale()
        file["data"].dims[0].attach_scale(file[name])
    assert load(tmp_path / "a.h5").axes == axes
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["data"].dims[1].attach_scale(file[name])
    assert load(tmp_path / "a.h5").axes == "zyx"


@pytest.mark.parametrize(
    ("name", "own", "axes"),
    [
        ("rotation_angle", {}, "tyx"),
        ("energy", {"axes": "energy"}, "tyx"),
        ("energy", {"energy_indices": 0}, "tyx"),
        ("energy", {}, "zyx"),
    ],
)
def test_nexus_that_names_only_some_axes(tmp_path, name, own, axes):
    with h5py.File(store(tmp_path / "a.nxs", name="entry/data"), "r+") as file:
        file["entry"].attrs.update(own | {"signal": "data"})
        file[f"entry/{name}"] = np.arange(6)
    assert load(tmp_path / "a.nxs").axes == axes


@pytest.mark.parametrize("chunks", [None, (2, 8, 10)])
def test_a_dataset_that_was_not_written_to_its_end(tmp_path, chunks):
    def is_told():
        return any("never written" in notice for notice in load(tmp_path / "a.h5").notices)

    with h5py.File(tmp_path / "a.h5", "w") as file:
        data = file.create_dataset("data", VALUES.shape, "u2", chunks=chunks)
        if chunks:
            data[:4] = 1
    assert is_told()
    store(tmp_path / "a.h5", chunks=chunks)
    assert not is_told()
