"""Whole runs on inputs that are easily misread: the results, and what the user is told."""

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile

import bigdiffuse
from bigdiffuse.cli.main import main
from bigdiffuse.jobs.plan import masks
from tests.formats.support import load, volume_of, voxels_of
from tests.jobs.support import job, noisy, save


def test_the_notice_comes_before_the_refusal_that_it_explains(capsys):
    fields = {"axes": "ZYX", "PhysicalSizeZ": 5000}
    tifffile.imwrite("a.ome.tif", noisy((5, 9, 9)), metadata=fields)
    assert main(["run", "a.ome.tif", "b.tif"]) == 2
    said = capsys.readouterr().err
    assert said.index("no voxel size along y, x") < said.index("Check the spacing")
    assert "raise alpha" not in said


@pytest.mark.parametrize(
    ("value", "word"), [(3, "nothing"), (0, "everything"), (np.nan, "everything")]
)
def test_a_mask_without_effect_is_warned_of(capsys, value, word):
    save(noisy((6, 9, 9)))
    np.save("mask.npy", np.full((6, 9, 9), value))
    assert main(["plan", "in.zarr", "out.zarr", "--set", "input.mask=mask.npy", "--json"]) == 0
    assert f"The mask excludes {word}:" in capsys.readouterr().out


def test_a_large_mask_is_sampled(monkeypatch):
    monkeypatch.setattr(masks, "_PIECE_VOXELS", 81)
    values = np.ones((6, 9, 9), "uint8")
    values[5, 8, 8] = 0
    assert not masks.mask_notices(volume_of(values))
    monkeypatch.setattr(masks, "_MOST_BYTES", 200)
    assert "that were sampled" in masks.mask_notices(volume_of(values * 0))[0]


@pytest.mark.parametrize("compute", [{}, {"block": 16}])
def test_contrast_limits_are_those_of_the_input(scheduler, compute):
    values = np.random.default_rng(0).uniform(100, 900, (20, 32, 32)).astype("float32")
    values[0] = -9999
    save(values)
    compute = compute and compute | {"cluster": scheduler}
    bigdiffuse.run(job(compute, {"no_data": -9999}, {"path": "out.ome.zarr"}, threshold=0.9))
    assert load("out.ome.zarr").display_ranges[0] == pytest.approx((100, 900), abs=1)


def copied(path, output="out.ome.zarr"):
    """A run that filters for no time, and so shows what was read."""
    bigdiffuse.run(
        {"input": str(path), "output": output, "diffusion": {"time": 0, "threshold": 0.1}}
    )
    return load(output)


def stacked(folder):
    return np.array([tifffile.imread(folder / f"p{n}.ome.tif", key=0) for n in range(5)])


def beside(name):
    return lambda path: np.load(path.with_name(name))


def linked(path):
    with h5py.File(path.with_name("volume.h5")) as file:
        return file["data"][()]


CASES = {
    "imagej/ct.tif": ("zyx", (2, 0.5, 0.5), lambda p: tifffile.imread(p).astype(int) - 32768),
    "micro-manager/run_MMStack_Pos1.ome.tif": (
        "tyx",
        (1, 1),
        lambda p: tifffile.imread(p, key=range(4)),
    ),
    "ome-tiff-sets/companion/p0.ome.tif": ("zyx", (2, 0.5, 0.5), lambda p: stacked(p.parent)),
    "ome-tiff-sets/companion/set.companion.ome": (
        "zyx",
        (2, 0.5, 0.5),
        lambda p: stacked(p.parent),
    ),
    "ome-tiff-sets/movie": ("tyx", (0.5, 0.5), stacked),
    "scanimage/fastz_00001.tif": ("tzcyx", (5, 1, 1), beside("truth_tzcyx.npy")),
    "lsm/stack.lsm": ("zcyx", (1.5, 0.2, 0.2), beside("truth_zcyx.npy")),
    "nexus/master.nxs": ("zyx", (1, 1, 1), linked),
    "nexus/master_with_mask.nxs": ("zyx", (1, 1, 1), linked),
    "tiff-without-z/itk.tif": ("zyx", (1 / 2540,) * 3, tifffile.imread),
    "tiff-without-z/itk_1mm.tif": ("zyx", (1 / 25.4,) * 3, tifffile.imread),
    "../samples/instruments/ndtiffv3.0_test": (
        "tcyx",
        (1, 1),
        lambda p: tifffile.imread(next(p.glob("*.tif"))),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_shared_cases(shared, name):
    axes, spacing, truth = CASES[name]
    path = (shared / "cases" / name).resolve()
    volume = copied(path)
    assert sorted(volume.axes) == sorted(axes)
    assert volume.geometry.spacing == pytest.approx(spacing)
    np.testing.assert_array_equal(voxels_of(volume, axes), truth(path))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_shared_mrc_cases(shared):
    folder = shared / "cases/imod-mask"
    given = {"path": str(folder / "tomo.mrc"), "mask": str(folder / "mask.mrc")}
    bigdiffuse.run(job(input=given, output={"path": "out.mrc"}))
    kept = mrcfile.read("out.mrc") == mrcfile.read(folder / "tomo.mrc")
    assert kept[..., :16].all()
    assert kept[..., 16:].mean() < 0.01
    series = shared / "cases/tilt-series/tilt.st"
    copied(series, "out.st")
    with mrcfile.open(series) as old, mrcfile.open("out.st") as new:
        assert new.extended_header.tobytes() == old.extended_header.tobytes()
        assert new.header.exttyp == b"SERI"
