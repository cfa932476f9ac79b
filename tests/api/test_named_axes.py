"""An xarray's time points and channels are filtered on their own."""

import dask.array as da
import numpy as np
import pytest
import xarray

import bigdiffuse
from bigdiffuse import InputError
from tests.api.support import assert_close, assert_identical, blobs, holes

FIXED = {"time": 0.5, "time_step": "fixed", "threshold": 0.02, "rescale_trace": False}
SHAPE = (20, 24)
VALUES = np.array([[blobs(SHAPE, 2 * t + c) * (1 + 9 * c) for c in range(2)] for t in range(3)])
IMAGE = xarray.DataArray(VALUES, {"c": ["dapi", "gfp"]}, ("t", "c", "y", "x"))


def each_alone(function):
    return np.array([[function(VALUES[t, c], t, c) for c in range(2)] for t in range(3)])


def as_kind(array, lazy):
    return array.copy(data=da.from_array(array.data, 16)) if lazy else array


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("dims", ["xy", "ycx", "xtyc", "x", "t"])
def test_each_image_is_filtered_alone_with_its_mask(dims, lazy):
    whole = IMAGE.copy(data=np.reshape([holes(SHAPE, seed) for seed in range(6)], IMAGE.shape))
    mask = whole.isel({dim: 1 for dim in "tcyx" if dim not in dims}, drop=True).transpose(*dims)
    masks = mask.broadcast_like(IMAGE).transpose(*"tcyx").values
    image = as_kind(IMAGE.transpose(*"cytx"), lazy)
    result = bigdiffuse.diffuse(image, **FIXED, mask=as_kind(mask, lazy), halo_tolerance=0)
    assert (isinstance(result.data, da.Array), result.dims) == (lazy, image.dims)
    expected = each_alone(lambda v, t, c: bigdiffuse.diffuse(v, **FIXED, mask=masks[t, c]))
    xarray.testing.assert_identical(result.transpose(*"tcyx").compute(), IMAGE.copy(data=expected))


PLACES = np.arange(20) * 0.5 + 3
SQUARE = xarray.DataArray(blobs((20, 20), 0), {"y": PLACES, "x": PLACES}, ("y", "x"))
MASK = SQUARE.copy(data=holes((20, 20), 0))


@pytest.mark.parametrize(
    "mask",
    [
        MASK.T.rename(x="X", y="Y"),
        MASK.rename(y="row"),
        MASK.rename(y="row", x="column"),
        MASK.assign_coords(y=np.arange(20), x=PLACES * 1000),
    ],
)
def test_a_mask_may_have_other_names_and_units(mask):
    spacing = SQUARE.y[1] - SQUARE.y[0], 1
    expected = bigdiffuse.diffuse(SQUARE.values, **FIXED, mask=MASK.values, spacing=(0.5, 1))
    assert_identical(bigdiffuse.diffuse(SQUARE, **FIXED, mask=mask, spacing=spacing).data, expected)


def test_a_lazy_image_is_not_read():
    def fail(block):
        raise AssertionError

    image = IMAGE.copy(data=da.from_array(VALUES).map_blocks(fail, meta=VALUES[:0, :0, :0, :0]))
    assert bigdiffuse.diffuse(image, **FIXED).shape == IMAGE.shape
    assert bigdiffuse.orientation(image).direction.shape == (*IMAGE.shape, 2)


def test_values_for_each_channel_and_the_reports(tmp_path):
    image, times = as_kind(IMAGE[:2].rename(t="Time", c="C"), True), [0.25, 0.5]
    options = {"time": times, "threshold": 0.05, "noise_scale": [1, 0.5]}
    result, reports = bigdiffuse.diffuse(image, **options, scratch=tmp_path, return_report=True)
    assert [report.time for report in reports] == pytest.approx(times * 2)
    expected = each_alone(lambda v, t, c: bigdiffuse.diffuse(v, **options | {"time": times[c]}))
    assert_close(result.compute(), expected[:2], 1e-4)


@pytest.mark.parametrize("axis", ["c", 1, -3])
def test_channel_axis_shares_a_tensor(axis):
    expected = [bigdiffuse.diffuse(each, **FIXED, channel_axis=0) for each in VALUES]
    assert_identical(bigdiffuse.diffuse(IMAGE, **FIXED, channel_axis=axis), expected)


