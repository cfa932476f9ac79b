"""Volumes in an object store: moto's S3 server on loopback."""

import numpy as np
import pytest

from bigdiffuse.errors import InputError
from bigdiffuse.formats import inventory, is_volume, read_record
from bigdiffuse.storage import Location
from tests.formats.support import load, noise, save, volume_of, voxels_of

VALUES = noise((5, 12, 14))


@pytest.fixture
def bucket(store):
    return Location.parse(f"s3://{store.bucket}", storage_options=store.options)


@pytest.mark.parametrize("name", ["a.zarr", "a.ome.zarr"])
@pytest.mark.parametrize("version", [2, 3])
def test_zarr_in_and_out(bucket, name, version):
    target = bucket / f"{version}{name}"
    options = {"zarr_format": version, "chunks": 8, "levels": 2 if "ome" in name else None}
    save(volume_of(VALUES), target, **options)
    volume = load(target)
    np.testing.assert_array_equal(voxels_of(volume), VALUES)
    assert read_record(target) == {"time": 2}
    assert is_volume(target)
    before = inventory(volume).fingerprint
    assert inventory(volume).fingerprint == before
    save(volume_of(VALUES + 1), target, **options)
    assert inventory(volume).fingerprint["file stamps"] != before["file stamps"]


@pytest.mark.parametrize(
    "name", ["a.tif", "b.tif", "a.mrc", "a.h5", "a.nii.gz", "a.nrrd", "a.mhd", "a.vtk", "slices"]
)
def test_files_are_read_in_place(bucket, tmp_path, name):
    options = {"b.tif": {"compression": "gzip"}, "slices": {"format": "slices"}}.get(name, {})
    save(volume_of(VALUES), tmp_path / name, **options)
    for file in (path for path in tmp_path.rglob("*") if path.is_file()):
        (bucket / str(file.relative_to(tmp_path))).write(file.read_bytes())
    volume = load(bucket / name)
    np.testing.assert_array_equal(voxels_of(volume), VALUES)
    assert (
        inventory(volume).fingerprint["bytes"]
        == inventory(load(tmp_path / name)).fingerprint["bytes"]
    )


def test_a_missing_object_is_named(bucket):
    with pytest.raises(InputError, match=r"s3://bucket-.*/none\.zarr does not exist"):
        load(bucket / "none.zarr")


def test_a_file_system_that_is_not_asynchronous(tmp_path):
    target = Location.parse(f"memory://{tmp_path.name}/a.ome.zarr")
    save(volume_of(VALUES), target, levels=2)
    np.testing.assert_array_equal(voxels_of(load(target)), VALUES)
    target.parent.remove()
