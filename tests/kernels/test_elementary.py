import numba
import numpy as np

from bigdiffuse.kernels.elementary import exp2, log2
from bigdiffuse.kernels.lanes import load, store
from bigdiffuse.kernels.layout import LANES


def applied(function, values):
    @numba.njit(error_model="numpy")
    def apply(array):
        for at in range(0, array.size, LANES):
            store(array, at, function(load(array, at)))

    result = values.copy()
    apply(result)
    return result


def test_exp2_has_float32_precision_and_saturates():
    x = np.linspace(-70, 70, 2**16, dtype=np.float32)
    x[0], x[-1] = -np.inf, np.inf
    np.testing.assert_allclose(applied(exp2, x), 2 ** x.astype(float).clip(-60, 60), rtol=4e-7)


def test_log2_has_float32_precision():
    x = np.float32([np.geomspace(1e-37, 1e38, 2**14), np.linspace(0.5, 2, 2**14)])
    np.testing.assert_allclose(applied(log2, x), np.log2(x.astype(float)), rtol=2e-7, atol=1e-7)
