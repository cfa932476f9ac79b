"""The threshold that follows the noise."""

import dask.array as da
import numpy as np
import pytest

import bigdiffuse
from bigdiffuse.scheme.noise_levels import level_map
from tests import plain
from tests.api.support import assert_close, assert_identical, holes

FOLLOWING = {"threshold": 0.003, "rescale_trace": False, "noise_level": 0.1}


def uneven(shape):
    """Slabs, whose noise is four times as large in the second half along y."""
    y, x = np.indices(shape)[-2:]
    noise = np.random.default_rng(0).normal(size=shape) * np.where(2 * y < shape[-2], 0.05, 0.2)
    return np.float32(x // 12 % 2), np.float32(x // 12 % 2 + noise)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((17, 29, 20), {}),
        ((9, 35, 21), {"time_step": "chebyshev", "mask": holes((9, 35, 21))}),
        ((2, 50, 53), {"channel_axis": 0, "time_step": "fixed", "method": "CED"}),
        ((49, 40), {"rescale_trace": True}),
    ],
)
def test_against_the_plain_version(shape, options):
    image, options = uneven(shape)[1], FOLLOWING | {"time": 1.5} | options
    expected = plain.diffuse(image, strains=[], **options)[0]
    assert_close(bigdiffuse.diffuse(image, **options), expected, 5e-5)


@pytest.mark.parametrize("shape", [(40, 40, 40), (1, 200, 200), (2, 200, 200)])
def test_white_noise_has_its_deviation_as_its_level(shape):
    noise = np.random.default_rng(0).normal(1000, 7, (1, *shape)).astype(np.float32)
    levels = level_map(noise, 2 + (shape[0] > 1))
    assert levels.mean() == pytest.approx(7, rel=0.03)
    assert levels.std() < 0.6


def test_each_part_gets_what_a_threshold_of_its_own_would_give():
    clean, noisy = uneven((24, 128, 48))
    result = bigdiffuse.diffuse(noisy, **FOLLOWING)
    for part, factor in (np.s_[:, :44], 0.25), (np.s_[:, 84:], 4):
        own = bigdiffuse.diffuse(noisy, threshold=0.003 * factor, rescale_trace=False)
        assert np.std((result - own)[part]) < 0.3 * np.std((own - clean)[part])
    everywhere = bigdiffuse.diffuse(noisy, threshold=0.003 / 4, rescale_trace=False)
    assert np.std((result - clean)[:, 84:]) < 0.5 * np.std((everywhere - clean)[:, 84:])


def test_a_brighter_copy_gets_a_brighter_result_with_the_same_numbers():
    noisy = uneven((60, 70))[1]
    result = bigdiffuse.diffuse(noisy, **FOLLOWING)
    assert_close(bigdiffuse.diffuse(64 * noisy, **FOLLOWING) / 64, result, 1e-6)


@pytest.mark.parametrize(
    ("shape", "chunks", "options"),
    [
        ((30, 70, 45), (13, 33, 45), {"time_step": "measured", "alpha": 0.1}),
        ((30, 70, 45), 35, {"time_step": "chebyshev", "rescale_trace": True, "alpha": 0.1}),
        ((9, 170, 20), 50, {"time_step": "chebyshev", "time": 3}),
        ((150, 100), 45, {"time_step": "measured", "alpha": 0.1}),
    ],
)
def test_neither_threads_nor_chunks_change_a_bit(shape, chunks, options):
    image, options = uneven(shape)[1], FOLLOWING | {"mask": holes(shape)} | options
    expected = bigdiffuse.diffuse(image, threads=1, **options)
    assert_identical(bigdiffuse.diffuse(image, threads=3, **options), expected)
    lazy = bigdiffuse.diffuse(da.from_array(image, chunks), halo_tolerance=0, **options)
    assert_identical(lazy.compute(), expected)


def test_a_slice_of_a_lazy_result_equals_that_of_the_whole():
    image, options = uneven((70, 70, 40))[1], FOLLOWING | {"time_step": "chebyshev"}
    lazy = bigdiffuse.diffuse(da.from_array(image, 16), **options)
    part = np.s_[37:38, 29:43]
    assert_close(lazy[part].compute(), bigdiffuse.diffuse(image, **options)[part], 1e-5)


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (3, 3, 3), (9, 1, 17), (17, 17, 17)])
@pytest.mark.parametrize("scale", [0, 1e-9, 1e9])
def test_any_image_stays_within_its_range(shape, scale):
    image = np.random.default_rng(0).random(shape) * scale
    result = bigdiffuse.diffuse(image, **FOLLOWING)
    assert image.min() <= result.min() <= result.max() <= image.max()


@pytest.mark.parametrize("level", [0, -1, np.nan, "auto"])
def test_a_level_must_be_a_positive_number(level):
    with pytest.raises(bigdiffuse.InputError, match="noise_level must be"):
        bigdiffuse.diffuse(np.zeros((8, 8)), noise_level=level)
