"""Results of the real ITK on the project's phantoms. Every checkout has them."""

import numpy as np
import pytest

import bigdiffuse
from tests.api.test_reference import rms
from tests.itk.cases import CASES, RESULTS


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_itk(name):
    with np.load(RESULTS) as arrays:
        image, expected = arrays[f"{name}.input"].astype(np.float32), arrays[f"{name}.itk"]
    parameters = CASES[name].parameters
    along_x = (0,) * (image.ndim - 1) + (parameters["feature_scale"],)
    result = bigdiffuse.diffuse(image, **parameters | {"feature_scale": along_x})
    assert result.shape == expected.shape
    assert rms(result - expected) / rms(expected - image) <= CASES[name].tolerance
