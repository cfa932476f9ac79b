import numpy as np
import pytest

from bigdiffuse.boxes import Box
from bigdiffuse.kernels.layout import COMPONENTS
from bigdiffuse.scheme import filters
from bigdiffuse.scheme.parameters import checked_parameters
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.sweeps import StructureSweep, TraceSweep
from bigdiffuse.scheme.workspace import Workspace
from tests import plain
from tests.api.support import assert_close, assert_identical, blobs, holes


@pytest.mark.parametrize("width", [0, 1e-9, 0.16, 0.17, 0.49, 0.5, 0.84, 2, 128])
def test_weights(width):
    for ours, full in (
        (filters.gaussian(width), plain.gaussian(width)),
        (filters.derivative(width, 2), plain.derivative(width) / 2),
    ):
        np.testing.assert_allclose(ours, full[len(full) // 2 :], rtol=1e-6)
    half = filters.derivative(width, 1)
    assert 2 * half @ np.arange(len(half)) == pytest.approx(1)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(
    "shape", [(1, 1, 5), (3, 4, 15), (25, 9, 16), (6, 20, 65), (2, 130, 530)], ids=str
)
@pytest.mark.parametrize(
    ("noise", "feature"),
    # The second has the radii that the kernels unroll, and the third their longest short filter.
    [(0.5, 2), ((0.9, 0.6, 0.7), (3, 2, 2.4)), (1, 3.2), (0, 0), ((2, 0, 6), (0.3, 6, 1)), (1, 5)],
)
def test_structure_tensor_and_its_trace(shape, noise, feature, masked):
    values, h = blobs((2, *shape)), np.array([1.5, 1, 1.2])
    values[:, masked & ~holes(shape)] = np.nan
    parameters = checked_parameters(3, noise_scale=noise, feature_scale=feature, spacing=h)
    setup, space = Setup.of(values, parameters), Workspace()
    whole, unit = Patch.whole(values), setup.tensor_unit(None)
    tensors = StructureSweep(setup)(whole, setup.image, space)
    expected = plain.structure_tensor(*plain.split(values, 0), h, noise, feature)
    expected = np.array([expected[..., a, b] for a, b in COMPONENTS[3]])
    assert_close(tensors / unit, expected, 2e-5 * expected.max())
    trace = TraceSweep(setup)(whole, setup.image, space)
    assert trace / unit == pytest.approx(expected[:3].sum(axis=0).max(), rel=2e-5)

    core = Box(tuple(n // 2 for n in shape), tuple(n - n // 4 for n in shape))
    box = core.grown(setup.tensor_radius) & setup.image
    block = StructureSweep(setup)(Patch(whole[box].copy(), box), core, space)
    assert_identical(block, tensors[:, *core.slices])


@pytest.mark.parametrize("reversed_axis", [1, 2, 3, None])
def test_the_memory_order_of_a_patch_does_not_matter(reversed_axis):
    values = blobs((2, 7, 9, 20))
    setup, space = Setup.of(values, checked_parameters(3)), Workspace()
    if reversed_axis:
        view = np.flip(np.flip(values, reversed_axis).copy(), reversed_axis)
    else:
        view = np.asfortranarray(values)
    expected = StructureSweep(setup)(Patch.whole(values), setup.image, space)
    assert_identical(StructureSweep(setup)(Patch.whole(view), setup.image, space), expected)
