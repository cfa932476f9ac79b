import numpy as np
import pytest

from bigdiffuse.api.tensor_fields import to_components, to_matrices
from bigdiffuse.kernels import tensors as kernels
from bigdiffuse.scheme.parameters import checked_parameters
from bigdiffuse.scheme.tensors import named_method, packed
from bigdiffuse.scheme.workspace import Workspace
from tests import plain
from tests.api.support import METHODS, assert_close
from tests.kernels.support import rotated

SPECTRA = [
    *[(0, 0), (1, 1), (0, 1), (0.3, 1), (1, 1 + 1e-6), (1e-9, 1)],
    *[(0, 0, 0), (1, 1, 1), (0, 0, 1), (0, 1, 1), (0.2, 0.6, 1), (0.1, 0.2, 1), (0.1, 0.9, 1)],
    *[(1, 1, 1 + 1e-6), (1 - 1e-4, 1, 1 + 1e-4), (1e-12, 1e-6, 1), (1e-3, 1.001e-3, 1)],
]
spectra = pytest.mark.parametrize("spectrum", SPECTRA, ids=str)


def in_kernel_layout(matrices):
    return packed(to_components(matrices)[:, None, None], Workspace())


def diffusion_tensors(matrices, threshold, **options):
    tensors = in_kernel_layout(matrices)
    named_method(checked_parameters(matrices.shape[-1], **options), threshold)(tensors)
    return to_matrices(tensors[0, 0]).astype(np.float64)


@spectra
def test_eigenvalues(spectrum):
    for size in 1e-28, 1, 1e30:
        matrices = rotated(np.multiply(spectrum, size))
        values = np.empty((1, 1, len(spectrum), len(matrices)), np.float32)
        kernels.eigenvalues(values, in_kernel_layout(matrices))
        assert_close(values[0, 0].T, np.linalg.eigvalsh(matrices.astype(float)), 2e-6 * size)
        assert (np.diff(values, axis=2) >= 0).all()
        assert (values >= 0).all()


@spectra
def test_replacing_eigenvalues_keeps_the_eigenvectors(spectrum):
    matrices = rotated(spectrum)
    tensors = in_kernel_layout(matrices)
    values = np.empty((1, 1, len(spectrum), len(matrices)), np.float32)
    kernels.eigenvalues(values, tensors)
    kernels.replace_eigenvalues(tensors, 1 / (1 + values))
    expected = np.linalg.inv(np.eye(len(spectrum)) + matrices)
    assert_close(to_matrices(tensors[0, 0]), expected, 2e-6)


@spectra
def test_methods(spectrum):
    matrices = rotated(spectrum, 256)
    for method in METHODS:
        for threshold, exponent in (0.05, 2), (0.6, 1), (0.3, 3.3):
            result = diffusion_tensors(matrices, threshold, method=method, exponent=exponent)
            expected = plain.diffusion_tensor(matrices, method, threshold, exponent)
            assert_close(result, expected, 1e-5)


@spectra
def test_d_stays_positive_definite_where_rounding_dwarfs_the_threshold(spectrum):
    for method in METHODS:
        for size, threshold in (1, 1e-7), (1e30, 1e-30), (1e30, 1), (1e-42, 1e-30), (1, 1e36):
            matrices = rotated(np.multiply(spectrum, size), 256)
            result = diffusion_tensors(matrices, threshold, method=method, alpha=1e-4)
            values = np.linalg.eigvalsh(result)
            assert values.min() > 0.98e-4
            assert values.max() < 1 + 3e-6


def test_tensors_within_rounding_of_isotropic():
    """As at the centre of a ball or of a hot voxel."""
    rng, count = np.random.default_rng(0), 2**16
    noise = rng.integers(-2, 3, (count, 3, 3)) * rng.choice([0, 1e-3, 1], (count, 1, 1))
    noise = noise + noise.swapaxes(1, 2) + np.eye(3) * rng.integers(-2, 3, (count, 1, 3))
    matrices = np.float32((np.eye(3) + 6e-8 * noise) * rng.uniform(1, 2, (count, 1, 1)))
    expected = plain.diffusion_tensor(matrices, threshold=1.5)
    assert_close(diffusion_tensors(matrices, 1.5), expected, 2e-6)
