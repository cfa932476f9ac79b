import warnings
from dataclasses import replace

import numpy as np
import pydantic_zarr.v2
import pytest
import tensorstore
import zarr
from ome_zarr_models import v04, v05

from bigdiffuse.boxes import Box
from bigdiffuse.errors import InputError
from bigdiffuse.formats import Geometry, select_channels
from bigdiffuse.formats.zarrs import pyramid
from tests.formats.support import load, noise, save, volume_of, voxels_of

GEOMETRY = Geometry((2.0, 0.5, 0.5), (10.0, 20.0, 30.0), "micrometer", None, 5.0, 1.0, "second")
CHANNELS = {
    "channel_names": ("a", "b", '\u03b1 <&">'),
    "channel_colours": ("FF0000", "00FF00", "8000FF"),
}


def validated(path, version="0.5"):
    group = zarr.open_group(path, mode="r")
    if version == "0.4":
        # The model leaves these names unresolved with some versions of pydantic.
        v04.Image.model_rebuild(_types_namespace=vars(pydantic_zarr.v2))
        return v04.Image.from_zarr(group).attributes
    return v05.Image.from_zarr(group).attributes.ome


@pytest.mark.parametrize(("version", "driver"), [("0.4", "zarr"), ("0.5", "zarr3")])
def test_the_pyramid_validates_and_lies_where_it_says(tmp_path, version, driver):
    # On a ramp, each voxel's mean is the position of its centre.
    shape, path = (2, 3, 8, 32, 16), tmp_path / "a.ome.zarr"
    weights = np.array([0, 0, 1, 10, 100])
    centres = np.moveaxis(np.indices(shape), 0, -1) * (5, 1, 2, 0.5, 0.5) + (1, 0, 10, 20, 30)
    volume = volume_of(centres @ weights, "tczyx", GEOMETRY, **CHANNELS)
    save(volume, path, ome_version=version, levels=4, chunks=(4, 8, 8))
    (multiscale,) = validated(path, version).multiscales
    assert [axis.unit for axis in multiscale.axes] == ["second", None, *["micrometer"] * 3]
    scales = []
    for level in multiscale.datasets:
        scale, shift = level.coordinateTransformations
        spec = {"driver": driver, "kvstore": f"file://{path}/{level.path}"}
        values = tensorstore.open(spec).result().read().result()
        centres = np.moveaxis(np.indices(values.shape), 0, -1) * scale.scale + shift.translation
        np.testing.assert_allclose(values, centres @ weights)
        scales.append(scale.scale[2:])
    assert scales == [[2, 0.5, 0.5], [2, 1, 1], [2, 2, 2], [4, 4, 4]]
    again = load(path)
    assert (again.geometry, again.channel_colours) == (GEOMETRY, CHANNELS["channel_colours"])


@pytest.mark.parametrize("dtype", ["float32", "uint8"])
def test_means_leave_out_nan_and_handle_odd_lengths(monkeypatch, dtype):
    monkeypatch.setattr(pyramid, "_PIECE_VOXELS", 64)
    values = noise((5, 7, 9), dtype) * 2
    if dtype == "float32":
        values[values < 80] = values[:2, :2, :2] = np.nan
    padded = np.pad(values.astype(float), (0, 1), constant_values=np.nan)
    with warnings.catch_warnings(action="ignore"):
        expected = np.nanmean(padded.reshape(3, 2, 4, 2, 5, 2), axis=(1, 3, 5))
    halved = pyramid.Halved(volume_of(values).voxels, (1, 1, 2, 2, 2))
    result = halved.read(Box.of_shape(halved.shape))[0, 0]
    np.testing.assert_allclose(result, np.rint(expected) if dtype == "uint8" else expected, 1e-6)


def image(path, multiscale, shape=(4, 5, 6)):
    group = zarr.create_group(path, zarr_format=2, attributes={"multiscales": [multiscale]})
    group.create_array("0", data=noise(shape))
    return path


def test_transforms_multiply_and_units_become_one(tmp_path):
    def transforms(scale, shift):
        steps = [{"type": "scale", "scale": scale}, {"type": "translation", "translation": shift}]
        return {"coordinateTransformations": steps}

    units = zip("zyx", ("micrometer", "nanometer", "nanometer"), strict=True)
    multiscale = transforms([2, 10, 10], [1, 5, 5]) | {
        "axes": [{"name": name, "type": "space", "unit": unit} for name, unit in units],
        "datasets": [{"path": "0"} | transforms([0.1, 3, 4], [1, 1, 1])],
    }
    path = image(tmp_path / "a.zarr", multiscale)
    assert load(path).geometry == Geometry((200, 30, 40), (3000, 15, 15), "nanometer")
    geometry = load(path, spacing=(1, 2, 3), unit="\u00b5m").geometry
    assert (geometry.spacing, geometry.unit) == ((1, 2, 3), "micrometer")
    assert geometry.origin == pytest.approx((3, 0.015, 0.015))


def test_older_and_newer_versions(tmp_path):
    old = load(image(tmp_path / "old.zarr", {"datasets": [{"path": "0"}]}, (1, 2, 4, 5, 6)))
    assert (old.axes, old.geometry.spacing) == ("tczyx", (1, 1, 1))
    assert "1 is assumed" in old.notices[0]
    sequence = {"type": "sequence", "transformations": [{"type": "scale", "scale": [3, 2, 1]}]}
    multiscale = {
        "coordinateSystems": [{"axes": [{"name": name, "type": "space"} for name in "zyx"]}],
        "datasets": [{"path": "0", "coordinateTransformations": [sequence]}],
    }
    assert load(image(tmp_path / "new.zarr", multiscale)).geometry.spacing == (3, 2, 1)


@pytest.mark.parametrize("name", ["a.ome.zarr", "a.ome.tif", "a.zarr", "a.h5"])
def test_picked_channels_keep_names_and_colours(tmp_path, name):
    values = noise((3, 4, 5, 6))
    save(volume_of(values, "czyx", **CHANNELS), tmp_path / "in.ome.zarr")
    volume = load(tmp_path / "in.ome.zarr")
    for indices, names, colours in [
        ([2, 0], ('\u03b1 <&">', "a"), ("8000FF", "FF0000")),
        ([1], ("b",), ("00FF00",)),
    ]:
        out = tmp_path / names[-1] / name
        save(replace(select_channels(volume, indices), format="npy"), out)
        again = load(out)
        np.testing.assert_array_equal(voxels_of(again, "czyx"), values[indices])
        assert (again.channel_names, again.channel_colours) == (names, colours)
        if name == "a.ome.zarr":
            validated(out)
    for indices in ([], [3], [-1], [0, 0]):
        with pytest.raises(InputError, match="from 0 to 2"):
            select_channels(volume, indices)


def test_colour_pixels_are_reordered_and_stay_colours(tmp_path):
    values = noise((300, 20, 3), "uint8")
    save(volume_of(values, "yxc", vector_pixels=True), tmp_path / "a.ome.zarr")
    assert len(validated(tmp_path / "a.ome.zarr").multiscales[0].datasets) == 2
    again = load(tmp_path / "a.ome.zarr")
    assert (again.axes, again.vector_pixels) == ("cyx", True)
    np.testing.assert_array_equal(voxels_of(again, "yxc"), values)