def test_other_names_are_spatial():
    image = xarray.DataArray(VALUES[:, 0], dims=("depth", "y", "x"))
    result, report = bigdiffuse.diffuse(image, **FIXED, return_report=True)
    assert_identical(result, bigdiffuse.diffuse(VALUES[:, 0], **FIXED))
    assert isinstance(report, bigdiffuse.Report)


@pytest.mark.parametrize("lazy", [False, True])
def test_maps_and_building_blocks(lazy):
    image = as_kind(IMAGE.transpose(*"tyxc"), lazy)

    def assert_as_alone(result, function):
        expected = each_alone(lambda values, t, c: function(values))
        assert isinstance(result, da.Array) == lazy
        assert_close(np.moveaxis(result.compute() if lazy else result, 3, 1), expected, 1e-4)

    def spread(image):
        tensors = bigdiffuse.diffusion_tensor(bigdiffuse.structure_tensor(image))
        return bigdiffuse.linear_diffusion(image, tensors, time=0.25)

    maps = bigdiffuse.orientation(image, maps="eigenvalues")
    assert_as_alone(maps.eigenvalues, lambda v: bigdiffuse.orientation(v).eigenvalues)
    assert_as_alone(spread(image).data, spread)


@pytest.mark.parametrize("halves", [False, True])
def test_tuning_does_what_a_run_does(tmp_path, halves):
    clean = np.array([[blobs((40, 40), c) > 0.5 for c in range(2)]] * 2)
    noise = np.random.default_rng(0).normal(0, 0.3, (2, *clean.shape))
    even, odd = ((clean + noise) * [[[1]], [[10]]]).astype("f4")
    np.save(tmp_path / "even.npy", even)
    np.save(tmp_path / "odd.npy", odd)
    source = {"path": tmp_path / "even.npy", "axes": "tcyx"}
    source |= {"other_half": tmp_path / "odd.npy"} if halves else {}
    held = {"feature_scale": 1, "time": 1}
    record = bigdiffuse.run({"input": source, "output": tmp_path / "out.npy", "diffusion": held})
    image, other = (xarray.DataArray(each, dims=IMAGE.dims) for each in (even, odd))
    settings = bigdiffuse.tune(image, other_half=other.T if halves else None, **held)
    assert settings["threshold"] == record["diffusion"]["threshold"]
    assert settings["threshold"][1] > 10 * settings["threshold"][0]
    result = bigdiffuse.diffuse((image + other) / 2 if halves else image, **settings)
    assert_close(result, np.load(tmp_path / "out.npy"), 1e-4)


def test_time_points_share_an_automatic_threshold():
    _, reports = bigdiffuse.diffuse(IMAGE, time=0.25, return_report=True)
    first, second, *rest = (report.threshold for report in reports)
    assert (second > 10 * first, rest) == (True, [first, second] * 2)


@pytest.mark.parametrize(
    ("image", "options", "words"),
    [
        (IMAGE[:, 0, 0], {}, "never spatial"),
        (IMAGE, {"channel_axis": "rgb"}, "'rgb' is not an axis"),
        (IMAGE, {"threshold": [1, 2, 3]}, "^threshold has 3 values, but 2 channels"),
        (IMAGE, {"mask": IMAGE[:2]}, "mask has the shape"),
        (IMAGE, {"mask": IMAGE[:, ::-1]}, "other coordinates along 'c'"),
        (SQUARE, {"mask": MASK[::-1]}, "other coordinates along 'y'"),
        (SQUARE, {"mask": MASK.assign_coords(x=-PLACES)}, "other coordinates along 'x'"),
        (SQUARE, {"mask": MASK.roll(x=3, roll_coords=True)}, "other coordinates along 'x'"),
        (SQUARE, {"mask": MASK.T.rename(y="row")}, "dimension 'row'"),
        (SQUARE.to_dataset(name="raw"), {}, "one of its variables"),
        (IMAGE, {"mask": IMAGE.rename(t="time")}, "dimension 'time'"),
        (IMAGE, {"mask": IMAGE, "channel_axis": "c"}, "share a tensor, and so a mask"),
        (IMAGE, {"other_half": IMAGE[0]}, "other_half has the shape"),
    ],
)
def test_mistakes(image, options, words):
    with pytest.raises(InputError, match=words):
        bigdiffuse.tune(image, **options)
