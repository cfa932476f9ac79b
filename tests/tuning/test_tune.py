from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

from benchmarks import instrument_quality, instruments, phantoms
from benchmarks.quality_rivals import psnr
from bigdiffuse import InputError, diffuse, tune
from bigdiffuse.boxes import Box
from bigdiffuse.scheme.parameters import checked_parameters
from bigdiffuse.tuning.search import GRID, TIMES, Search
from bigdiffuse.tuning.trials import Score, Trials
from tests.tuning.support import Terabyte, image_of, noisy_balls, rms, tuner_for


@pytest.fixture(scope="module")
def balls():
    return noisy_balls((96, 96))


def test_it_gives_plain_keyword_arguments_that_beat_the_defaults(balls):
    clean, noisy = balls
    settings = tune(noisy)
    assert (settings["time_step"], settings["rescale_trace"]) == ("chebyshev", False)
    assert {type(value) for value in settings.values()} <= {str, float, bool}
    assert psnr(diffuse(noisy, **settings), clean) > psnr(diffuse(noisy), clean) + 0.5


@pytest.mark.parametrize(
    "held",
    [
        {"time": 3.3},
        {"threshold": 0.004, "rescale_trace": False},
        {"threshold": 0.05},
        {"noise_scale": (0.4, 0.8), "feature_scale": 3.0},
        {"method": "cCED", "alpha": 0.05, "threads": 1},
        {"time_step": "measured", "spacing": (2, 1)},
        {"time_per_update": 0.7, "cfl_ratio": 0.5},
    ],
)
def test_what_is_given_is_held(balls, held):
    clean, noisy = balls
    settings = tune(noisy, **held)
    assert settings | held == settings
    assert psnr(diffuse(noisy, **settings), clean) > psnr(noisy, clean) + 4


def test_a_number_of_steps_keeps_the_fixed_step(balls):
    settings = tune(balls[1], steps_per_update=5)
    assert settings["time_step"] == "fixed"
    assert not settings.keys() & {"time_per_update", "cfl_ratio"}


def test_mistakes_are_named(balls):
    with pytest.raises(TypeError, match="treshold"):
        tune(balls[1], treshold=1)
    with pytest.raises(InputError, match="shape"):
        tune(balls[1], other_half=balls[1][1:])
    with pytest.raises(InputError, match="equals the image"):
        tune(balls[1], other_half=balls[1] + 1e-9)


def test_the_choice_depends_on_neither_threads_nor_chunks_nor_units(balls):
    noisy = balls[1]
    expected = tune(noisy)
    assert tune(da.from_array(noisy, 40), threads=3) == expected | {"threads": 3}
    physical = tune(1000 * noisy, spacing=1e-3, adimensionize=False)
    factors = {"time": 1e-6, "noise_scale": 1e-3, "feature_scale": 1e-3, "threshold": 1e12}
    for key, factor in (factors | {"time_per_update": 1e-6}).items():
        assert physical[key] == pytest.approx(expected[key] * factor, rel=1e-3)


@pytest.mark.parametrize("rule", ["fixed", "chebyshev"])
def test_a_trial_scores_what_the_run_computes(balls, rule):
    clean, noisy = balls
    options = {"threshold": 0.01, "rescale_trace": False, "time_step": rule, "time_per_update": 2}
    probe = np.random.default_rng(1).normal(0, 0.15, noisy.shape).astype(np.float32)
    with ThreadPoolExecutor(2) as pool:
        trials = Trials([noisy[None, None]], [probe[None, None]], pool, [noisy[None] > -9], [1])
        scores = list(trials.over_time(checked_parameters(2, **options), (0.3, 2.0, 5.0)))
        for time, score in zip((0.3, 2.0, 5.0), scores, strict=True):
            run = trials.of_linear(
                lambda v, t=time: diffuse(v[0, 0], time=t, **options)[None, None]
            )
            assert score == pytest.approx(run, abs=1e-4)
            true = np.mean((diffuse(noisy, time=time, **options) - clean) ** 2) / 0.15**2
            assert score.error == pytest.approx(true, abs=0.05)


def test_among_equally_good_settings_the_cheapest_is_taken():
    class Bowl:
        voxels = 1

        def over_time(self, p, times):
            away = np.log2(p.threshold / 4) ** 2 + (p.feature_scale[0] - 2.2) ** 2
            return (Score(1 + 0.1 * away + 0.1 / time, 0) for time in times)

    def parameters_for(setting):
        return checked_parameters(3, time_step="fixed", **setting)

    found = Search(Bowl(), parameters_for, GRID, TIMES, lambda _: None).best()
    assert (found.setting["threshold"], found.setting["feature_scale"]) == (4, 2.2)
    # The error at time 2.3 is within 0.1 dB of that at 4.6, where it levels off.
    assert found.time == 2.3


def searched(score):
    """With the time and the rounds free, and the score a function of those."""

    class Scored:
        voxels = 1

        def over_time(self, p, times):
            return (score(time, np.ceil(time / p.time_per_update - 1e-6)) for time in times)

    def parameters_for(setting):
        return checked_parameters(3, time_step="chebyshev", **setting)

    return Search(Scored(), parameters_for, ["time_per_update"], TIMES, lambda _: None).best()


