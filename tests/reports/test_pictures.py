"""Every picture is compared, pixel by pixel, with the voxels that it claims to show."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

from bigdiffuse import diffuse
from bigdiffuse.pictures.charts import bin_edges
from bigdiffuse.pictures.rulers import Ruler
from tests.jobs.support import noisy
from tests.reports.support import FAST, GAP, assert_shows, concerns, report, run

pytestmark = pytest.mark.usefixtures("without_charts")

ENDINGS = ["zarr", "ome.zarr", "tif", "ome.tif", "mrc", "h5", "nii.gz", "nrrd", "mhd", "vtk"]
OUTPUTS = [
    *({"path": f"out.{ending}"} for ending in (*ENDINGS, "npy", "raw")),
    {"path": "out", "format": "slices"},
    {"path": "out.dat", "format": "raw", "dtype": "float64"},
]
WITH_TIME = [each for each in OUTPUTS if each["path"] != "out.vtk"]


def filtered(values, **options):
    return diffuse(values, **FAST | options)


@pytest.mark.parametrize("output", OUTPUTS, ids=lambda each: each["path"])
def test_every_output_format_with_and_without_its_input(output):
    # In a cube, axes that are mixed up would go unnoticed by the shape.
    values = noisy((12, 12, 12))
    run(values.transpose(2, 0, 1), output, axes="xzy", spacing=[1, 2, 1])
    after = filtered(values, spacing=(2, 1, 1))
    assert_shows(report(output["path"]), values, after)
    Path("in.npy").unlink()
    assert_shows(page := report(output["path"]), None, after)
    assert "2 \u00d7 1 \u00d7 1 with no unit stated" in page.text


@pytest.mark.parametrize("output", WITH_TIME, ids=lambda each: each["path"])
def test_a_series_of_planes(output):
    values = noisy((5, 14, 18))
    run(values, output, axes="tyx")
    page = report(output["path"])
    assert "3 of 5 time points (0, 2, 4)" in page.text
    for section, t in zip(page.all("section"), (0, 2, 4), strict=True):
        assert section.one("h2").text == f"Time point {t}"
        assert_shows(section, values[t][None], filtered(values[t])[None])


@pytest.mark.parametrize("output", ["out.ome.zarr", "out.ome.tif", "out.raw", "out.nrrd"])
@pytest.mark.parametrize("shared", [False, True])
def test_chosen_channels_at_each_time_point(output, shared):
    values = noisy((2, 3, 6, 10, 12)) * np.float32([1, 2, 3])[:, None, None, None]
    names = {"axes": "TCZYX", "Channel": {"Name": ["DAPI", "GFP", "RFP"]}}
    tifffile.imwrite("in.ome.tif", values, metadata=names, photometric="minisblack")
    run(None, output, path="in.ome.tif", channels=["RFP", 0], share_tensor=shared)
    sections = iter(report(output).all("section"))
    for t, chosen in enumerate(values[:, [2, 0]]):
        after = filtered(chosen, channel_axis=0) if shared else list(map(filtered, chosen))
        for c, name in enumerate(["RFP", "DAPI"]):
            section = next(sections)
            assert section.one("h2").text == f"Channel {c}: {name} · Time point {t}"
            assert_shows(section, chosen[c], after[c])


@pytest.mark.parametrize("output", ["out.png", "out.tif"])
def test_colour(output):
    values = np.clip(60 + 100 * noisy((20, 24, 3)) * [1, 0.5, 1.3], 0, 255).astype(np.uint8)
    tifffile.imwrite("in.tif", values, photometric="rgb")
    settings = FAST | {"threshold": 200}
    run(None, output, settings, path="in.tif")
    after = np.rint(diffuse(values, channel_axis=-1, **settings))
    assert_shows(report(output).one("section"), values[None], after[None])


@pytest.mark.parametrize("kind", ["mask", "nan", "no_data", "padding"])
def test_voxels_that_took_no_part_are_marked_and_not_counted(kind):
    values, inside = noisy((12, 24, 24)), np.ones((12, 24, 24), bool)
    inside[:, :, :9] = False
    np.save("mask.npy", inside)
    keys = {"mask": {"mask": "mask.npy"}, "no_data": {"no_data": -50}}.get(kind, {})
    given = np.where(inside, values, np.float32(np.nan if kind == "nan" else -50))
    run(given, diffusion=FAST | ({"padding": -50} if kind == "padding" else {}), **keys)
    page, after = report("out.npy"), np.where(inside, np.load("out.npy"), np.nan)
    assert_shows(page, np.where(inside, values, np.nan), after)
    assert "Dark blue voxels took no part" in page.text
    assert page.one("contrast").number == pytest.approx(np.nanstd(after), rel=0.01)
    assert page.one("removed-level").number == pytest.approx(np.nanstd(values - after), rel=0.01)


def test_slices_go_where_the_data_is():
    values = np.full((40, 100, 100), np.nan, np.float32)
    values[2:14, 70:95, 5:30] = noisy((12, 25, 25))
    run(values)
    assert_shows(page := report("out.npy"), values, np.load("out.npy"))
    for plane in page.all("plane"):
        assert (plane.one("after").pixels != GAP).any()


def test_a_large_image_is_cut_and_not_shrunk():
    values = noisy((1, 40, 1500))
    run(values[0])
    assert_shows(page := report("out.npy"), values, np.load("out.npy")[None])
    assert "x 494:1006 across" in page.text
    assert "parts of the image" in page.text


def test_unsigned_differences_do_not_wrap():
    values = (1000 + 100 * noisy((8, 16, 16))).astype(np.uint16)
    run(values, diffusion=FAST | {"threshold": 100})
    assert_shows(report("out.npy"), values, np.load("out.npy"))


def test_a_snapshot_shows_its_own_time():
    values = noisy((8, 16, 16))
    run(values, {"path": "out.npy", "snapshots": [0.2]})
    assert_shows(page := report("out_t0.2.npy"), values, filtered(values, time=0.2))
    assert "The diffusion time was 0.2," in page.text
    assert "repeated-out.npy" in page.text


def test_a_changed_input_is_never_shown():
    run(values := noisy((8, 16, 16)))
    np.save("in.npy", values[::-1])
    assert_shows(page := report("out.npy"), None, np.load("out.npy"))
    assert "The input has changed since the run: the file in.npy has changed" in concerns(page)
    assert not page.all("figures")


@pytest.mark.parametrize("partner", ["mask", "other_half"])
def test_a_changed_mask_or_half_counts_too(partner):
    np.save("partner.npy", noisy((8, 16, 16), 1))
    run(noisy((8, 16, 16)), **{partner: "partner.npy"})
    np.save("partner.npy", noisy((8, 16, 16), 2))
    assert "partner.npy has changed" in concerns(page := report("out.npy"))
    assert not page.all("before")


def test_a_missing_input_is_named_and_the_unit_stays():
    run(noisy((8, 16, 16)), "out.ome.zarr", spacing=[2, 1, 1], unit="nm")
    Path("in.npy").unlink()
    assert "The input is gone" in concerns(page := report("out.ome.zarr"))
    assert page.all("bar")[0].text == "5 nm"
    assert page.one("values").text.startswith("Values.")


@pytest.mark.parametrize(
    ("spacing", "unit", "longest", "expected"),
    [
        ((1, 1), None, 66, (50, "50 voxels")),
        ((3, 1, 1), None, 1.5, (1, "1 finest voxel side")),
        ((0.5, 0.25, 0.25), "um", 100, (80, "20 µm")),
        ((0.001, 0.001), "millimeter", 170, (100, "100 µm")),
        ((13.5, 13.5), "angstrom", 100, (1000 / 13.5, "1000 Å")),
    ],
)
def test_scale_bars(spacing, unit, longest, expected):
    assert Ruler.of(spacing, unit).bar(longest) == (pytest.approx(expected[0]), expected[1])


def test_each_bin_holds_as_many_whole_numbers():
    values = np.arange(250.0).repeat(3)
    assert len(set(np.histogram(values, bin_edges(values))[0][:-1])) == 1
