"""Plates that ngio makes are filtered by the command, and open in ngio."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
import zarr
from ome_zarr_models import v04, v05

from tests.jobs.support import COMMAND, command, names, wait_for

pytestmark = pytest.mark.slow

NGIO_PYTHON = Path(__file__).parents[2] / ".venv/ngio/bin/python"


def ngio(*words):
    if not NGIO_PYTHON.exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(".ci/run installs ngio")
    script = Path(__file__).with_name("in_ngio.py")
    return subprocess.check_output([NGIO_PYTHON, script, *map(str, words)], text=True)


def make(version, rows, columns):
    """Fields with an edge and noise of deviation 50. The first well is empty."""
    ngio("make", "plate.zarr", version, rows, columns)
    random, edge = np.random.default_rng(0), np.where(np.arange(46) < 24, 1000, 2000)
    for level in sorted(Path("plate.zarr").glob("?/*/0/0"))[1:]:
        array = zarr.open_array(level)
        array[...] = random.normal(edge, 50, array.shape)


def assert_opens(count, tables):
    found = json.loads(ngio("read", "out.zarr"))
    assert (len(found["fields"]), found["doses"], found["acquisitions"]) == (count, [0.5, 2], [0])
    for path, field in found["fields"].items():
        assert [shape[-1] for shape in field["shapes"]] == [46, 23, 11]
        assert (field["label"], field["area"], field["tables"]) == (7, 529, tables)
        assert field["deviation"] == 0 if path == "A/01/0" else 0 < field["deviation"] < 25
    assert names() == ["out.zarr", "plate.zarr"]
    assert not list(Path("out.zarr").rglob("*bigdiffuse*"))


def test_96_wells_run_in_one_command_through_a_kill():
    make("0.4", 8, 12)
    with subprocess.Popen([*COMMAND, "run", "plate.zarr", "out.zarr", "--quiet"]) as process:
        try:
            halfway = "run-*/staged/out.zarr/E/01/0.bigdiffuse"
            wait_for(lambda: any(Path("out.zarr.bigdiffuse").glob(halfway)), process, 300)
        finally:
            process.kill()
    assert not Path("out.zarr").exists()
    ended = command("run", "plate.zarr", "out.zarr")
    assert ended.returncode == 0, ended.stderr
    assert "Continuing" in ended.stderr
    assert "field 96 of 96" in ended.stderr
    assert "Tuned" not in ended.stderr
    assert "(D/12/0)" not in ended.stderr
    assert_opens(96, {"areas": 1})
    root = zarr.open_group("out.zarr", mode="r")
    assert root.attrs["bigdiffuse"]["diffusion"]["threshold"] > 0
    assert len(v04.HCS.from_zarr(root).attributes.plate.wells) == 96


def test_a_plate_of_version_05():
    make("0.5", 1, 2)
    assert command("run", "plate.zarr", "out.zarr").returncode == 0
    assert_opens(2, {"areas": 1, "fields": 1})
    assert len(list(v05.HCS.from_zarr(zarr.open_group("out.zarr", mode="r")).well_groups)) == 2
