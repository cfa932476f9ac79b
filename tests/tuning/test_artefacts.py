"""Hot voxels, saturation, clipped air, patterns and flicker."""

import dask.array as da
import numpy as np
import pytest
import tifffile
from scipy import ndimage

import bigdiffuse
from benchmarks import uneven
from bigdiffuse import InputError, diffuse, tune
from bigdiffuse.scheme.artefacts import with_hot_voxels_treated
from tests import plain
from tests.tuning.support import choice_for, image_of, noisy_balls, rms, tuner_for

FIXED = {"time": 1, "threshold": 0.01, "rescale_trace": False, "time_step": "fixed"}
HELD = {"time": 1, "noise_scale": 0.5, "feature_scale": 1}


def found_in(values):
    return np.isnan(with_hot_voxels_treated(values[None], "keep")[0]) & ~np.isnan(values)


def with_hot_voxels(shape):
    """Camera pixels in every slice, two of them side by side, and single voxels."""
    noisy, hot = noisy_balls(shape, 0.05)[1], np.zeros(shape, bool)
    hot[:, [0, 9, 9, 20], [5, 15, 16, 31]] = hot[[2, 7], [30, 16], [4, 32]] = True
    return noisy, hot, np.where(hot, noisy + 50, noisy)


def test_against_the_plain_version():
    random = np.random.default_rng(0)
    plane = np.maximum(random.normal(np.linspace(-1, 4, 60), 1, (300, 60)), 0)
    plane += (random.random(plane.shape) < 0.03) * random.uniform(5, 60, plane.shape)
    plane[random.random(plane.shape) < 0.05] = np.nan
    expected = plain.hot_voxels(plane)
    assert 100 < expected.sum() < 500
    np.testing.assert_array_equal(found_in(plane[None])[0], expected)


@pytest.mark.parametrize("width", [0.6, 0.8, 1.5])
@pytest.mark.parametrize("height", [10, 30, 1000])
def test_a_real_spot_is_not_hot_wherever_it_lies_within_a_voxel(width, height):
    random = np.random.default_rng(0)
    y, x = np.indices((9, 9))[:, None] - 4 - random.uniform(-0.5, 0.5, (2, 500, 1, 1))
    spots = height * np.exp(-(y**2 + x**2) / (2 * width**2))
    assert not found_in(spots + random.normal(size=spots.shape)).any()


@pytest.mark.parametrize("photons", [0.01, 0.3, 1, 30])
def test_counts_and_clipped_noise_are_not_hot(photons):
    random, shape = np.random.default_rng(0), (16, 200, 200)
    assert not found_in(np.float32(random.poisson(photons, shape))).any()
    assert not found_in(np.rint(np.maximum(random.normal(photons - 1.5, 1, shape), 0) * 30)).any()


@pytest.mark.parametrize("rule", ["fixed", "measured"])
def test_kept_ones_have_their_value_and_spread_nowhere(rule):
    noisy, hot, spoilt = with_hot_voxels((12, 40, 48))
    options = FIXED | {"time_step": rule, "hot_voxels": "keep"}
    result = diffuse(spoilt, **options)
    np.testing.assert_array_equal(result[hot], spoilt[hot])
    np.testing.assert_array_equal(result[~hot], diffuse(noisy, mask=~hot, **options)[~hot])


@pytest.mark.parametrize("treatment", ["keep", "repair"])
def test_a_dask_array_gets_the_same_treatment(treatment):
    spoilt = np.minimum(with_hot_voxels((12, 40, 48))[2], 50.5)
    options = FIXED | {"hot_voxels": treatment, "saturation": 50.5, "padding": 0}
    lazy = diffuse(da.from_array(spoilt, (5, 10, 16)), halo_tolerance=0, **options)
    np.testing.assert_array_equal(lazy.compute(), diffuse(spoilt, **options))


