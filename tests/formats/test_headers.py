"""The odd corners of each format's header."""

import os

import h5py
import mrcfile
import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK
from PIL import Image

from bigdiffuse.boxes import Box
from bigdiffuse.errors import InputError
from bigdiffuse.formats import is_volume
from tests.formats.support import assert_placed_like, load, noise, place, save, volume_of, voxels_of

VALUES = noise((4, 5, 6), "int16")


def write_mrc(path, values, **fields):
    with mrcfile.new(path, values, overwrite=True) as file:
        file.voxel_size = (1, 2, 3)
        for key, value in fields.items():
            file.header[key] = value
    return path


@pytest.mark.parametrize("dtype", ["i1", "<f2", ">f2", ">i2", ">u2", ">f4"])
@pytest.mark.parametrize(
    "stamp", [None, (0, 0, 0, 0), (0x11, 0x11, 0, 0), (0x44, 0x20, 0x20, 0x20)]
)
def test_mrc_types_and_machine_stamps(tmp_path, dtype, stamp):
    values = (VALUES - 60 * ("u" not in dtype)).astype(dtype)
    volume = load(write_mrc(tmp_path / "a.rec", values, **({"machst": stamp} if stamp else {})))
    np.testing.assert_array_equal(voxels_of(volume), values)
    assert (volume.geometry.spacing, volume.geometry.unit) == ((3, 2, 1), "angstrom")


@pytest.mark.parametrize("told_by", ["imod", "range", "user"])
def test_mrc_unsigned_bytes(tmp_path, told_by):
    values = (VALUES * 2).astype("u1")
    fields = {"dmin": 0, "dmax": 238, "nversion": 0} if told_by == "range" else {}
    path = write_mrc(tmp_path / "a.mrc", values.view("i1"), **fields)
    if told_by == "imod":
        with path.open("r+b") as file:
            file.seek(152)
            file.write(np.array([1146047817, 0], "<i4").tobytes())
    volume = load(path, dtype="uint8" if told_by == "user" else None)
    np.testing.assert_array_equal(voxels_of(volume), values, strict=True)
    save(volume, tmp_path / "b.mrc")
    np.testing.assert_array_equal(mrcfile.read(tmp_path / "b.mrc"), values)


def test_mrc_permuted_axes(tmp_path):
    # Columns run along z, rows along x, and sections along y.
    cell = {"mx": 5, "my": 4, "mz": 6, "cella": (5, 8, 18)}
    starts = {"nxstart": 10, "nystart": 20, "nzstart": 30}
    volume = load(write_mrc(tmp_path / "a.map", VALUES, mapc=3, mapr=1, maps=2, **cell, **starts))
    save(volume, tmp_path / "a.mha")
    image = SimpleITK.ReadImage(tmp_path / "a.mha")
    np.testing.assert_array_equal(SimpleITK.GetArrayFromImage(image), VALUES.transpose(2, 0, 1))
    assert (image.GetSpacing(), image.GetOrigin()) == ((1, 2, 3), (20, 60, 30))


def test_a_tilt_series_is_no_volume_unless_told(tmp_path):
    path = write_mrc(tmp_path / "a.st", VALUES, ispg=0)
    assert (load(path).axes, load(path).geometry.spacing) == ("tyx", (2, 1))
    assert load(path, axes="zyx").geometry.spacing == (3, 2, 1)


def test_a_voxel_size_of_zero_or_none_is_one_with_a_notice(tmp_path):
    write_mrc(tmp_path / "a.mrc", VALUES, cella=(0, 0, 0))
    image = nibabel.Nifti1Image(VALUES, None)
    image.header["pixdim"][1:4] = 0
    (tmp_path / "a.nii").write_bytes(image.to_bytes())
    np.save(tmp_path / "a.npy", VALUES)
    nrrd.write(str(tmp_path / "a.nrrd"), VALUES, index_order="C")
    for path in tmp_path.iterdir():
        volume = load(path)
        assert (volume.geometry.spacing, volume.geometry.unit) == ((1, 1, 1), None)
        assert any("1 is assumed" in notice for notice in volume.notices), path
        assert not load(path, spacing=(1, 2, 3), unit="nm").notices


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_nifti_slope_and_a_changed_spacing(tmp_path, kind):
    image = kind(VALUES, np.diag([1, 2, 3, 1]))
    image.header.set_slope_inter(0.25, -7)
    image.to_filename(tmp_path / "a.nii.gz")
    plan = save(load(tmp_path / "a.nii.gz", spacing=(6, 5, 4)), tmp_path / "b.nii")
    result = nibabel.load(tmp_path / "b.nii")
    assert plan.dtype == result.get_data_dtype() == np.float32
    np.testing.assert_array_equal(result.get_fdata(), VALUES * 0.25 - 7)
    np.testing.assert_allclose(result.affine, np.diag([4, 5, 6, 1]))


def test_an_axis_too_long_for_nifti_1(tmp_path):
    values = noise((2, 40_000, 2), "uint8")
    save(volume_of(values), tmp_path / "a.nii")
    np.testing.assert_array_equal(nibabel.load(tmp_path / "a.nii").dataobj, values.T)


@pytest.mark.parametrize("space", ["right-anterior-superior", "left-anterior-superior"])
def test_nrrd_spaces_and_byte_order(tmp_path, space):
    steps = np.array([[0, 2, 0], [-1, 0, 0], [0, 0, 3]])
    header = {"space": space, "space directions": steps, "space origin": np.array([1, 2, 3])}
    nrrd.write(str(tmp_path / "a.nrrd"), VALUES.astype(">i2"), header, index_order="C")
    volume = load(tmp_path / "a.nrrd")
    np.testing.assert_array_equal(voxels_of(volume), VALUES)
    assert_placed_like(volume, SimpleITK.ReadImage(tmp_path / "a.nrrd"))


