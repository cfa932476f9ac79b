"""What lies beside an array in Zarr or HDF5, and says what its values and axes mean."""

import json

import h5py
import numpy as np
import pytest
import xarray
import zarr

from bigdiffuse.formats import inventory
from tests.formats.instruments.support import assert_notes, assert_reads, assert_refused
from tests.formats.support import load, noise, save, voxels_of

VALUES = noise((6, 8, 10)) + 1
UM = "micrometer"


def hdf5(path, members, attributes=None):
    with h5py.File(path, "w") as file:
        file.update(members)
        for name, own in (attributes or {}).items():
            file[name].attrs.update(own)
    return path


def stored_as(path, version, actual, stated, values=VALUES):
    """An array whose metadata gives another naming of the chunks than they have."""
    zarr.create_array(
        path, data=values, chunks=(2, 4, 5), zarr_format=version, chunk_key_encoding=actual
    )
    file = path / (".zarray" if version == 2 else "zarr.json")
    file.write_text(json.dumps(json.loads(file.read_text()) | stated))
    return path


def naming(name, separator):
    return {"name": name, "configuration": {"separator": separator}}


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize(
    ("version", "actual", "stated"),
    [
        (2, naming("v2", "/"), {"dimension_separator": "."}),
        (2, naming("v2", "."), {"dimension_separator": "/"}),
        (3, naming("default", "."), {"chunk_key_encoding": naming("default", "/")}),
        (3, naming("v2", "/"), {"chunk_key_encoding": naming("default", "/")}),
        (3, naming("default", "/"), {"chunk_key_encoding": naming("v2", ".")}),
    ],
)
def test_chunks_that_are_named_otherwise(tmp_path, version, actual, stated, is_sparse):
    values = VALUES * (np.arange(6) >= 2 * is_sparse)[:, None, None].astype("u2")
    volume = assert_reads(stored_as(tmp_path / "a", version, actual, stated, values), values, "zyx")
    assert_notes(volume, "another separator")
    assert "chunk names" in inventory(volume).fingerprint
    sound = assert_reads(stored_as(tmp_path / "b", version, actual, {}, values), values, "zyx")
    assert "chunk names" not in inventory(sound).fingerprint


@pytest.mark.parametrize("name", ["{}.gz", "0.{}"])
def test_chunks_that_cannot_be_found(tmp_path, name):
    path = stored_as(tmp_path / "a.zarr", 2, naming("v2", "."), {})
    for chunk in list(path.glob("[0-9]*")):
        chunk.rename(path / name.format(chunk.name))
    assert_refused(path, "chunks named like .* fill value")


@pytest.mark.parametrize("version", [2, 3])
def test_xarrays_coordinates_and_packing(tmp_path, version):
    values = np.stack([VALUES, VALUES]).transpose(0, 3, 2, 1) * 0.25 - 3
    values[1, 2, 3, 4] = np.nan
    coordinates = {
        "time": ("time", [10, 40], {"units": "seconds since 2024-03-01"}),
        "x": ("x", 5 + 0.5 * np.arange(10), {"units": "um"}),
        "y": ("y", 250 * np.arange(8)[::-1], {"units": "nm"}),
        "z": ("z", np.arange(6)),
    }
    packing = {"dtype": "int16", "scale_factor": 0.25, "add_offset": -3, "_FillValue": -9}
    xarray.Dataset({"image": (list(coordinates), values)}, coordinates).to_zarr(
        tmp_path / "a.zarr", zarr_format=version, consolidated=False, encoding={"image": packing}
    )
    for path in tmp_path / "a.zarr", tmp_path / "a.zarr/image":
        volume = assert_reads(path, values.astype("f4"), "txyz", (0.5, 0.25, 0.5), UM)
        assert (volume.geometry.time_step, volume.geometry.origin) == (30, (0, 0, 5))
        assert_notes(volume, "no voxel size along z")
        assert {"x", "y"} < {source.name for source in volume.sources}
        assert inventory(volume).fingerprint["files"] == str(len(volume.sources[0].sizes()))


