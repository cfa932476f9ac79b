"""Contrast limits, colours and polarity in outputs, and the notices where they are lost."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile
import zarr

from bigdiffuse.formats import Geometry, select_channels
from bigdiffuse.formats.common.display import ramp
from tests.formats.support import load, noise, save, volume_of, voxels_of

VALUES = noise((5, 2, 8, 10))
FIRE = np.clip(np.arange(256) * 3 - [[0], [256], [512]], 0, 255).astype("uint8")


def write_hyperstack(path):
    fields = {"axes": "ZCYX", "mode": "composite", "unit": "um", "spacing": 2}
    fields |= {"Ranges": (10, 70, 20, 50), "LUTs": [ramp("00FFFF"), FIRE]}
    tifffile.imwrite(path, VALUES, imagej=True, resolution=(4, 4), metadata=fields)
    return path


def windows(path):
    channels = zarr.open_group(path).attrs["ome"]["omero"]["channels"]
    return [(channel["window"]["start"], channel["window"]["end"]) for channel in channels]


def test_a_hyperstack_keeps_its_display(tmp_path):
    volume = load(write_hyperstack(tmp_path / "a.tif"))
    assert not save(volume, tmp_path / "b.tif").notices
    old, new = (tifffile.tiffcomment(tmp_path / name) for name in ("a.tif", "b.tif"))
    assert set(old.splitlines()) - set(new.splitlines()) <= {"spacing=2"}
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert tiff.imagej_metadata["Ranges"] == (10, 70, 20, 50)
        np.testing.assert_array_equal(tiff.imagej_metadata["LUTs"], [ramp("00FFFF"), FIRE])
    save(select_channels(volume, [1]), tmp_path / "c.tif")
    single = load(tmp_path / "c.tif")
    assert (single.colour_tables, single.display_ranges) == ((FIRE.tobytes(),), ((20, 50),))


@pytest.mark.parametrize(
    ("name", "lost"),
    [
        ("b.ome.zarr", "colour tables"),
        ("b.ome.tif", "colour tables, display ranges"),
        ("b.npy", "channel colours, colour tables, display ranges"),
    ],
)
def test_what_is_lost_is_named(tmp_path, name, lost):
    plan = save(load(write_hyperstack(tmp_path / "a.tif")), tmp_path / name)
    assert any(notice.endswith(f"the input's {lost}.") for notice in plan.notices)
    if name == "b.ome.zarr":
        assert windows(tmp_path / name) == [(10, 70), (20, 50)]
        assert load(tmp_path / name).channel_colours[0] == "00FFFF"


def test_names_and_colours_reach_a_hyperstack(tmp_path):
    names, colours = ("\u03b1=1", 'b "\n'), ("00FF00", "FF00FF")
    volume = volume_of(VALUES, "zcyx", channel_names=names, channel_colours=colours)
    save(volume, tmp_path / "a.tif")
    again = load(tmp_path / "a.tif")
    assert (again.channel_names, again.channel_colours) == (names, colours)


@pytest.mark.parametrize("name", ["a.ome.zarr", "a.tif"])
@pytest.mark.parametrize("dtype", ["float32", "int16"])
def test_contrast_limits_come_from_the_data(tmp_path, name, dtype):
    values = (noise((70, 2, 70, 70), dtype) - 200) * np.array([1, 10], dtype)[:, None, None]
    values[35, 0, 35, 35] = 30000
    if dtype == "float32":
        values[:, :, 0] = np.nan
    save(volume_of(values, "zcyx"), tmp_path / name)
    limits = np.array(load(tmp_path / name).display_ranges)
    np.testing.assert_allclose(limits, [(-200, -80), (-2000, -800)], rtol=0.02)


def test_a_flat_volume_still_has_a_window(tmp_path):
    save(volume_of(np.full((3, 4, 5), 7, "uint16")), tmp_path / "a.ome.zarr")
    assert windows(tmp_path / "a.ome.zarr") == [(7, 8)]


@pytest.mark.parametrize("name", ["b.tif", "b.ome.tif", "b.ome.zarr", "b.zarr", "b.mrc", "slices"])
def test_white_is_zero(tmp_path, name):
    tifffile.imwrite(tmp_path / "a.tif", VALUES[:, 0], photometric="miniswhite")
    form = "slices" if name == "slices" else None
    plan = save(load(tmp_path / "a.tif"), tmp_path / name, format=form)
    again = load(tmp_path / name)
    np.testing.assert_array_equal(voxels_of(again), VALUES[:, 0])
    assert again.white_is_zero == (name != "b.mrc")
    assert any("polarity" in notice for notice in plan.notices) == (name in ("b.zarr", "b.mrc"))


def test_a_hyperstack_states_micrometres_over_metric_tags(tmp_path):
    geometry = Geometry((2000, 500, 250), (0, 0, 0), "nanometer")
    volume = replace(volume_of(VALUES[:, 0]), geometry=geometry)
    save(volume, tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert (tiff.imagej_metadata["spacing"], tiff.imagej_metadata["unit"]) == (2, "um")
        assert tiff.pages.first.get_resolution("MICROMETER") == pytest.approx((4, 2))
    assert load(tmp_path / "a.tif").geometry == geometry