def test_repaired_ones_are_like_their_surroundings():
    noisy, _, spoilt = with_hot_voxels((12, 40, 48))
    result = diffuse(spoilt, hot_voxels="repair", **FIXED)
    assert np.abs(result - diffuse(noisy, **FIXED)).max() < 0.3


def test_tune_finds_them_and_says_so(caplog):
    noisy, _, spoilt = with_hot_voxels((12, 40, 48))
    assert not tune(noisy, **HELD).keys() & {"hot_voxels", "saturation"}
    assert not caplog.text
    assert tune(spoilt, **HELD)["hot_voxels"] == "keep"
    assert "hot_voxels: repair" in caplog.text
    assert tune(spoilt, hot_voxels="repair", **HELD)["hot_voxels"] == "repair"
    assert "hot_voxels" not in tune(spoilt, hot_voxels=False, **HELD)
    with pytest.raises(InputError, match="keep, repair or off"):
        diffuse(spoilt, hot_voxels="remove")


def test_saturated_regions_keep_their_value_and_chance_is_no_saturation(caplog):
    clean, noisy = noisy_balls((24, 48, 48))
    assert "saturation" not in tune(np.minimum(noisy, 1.2), **HELD)
    full = np.minimum(noisy + 3 * ndimage.binary_erosion(clean > 0.5), 2)
    settings = tune(full, **HELD)
    assert settings["saturation"] == 2
    assert "saturated" in caplog.text
    assert (diffuse(full, **settings)[full == 2] == 2).all()


@pytest.mark.parametrize(("name", "true"), [("patterned", 0.08), ("metal", 0.1), ("clipped", 25)])
def test_artefacts_do_not_mislead_the_estimate(name, true):
    chooser = tuner_for(image_of(uneven.case(name, 2).noisy))
    assert chooser.noise.deviation * chooser.sample.unit == pytest.approx(true, rel=0.15)
    assert chooser.artefacts().parameters.artefacts == (
        None if name == "clipped" else 0,
        None,
        None,
    )


@pytest.mark.parametrize("seed", [2, 3, 4])
def test_noise_that_is_smooth_within_slices_is_found(seed):
    chooser = tuner_for(image_of(uneven.case("soft_kernel", seed).noisy))
    assert chooser.noise.deviation * chooser.sample.unit == pytest.approx(5, rel=0.15)


def test_flicker_and_a_pattern_are_named_and_layers_and_rods_are_not():
    noisy, random = noisy_balls()[1], np.random.default_rng(0)
    z, y, x = np.indices(noisy.shape)
    (notice,) = choice_for(noisy + random.normal(0, 0.08, (40, 1, 1))).notices
    assert "flickers from slice to slice" in notice
    (notice,) = choice_for(noisy + random.normal(0, 0.15, (40, 40))).notices
    assert "repeats in every slice" in notice
    for shapes in np.cos(0.8 * z), z // 6 % 2, np.hypot(y % 20 - 10, x % 20 - 10) < 5:
        assert not choice_for(shapes + random.normal(0, 0.1, z.shape)).notices


@pytest.mark.slow
def test_a_ct_scan_with_clipped_air(shared, tmp_path):
    folder, output = shared / "cases/clipped-ct", tmp_path / "out.tif"
    record = bigdiffuse.run({"input": folder / "ct.tif", "output": output})
    truth = np.load(folder / "truth.npz")
    assert rms((tifffile.imread(output) - truth["clean"].astype(float))[truth["core"]]) < 8
    assert not record["images"][0]["inspection"]["places"]


def test_noise_is_found_in_a_real_scan_with_a_soft_kernel(shared, tmp_path, caplog):
    job = {"input": shared / "cases/philips-study", "output": tmp_path / "out.zarr"}
    record = bigdiffuse.run(job | {"diffusion": {"noise_scale": 0.5, "feature_scale": 1}})
    assert record["diffusion"]["time"] > 0.1
    assert "No noise" not in caplog.text
