"""Seeded images, and what several tests ask of them."""

import numpy as np
from scipy import ndimage

METHODS = ("EED", "cEED", "isotropic", "CED", "cCED")


def blobs(shape, seed=0, dtype=np.float32):
    """Sharp edges in all directions, with noise."""
    rng = np.random.default_rng(seed)
    solid = ndimage.gaussian_filter(rng.normal(size=shape), 3) > 0
    return (solid + rng.normal(0, 0.15, shape)).astype(dtype)


def fibres(shape, spacing=(1, 1, 1), seed=0):
    """Noisy parallel fibres along no lattice direction, which need the longest stencils."""
    place = np.moveaxis(np.indices(shape), 0, -1) * spacing
    across = np.linalg.svd([[0.37, 0.55, 1.0]])[2][1:]
    waves = np.cos(0.45 * place @ across.T).sum(axis=-1)
    return (waves + np.random.default_rng(seed).normal(0, 0.3, shape)).astype(np.float32)


def holes(shape, seed=1):
    """A mask with large holes and single missing voxels."""
    rng = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(rng.normal(size=shape), 2)
    return (field > np.quantile(field, 0.25)) & (rng.random(shape) > 0.03)


def gentle(values):
    """A caller's method."""
    return 0.02 + 1 / (1 + (values / 0.05) ** 2)


def assert_identical(actual, expected):
    actual, expected = np.asarray(actual), np.asarray(expected)
    np.testing.assert_array_equal(actual, expected, strict=True)
    assert actual.tobytes() == expected.tobytes()


def assert_close(actual, expected, within):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=within)
