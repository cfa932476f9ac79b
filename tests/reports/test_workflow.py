"""configs/Snakefile, run by Snakemake."""

import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import tifffile

import bigdiffuse
from bigdiffuse.jobs.durable.records import stored_record
from bigdiffuse.storage import Location
from tests.jobs.support import noisy, read, run_until
from tests.reports.browser import need
from tests.reports.support import parsed

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
SETTINGS = {"time": 4, "threshold": 0.05}


def snakemake(flags="--time 4 --threshold 0.05"):
    need(find_spec("snakemake"), "Snakemake")
    words = ["-s", ROOT / "configs" / "Snakefile", "--cores", "1", "--keep-going"]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    own = {"PATH": path, "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-m", "snakemake", *words, "--config", f"flags={flags}"]
    return subprocess.run(command, env=os.environ | own, capture_output=True, text=True)


def record(name):
    return stored_record(Location.parse(f"smooth/{name}.ome.zarr"))


def test_a_folder_is_filtered_and_reported_through_failures():
    Path("scans").mkdir()
    tifffile.imwrite("scans/a 1.tif", values := noisy((8, 24, 24)))
    Path("scans/b.tif").write_text("Still being copied")
    first = {"input": "scans/a 1.tif", "output": "smooth/a 1.ome.zarr", "diffusion": SETTINGS}
    run_until(first, "round")

    assert snakemake().returncode == 1
    assert (finished := record("a 1"))["summary"]["attempts"] == 2
    np.testing.assert_array_equal(
        read("smooth/a 1.ome.zarr/0"), bigdiffuse.diffuse(values, **SETTINGS)
    )

    # Other settings are refused, and Snakemake's cleaning up leaves the volume alone.
    tifffile.imwrite("scans/b.tif", noisy((8, 24, 24), 1))
    assert "from a different job" in snakemake("--time 1 --threshold 0.05").stderr
    assert record("a 1") == finished

    shutil.rmtree("smooth/b.ome.zarr")
    assert (done := snakemake()).returncode == 0, done.stderr
    assert "a 1.ome.zarr is already finished" in done.stderr
    assert record("b")["diffusion"]["time"] == 4
    names = [each.text for each in parsed("smooth/index.report.html").all("name")]
    assert names == ["a 1.ome.zarr", "b.ome.zarr"]
    assert all(parsed(f"smooth/{name}.report.html").all("wipe") for name in names)
    assert "Nothing to be done" in snakemake().stderr

    assert (done := snakemake("--time 1 --threshold 0.05 --overwrite")).returncode == 0, done.stderr
    assert "time 1 " in parsed("smooth/b.ome.zarr.report.html").text
