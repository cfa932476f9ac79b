import numpy as np
import pytest

from bigdiffuse.errors import InputError
from bigdiffuse.formats import convert
from bigdiffuse.formats.common.dtypes import INTEGERS


@pytest.mark.parametrize("target", INTEGERS)
@pytest.mark.parametrize("source", ["float16", "float32", "float64", *INTEGERS])
def test_conversion_equals_exact_rounding_and_clipping(source, target):
    if np.dtype(source).kind == "f":
        edges = [sign * 2.0**power for power in (7, 8, 15, 16, 31, 32, 63, 64) for sign in (1, -1)]
        values = [v for v in (*edges, -0.6, 0.4, 0.6, 2.5) if abs(v) <= float(np.finfo(source).max)]
    else:
        values = [np.iinfo(source).min, 0, 100, np.iinfo(source).max]
    limits = np.iinfo(target)
    expected = [min(max(round(value), limits.min), limits.max) for value in values]
    result = convert(np.array(values, source), target)
    assert (result.tolist(), result.dtype) == (expected, target)


def test_rounding_keeps_the_mean():
    values = np.random.default_rng(0).uniform(10, 200, 100_000)
    assert convert(values, "uint8").mean() == pytest.approx(values.mean(), abs=0.01)


def test_special_values():
    values = np.array([np.inf, -np.inf, 1e30, np.nan])
    assert convert(values, "float64") is values
    assert convert(values[:3], "int16").tolist() == [32767, -32768, 32767]
    np.testing.assert_array_equal(convert(values, "float16")[2:], [65504, np.nan])
    assert convert(np.array([-3, 0.4, 0.6, 7]), "bool").tolist() == [False, False, True, True]
    with pytest.raises(InputError, match=r"NaN.*output\.dtype"):
        convert(values, "uint16")
