"""Selling's decomposition, the diagonal and the step."""

import numpy as np
import pytest

from bigdiffuse.api.tensor_fields import to_components
from bigdiffuse.kernels.layout import LANES, LONGEST_OFFSET, MOST_BUNDLES
from bigdiffuse.scheme.footprint import segment_count
from bigdiffuse.scheme.operator import Field, Operator
from bigdiffuse.scheme.parameters import checked_parameters
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.values import ValueRange
from bigdiffuse.scheme.workspace import Workspace
from tests import plain
from tests.api.support import assert_close, blobs, holes
from tests.kernels.support import rotated


def built(image, tensors, spacing=None):
    values = image.reshape(1, -1, *image.shape[-2:])
    parameters = checked_parameters(image.ndim, spacing=spacing)
    setup = Setup(parameters, values.shape[1:], 1, image.dtype, ValueRange.of(values), linear=True)
    space, room = Workspace(), (segment_count(setup.shape) + 2) * MOST_BUNDLES[image.ndim]
    field = Field(setup.image, 1, image.dtype, space, "values")
    field[setup.image][:] = values
    source = np.concatenate([values, to_components(tensors).reshape(-1, *setup.shape)])
    operator = Operator(setup.image, setup, room, space)
    survey = operator.build(setup.image, range(room), Patch.whole(source), field, None, None, space)
    return operator, field, survey


def stencils(matrices):
    """weights[n, slot] and offsets[n, slot, axis], read back from the operator's bundles.

    All matrices of a segment are equal here, so that each bundle serves all of its lanes.
    """
    count, d, _ = matrices.shape
    # Rows so wide that an offset's y and x can be told apart.
    width = 2 * LONGEST_OFFSET + 2 * LANES
    # Near edges are marked only where they have an end, so the rows get neighbours all round.
    image = np.zeros((*(3,) * (d - 2), count + 2, width), np.float32)
    rows = np.pad(matrices, [(1, 1), (0, 0), (0, 0)], "edge")[:, None]
    tensors = np.broadcast_to(rows, (*image.shape, d, d))
    *per_segment, bundles = built(image, tensors)[0].edges
    conductances, near, spans = (each[d - 2, 1:-1, 1] for each in per_segment)
    weights, offsets = np.zeros((count, 7)), np.zeros((count, 7, 3), int)
    for n, span in enumerate(spans):
        for neighbour in np.flatnonzero(near[n]):
            offset = np.subtract(np.unravel_index(neighbour, (3, 3, 3)), (d - 2, 1, 1))
            slot = offset % 2 @ (4, 2, 1) - 1
            weights[n, slot], offsets[n, slot] = 2 * conductances[n, slot, 0], offset
        for bundle in bundles[span >> 8 :][: span & 255]:
            ez, slot = divmod(int(bundle["rise_and_slot"]), 8)
            weights[n, slot] = 2 * conductances[n, slot, 0]
            ey, ex = divmod(int(bundle["sideways"]) + width // 2, width)
            offsets[n, slot] = ez, ey, ex - width // 2
    return weights, offsets[..., 3 - d :]


def recomposed(weights, offsets):
    return np.einsum("ns,nsa,nsb->nab", weights, offsets, offsets)


@pytest.mark.parametrize(
    "spectrum",
    [
        *[(1, 1), (1, 0.3), (1, 0.01), (1, 1e-4), (1, 2e-5), (1e-20, 1e-22), (1e25, 1e23)],
        *[(1, 1, 1), (1, 0.5, 0.2), (1, 1, 0.01), (1, 0.01, 0.01), (1, 0.01, 1e-4)],
        *[(1, 1, 1e-4), (1, 1e-4, 1e-4), (1, 2e-5, 2e-5), (1e-20, 1e-21, 1e-22)],
    ],
    ids=str,
)
def test_the_weights_give_the_matrix_back(spectrum):
    matrices = rotated(spectrum, 1024)
    weights, offsets = stencils(matrices)
    assert (weights >= 0).all()
    assert ((weights > 0).sum(axis=1) <= 3 * (len(spectrum) - 1)).all()
    expected, their_offsets = plain.selling(matrices.astype(float))
    assert_close(recomposed(expected, their_offsets), matrices, 1e-8 * spectrum[0])
    # A weight under 2^-22 of the trace is dropped, and counts with its squared length.
    lengths = (their_offsets**2).sum(axis=2).max(axis=1)
    error = np.abs(recomposed(weights, offsets) - matrices).max(axis=(1, 2))
    assert (error <= sum(spectrum) * (2e-6 + 1e-6 * lengths)).all()
    assert np.median(error) <= 1e-6 * sum(spectrum)
    # Single weights are as ill-conditioned as the matrix.
    within = spectrum[0] * (1e-5 + 1e-8 * spectrum[0] / spectrum[-1])
    assert_close(np.sort(weights)[:, -3:], np.sort(expected)[:, -3:], within)


@pytest.mark.parametrize("d", [2, 3])
def test_degenerate_matrices_come_back_exactly(d):
    vectors = np.random.default_rng(0).integers(-3, 4, (600, 3, d))
    vectors[:200, 1:] = vectors[200:400, 2:] = vectors[0] = 0
    matrices = (vectors.swapaxes(1, 2) @ vectors).astype(np.float32)
    weights, offsets = stencils(matrices)
    assert (weights >= 0).all()
    np.testing.assert_array_equal(recomposed(weights, offsets), matrices)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("shape", [(23, 37), (2, 16), (30, 1), (9, 11, 33), (2, 3, 4), (1, 8, 17)])
def test_the_diagonal_and_the_step(shape, masked, dtype):
    d, image = len(shape), blobs(shape, dtype=dtype)
    image[masked & ~holes(shape)] = np.nan
    h = np.array([1, 2.5, 1.2])[:d]
    tensors = rotated((1, 0.01, 0.1)[:d], image.size).reshape(*shape, d, d)
    operator, field, survey = built(image, tensors, h)
    edges, box = plain.edges(tensors.astype(float), ~np.isnan(image), h), operator.box
    diagonal, space = plain.diagonal(edges, image.size).reshape(box.shape), Workspace()
    for part in box, *box.split(1, 2), *box.split(2, 3):
        largest = operator.diagonals(box, box, part, survey.radius, None, space)[0]
        assert largest == pytest.approx(diagonal[part.slices].max(), abs=1e-5)
    dt = 1 / diagonal.max()
    operator.step(field, field, dt, box, box, survey.radius, space)
    assert_close(field[box].reshape(shape), plain.step(image.astype(float), edges, dt), 1e-5)


@pytest.mark.parametrize(("alpha", "ratio"), [(1e-4, 4.5), (0.01, 45)])
def test_parameters_at_their_limit_are_not_refused_at_any_orientation(alpha, ratio):
    spacing, image = (ratio, ratio, 1), np.zeros((64, 64, 64), np.float32)
    checked_parameters(3, method="CED", alpha=alpha, spacing=spacing)
    tensors = rotated((1, alpha, alpha), image.size).reshape(*image.shape, 3, 3)
    assert 300 < built(image, tensors, spacing)[2].radius[2] <= LONGEST_OFFSET
