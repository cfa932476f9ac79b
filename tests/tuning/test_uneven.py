"""Tuning for scans whose parts differ, and its strength."""

import numpy as np
import pytest

from benchmarks import uneven, uneven_quality
from bigdiffuse import InputError, diffuse, tune
from bigdiffuse.boxes import Box
from bigdiffuse.pictures.previews import preview
from bigdiffuse.tuning.spots import Spots
from tests.tuning.support import Terabyte, image_of, noisy_balls, rms, tuner_for

HELD = {"time": 2, "noise_scale": 0.5, "feature_scale": 1}


@pytest.fixture(scope="module")
def halves():
    clean, quiet = noisy_balls((128, 256), 0.05)
    return clean, clean + (quiet - clean) * np.repeat([1, 5], 128)


def test_each_half_is_near_what_tuning_it_alone_gives(halves):
    clean, noisy = halves
    result = diffuse(noisy, **(settings := tune(noisy)))
    assert 0.05 < settings["noise_level"] < 0.25
    for part in np.s_[:, :128], np.s_[:, 128:]:
        alone = diffuse(noisy[part], **tune(noisy[part]))
        assert rms((result - clean)[part]) < 1.25 * rms(alone - clean[part])


def test_the_level_is_tuned_only_where_it_can_help(halves):
    assert "noise_level" not in tune(noisy_balls((128, 128))[1], **HELD)
    assert "noise_level" not in tune(halves[1], noise_level=False, **HELD)
    assert "noise_level" not in tune(halves[1], threshold=0.01, rescale_trace=False)
    unseen = tuner_for(Terabyte(Box.of_shape(Terabyte.shape)), **HELD | {"time": 0.5})
    assert unseen.choose().parameters.noise_level == pytest.approx(0.2, rel=0.05)


def test_a_threshold_is_chosen_for_the_level_that_is_held(halves):
    low, high = (tune(halves[1], noise_level=level, **HELD)["threshold"] for level in (0.1, 1))
    assert high == pytest.approx(100 * low, rel=0.01)


def test_strength_smooths_less_or_more():
    noisy = noisy_balls((96, 96))[1]
    removed = [rms(diffuse(noisy, **tune(noisy, strength=s)) - noisy) for s in (0.5, 1, 3)]
    assert 1.05 * removed[0] < removed[1] < removed[2] / 1.02
    with pytest.raises(InputError, match="strength must be at least"):
        tune(noisy, strength=0)


def test_spots_count_only_if_they_stand_out_and_lose_height():
    random, shape = np.random.default_rng(0), (1, 30, 30, 30)
    noise, probe = np.float32(random.normal(size=(2, *shape)))
    spot = np.float32(12 * np.exp(-np.square(np.indices(shape[1:]) - 15).sum(axis=0) / 2.4))[None]
    everywhere = np.ones(shape[1:], bool)
    assert Spots(noise, probe, everywhere).loss(0 * noise) == 0
    spots = Spots(noise + spot, probe, everywhere)
    assert 0 == spots.loss(spot) < spots.loss(0.6 * spot) < spots.loss(0.2 * spot)


def test_a_preview_shows_the_noisiest_and_the_quietest_part(halves):
    image = image_of(halves[1])
    chooser = tuner_for(image, dimension=2, **HELD)
    assert [box.start[2] for *_, box in chooser.extremes()] == [128, 0]
    made = preview(image, chooser)
    without = preview(image, chooser, region=made.region)
    assert made.picture.height > without.picture.height + 300
    assert any(flag.startswith("--noise-level=") for flag in made.tiles[0].flags)


def test_the_benchmark_names_each_missed_target():
    good = {"best": 30, "no option": 29.5, "Gaussian": 28, "spots": 0.6}
    assert uneven_quality.shortfalls({"a": good, "b": good | {"spots": ""}}) == []
    assert len(uneven_quality.shortfalls({"a": good | {"no option": 27, "spots": 0.5}})) == 4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["series", "metal", "tiles", "saturated"])
def test_every_part_beats_its_best_gaussian_and_keeps_its_spots(name):
    scan = uneven.case(name, seed=2)
    result, record = uneven_quality.run_on(scan)
    assert not any(image["inspection"]["places"] for image in record["images"])
    for part in scan.parts:
        gaussian = uneven_quality.best_gaussian(uneven_quality.alone(scan, part), part)
        assert scan.psnr(result, part) > gaussian
        assert scan.spots is None or scan.spot_height(result, part) > 0.55
