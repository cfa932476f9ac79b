"""Files that users' instruments wrote, each with the voxels and sizes that are right."""

import numpy as np
import pytest

from bigdiffuse.formats import ReadOptions, inventory, list_scenes
from bigdiffuse.formats.common import units
from tests.formats.instruments.support import assert_refused
from tests.formats.support import load, place, voxels_of

RAW = {"shape": (6, 20, 24), "dtype": "float32"}
# With the axes and the voxel size in micrometres.
READ = [
    ("zarr-separator/old.ome.zarr", {}, "tczyx", None),
    ("wells-as-z/plate", {"scene": "0"}, "cyx", None),
    ("fields-with-z/plate", {"scene": "0"}, "czyx", None),
    ("dxchange-projections/scan.h5", {"dataset": "exchange/data"}, "tyx", None),
    ("nxtomo-ending/scan.nx", {}, "tyx", None),
    ("sem-pixel-size/slices", {}, "zyx", 0.008),
    ("packed-values/rec.nxs", {}, "zyx", None),
    ("priism-mrc/cell.mrc", {}, "czyx", (0.125, 0.08, 0.08)),
    ("nabu-voxel-size/sample_rec.hdf5", {}, "zyx", 3.1),
    ("written-by-tomoscan/nabu_rec.hdf5", {}, "zyx", 6.5),
    ("written-by-tomoscan/nabu_multi.tiff", {}, "zyx", 6.5),
    ("written-by-tomoscan/nabu_tif", {}, "zyx", 6.5),
    ("written-by-tomoscan/nabu_raw.vol", RAW, "zyx", 6.5),
    ("written-by-tomoscan/scan.nx", {}, "tyx", 6.5),
    ("eman2-hdf/tomo__bin4.hdf", {}, "zyx", 0.00106),
    ("metamorph-calibration/cell_w1DAPI.TIF", {}, "zyx", (0.5, 0.1625, 0.1625)),
    ("xarray-coordinates/x.zarr", {}, "zyx", (2, 0.5, 0.5)),
    ("dicom-study-folder/study", {}, "zyx", (1000, 450, 450)),
    ("tiff-appended-slabs/rec.tif", {}, "zyx", None),
    ("mrc-missing-extended/denoised.mrc", {}, "zyx", 0.00135),
    ("ge-pcr/part.pcr", {}, "zyx", 18.5),
    ("ge-pcr/part.vol", {}, "zyx", 18.5),
]


def micrometres(volume):
    assert volume.geometry.unit in units.METRES
    return np.multiply(volume.geometry.spacing, units.factor(volume.geometry.unit, "micrometer"))


@pytest.mark.parametrize(("name", "options", "axes", "size"), READ, ids=[row[0] for row in READ])
def test_voxels_and_size(shared, name, options, axes, size):
    volume = load(shared / "cases" / name, **options)
    truth = np.load(shared / "cases" / name.split("/")[0] / "truth.npy")
    assert (volume.axes, volume.voxels.dtype) == (axes, truth.dtype)
    np.testing.assert_allclose(voxels_of(volume, "tczyx").squeeze(), truth.squeeze(), 0, 1e-8)
    if size:
        np.testing.assert_allclose(micrometres(volume), size, 1e-6)


def test_colour_nd2_has_red_first(shared):
    volume = load(shared / "cases/colour-nd2/red.nd2")
    assert (voxels_of(volume, "yxc") == (200, 60, 10)).all()
    assert "colour order" in inventory(volume).fingerprint


def test_imagexpress_wells(shared):
    folder = shared / "cases/imagexpress-wells"
    scenes = list_scenes(place(folder), ReadOptions())
    assert scenes == ("9987_B02_s1_w*.TIF", "9987_B03_s1_w*.TIF")
    for volume in (load(folder, scene=scene) for scene in scenes):
        assert (volume.axes, volume.shape_in("cyx")) == ("cyx", (3, 256, 256))
        np.testing.assert_allclose(micrometres(volume), 1.3672)


def test_a_philips_study(shared):
    volume = load(shared / "cases/philips-study")
    assert volume.voxels.shape == (1, 1, 2, 512, 512)
    np.testing.assert_allclose(micrometres(volume), (5000, 451.172, 451.172), 1e-6)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("nrrd-file-list/v.nhdr", "NRRD header .* many files.*unu save"),
        ("scanco-isq/C0001234.ISQ;1", "Scanco scan.*save it as NRRD"),
        ("scanco-isq", "Scanco scan.*save it as NRRD"),
    ],
)
def test_refusals_name_the_format(shared, name, message):
    assert_refused(shared / "cases" / name, message)
