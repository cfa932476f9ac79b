"""Installed outside the checkout, with none of its extras, the package runs the main job."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import bigdiffuse
from tests.jobs.support import as_file, job, noisy, read, save

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent


def test_from_a_wheel_and_from_a_git_url(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    subprocess.run([sys.executable, "-m", "build", "--outdir", "dist", ROOT], check=True)
    subprocess.run([sys.executable, "-m", "venv", "venv"], check=True)
    values = save(noisy((32, 32, 48)))
    path = as_file(job({"block": 32, "halo_tolerance": 0}))
    for source in next(Path("dist").glob("*.whl")), f"git+{ROOT.as_uri()}":
        subprocess.run(["venv/bin/pip", "install", "--quiet", "--no-compile", source], check=True)
        subprocess.run(["venv/bin/bigdiffuse", "run", path, "--overwrite"], check=True)
        expected = bigdiffuse.diffuse(values, time=1.5, threshold=0.05)
        np.testing.assert_allclose(read(), expected, atol=1e-5)
        subprocess.run(["venv/bin/pip", "uninstall", "--quiet", "--yes", "bigdiffuse"], check=True)
