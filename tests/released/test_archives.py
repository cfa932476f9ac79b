from pathlib import Path

import numpy as np
import pytest

import bigdiffuse
from tests.jobs.support import read, run_watched
from tests.released.archive import unpack


@pytest.fixture(autouse=True, params=["format-1.tar.gz"])
def in_archive(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    unpack(Path(__file__).with_name(request.param))


@pytest.mark.parametrize("output", ["finished.zarr", "finished.npy"])
def test_a_finished_job_is_known(output):
    report = bigdiffuse.run(f"{output}.yaml")
    assert report["status"] == "already finished"
    assert report["diffusion"]["threshold"] == 0.05


@pytest.mark.parametrize("output", ["in-memory.zarr", "in-blocks.zarr"])
def test_an_unfinished_run_continues(output, caplog):
    seen = []
    run_watched(f"{output}.yaml", lambda label, _: seen.append(label))
    assert seen[0].startswith(("round 2", "round 3"))
    assert "again" not in caplog.text
    np.testing.assert_allclose(read(output), np.load("finished.npy"), rtol=0, atol=1e-5)
