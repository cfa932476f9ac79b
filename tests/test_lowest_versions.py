"""With the lowest versions that pyproject.toml allows, every format is written and read."""

import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tifffile

import bigdiffuse
from bigdiffuse.formats import FORMATS
from tests.jobs.support import as_file, job, noisy, read

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent
OUTPUTS = {
    "zarr": "a.zarr",
    "ome-zarr": "a.ome.zarr",
    "tiff": "a.tif",
    "ome-tiff": "a.ome.tif",
    "slices": "slices",
    "mrc": "a.mrc",
    "hdf5": "a.h5",
    "nifti": "a.nii.gz",
    "nrrd": "a.nrrd",
    "metaimage": "a.mha",
    "vtk": "a.vtk",
    "npy": "a.npy",
    "raw": "a.raw",
    "png": "a.png",
}
BLOCKS = {"block": 16, "workers": 2, "memory": "1GiB", "halo_tolerance": 0}


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    apart = ("all", "dev", "docs", "napari")
    extras = (v for k, v in project["optional-dependencies"].items() if k not in apart)
    wanted = [*project["dependencies"], *(each for extra in extras for each in extra)]
    assert all(">=" in each for each in wanted)
    folder = tmp_path_factory.mktemp("lowest")
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    pins = [each.replace(">=", "==") for each in wanted]
    subprocess.run(
        [folder / "bin/pip", "install", "-q", "--no-compile", *pins, "pytest", ROOT], check=True
    )
    return folder / "bin/python"


@pytest.fixture
def run(python, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    return lambda settings: subprocess.run(
        [python, "-m", "bigdiffuse", "run", as_file(settings)], check=True
    )


@pytest.mark.parametrize("name", FORMATS)
def test_each_format(run, name):
    values = (noisy((20, 24) if name == "png" else (18, 20, 24)) * 50 + 80).astype("uint8")
    tifffile.imwrite("in.tif", values, compression="lzw")
    run(job(input={"path": "in.tif"}, output={"path": OUTPUTS[name], "format": name}))
    raw = {"shape": values.shape, "dtype": "uint8"} if name == "raw" else {}
    run(job(input={"path": OUTPUTS[name]} | raw, output={"path": "out.npy"}, time=0))
    expected = bigdiffuse.diffuse(values, time=1.5, threshold=0.05)
    np.testing.assert_allclose(np.load("out.npy"), expected, atol=0.501)


def test_workers_and_s3(run, store):
    np.save("in.npy", values := noisy((18, 20, 24)))
    run(job(BLOCKS, {"path": "in.npy"}, store.place("a.ome.zarr")))
    run(job(input=store.place("a.ome.zarr"), output={"path": "out.ome.zarr"}, threshold="auto"))
    expected = bigdiffuse.diffuse(values, time=1.5, threshold=0.05)
    np.testing.assert_allclose(
        read(store.get_folder("a.ome.zarr/0", Path("a"))), expected, atol=1e-5
    )
    assert read("out.ome.zarr/0").shape == values.shape


def test_the_formats_that_are_only_read(python):
    words = [python, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-W", "default"]
    assert subprocess.run([*words, "tests/formats/instruments"], cwd=ROOT).returncode == 0