def test_netcdfs_coordinates_under_an_unknown_ending(tmp_path):
    steps = {"angle": (3, "degree"), "y": (0.5, "mm"), "x": (0.25, "mm")}
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file["image"] = VALUES
        for dimension, length, name in zip(file["image"].dims, VALUES.shape, steps, strict=True):
            file[name] = steps[name][0] * np.arange(length)
            file[name].attrs["units"] = np.bytes_(steps[name][1])
            file[name].make_scale(name)
            dimension.attach_scale(file[name])
    assert_reads(tmp_path / "a.nc", VALUES, "tyx", (0.5, 0.25), "millimeter")


SIGNAL = {"e": {"NX_class": "NXdata", "signal": "v"}}
EMAN = {"EMAN.apix_x": 2, "EMAN.stored_rendermin": [2.0], "EMAN.stored_rendermax": [129.5]}


@pytest.mark.parametrize(
    ("members", "attributes"),
    [
        ({"e/scaling_factor": 0.5, "e/offset": 4}, SIGNAL),
        ({"e/v_scaling_factor": [0.5], "e/v_offset": [4], "e/offset": 99}, SIGNAL),
        ({}, {"e/v": {"scale_factor": np.float32([0.5]), "add_offset": [2.0]}}),
        ({}, {"e": EMAN | {"EMAN.stored_renderbits": [8]}}),
    ],
)
def test_packed_values(tmp_path, members, attributes):
    path = hdf5(tmp_path / "a.h5", {"e/v": VALUES.astype(">u2")} | members, attributes)
    volume = assert_reads(path, VALUES.astype("f4") / 2 + 2, "zyx")
    assert_notes(volume, "times 0.5, plus 2")
    assert "scaling" in inventory(volume).fingerprint
    save(volume, tmp_path / "b.h5")
    np.testing.assert_array_equal(voxels_of(load(tmp_path / "b.h5")), voxels_of(volume))


def test_what_is_no_packing(tmp_path):
    path = hdf5(tmp_path / "a.h5", {"v": VALUES, "offset": 7}, {"v": {"scale_factor": 2}})
    assert_reads(path, VALUES, "zyx")
    path = hdf5(tmp_path / "a.h5", {"e/v": VALUES, "e/scaling_factor": np.arange(6.0)}, SIGNAL)
    assert_refused(path, "scaling_factor and offset, which are not two finite numbers")


@pytest.mark.parametrize(
    ("members", "attributes", "axes"),
    [
        ({"theta": np.arange(6)}, {}, "tyx"),
        ({"data_white": VALUES, "data_dark": VALUES}, {}, "tyx"),
        ({"image_key": np.zeros(6)}, {}, "tyx"),
        ({"theta": np.arange(8)}, {}, "ytx"),
        ({}, {"axes": "y:theta:x"}, "ytx"),
        ({"theta": np.arange(6)}, {"axes": "z:y:x"}, "zyx"),
        ({"theta": np.arange(900)}, {}, "zyx"),
    ],
)
def test_projections_and_sinograms(tmp_path, members, attributes, axes):
    members = {f"exchange/{name}": value for name, value in (members | {"data": VALUES}).items()}
    path = hdf5(tmp_path / "a.h5", members, {"exchange/data": attributes})
    assert_reads(path, VALUES, axes)
    assert_reads(path, VALUES, "zyx", axes="zyx")


def test_nabus_master_file_and_unequal_sides(tmp_path):
    options = "e/reconstruction/configuration/processing_options/reconstruction"
    data = "e/reconstruction/results/data"
    hdf5(tmp_path / "part.h5", {data: VALUES, f"{options}/voxel_size_cm": [3e-5, 2e-4, 1e-4]})
    hdf5(tmp_path / "master.h5", {"data": h5py.ExternalLink("part.h5", data)})
    for name in "part.h5", "master.h5":
        assert_reads(tmp_path / name, VALUES, "zyx", (0.3, 2, 1), UM)


def test_a_linked_axis_is_a_source_but_not_in_the_fingerprint(tmp_path):
    hdf5(tmp_path / "axis.h5", {"z": 3.0 * np.arange(6)})
    members = {"e/v": VALUES, "e/z": h5py.ExternalLink("axis.h5", "z")}
    volume = load(hdf5(tmp_path / "a.nxs", members, {"e": {"signal": "v", "axes": "z:.:."}}))
    assert [source.name for source in volume.sources] == ["a.nxs", "axis.h5"]
    assert inventory(volume).fingerprint["files"] == "1"
