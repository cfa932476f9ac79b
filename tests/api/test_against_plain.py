"""The public functions against the plain implementation."""

import numpy as np
import pytest

import bigdiffuse
from tests import plain
from tests.api.support import METHODS, assert_close, blobs, gentle, holes

SHAPES = {2: (37, 45), 3: (11, 14, 19)}
dimensions = pytest.mark.parametrize("d", [2, 3])


def check_diffuse(image, **options):
    options = {"threshold": 0.05, "time": 1.5} | options
    result, report = bigdiffuse.diffuse(image, return_report=True, **options)
    expected, rounds = plain.diffuse(image, **options)
    assert np.abs(expected - image).max() > 0.01
    assert_close(result, expected, 2e-5)
    np.testing.assert_allclose([(r.scale, r.dt, r.steps) for r in report.rounds], rounds, 2e-4)
    assert report.time == options["time"] == pytest.approx(sum(r.time for r in report.rounds))
    assert report.steps == sum(steps for _, _, steps in rounds)
    assert report.threshold == options["threshold"]


@dimensions
@pytest.mark.parametrize("method", [*METHODS, gentle])
@pytest.mark.parametrize("masked", [False, True])
def test_methods(d, method, masked):
    check_diffuse(blobs(SHAPES[d]), method=method, mask=holes(SHAPES[d]) if masked else None)


@dimensions
@pytest.mark.parametrize(
    "options",
    [
        {"spacing": (4, 1, 1)},
        {"spacing": (0.3, 0.7, 0.2), "method": "cCED"},
        {"spacing": (3, 2, 2.5), "adimensionize": False, "threshold": 1e-3, "time": 6},
        {"spacing": (3, 2, 2.5), "adimensionize": False, "rescale_trace": True, "time": 6},
        {"spacing": (3, 2, 2.5), "adimensionize": False, "method": gentle, "time": 6},
        {"rescale_trace": False, "threshold": 0.01},
        {"noise_scale": (0, 1.3, 0.2), "feature_scale": (3, 0, 1)},
        {"noise_scale": 0, "feature_scale": 0},
        {"noise_scale": 9, "feature_scale": 25},
        {"exponent": 1},
        {"exponent": 3.7, "method": "CED"},
        {"exponent": 0.8, "method": "cCED"},
        {"alpha": 1},
        {"alpha": 0.002, "method": "EED"},
        {"steps_per_update": 2, "cfl_ratio": 1},
        {"steps_per_update": 50, "cfl_ratio": 0.2},
    ],
    ids=lambda options: ",".join(options),
)
def test_options(d, options):
    options = {k: v[:d] if isinstance(v, tuple) else v for k, v in options.items()}
    check_diffuse(blobs(SHAPES[d], dtype=np.float64), **options)


@dimensions
@pytest.mark.parametrize("axis", [0, 1, -1])
def test_channels_share_a_tensor(d, axis):
    image = np.stack([blobs(SHAPES[d], seed) for seed in range(3)], axis)
    check_diffuse(image, channel_axis=axis, mask=holes(SHAPES[d]) if axis else None)


@pytest.mark.parametrize(
    "shape", [(1, 40), (40, 1), (2, 2), (1, 9, 17), (9, 1, 16), (9, 8, 1), (70, 530), (30, 1, 1)]
)
def test_thin_and_wide_images(shape):
    check_diffuse(blobs(shape), method="cCED")


@dimensions
@pytest.mark.parametrize("rescale", [False, True])
@pytest.mark.parametrize("adimensionize", [False, True])
def test_structure_tensor(d, rescale, adimensionize):
    image = np.stack([blobs(SHAPES[d], seed) for seed in range(2)], -1) * 300 + 1000
    mask, spacing = holes(SHAPES[d]), (1.5, 0.5, 0.7)[:d]
    tensors, report = bigdiffuse.structure_tensor(
        image,
        channel_axis=-1,
        mask=mask,
        spacing=spacing,
        adimensionize=adimensionize,
        rescale_trace=rescale,
        return_report=True,
    )
    h = plain.unit_spacing(d, spacing, adimensionize)
    expected = plain.structure_tensor(*plain.split(image, -1, mask), h)
    scale = 1 / np.trace(expected, axis1=-2, axis2=-1).max() if rescale else 1
    assert tensors.dtype == np.float32
    assert report.scale == pytest.approx(scale, rel=1e-5)
    assert_close(tensors, expected * scale, 1e-5 * expected.max() * scale)


@pytest.mark.parametrize("factor", [1e-20, 1e20])
def test_structure_tensors_beyond_float32_come_as_float64(factor):
    image = blobs(SHAPES[2])
    tensors = bigdiffuse.structure_tensor(image * np.float32(factor))
    assert_close(tensors / factor**2, bigdiffuse.structure_tensor(image), 1e-7)


@dimensions
@pytest.mark.parametrize("method", [*METHODS, gentle])
def test_the_building_blocks_make_a_round(d, method):
    image = blobs(SHAPES[d])
    structure = bigdiffuse.structure_tensor(image, rescale_trace=True)
    tensors = bigdiffuse.diffusion_tensor(structure, method=method, threshold=0.1)
    assert_close(tensors, plain.diffusion_tensor(structure, method, 0.1), 1e-5)
    whole = bigdiffuse.diffuse(image, method=method, threshold=0.1, time=0.25)
    assert_close(bigdiffuse.linear_diffusion(image, tensors, time=0.25), whole, 1e-5)


@dimensions
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_tensors_that_fade_into_underflow_pass_from_block_to_block(d, dtype):
    blob = np.exp(-((np.indices((50,) * d) - 24.3) ** 2).sum(axis=0) / 6).astype(dtype)
    structure = bigdiffuse.structure_tensor(blob)
    tensors = bigdiffuse.diffusion_tensor(structure, threshold=1e-3)
    assert_close(tensors, plain.diffusion_tensor(structure, threshold=1e-3), 1e-4)


@dimensions
def test_diffusivities_that_fade_into_underflow_are_not_taken_for_anisotropy(d):
    def fading(values):
        return np.exp(-150 * values.sum(axis=-1, keepdims=True)) * np.array([1, 0.1, 0.05])[:d]

    image = blobs(SHAPES[d]) * np.linspace(0, 1, SHAPES[d][-1])
    check_diffuse(image, method=fading)


@dimensions
@pytest.mark.parametrize(
    ("size", "options"),
    [
        (1, {}),
        (1, {"max_steps": 3}),
        (1, {"max_steps": 1000, "spacing": 2, "adimensionize": False}),
        (37, {"time": 0.1, "cfl_ratio": 0.4}),
        (1e-25, {"time": 1e25}),
    ],
)
def test_linear_diffusion(d, size, options):
    image, mask = blobs(SHAPES[d]), holes(SHAPES[d])
    roots = np.random.default_rng(2).normal(size=(*SHAPES[d], d, d))
    tensors = size * (roots @ roots.swapaxes(-2, -1) / d + 0.02 * np.eye(d))
    options = {"time": 0.7, "mask": mask, "spacing": (2, 1, 1.5)[:d]} | options
    result, report = bigdiffuse.linear_diffusion(image, tensors, return_report=True, **options)
    expected, dt, steps = plain.linear_diffusion(image, tensors, **options)
    assert_close(result, expected, 1e-5)
    assert report.steps == steps
    assert report.time == pytest.approx(dt * steps, rel=1e-5)
