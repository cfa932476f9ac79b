"""An output's type never ruins the values unannounced."""

import json

import numpy as np
import pytest
import tifffile

import bigdiffuse
from bigdiffuse import InputError
from bigdiffuse.cli.main import main
from tests.jobs.support import as_file, blocks, job, names, noisy, read, run_until, save

SHAPE = (16, 24, 32)


def photons(level):
    return np.random.default_rng(0).poisson(level * (1 + (noisy(SHAPE) > 0.5)))


def planned(capsys, values, **output):
    save(values)
    assert main(["plan", as_file(job(output=output)), "--json"]) == 0
    plan = json.loads(capsys.readouterr().out)
    return plan["output"]["dtype"], " ".join(plan["notices"])


@pytest.mark.parametrize(
    ("values", "dtype"),
    [
        (noisy(SHAPE) / 100, "uint16"),
        (noisy(SHAPE).clip(0, 1), "uint8"),
        (noisy(SHAPE) - 50, "uint16"),
        ((noisy(SHAPE) * 1000 + 5000).astype("u2"), "uint8"),
        (noisy(SHAPE) * 1e5 + 1e6, "float16"),
        (noisy(SHAPE) * 1e-10, "float16"),
    ],
)
def test_a_type_that_would_leave_nothing_is_refused_with_the_range(values, dtype):
    save(values)
    with pytest.raises(InputError, match=f"dtype is {dtype}") as refusal:
        bigdiffuse.run(job(output={"dtype": dtype}))
    assert f"{values.min():.4g} to {values.max():.4g}" in str(refusal.value)
    assert names() == ["in.zarr"]


def test_some_clipping_gets_a_notice_and_sparse_objects_none(capsys):
    assert "clipped to uint8" in planned(capsys, noisy(SHAPE) * 200, dtype="uint8")[1]
    sparse = noisy(SHAPE) / 100
    sparse[8, 8:12, 8:12] = 200
    assert "uint8" not in planned(capsys, sparse, dtype="uint8")[1]


@pytest.mark.parametrize(
    ("values", "dtype"),
    [
        (photons(0.1).astype("u1"), "float32"),
        (photons(0.1).astype("u2") + 100, "float32"),
        (photons(30).astype("u2"), "uint16"),
        (np.kron(photons(0.1)[:4, :6, :8] > 0, np.ones((4, 4, 4))).astype("u1"), "uint8"),
    ],
)
def test_only_low_counts_become_floats(capsys, values, dtype):
    found, notices = planned(capsys, values)
    assert found == dtype
    assert ("the output is float32" in notices) == (dtype == "float32")


@pytest.mark.parametrize("output", [{"dtype": "uint8"}, {"path": "out.png"}])
def test_a_coarse_type_that_is_asked_for_gets_a_warning(capsys, output):
    found, notices = planned(capsys, photons(0.1).astype("u1").reshape(96, -1), **output)
    assert found == "uint8"
    assert "can change their total" in notices


@pytest.mark.slow
def test_an_unfinished_run_keeps_its_type(scheduler, monkeypatch):
    values = save(photons(0.1).astype("u1"))
    settings = job(blocks(scheduler, (8, 24, 32), halo_tolerance=0), time=0.5)
    with monkeypatch.context() as patch:
        patch.setattr("bigdiffuse.jobs.plan.value_types._MOST_DRIFT", np.inf)
        run_until(settings, "writing", skip=0)
    bigdiffuse.run(settings)
    np.testing.assert_array_equal(
        read(), bigdiffuse.diffuse(values, time=0.5, threshold=0.05).round()
    )


def test_a_reconstruction_is_not_rounded_to_zeros(shared, capsys):
    source = shared / "cases/dtype-conversion/recon.tif"
    assert main(["run", str(source), "out.tif", "--dtype", "uint16"]) == 2
    assert "values lie from about" in capsys.readouterr().err


@pytest.mark.slow
def test_photons_are_kept(shared, capsys):
    source = shared / "cases/photon-rounding/counts.tif"
    assert main(["run", str(source), "out.tif"]) == 0
    assert "the output is float32" in capsys.readouterr().err
    assert tifffile.imread("out.tif").sum() == pytest.approx(tifffile.imread(source).sum(), 0.02)