def test_metaimage_with_a_big_endian_data_file(tmp_path):
    (tmp_path / "a.mhd").write_text(
        "NDims = 3\r\nDimSize = 6 5 4\r\nElementType = MET_SHORT\r\nHeaderSize = -1\r\n"
        "ElementByteOrderMSB = True\r\nElementDataFile = my data.raw\r\n"
    )
    with pytest.raises(InputError, match=r"my data\.raw, which is missing"):
        load(tmp_path / "a.mhd")
    (tmp_path / "my data.raw").write_bytes(b"header" + VALUES.astype(">i2").tobytes())
    np.testing.assert_array_equal(voxels_of(load(tmp_path / "a.mhd")), VALUES)


def test_ascii_vtk(tmp_path):
    (tmp_path / "a.vtk").write_text(
        "# vtk DataFile Version 2.0\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 6 5 4\n"
        "ASPECT_RATIO 1 2 3\nORIGIN 0 0 0\n\nPOINT_DATA 120\nSCALARS v short\n"
        "LOOKUP_TABLE default\n" + "\n".join(" ".join(map(str, p.ravel())) for p in VALUES)
    )
    np.testing.assert_array_equal(voxels_of(load(tmp_path / "a.vtk")), VALUES)
    assert load(tmp_path / "a.vtk").geometry.spacing == (3, 2, 1)


def test_raw_needs_the_exact_size(tmp_path):
    path = tmp_path / "a.dat"
    path.write_bytes(b"abc" + VALUES.astype(">i2").tobytes())
    volume = load(path, shape=(4, 5, 6), dtype=">i2", offset=3)
    np.testing.assert_array_equal(voxels_of(volume), VALUES)
    for shape in ((4, 5, 5), (4, 5, 7)):
        with pytest.raises(InputError, match="holds 243 bytes"):
            load(path, shape=shape, dtype=">i2", offset=3)
    save(volume, tmp_path / "b.raw")
    assert (tmp_path / "b.raw").read_bytes() == VALUES.astype("<i2").tobytes()


def test_npy_in_fortran_order(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(VALUES.astype(">f8")))
    part = load(tmp_path / "a.npy").voxels.read(Box((0, 0, 1, 2, 3), (1, 1, 4, 4, 6)))
    np.testing.assert_array_equal(part[0, 0], VALUES[1:, 2:4, 3:])
    np.save(tmp_path / "a.npy", VALUES.astype(object))
    with pytest.raises(InputError, match="real numbers"):
        load(tmp_path / "a.npy")


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
@pytest.mark.parametrize("samples", [(), (2,), (3,), (4,)])
def test_png(tmp_path, dtype, samples):
    values = noise((5, 6, *samples), dtype) * (500 if dtype == "uint16" else 2)
    save(volume_of(values, "yxc"[: values.ndim]), tmp_path / "a.png")
    np.testing.assert_array_equal(voxels_of(load(tmp_path / "a.png")), values, strict=True)
    os.truncate(tmp_path / "a.png", 70)
    with pytest.raises(InputError, match="truncated"):
        load(tmp_path / "a.png")


def test_png_with_a_palette_or_one_bit(tmp_path):
    image = Image.fromarray(noise((5, 6, 3), "uint8")).quantize(8)
    image.save(tmp_path / "a.png")
    np.testing.assert_array_equal(voxels_of(load(tmp_path / "a.png")), image.convert("RGB"))
    Image.fromarray(VALUES[0] > 60).save(tmp_path / "a.png")
    np.testing.assert_array_equal(voxels_of(load(tmp_path / "a.png")), VALUES[0] > 60)


def test_a_rewritten_file_is_not_served_from_the_cache(tmp_path):
    for values in (VALUES, VALUES + 1):
        save(volume_of(values), tmp_path / "a.nii.gz")
        np.testing.assert_array_equal(voxels_of(load(tmp_path / "a.nii.gz")), values)


def test_hdf5_with_more_than_an_image(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["raw"] = np.stack([VALUES, VALUES]).astype(">i2")
        file["raw"].attrs["element_size_um"] = (3, 2, 1)
        file["angles"] = np.arange(4)
    assert load(tmp_path / "a.h5", axes="zcyx").geometry.spacing == (3, 2, 1)
    assert not is_volume(place(tmp_path / "a.h5"))
    layout = h5py.VirtualLayout((4, 5, 6), "i2")
    layout[:] = h5py.VirtualSource("a.h5", "raw", (2, 4, 5, 6))[1]
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file.create_virtual_dataset("view", layout)
    np.testing.assert_array_equal(voxels_of(load(tmp_path / "b.h5")), VALUES)
    (tmp_path / "a.h5").unlink()
    with pytest.raises(InputError, match=r"a\.h5, which is missing"):
        load(tmp_path / "b.h5")


@pytest.mark.parametrize(
    "options",
    [
        {"axes": "zy"},
        {"axes": "zzx"},
        {"axes": "abc"},
        {"spacing": (1, 2)},
        {"spacing": (1, 0, 1)},
        {"spacing": (1, np.nan, 1)},
        {"unit": "parsnip"},
        {"dataset": "raw"},
        {"shape": (4, 5, 6)},
        {"format": "jpeg"},
    ],
)
def test_bad_options_name_their_key(tmp_path, options):
    np.save(tmp_path / "a.npy", VALUES)
    with pytest.raises(InputError, match=rf"input\.{next(iter(options))}"):
        load(tmp_path / "a.npy", **options)
