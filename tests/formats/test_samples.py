"""Files as real tools wrote them, against what each format's own library reads."""

import warnings

import h5py
import mrcfile
import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK
import tifffile
import zarr
from PIL import Image

from bigdiffuse.errors import InputError
from tests.formats.support import assert_placed_like, load, save, voxels_of


def samples(shared, *patterns):
    found = sorted(p for pattern in patterns for p in (shared / "samples").rglob(pattern))
    assert found
    return found


def test_tiff(shared, tmp_path):
    for path in samples(shared, "*.tif", "*.tiff"):
        axes = "czyx" if path.name == "rgb_3D_c_raw.tif" else None
        volume, out = load(path, axes=axes), tmp_path / path.name
        expected = tifffile.imread(path)
        np.testing.assert_array_equal(voxels_of(volume), expected)
        save(volume, out)
        again = load(out)
        np.testing.assert_array_equal(voxels_of(again, volume.axes), expected)
        assert again.geometry.spacing == pytest.approx(volume.geometry.spacing)
        assert again.geometry.unit == volume.geometry.unit


def test_tiff_axes_and_calibration(shared, tmp_path):
    folder = shared / "samples/formats/tiff"
    volume = load(folder / "image_tzcyx.tif")
    assert (volume.axes, volume.geometry.unit) == ("tzcyx", "micrometer")
    assert volume.geometry.spacing == pytest.approx((0.38, 0.21667, 0.21667), rel=1e-4)
    save(volume, tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert (tiff.imagej_metadata["spacing"], tiff.imagej_metadata["unit"]) == (0.38, "um")
    assert load(folder / "multipage.tif").geometry.spacing == (1, 1, 1)
    assert load(folder / "multipage_rgb.tif").vector_pixels
    assert not load(folder / "multi-channel.ome.tif").vector_pixels
    with pytest.raises(InputError, match=r"input\.axes"):
        load(folder / "rgb_3D_c_raw.tif")


def test_mrc(shared, tmp_path):
    for path in samples(shared, "*.map*", "*.mrc"):
        volume, out = load(path), tmp_path / path.name
        save(volume, out)
        with warnings.catch_warnings(action="ignore"):
            old = mrcfile.open(path, permissive=True)
        with old, mrcfile.open(out) as new:
            np.testing.assert_array_equal(voxels_of(volume), old.data)
            np.testing.assert_array_equal(new.data, old.data)
            assert volume.geometry.spacing[::-1] == pytest.approx(old.voxel_size.item())
            assert new.voxel_size.item() == old.voxel_size.item()
            for key in ("mapc", "mapr", "maps", "nxstart", "nystart", "nzstart", "origin"):
                assert new.header[key] == old.header[key]


def test_nifti(shared, tmp_path):
    for path in samples(shared, "*.nii", "*.nii.gz"):
        volume, old = load(path), nibabel.load(path)
        np.testing.assert_allclose(voxels_of(volume).T, old.get_fdata(), rtol=1e-7)
        save(volume, tmp_path / path.name)
        new = nibabel.load(tmp_path / path.name)
        np.testing.assert_allclose(new.get_fdata(), old.get_fdata(), rtol=1e-7)
        np.testing.assert_array_equal(new.affine, old.affine)
        np.testing.assert_array_equal(new.get_qform(), old.get_qform())
        assert new.header.get_zooms() == old.header.get_zooms()
        assert new.header.get_xyzt_units() == old.header.get_xyzt_units()
        assert new.header.extensions == old.header.extensions
        if old.ndim == 3:
            save(volume, tmp_path / "a.mha")
            assert_placed_like(load(tmp_path / "a.mha"), SimpleITK.ReadImage(path))


def test_nrrd(shared, tmp_path):
    for path in samples(shared, "*.nrrd", "*.nhdr"):
        volume, expected = load(path), nrrd.read(str(path), index_order="C")[0]
        np.testing.assert_array_equal(voxels_of(volume), expected)
        save(volume, tmp_path / path.name)
        again = nrrd.read(str(tmp_path / path.name), index_order="C")[0]
        np.testing.assert_array_equal(again.squeeze(), expected.squeeze())
        if expected.ndim < 4 and "bz2" not in path.name:
            assert_placed_like(volume, SimpleITK.ReadImage(path))


def test_metaimage_and_vtk(shared, tmp_path):
    for path in samples(shared, "*.mha", "*.mhd", "*oisy.vtk"):
        volume = load(path)
        save(volume, tmp_path / path.name)
        for image in map(SimpleITK.ReadImage, (path, tmp_path / path.name)):
            np.testing.assert_array_equal(voxels_of(volume), SimpleITK.GetArrayFromImage(image))
            assert_placed_like(volume, image)


def test_vtk_with_cell_data_first(shared):
    path = shared / "samples/formats/vtk/uniform.vtk"
    expected = np.frombuffer(path.read_bytes().split(b"default\n")[1][:8000], ">f8")
    np.testing.assert_array_equal(voxels_of(load(path)), expected.reshape(10, 10, 10))
    cells = load(path, dataset="Spatial Cell Data")
    assert (cells.voxels.shape[2:], cells.geometry.origin) == ((9, 9, 9), (0.5, 0.5, 0.5))


def test_hdf5(shared, tmp_path):
    for path in samples(shared, "*.h5"):
        with pytest.raises(InputError, match=r"input\.dataset to one of: label, raw"):
            load(path)
        save(load(path, dataset="raw"), tmp_path / "a.h5")
        with h5py.File(path) as old, h5py.File(tmp_path / "a.h5") as new:
            np.testing.assert_array_equal(new["raw"], old["raw"])
            sizes = [file["raw"].attrs["element_size_um"] for file in (old, new)]
            np.testing.assert_array_equal(*sizes)
    (path,) = samples(shared, "*.hdf5")
    assert load(path).geometry.spacing == pytest.approx((0.01,) * 3)
    twin = load(shared / "samples/volumes/Cos3D_Noisy.vtk")
    np.testing.assert_array_equal(voxels_of(load(path)), voxels_of(twin))


def test_png_and_raw(shared):
    for path in samples(shared, "*.png"):
        with Image.open(path) as image:
            np.testing.assert_array_equal(voxels_of(load(path)), image)
    for path in samples(shared, "*raw"):
        if path.is_file():
            with pytest.raises(
                InputError, match=r"\.mhd header" if path.suffix == ".zraw" else "input.shape"
            ):
                load(path)
    (path,) = samples(shared, "microct*")
    values = voxels_of(load(path, shape=(100, 200, 200), dtype="uint8"))
    np.testing.assert_array_equal(values.ravel(), np.fromfile(path, "u1"))


def test_zarr(shared):
    for path in samples(shared, "?d.c*"):
        if path.name.endswith(".F") and "zarrita" in str(path):
            with pytest.raises(InputError, match="Cannot read"):
                voxels_of(load(path))
        else:
            np.testing.assert_array_equal(voxels_of(load(path)), zarr.open_array(path, mode="r"))


def test_ome_zarr(shared, tmp_path):
    folder = shared / "samples/formats/omezarr"
    with pytest.raises(InputError, match=r"input\.dataset to one of: 0, 1$"):
        load(folder / "fiji_bf2raw_v5.ome.zarr")
    for path in folder.iterdir():
        dataset = "1" if "bf2raw" in path.name else ""
        level = path / dataset / ("scale0/image" if "neuro" in path.name else "0")
        volume, out = load(path, dataset=dataset or None), tmp_path / f"{path.name}.zarr"
        assert save(volume, out).format == "ome-zarr"
        np.testing.assert_array_equal(zarr.open_array(out / "0"), zarr.open_array(level, mode="r"))
        for key in ("axes", "geometry", "channel_names", "channel_colours"):
            assert getattr(load(out), key) == getattr(load(level), key) == getattr(volume, key)
    geometry = load(folder / "neuroglancer_simple_0.4", dataset="scale1/image").geometry
    assert (geometry.spacing, geometry.origin, geometry.unit) == ((8, 60), (2, 15), "nanometer")
