"""Every format against every kind of volume, and against independent readers."""

import io
import os
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import mrcfile
import nibabel
import numpy as np
import pytest
import SimpleITK
from scipy.spatial.transform import Rotation

from bigdiffuse.boxes import Box, Grid
from bigdiffuse.errors import InputError
from bigdiffuse.formats import Geometry, WriteOptions, is_volume, plan_output
from bigdiffuse.formats.common import units
from bigdiffuse.formats.common.dtypes import EVERY_TYPE
from tests.formats.support import (
    InMemory,
    assert_placed_like,
    load,
    noise,
    place,
    save,
    volume_of,
    voxels_of,
)

ORIENTED = ["a.zarr", "a.ome.zarr", "a.h5", "a.tif", "slices", "a.nii", "a.nii.gz"]
ORIENTED += ["a.nrrd", "a.nhdr", "a.mha", "a.mhd"]
PLACED = [*ORIENTED, "a.ome.tif", "a.mrc", "a.map.gz", "a.vtk"]
ALL = [*PLACED, "a.npy"]
FILES = [name for name in ALL if "zarr" not in name and name != "slices"]
TURN = Rotation.from_euler("xyz", (20, 30, 50), degrees=True).as_matrix() * (1, -1, 1)
GEOMETRY = Geometry((2.0, 0.5, 0.25), (7.0, -3.0, 1.5), "millimeter", tuple(map(tuple, TURN)))


def store(volume, path, **options):
    return save(volume, path, format="slices" if path.name == "slices" else None, **options)


@pytest.mark.parametrize("name", ALL)
def test_voxels_and_geometry_survive(tmp_path, name):
    values = noise((37, 11, 13))
    plan = store(volume_of(values, geometry=GEOMETRY), tmp_path / name, memory=3000)
    assert sorted(plan.names) == sorted(p.name for p in tmp_path.iterdir())
    assert plan.names[-1] == name
    assert all(is_volume(place(tmp_path / entry)) for entry in plan.names)
    volume = load(tmp_path / name)
    np.testing.assert_array_equal(voxels_of(volume, "zyx"), values)
    box = Box((0, 0, 3, 2, 5), (1, 1, 30, 9, 6))
    np.testing.assert_array_equal(volume.voxels.read(box), values[None, None][box.slices])
    assert (name in ORIENTED) != any("keep" in n and "orientation" in n for n in plan.notices)
    if name in ORIENTED:
        np.testing.assert_allclose(volume.geometry.direction, TURN, atol=1e-6)
    save(volume, tmp_path / "b.ome.zarr")
    assert load(tmp_path / "b.ome.zarr").geometry == volume.geometry
    if name in PLACED:
        scale = units.METRES[volume.geometry.unit] * 1000
        np.testing.assert_allclose(np.array(volume.geometry.spacing) * scale, GEOMETRY.spacing)
        np.testing.assert_allclose(np.array(volume.geometry.origin) * scale, GEOMETRY.origin)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize(
    ("axes", "shape"),
    [
        ("yx", (6, 7)),
        ("zyx", (3, 6, 7)),
        ("zyx", (4, 6, 3)),
        ("zyx", (5, 6, 1)),
        ("zyx", (5, 1, 7)),
        ("zyx", (1, 6, 7)),
        ("xzy", (5, 6, 7)),
        ("tyx", (2, 6, 7)),
        ("cyx", (2, 6, 7)),
        ("yxc", (6, 7, 3)),
        ("zyxc", (5, 6, 7, 3)),
        ("tzyx", (2, 5, 6, 7)),
        ("tczyx", (1, 1, 5, 6, 7)),
        ("tczyx", (2, 3, 5, 6, 7)),
    ],
)
def test_any_axes_come_back_or_are_refused_by_the_plan(tmp_path, name, axes, shape):
    volume = volume_of(noise(shape, "uint8"), axes, vector_pixels=axes.endswith("c"))
    has_channels, has_times = volume.length("c") > 1, volume.length("t") > 1
    cannot = {
        "a.mrc": has_channels,
        "a.map.gz": has_channels,
        "a.vtk": has_times,
        "slices": (has_channels and not volume.vector_pixels) or axes == "tzyx",
    }
    if cannot.get(name):
        options = WriteOptions(format="slices" if name == "slices" else None)
        with pytest.raises(InputError, match="Choose an output"):
            plan_output(volume, place(tmp_path / name), options, None)
        return
    store(volume, tmp_path / name, memory=200)
    is_unmarked = name == "a.npy" or (axes == "tyx" and name in cannot)
    again = load(tmp_path / name, axes=axes if is_unmarked else None)
    np.testing.assert_array_equal(
        voxels_of(again, "tczyx"), voxels_of(volume, "tczyx"), strict=False
    )
    assert again.voxels.shape == volume.voxels.shape
    assert again.vector_pixels or not volume.vector_pixels or name == "a.npy"