@pytest.mark.parametrize(("loss", "rounds"), [({}, 1), ({1: 0.02}, 1), ({1: 0.3, 2: 0.1}, 3)])
def test_rounds_are_added_only_where_they_gain(loss, rounds):
    found = searched(lambda time, n: Score(1 + np.log(time / 8.1) ** 2 + loss.get(n, 0), 0))
    assert (found.rounds, found.time) == (rounds, pytest.approx(8.1, rel=0.05))


def test_a_cheaper_setting_is_not_equal_if_it_lets_much_more_noise_pass():
    def error(time):
        return 1 + 0.1 * np.log(time / 4.6) ** 2

    assert searched(lambda time, _: Score(error(time), 0.1)).time == 3.5
    assert searched(lambda time, _: Score(error(time), 0.5 / time)).time == 4.6


@pytest.mark.parametrize("name", ["blobs", "balls", "fibres", "cosine", "membranes"])
def test_images_without_noise_stay_nearly_unchanged(name):
    clean = getattr(phantoms, name)((48, 48, 48))
    blur = rms(ndimage.gaussian_filter(clean, 2) - clean)
    assert rms(diffuse(clean, **tune(clean)) - clean) < 0.02 * blur


@pytest.mark.parametrize("name", ["et-0.1", "fluo-dim"])
def test_instruments_without_noise_are_left_alone(name):
    assert tune(instruments.case(name, seed=2).clean)["time"] == 0


def test_a_terabyte_is_hardly_read_and_progress_is_told():
    image, told = Terabyte(Box.of_shape(Terabyte.shape)), []
    chooser = tuner_for(image, time=0.5, noise_scale=1, feature_scale=1, report=told.append)
    assert chooser.choose().findings.deviation == pytest.approx(0.2, rel=0.05)
    assert sum(box.size for box in image.reads) < 2e6
    assert told == sorted(told)
    assert told[-1] > 0


@pytest.mark.parametrize("name", ["ct-fibres", "et-damped", "fluo-dim"])
def test_the_model_has_the_true_noises_spectrum(name):
    case = instruments.case(name, seed=2)
    chooser = tuner_for(image_of(case.noisy))
    sample, noise = chooser.sample, (case.noisy - case.clean) / chooser.sample.unit
    true = [
        np.where(np.isnan(p), np.nan, noise[b.slices])
        for p, b in zip(sample.patches, sample.boxes, strict=True)
    ]

    def passed(patches, width):
        widths = (0, width, width, width)
        return sum(
            np.nansum(p * ndimage.gaussian_filter(np.nan_to_num(p), widths)) for p in patches
        )

    for width, error in (0, 0.2), (0.7, 0.3), (1.5, 0.5):
        assert passed(chooser.noise.imitations, width) == pytest.approx(passed(true, width), error)


def test_the_noise_of_a_real_tomogram_is_seen_to_be_correlated(shared):
    import tifffile

    scan = tifffile.imread(shared / "samples/volumes/cryoet_13pf_MT.tif")
    chooser = tuner_for(image_of(scan))
    assert chooser.noise.doubtful
    assert chooser.noise.deviation * chooser.sample.unit == pytest.approx(23, rel=0.1)
    assert chooser.noise.neighbour_correlations()[0] == pytest.approx(0.44, abs=0.06)


def halves_of(clean, seed=0):
    noises = np.random.default_rng(seed).normal(size=(2, *clean.shape))
    # Blurred along a diagonal, which no product of spectra along the axes describes.
    return clean + 0.5 * ndimage.convolve(noises, np.eye(5)[None] / 5, mode="wrap")


def test_halves_give_noise_that_the_model_cannot(balls, caplog):
    clean, (even, odd) = balls[0], halves_of(balls[0])
    mean = (even + odd) / 2
    with_halves = psnr(diffuse(mean, **tune(even, other_half=odd)), clean)
    assert not caplog.text
    assert with_halves > psnr(diffuse(mean, **tune(mean)), clean) + 0.5


@pytest.mark.parametrize("gain", [-1, 4])
def test_halves_that_differ_in_more_than_noise_get_a_warning(balls, caplog, gain):
    even, odd = halves_of(balls[0])
    tune(even, other_half=gain * odd, time=1, noise_scale=1, feature_scale=1)
    assert "shows the image's structure" in caplog.text


def test_the_benchmark_names_each_missed_target():
    good = {"best": 30, "no option": 29.5, "with halves": 29.8, "Gaussian": 28}
    assert instrument_quality.shortfalls({"a": good}) == []
    bad = good | {"no option": 27, "with halves": 27}
    assert len(instrument_quality.shortfalls({instrument_quality.REAL: bad})) == 4


@pytest.mark.slow
@pytest.mark.parametrize(("name", "lead"), [("ct-hann", 1), ("et-0.1", 0), ("fluo-dim", 0.5)])
def test_instruments_come_out_better_than_their_best_gaussian(name, lead):
    case = instruments.case(name, seed=2)
    result = diffuse(case.noisy, **tune(case.noisy, spacing=case.spacing))
    gaussian = instrument_quality.gaussian(case)[0]
    assert instruments.psnr(result, case) > instruments.psnr(gaussian, case) + lead
