import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

from benchmarks import phantoms, quality_rivals
from benchmarks.quality_rivals import psnr
from bigdiffuse import diffuse
from bigdiffuse.errors import InputError
from bigdiffuse.scheme.parameters import checked_parameters
from tests.tuning.support import (
    METHODS,
    choice_for,
    choose_parameters,
    image_of,
    noisy_balls,
    rms,
    threshold_for,
)


@pytest.mark.parametrize(("shape", "kind"), [((32, 32, 32), "white"), ((128, 128), "poisson")])
def test_auto_is_near_the_best_of_a_grid_search(shape, kind):
    clean, noisy = noisy_balls(shape, kind=kind)
    score = psnr(diffuse(noisy, time="auto"), clean)
    assert score > quality_rivals.best_ceed(noisy, clean, 0.15) - 1
    assert score > quality_rivals.best_gaussian(noisy, clean, 0.15)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_removes_noise(method):
    clean, noisy = noisy_balls()
    assert psnr(diffuse(noisy, method=method, time="auto"), clean) > psnr(noisy, clean) + 4


@pytest.mark.parametrize("method", ["cEED", "EED", "isotropic"])
def test_a_long_time_does_not_wipe_out_the_structure(method):
    clean, noisy = noisy_balls((128, 128))
    usual = psnr(diffuse(noisy, method=method), clean)
    assert psnr(diffuse(noisy, method=method, time=16), clean) > usual - 2


@pytest.mark.parametrize("time", [2, "auto"])
def test_hot_voxels_change_little_away_from_them(time):
    _, noisy = noisy_balls((48, 48, 48))
    hot = np.zeros(noisy.shape, bool)
    hot[[5, 20, 40], [8, 30, 41], [40, 22, 6]] = True
    plain = diffuse(noisy, time=time)
    spoilt = diffuse(np.where(hot, 1000 * np.ptp(noisy), noisy), time=time)
    away = ndimage.distance_transform_edt(~hot) > 14
    assert rms((spoilt - plain)[away]) < 0.02 * rms((plain - noisy)[away])


@pytest.mark.parametrize("fill", [0, -1000, 7, np.nan])
@pytest.mark.parametrize("shape", [(48, 48, 48), (150, 150)])
def test_padding_and_saturation_are_ignored(shape, fill):
    noisy = noisy_balls(shape)[1] + 2
    padded = np.pad(noisy, shape[0] - 7, constant_values=fill)
    assert threshold_for(padded) == pytest.approx(threshold_for(noisy), rel=0.2)


@pytest.mark.parametrize(("gain", "offset"), [(65535, 0), (1e-20, 0), (1e20, 0), (1, 1e9)])
def test_the_result_follows_the_scale_and_offset_of_the_input(gain, offset):
    noisy = noisy_balls((96, 96))[1].astype(np.float64 if offset else np.float32)
    plain = diffuse(noisy, time="auto")
    moved = (diffuse(noisy * gain + offset, time="auto") - offset) / gain
    assert rms(moved - plain) < 1e-3 * rms(plain - noisy)


def test_values_whose_squares_overflow_are_refused():
    with pytest.raises(InputError, match="Rescale the values"):
        choice_for(noisy_balls((32, 32))[1].astype(np.float64) * 1e200)


def test_physical_units_give_the_same_result():
    _, noisy = noisy_balls((16, 40, 40))
    plain = diffuse(noisy, time="auto", spacing=(3, 1, 1))
    in_metres = {"noise_scale": 0.5e-9, "feature_scale": 2e-9, "spacing": (3e-9, 1e-9, 1e-9)}
    physical = diffuse(noisy, time="auto", adimensionize=False, **in_metres)
    assert rms(physical - plain) < 1e-3 * rms(plain - noisy)


def test_thick_slices():
    clean = phantoms.balls((64, 64, 64), seed=7)[::4]
    noisy = phantoms.with_noise(clean, "white", 0.15, seed=7)
    assert psnr(diffuse(noisy, time="auto", spacing=(4, 1, 1)), clean) > psnr(noisy, clean) + 8


def test_pasting_the_choice_repeats_the_run():
    _, noisy = noisy_balls((96, 96))
    result, report = diffuse(noisy, time="auto", return_report=True)
    pasted = {"time": float(f"{report.time:g}"), "threshold": float(f"{report.threshold:g}")}
    assert np.array_equal(diffuse(noisy, rescale_trace=False, **pasted), result)


def test_the_choice_does_not_depend_on_threads_or_chunks():
    _, noisy = noisy_balls((20, 64, 64))
    expected = choice_for(noisy, time="auto")
    assert choice_for(noisy, threads=3, time="auto") == expected
    assert choice_for(da.from_array(noisy, (7, 33, 50)), time="auto") == expected


