"""A cluster may mix processors with and without AVX-512."""

import os
import subprocess
import sys

import numpy as np
import pytest

import bigdiffuse
from bigdiffuse.kernels.processor import PIECE
from tests.api.support import blobs

PROGRAM = """
import sys
import numpy as np
import bigdiffuse.kernels.processor
bigdiffuse.kernels.processor.PIECE = int(sys.argv[1])
found = bigdiffuse.orientation(np.load("in.npy"), noise_scale=1.5, feature_scale=4)
np.save("out.npy", found.eigenvalues)
"""


@pytest.mark.slow
def test_the_other_piece_length_gives_the_same_bits(tmp_path):
    np.save(tmp_path / "in.npy", values := blobs((20, 30, 53)))
    subprocess.run(
        [sys.executable, "-c", PROGRAM, str({8: 16, 16: 8}[PIECE])],
        env=os.environ | {"BIGDIFFUSE_CACHE_DIR": str(tmp_path / "kernels")},
        cwd=tmp_path,
        check=True,
    )
    expected = bigdiffuse.orientation(values, noise_scale=1.5, feature_scale=4).eigenvalues
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), expected)
