"""What --overwrite does to the snapshots, colour maps and tables beside an output."""

import re
from pathlib import Path

import numpy as np
import pytest
import tifffile

import bigdiffuse
from bigdiffuse import InputError
from bigdiffuse.storage import Location
from tests.jobs.support import blocks, job, names, noisy, save

SHAPE = (3, 8, 8)


@pytest.fixture(autouse=True)
def with_input(in_empty_folder, monkeypatch):
    monkeypatch.setattr("bigdiffuse.storage.lock._SETTLING_SECONDS", 0)
    save(noisy(SHAPE))


def with_snapshots(*times, path="cell.tif", **more):
    return job(output={"path": path, "snapshots": list(times)}, **more)


@pytest.mark.parametrize("maker", ["the user", "another job"])
def test_only_a_snapshot_is_replaced_by_a_snapshot(maker):
    if maker == "the user":
        tifffile.imwrite("cell_t1.tif", noisy((5, 8, 8)))
    else:
        bigdiffuse.run(job(output={"path": "cell_t1.tif"}))
    before = Path("cell_t1.tif").read_bytes()
    with pytest.raises(InputError, match=r"cell_t1\.tif, but what is there is no snapshot"):
        bigdiffuse.run(with_snapshots(1), overwrite=True)
    assert Path("cell_t1.tif").read_bytes() == before


@pytest.mark.parametrize("path", ["cell.tif", "cell.mhd", "cell.zarr", "memory://{}/cell.zarr"])
def test_the_snapshots_of_the_replaced_job_go(tmp_path, path):
    output = Location.parse(path := path.format(tmp_path.name))
    bigdiffuse.run(with_snapshots(0.5, 1, path=path))
    bigdiffuse.run(with_snapshots(1, 1.25, path=path, threshold=0.1), overwrite=True)
    times = re.findall(r"cell_t([\d.]*\d)", " ".join(output.parent.names()))
    assert set(times) == {"1", "1.25"}


def test_an_earlier_snapshot_stays_if_it_was_replaced_or_is_the_input(caplog):
    bigdiffuse.run(with_snapshots(0.5, 1))
    tifffile.imwrite("cell_t0.5.tif", mine := noisy((5, 8, 8)))
    bigdiffuse.run(with_snapshots(input={"path": "cell_t1.tif"}), overwrite=True)
    np.testing.assert_array_equal(tifffile.imread("cell_t0.5.tif"), mine)
    assert Path("cell_t1.tif").exists()
    assert "stays as an input" in caplog.text


@pytest.mark.slow
def test_a_colour_map_and_tables_are_treated_alike(scheduler):
    maps = {"input": "in.zarr", "output": "cell.zarr", "compute": blocks(scheduler)}
    maps["orientation"] = {"maps": ["anisotropy", "colour"]}
    save(noisy(SHAPE), "cell_colour.zarr")
    with pytest.raises(InputError, match="no colour map"):
        bigdiffuse.run(maps, overwrite=True)
    Path("cell_colour.zarr").rename("mine.zarr")
    bigdiffuse.run(maps)
    bigdiffuse.run(maps, overwrite=True)
    bigdiffuse.run(with_snapshots(path="cell.zarr"), overwrite=True)
    assert names() == ["cell.zarr", "in.zarr", "mine.zarr"]
