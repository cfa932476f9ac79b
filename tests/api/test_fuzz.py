import os
import subprocess
import sys
from pathlib import Path

import pytest

BEYOND_THE_END = """
import numpy as np
from bigdiffuse.kernels.gradients import split_validity
split_validity(np.zeros(64, np.float32)[:17], np.zeros(64, np.float32))
"""
# Here the access is in an inlined function, a level below the kernel.
BEFORE_THE_START = """
import numpy as np
from bigdiffuse.kernels.gaussians import smooth_across_planes
target, ring = np.zeros((1, 1, 1, 16), np.float32), np.zeros((2, 1, 16), np.float32)[1:]
smooth_across_planes(target, ring, np.array([-1]), np.ones(1, np.float32))
"""


def run_checked(*arguments):
    return subprocess.run(
        [sys.executable, "-W", "error", *arguments],
        env=os.environ | {"NUMBA_BOUNDSCHECK": "1"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        timeout=900,
    )


@pytest.mark.slow
def test_random_cases_stay_within_their_arrays():
    for violation in BEYOND_THE_END, BEFORE_THE_START:
        assert "IndexError" in run_checked("-c", violation).stderr
    run = run_checked("-m", "tests.api.fuzz", "0", "100")
    assert run.returncode == 0, run.stdout[-20:] + run.stderr
    assert run.stdout.count("case") == 100
