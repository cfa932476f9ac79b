"""Stored runs of scans whose parts differ: the local threshold, artefacts and the inspection."""

import numpy as np
import pytest

import bigdiffuse
from benchmarks import uneven
from bigdiffuse import InputError
from tests.jobs.support import blocks, job, noisy, read, run_until, save
from tests.reports.support import report
from tests.tuning.support import noisy_balls

ABSOLUTE = {"time": 2, "rescale_trace": False, "time_step": "chebyshev", "time_per_update": 1}
SCALES = {"noise_scale": 0.5, "feature_scale": 0.85}


def with_noisy_middle(levels=(0.05, 0.25, 0.05)):
    clean = np.indices((96, 64, 64))[2] // 16 % 2
    noise = np.random.default_rng(0).normal(size=clean.shape) * np.repeat(levels, 32)[:, None, None]
    return np.float32(clean + noise)


def places_in(record, index=0):
    return [(each["kind"], each["box"]) for each in record["images"][index]["inspection"]["places"]]


@pytest.mark.parametrize(
    ("options", "compute"),
    [
        ({"hot_voxels": "keep", "saturation": 4000}, {"rounds_per_sweep": 2}),
        ({"saturation": 4000}, {"rounds_per_sweep": 1}),
        ({"hot_voxels": "repair", "time_step": "measured", "alpha": 0.1}, {}),
    ],
)
def test_a_stopped_run_in_blocks_equals_the_array_function(scheduler, options, compute):
    values = np.uint16(2000 + 500 * with_noisy_middle()[8:56, :40])
    values[:, [8, 19, 20], [31, 32, 50]], values[20:30, 10:30, 5:20] = 9000, 4000
    options = ABSOLUTE | {"threshold": 2000, "noise_level": 50} | options
    compute = blocks(scheduler, (20, 20, 32), halo_tolerance=0, **compute)
    save(values, chunks=(16, 16, 16))
    run_until(settings := job(compute, output={"dtype": "float32"}, **options), "advance")
    assert bigdiffuse.run(settings)["diffusion"]["noise_level"] == 50
    np.testing.assert_array_equal(read(), bigdiffuse.diffuse(values, **options))


@pytest.mark.parametrize("rule", ["chebyshev", "measured"])
def test_the_run_names_the_part_where_noise_was_left(scheduler, caplog, rule):
    save(with_noisy_middle())
    options = ABSOLUTE | SCALES | {"threshold": 0.001, "time_step": rule}
    in_memory = bigdiffuse.run(job(**options))
    assert places_in(in_memory) == [("noise left", [[32, 0, 0], [64, 64, 64]])]
    assert "Noise was left in z 32:64, y 0:64, x 0:64 (33% of" in caplog.text
    found = in_memory["images"][0]["inspection"]["profile"]
    assert found["noise"] == pytest.approx(np.repeat([0.05, 0.25, 0.05], 2), rel=0.05)
    compute = blocks(scheduler, (48, 32, 64))
    in_blocks = bigdiffuse.run(job(compute, output={"path": "blocks.zarr"}, **options))
    assert places_in(in_blocks) == places_in(in_memory)
    caplog.clear()
    assert not places_in(bigdiffuse.run(job(**options, noise_level=0.05), overwrite=True))
    assert "was left" not in caplog.text


def test_the_run_and_its_report_name_the_time_point_that_lost_its_spots(caplog):
    scan = uneven.case("bleaching")
    save(scan.noisy[[0, 0, 0, 2, 0, 0]])
    given = {"axes": "tzyx", "spacing": list(scan.spacing)}
    options = ABSOLUTE | {"threshold": 30, "time_per_update": 2}
    record = bigdiffuse.run(job(input=given, **options))
    assert [bool(places_in(record, index)) for index in range(6)] == [t == 3 for t in range(6)]
    assert "Structure was removed" in caplog.text
    assert ["map" in each["inspection"] for each in record["images"]] == [1, 0, 0, 1, 0, 1]
    page = report("out.zarr")
    assert "at time point 3" in page.one("bad").text
    assert [len(page.all(name)) for name in ("map", "depth", "time")] == [3, 3, 1]
    assert "Time point 3" in page.text
    assert "Where the most structure was removed" in page.text


def test_a_time_point_that_lags_behind_the_quiet_ones_is_named():
    scan = uneven.case("series")
    save(scan.noisy)
    options = ABSOLUTE | SCALES | {"threshold": 0.0024, "time_per_update": 2, "padding": 0}
    record = bigdiffuse.run(job(input={"axes": "tzyx"}, **options))
    assert (places_in(record, 0), places_in(record, 1)[0][0]) == ([], "noise left")


@pytest.mark.parametrize("options", [{"method": "CED"}, {"time": 0.1}])
def test_a_filter_that_is_meant_to_leave_noise_gets_no_warning(options):
    save(with_noisy_middle())
    assert not places_in(bigdiffuse.run(job(**ABSOLUTE | {"threshold": 1e-5} | options)))
    assert "found no part" in report("out.zarr").one("good").text


def test_a_batch_that_is_tuned_once_follows_each_scans_noise():
    for name, level in ("a", 0.07), ("b", 0.21):
        clean, values = noisy_balls((128, 128), level)
        np.save(f"{name}.npy", values)
    errors = {}
    for key in "auto", False:
        diffusion = {"tune_once": True, "noise_level": key}
        batch = {"inputs": "*.npy", "output": "{stem}.zarr", "diffusion": diffusion}
        first, second = bigdiffuse.run(batch, overwrite=True)["jobs"]
        assert first["diffusion"] == second["diffusion"]
        errors[key] = np.std(read("b.zarr") - clean)
    assert errors["auto"] < 0.7 * errors[False]


@pytest.mark.parametrize(
    "other", [{"strength": 2}, {"noise_level": False}, {"hot_voxels": "repair"}]
)
def test_these_keys_make_another_job(other):
    save(noisy((40, 40)))
    bigdiffuse.run(job(threshold="auto", **SCALES))
    with pytest.raises(InputError, match=next(iter(other))):
        bigdiffuse.run(job(threshold="auto", **SCALES, **other))


def test_strength_is_refused_where_nothing_is_tuned():
    save(noisy((40, 40)))
    with pytest.raises(InputError, match="nothing to tune"):
        bigdiffuse.run(job(strength=2))
