"""The tests of Dask arrays and windows again, with the query planning that is to be the default."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

TESTS = (
    "api/test_dask.py",
    "api/test_fixed_step.py",
    "api/test_named_axes.py",
    "api/test_noise_level.py",
    "engine/test_blocks.py",
    "orientation/test_arrays.py",
    "jobs/test_one_pass.py",
)


@pytest.mark.slow
def test_arrays_and_windows_with_query_planning():
    environment = os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"}
    check = "from bigdiffuse.engine.on_dask.internals import plans_queries; assert plans_queries()"
    subprocess.run([sys.executable, "-c", check], env=environment, check=True)
    words = [sys.executable, "-m", "pytest", "-q", *(Path(__file__).parents[1] / t for t in TESTS)]
    done = subprocess.run(words, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-5000:]