@pytest.mark.parametrize("name", [*FILES, "slices"])
def test_any_type_is_kept_widened_or_refused(tmp_path, name):
    for dtype in EVERY_TYPE:
        values = noise((3, 4, 5), dtype)
        is_wide = np.dtype(dtype).itemsize > 2 and dtype != "float32"
        if (is_wide and name in ("a.mrc", "a.map.gz")) or ("int64" in dtype and "ome" in name):
            with pytest.raises(InputError, match=r"output\.dtype"):
                store(volume_of(values), tmp_path / name)
            continue
        plan = store(volume_of(values, geometry=GEOMETRY), tmp_path / name)
        again = load(tmp_path / name)
        np.testing.assert_array_equal(voxels_of(again), values.astype(plan.dtype), strict=True)
        assert (plan.dtype != dtype) == any("cannot hold" in notice for notice in plan.notices)
        if name in PLACED:
            assert again.geometry.spacing[0] / again.geometry.spacing[2] == pytest.approx(8)


@pytest.mark.parametrize("compression", [None, "gzip"])
@pytest.mark.parametrize("name", ["a.nii.gz", "a.nrrd", "a.nhdr", "a.mha", "a.mhd"])
@pytest.mark.parametrize("axes", ["zyx", "zyxc", "tzyx"])
def test_simpleitk_reads_what_we_write(tmp_path, name, compression, axes):
    values = noise((5, 6, 7, 3)[: len(axes)], "int16")
    volume = volume_of(values, axes, GEOMETRY, vector_pixels="c" in axes)
    plan = save(volume, tmp_path / name, compression=compression)
    assert all(is_volume(place(tmp_path / entry)) for entry in plan.names)
    image = SimpleITK.ReadImage(tmp_path / name)
    np.testing.assert_array_equal(SimpleITK.GetArrayFromImage(image), values)
    assert_placed_like(volume, image)


@pytest.mark.parametrize(
    "name", ["a.nii.gz", "a.nrrd", "a.nhdr", "a.mha", "a.mhd", "a.h5", "a.vtk"]
)
@pytest.mark.parametrize("shape", [(6, 7), (5, 6, 7)])
@pytest.mark.parametrize("components", [(), (3,)])
def test_we_read_what_simpleitk_writes(tmp_path, name, shape, components):
    values = noise(shape + components, "float32")
    image = SimpleITK.GetImageFromArray(values, isVector=bool(components))
    image.SetSpacing((0.25, 0.5, 2.0)[: len(shape)])
    image.SetOrigin((1.5, -3.0, 7.0)[: len(shape)])
    if name != "a.vtk":
        image.SetDirection(TURN.ravel().tolist() if len(shape) == 3 else (0.6, -0.8, 0.8, 0.6))
    SimpleITK.WriteImage(image, tmp_path / name, useCompression=bool(components))
    volume = load(tmp_path / name)
    axes = "zyx"[-len(shape) :] + "c" * len(components)
    np.testing.assert_array_equal(voxels_of(volume, axes), values)
    assert volume.vector_pixels == bool(components)
    assert_placed_like(volume, image)


