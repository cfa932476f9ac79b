"""What the method promises, whatever the image."""

import numpy as np
import pytest

import bigdiffuse
from bigdiffuse.engine.in_memory import filter_in_memory
from bigdiffuse.scheme.evolution import split_among
from bigdiffuse.scheme.parameters import checked_parameters
from bigdiffuse.scheme.setup import Setup
from tests.api.support import METHODS, assert_close, assert_identical, blobs, gentle, holes

shapes = pytest.mark.parametrize("shape", [(41, 35), (13, 18, 21)])
methods = pytest.mark.parametrize("method", METHODS)


def diffuse(image, **options):
    return bigdiffuse.diffuse(image, **{"threshold": 0.05} | options)


@shapes
@methods
@pytest.mark.parametrize("masked", [False, True])
def test_mean_range_and_variance(shape, method, masked):
    image = blobs(shape, dtype=np.float64)
    mask = holes(shape) if masked else np.ones(shape, bool)
    before = image[mask]
    for _ in range(4):
        image = diffuse(image, method=method, mask=mask, time=0.4, cfl_ratio=1)
        after = image[mask]
        assert after.mean() == pytest.approx(before.mean(), abs=1e-13)
        assert before.min() <= after.min()
        assert after.max() <= before.max()
        assert after.var() < before.var()
        before = after


@shapes
@methods
def test_a_binary_image_keeps_its_range_and_mean_in_float32(shape, method):
    image = blobs(shape) > 0.5
    result = diffuse(image, method=method, time=5)
    assert result.min() >= 0
    assert result.max() <= 1
    assert result.mean(dtype=float) == pytest.approx(image.mean(), abs=1e-7)


@shapes
@methods
def test_flips_and_transposes_carry_over(shape, method):
    image, spacing = blobs(shape), np.array([2, 1, 1.3])[: len(shape)]
    result = diffuse(image, method=method, spacing=spacing)
    for axis in range(image.ndim):
        flipped = diffuse(np.flip(image, axis), method=method, spacing=spacing)
        assert_close(np.flip(flipped, axis), result, 1e-5)
        order = np.roll(np.arange(image.ndim)[::-1], axis)
        turned = diffuse(image.transpose(order), method=method, spacing=spacing[order])
        assert_close(turned, result.transpose(order), 1e-5)


@shapes
@pytest.mark.parametrize(
    ("dtype", "a", "b"),
    [
        (np.float32, 1e-20, 0),
        (np.float32, 1e20, -3e20),
        (np.float32, -7, 2),
        (np.float64, 1e-20, 1e-14),
        (np.float64, 1e20, 0),
        (np.float64, 1, 1e9),
        (np.float64, 1e-200, 0),
        (np.float64, 1e200, 0),
    ],
)
def test_the_unit_and_origin_of_values_do_not_matter(shape, dtype, a, b):
    image = blobs(shape, dtype=np.float64)
    result = diffuse((a * image + b).astype(dtype)).astype(np.float64)
    assert_close((result - b) / a, diffuse(image), 1e-5)


@pytest.mark.parametrize(
    ("tensor", "spacing"),
    [
        ([[1, 0.6], [0.6, 0.4]], (1, 1)),
        ([[3, -1], [-1, 0.5]], (2, 0.7)),
        ([[1, 0.5, -0.3], [0.5, 0.6, 0.1], [-0.3, 0.1, 0.4]], (1.5, 1, 0.8)),
    ],
)
def test_a_point_spreads_with_covariance_2_t_d(tensor, spacing):
    point = np.pad(np.ones((1,) * len(spacing)), 24)
    result = bigdiffuse.linear_diffusion(
        point, tensor, time=0.9, spacing=spacing, adimensionize=False
    )
    place = (np.argwhere(np.ones(point.shape)) - 24) * spacing
    assert_close((place.T * result.ravel()) @ place, 1.8 * np.array(tensor), 1e-5)


@shapes
@pytest.mark.parametrize("method", [*METHODS, gentle])
def test_values_outside_a_mask_stay_and_change_nothing(shape, method):
    image, mask = blobs(shape), holes(shape)
    expected = diffuse(image, method=method, mask=mask)
    assert_identical(expected[~mask], image[~mask])
    for filling in 0, -3e38, np.nan, np.inf:
        filled = np.where(mask, image, np.float32(filling))
        result = diffuse(filled, method=method, mask=mask if np.isfinite(filling) else None)
        assert_identical(result, np.where(mask, expected, filled))


def test_a_voxel_missing_in_one_channel_is_kept_in_all():
    image = np.stack([blobs((30, 30), seed) for seed in range(2)])
    expected = diffuse(image, channel_axis=0, mask=holes((30, 30)))
    image[1, ~holes((30, 30))] = expected[1, ~holes((30, 30))] = -np.inf
    assert_identical(diffuse(image, channel_axis=0), expected)


def test_a_mask_makes_no_edge_of_its_own():
    mask = holes((30, 30))
    image = np.where(mask, 5.0, 0)
    image[0, 0], mask[0, 0] = -1, True
    assert np.abs(bigdiffuse.structure_tensor(image, mask=mask)[10:, 10:]).max() < 1e-10


def test_tensors_outside_a_mask_change_nothing():
    image, mask = blobs((9, 10, 20)), holes((9, 10, 20))
    singular = np.outer([1, 1e-6, 3e-6], [1, 1e-6, 3e-6])
    tensors = np.where(mask[..., None, None], np.eye(3), singular)
    expected = bigdiffuse.linear_diffusion(image, np.eye(3), mask=mask)
    assert_identical(bigdiffuse.linear_diffusion(image, tensors, mask=mask), expected)


@pytest.mark.parametrize("shape", [(600, 590), (47, 83, 91), (2, 400, 330)])
def test_any_number_of_threads_gives_the_same_bits(shape):
    image, mask = blobs(shape), holes(shape)
    options = {"method": "cCED", "mask": mask}
    expected = diffuse(image, threads=1, **options)
    whole = Setup.of(image.reshape(1, -1, *shape[-2:]), checked_parameters(len(shape))).image
    for threads in 2, 3, 7:
        assert len(split_among(whole, threads)) > 1
        assert_identical(diffuse(image, threads=threads, **options), expected)


@pytest.mark.parametrize("steps", [1, 4, 5])
def test_snapshots_equal_runs_to_their_times(steps):
    values, times = blobs((12, 15, 20))[None], (1.1, 0, 0.05, 0.06, 0.7, 2)
    parameters = checked_parameters(3, threshold=0.05, time=2, steps_per_update=steps)
    result, snapshots, report = filter_in_memory(values, parameters, snapshots=times)
    alone, _, report_alone = filter_in_memory(values, parameters)
    assert_identical(result, alone)
    assert report == report_alone
    for time in times:
        assert_identical(snapshots[time][0], diffuse(values[0], time=time, steps_per_update=steps))


@pytest.mark.parametrize("time", [-1, 2.5, np.nan])
def test_a_snapshot_outside_the_run_is_refused(time):
    parameters = checked_parameters(3, threshold=0.05, time=2)
    with pytest.raises(bigdiffuse.InputError, match="snapshot"):
        filter_in_memory(blobs((1, 5, 5, 5)), parameters, snapshots=[time])