@pytest.mark.parametrize("method", ["cEED", "isotropic", "CED", "cCED"])
@pytest.mark.parametrize("name", ["blobs", "balls", "fibres", "cosine", "cartoon", "triangle"])
def test_images_without_noise_stay_nearly_unchanged(name, method):
    make = getattr(phantoms, name)
    clean = make() if name in ("cartoon", "triangle") else make((48, 48, 48))
    blur = rms(ndimage.gaussian_filter(clean, 2) - clean)
    assert rms(diffuse(clean, method=method) - clean) < 0.2 * blur
    assert rms(diffuse(clean, method=method, time="auto") - clean) < 0.02 * blur


@pytest.mark.parametrize("value", [0, 3.5, np.nan])
def test_constant_and_empty_images(value):
    image = np.full((9, 20, 20), value, np.float32)
    choice = choice_for(image, time="auto")
    assert choice.parameters.time == 0
    assert "No noise" in choice.notices[0]
    assert np.array_equal(diffuse(image), image, equal_nan=True)


@pytest.mark.parametrize(
    "shape", [(1, 1), (1, 2), (2, 2), (3, 3), (1, 300), (2, 2, 2), (3, 4, 5), (300, 1, 1)]
)
def test_tiny_images_get_valid_parameters(shape):
    noisy = np.random.default_rng(0).normal(size=shape)
    chosen = choice_for(noisy, time="auto").parameters
    assert not chosen.needs_choice
    assert chosen.with_values() == chosen


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_an_axis_of_one_voxel_is_like_none(axis):
    _, noisy = noisy_balls((96, 96))
    expected = threshold_for(noisy)
    assert threshold_for(np.expand_dims(noisy, axis)) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("depth", [2, 3, 5])
def test_a_few_slices(depth):
    clean = phantoms.balls((64, 64, 64), seed=7)[30 : 30 + depth]
    noisy = phantoms.with_noise(clean, "white", 0.15, seed=7)
    assert psnr(diffuse(noisy), clean) > psnr(noisy, clean) + 7


@pytest.mark.parametrize("photons", [0.05, 0.5, 5])
def test_low_counts(photons):
    clean = photons * phantoms.balls((48, 48, 48), seed=7)
    counts = np.random.default_rng(0).poisson(clean).astype(np.uint8)
    assert rms(diffuse(counts, time="auto") - clean) < 0.45 * rms(counts - clean)
    assert rms(diffuse(counts) - clean) < 0.6 * rms(counts - clean)


def test_channels_with_different_noise():
    clean = phantoms.colour_discs(96)
    noisy = clean + np.random.default_rng(0).normal(size=clean.shape) * [0.2, 0.1, 0]
    assert rms(diffuse(noisy, time="auto", channel_axis=-1) - clean) < 0.3 * rms(noisy - clean)


def test_scattered_missing_voxels():
    _, noisy = noisy_balls()
    holes = np.random.default_rng(0).random(noisy.shape) < 0.3
    expected = threshold_for(noisy)
    assert threshold_for(np.where(holes, np.nan, noisy)) == pytest.approx(expected, rel=0.5)


def test_time_points_share_a_choice_that_all_of_them_shape():
    series = [noisy_balls((128, 128), deviation)[1] for deviation in (0.1, 0.4)]
    shared = choose_parameters([image_of(each) for each in series], checked_parameters(2), 1)
    assert threshold_for(series[0]) < shared.parameters.threshold < threshold_for(series[1])


def test_correlated_noise_is_removed_and_named_without_a_warning():
    clean, noisy = noisy_balls(kind="correlated")
    choice = choice_for(noisy)
    assert ("along x" in str(choice.findings), choice.notices) == (True, ())
    assert psnr(diffuse(noisy, time="auto"), clean) > psnr(noisy, clean) + 3
    assert "no clear correlation" in str(choice_for(noisy_balls()[1]).findings)


def test_a_function_gets_a_time_and_sees_eigenvalues_in_the_images_units():
    noisy = 1000 * noisy_balls((96, 96))[1]

    def ceed(values):
        return 1 - 0.99 * np.exp(-((4000 / np.maximum(values, 1e-9)) ** 2))

    chosen = choice_for(noisy, method=ceed, time="auto").parameters
    named = choice_for(noisy, threshold=4000, rescale_trace=False, time="auto").parameters
    assert (chosen.method, chosen.threshold) == (ceed, "auto")
    assert chosen.time == pytest.approx(named.time, rel=0.01)


def test_a_time_for_a_relative_threshold_is_approximate():
    clean, noisy = noisy_balls((128, 128))
    choice = choice_for(noisy, threshold=0.05, time="auto")
    assert (choice.parameters.threshold, choice.parameters.rescale_trace) == (0.05, True)
    assert "approximate" in choice.notices[0]
    times = choice.parameters.time * np.array([1, 1 / 3, 3])
    assert np.argmax([psnr(diffuse(noisy, threshold=0.05, time=t), clean) for t in times]) == 0
