import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

from bigdiffuse import diffuse, tune
from bigdiffuse.boxes import Box, Grid
from bigdiffuse.scheme.padding import padding_in, padding_of_box
from tests.tuning.support import in_circle, noisy_balls

FIXED = {"time": 1, "threshold": 0.01, "rescale_trace": False, "time_step": "fixed"}
HELD = {"time": 1, "noise_scale": 0.5, "feature_scale": 1}


@pytest.mark.parametrize("shape", [(1, 30, 31), (3, 20, 9), (14, 15, 16)])
def test_it_is_the_opening_by_squares_for_any_boxes(shape):
    values = (np.random.default_rng(0).random((1, *shape)) > 0.88).astype(np.uint8)
    squares = (np.ones(each, bool) for each in ((1, 4, 4), (4, 1, 4), (4, 4, 1)))
    around = np.pad(values[0] == 0, 3, constant_values=True)
    fitting = (each for each in squares if np.all(np.less_equal(each.shape, shape)))
    expected = np.any([ndimage.binary_opening(around, each) for each in fitting], axis=0)
    expected = expected[3:-3, 3:-3, 3:-3]
    assert 0.2 < expected.mean() < (values == 0).mean()
    np.testing.assert_array_equal(padding_in(values, 0), expected)

    def read(box):
        return values[:, *box.slices]

    for box in map((grid := Grid(shape, (2, 7, 5))).box, grid):
        found = padding_of_box(read(box), 0, box, shape, read)
        np.testing.assert_array_equal(found, expected[box.slices])


def test_a_circle_needs_no_reading_around_a_box():
    values, inside = in_circle(noisy_balls((16, 64, 64))[1], 0)
    values[1:7:3, 20::5, 31] = 0
    box = Box((0, 0, 0), (8, 32, 32))
    found = padding_of_box(values[None, *box.slices], 0, box, values.shape, None)
    np.testing.assert_array_equal(found, ~inside[box.slices])


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("rule", ["fixed", "measured"])
def test_padding_is_a_mask_and_voxels_with_its_value_by_chance_are_not(lazy, rule):
    values, inside = in_circle(noisy_balls((12, 48, 48))[1], 0.5)
    values[5, 20, 20] = 0.5
    options = FIXED | {"time_step": rule}
    given = da.from_array(values, (5, 17, 30)) if lazy else values
    result = np.asarray(diffuse(given, padding=0.5, halo_tolerance=0, **options))
    np.testing.assert_array_equal(result, diffuse(values, mask=inside, **options))
    assert result[5, 20, 20] != 0.5


@pytest.mark.parametrize("value", [0, -1000, 0.5])
def test_tune_finds_it_and_says_so(value, caplog):
    values, _ = in_circle(noisy_balls((12, 48, 48))[1], value)
    assert tune(values, **HELD)["padding"] == value
    assert "taken for padding" in caplog.text
    assert "padding" not in tune(values, padding=False, **HELD)


def test_a_dark_background_and_a_saturated_spot_are_no_padding():
    clean, noisy = noisy_balls((24, 48, 48))
    assert "padding" not in tune(np.random.default_rng(0).poisson(clean), **HELD)
    noisy[8:16, 20:30, 20:30] = 2
    assert "padding" not in tune(noisy, **HELD)