def test_other_readers_find_the_spacing(tmp_path):
    values = noise((5, 6, 7), "float32")
    volume = volume_of(values, geometry=replace(GEOMETRY, direction=None, unit="micrometer"))
    for name in ("a.tif", "a.ome.tif", "a.vtk", "a.mrc", "a.nii"):
        save(volume, tmp_path / name)
        image = SimpleITK.ReadImage(tmp_path / name)
        np.testing.assert_array_equal(SimpleITK.GetArrayFromImage(image), values)
        scale = {"a.vtk": 1, "a.mrc": 1e4}.get(name, 1e-3)
        assert image.GetSpacing()[:2] == pytest.approx((0.25 * scale, 0.5 * scale))
    assert_placed_like(volume, SimpleITK.ReadImage(tmp_path / "a.vtk"))
    with mrcfile.open(tmp_path / "a.mrc") as file:
        assert file.validate(io.StringIO())
        assert file.voxel_size.item() == (2500, 5000, 20000)
        assert file.header.origin.item() == (15000, -30000, 70000)
    assert nibabel.aff2axcodes(nibabel.load(tmp_path / "a.nii").affine) == tuple("LPS")


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("kept", [0, 0.02, 0.5, 0.9])
def test_a_truncated_file_is_refused_on_opening(tmp_path, name, compressed, kept):
    can_compress = name.endswith(("tif", "h5", "nrrd", "nhdr", "mha", "mhd"))
    compression = "gzip" if compressed and can_compress else None
    plan = save(volume_of(noise((6, 30, 40))), tmp_path / name, compression=compression)
    data = tmp_path / plan.names[0]
    os.truncate(data, int(data.stat().st_size * kept))
    with pytest.raises(InputError, match=r"a\.\w+.*truncated"):
        load(tmp_path / name)


@pytest.mark.parametrize("name", [*ALL, "a.png", "a.raw"])
def test_text_is_no_volume_whatever_its_name(tmp_path, name):
    (tmp_path / name).write_text("These are my notes.\n" * 200)
    assert not is_volume(place(tmp_path / name))
    with pytest.raises(InputError, match=name):
        load(tmp_path / name)


@pytest.mark.parametrize(
    "name", ["a.tif", "a.ome.tif", "slices", "a.mrc", "a.h5", "a.nii", "a.npy"]
)
def test_large_volumes_go_in_pieces(tmp_path, name, monkeypatch):
    store(volume_of(noise((2, 4, 5))), tmp_path / name)  # Imports would count as memory.
    values, reads = np.broadcast_to(noise((512, 512)), (160, 512, 512)), []
    monkeypatch.setattr(
        InMemory, "read", lambda self, box: reads.append(box) or self.values[box.slices].copy()
    )
    tracemalloc.start()
    try:
        store(volume_of(values), tmp_path / name, memory=50 * 2**20)
        assert tracemalloc.get_traced_memory()[1] < 50 * 2**20
        # A sample for the contrast limits can come first.
        assert [box.shape[0] for box in reads if box.shape[0] > 1] == [32] * 5
        tracemalloc.reset_peak()
        voxels = load(tmp_path / name).voxels
        assert voxels.chunks[2] == 1
        box = Grid(voxels.shape, (1, 1, 64, 200, 200)).box((0, 0, 1, 1, 1))
        part = voxels.read(box)[0, 0]
        assert tracemalloc.get_traced_memory()[1] < part.nbytes + 6 * 2**20
        np.testing.assert_array_equal(part, values[box.slices[2:]])
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("name", "package", "on_pypi"),
    [("a.mrc", "mrcfile", "mrcfile"), ("a.h5", "h5py", "h5py"), ("a.nrrd", "nrrd", "pynrrd")],
)
def test_a_missing_extra_is_named(monkeypatch, name, package, on_pypi):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(InputError, match=f"pip install {on_pypi}$"):
        plan_output(volume_of(noise((2, 4, 5))), place(name), WriteOptions(), None)


def test_importing_the_package_loads_no_format_library():
    heavy = {"zarr", "tifffile", "h5py", "nibabel", "PIL", "fsspec", "dask", "numba"}
    code = f"import sys, bigdiffuse.formats; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
