"""The Chebyshev time step, in memory and on Dask arrays."""

import dask.array as da
import numpy as np
import pytest

import bigdiffuse
from benchmarks.overshoot import hostile_case, overshoot
from bigdiffuse.engine.in_memory import filter_in_memory
from bigdiffuse.scheme import chebyshev
from bigdiffuse.scheme.parameters import checked_parameters
from tests import plain
from tests.api.support import METHODS, assert_close, assert_identical, blobs, fibres, gentle, holes
from tests.api.test_fixed_step import small_blocks, strong_along_edges, three  # noqa: F401

SERIES = {"time_step": "chebyshev", "threshold": 0.02, "rescale_trace": False}


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        *(((14, 15, 20), {"method": method}) for method in METHODS),
        ((14, 15, 20), {"time": 12, "time_per_update": 12, "cfl_ratio": 0.9}),
        # Much of it is so calm that D is the identity.
        ((14, 15, 50), {"threshold": 0.3, "feature_scale": 0.7}),
        ((9, 15, 20), {"spacing": (6, 2, 3), "adimensionize": False, "time_per_update": 0.9}),
        ((30, 41), {"rescale_trace": True, "mask": holes((30, 41))}),
        ((14, 15, 20), {"method": strong_along_edges, "mask": holes((14, 15, 20))}),
        ((30, 41, 2), {"method": strong_along_edges, "channel_axis": 2}),
    ],
)
def test_against_the_plain_version(shape, options):
    image, options = blobs(shape), SERIES | {"time": 2.5} | options
    result, report = bigdiffuse.diffuse(image, return_report=True, **options)
    strains = []
    expected, rounds = plain.diffuse(image, strains=strains, **options)
    assert_close(result, expected, 2e-5)
    np.testing.assert_allclose([(r.scale, r.dt, r.steps) for r in report.rounds], rounds, rtol=1e-4)
    assert report.largest_strain == pytest.approx(np.max(strains), rel=1e-4)


def test_a_long_round_is_near_many_fixed_steps_in_the_root_of_their_number():
    image, options = blobs((20, 24, 28)), {"time": 8, "return_report": True}
    series, few = bigdiffuse.diffuse(image, **SERIES, **options, time_per_update=8)
    fixed = SERIES | {"time_step": "fixed", "steps_per_update": 1000}
    stepped, many = bigdiffuse.diffuse(image, **fixed, **options)
    assert np.std(series - stepped) < 0.05 * np.std(stepped - image)
    assert (few.steps, many.steps, many.overshoot) == (20, 69, None)


@pytest.mark.parametrize(
    ("time", "length", "times"),
    [(2.5, 1, [1, 1, 0.5]), (0.001, 1, [0.001]), (2, 0.666666, [2 / 3] * 3), (0, 1, [])],
)
def test_the_last_round_takes_what_is_left(time, length, times):
    options = {"time": time, "time_per_update": length, "return_report": True}
    report = bigdiffuse.diffuse(blobs((20, 20)), **SERIES, **options)[1]
    assert [each.time for each in report.rounds] == pytest.approx(times, rel=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("threads", [1, 3])
def test_a_snapshot_has_the_bits_of_a_run_to_its_time(dtype, threads):
    values = np.where(holes((40, 64, 64)), blobs((40, 64, 64), dtype=dtype), np.nan)[None]
    p = checked_parameters(3, **SERIES, time=3, time_per_update=1.5)
    snapshots = filter_in_memory(values, p, threads, [0.3, 1.5, 2.9])[1]
    assert list(snapshots) == [0.3, 1.5, 2.9]
    for time, snapshot in snapshots.items():
        assert_identical(snapshot, filter_in_memory(values, p.with_values(time=time))[0])


@pytest.mark.parametrize("method", ["cEED", "CED", three])
def test_the_mean_stays_and_the_variance_falls_with_any_threads(method):
    image = blobs((40, 64, 64))
    options = SERIES | {"method": method, "time": 6, "time_per_update": 3}
    result, other = (bigdiffuse.diffuse(image, **options, threads=n) for n in (1, 3))
    assert_identical(result, other)
    assert result.mean(dtype=float) == pytest.approx(image.mean(dtype=float), abs=1e-7)
    assert result.var() < image.var()


def test_a_large_mean_costs_no_digits_and_a_flat_region_keeps_its_value():
    detail = (blobs((12, 20, 150)) * 256).round() / 256
    detail[..., 40:] = 0
    options = SERIES | {"time": 16, "time_per_update": 16}
    near, far = (bigdiffuse.diffuse(detail + mean, **options) for mean in (0, 1000.25))
    assert_close(far - 1000.25, near, 12 * np.spacing(np.float32(1000)))
    assert (far[..., 100:] == 1000.25).all()


def test_hostile_inputs_stay_within_their_range():
    assert max(overshoot(*hostile_case(seed)[1:]) for seed in range(60)) < 1e-3


def worst_input(**options):
    """1 wherever a point's result is negative."""
    point = np.zeros((41, 41, 41), np.float32)
    point[20, 20, 20] = 1
    return (bigdiffuse.diffuse(point, **options) < 0).astype(np.float32)


@pytest.mark.parametrize("is_cut_early", [False, True])
def test_overshoot_is_reported_and_a_later_cut_keeps_it_small(monkeypatch, caplog, is_cut_early):
    if is_cut_early:
        monkeypatch.setattr(chebyshev, "_LONG", np.inf)
        monkeypatch.setattr(chebyshev, "degree", chebyshev.degree.__wrapped__)
    options = SERIES | {"threshold": 1e6, "time": 16, "time_per_update": 16, "cfl_ratio": 0.9}
    result, report = bigdiffuse.diffuse(worst_input(**options), **options, return_report=True)
    assert report.overshoot == pytest.approx(-result.min()) != 0
    assert (report.overshoot > 1e-3) == ("leaves the input's range" in caplog.text) == is_cut_early


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("tolerance", [0, 1e-6])
@pytest.mark.parametrize(
    ("shape", "chunks", "options"),
    [
        ((6, 130, 20), (1, 50, 20), {"method": "CED", "mask": holes((6, 130, 20))}),
        ((6, 20, 150), (6, 20, 50), {"threshold": 0.3, "feature_scale": 0.7}),
        ((150, 3, 170), (64, 1, 64), {"channel_axis": 1, "time": 20, "time_per_update": 10}),
        ((150, 170), (150, 40), {"method": gentle}),
        ((150, 170), (60, 90), {"threshold": 1e6, "time": 32, "time_per_update": 32}),
        ((150, 170), (60, 90), {"rescale_trace": True, "mask": holes((150, 170))}),
    ],
)
def test_dask_arrays_agree_with_numpy(shape, chunks, options, tolerance):
    image, options = blobs(shape), SERIES | options
    result = bigdiffuse.diffuse(da.from_array(image, chunks), **options, halo_tolerance=tolerance)
    within = 1e-5 * np.ptp(image) * bool(tolerance)
    assert_close(result.compute(), bigdiffuse.diffuse(image, **options), within)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("method", ["cEED", "CED"])
def test_the_halo_holds_on_oblique_fibres_in_long_rounds(method):
    image = fibres((20, 130, 32))
    options = SERIES | {"method": method, "time": 16, "time_per_update": 8, "cfl_ratio": 0.9}
    result = bigdiffuse.diffuse(da.from_array(image), **options).compute()
    assert_close(result, bigdiffuse.diffuse(image, **options), 1e-5 * np.ptp(image))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_per_update": 0}, "time_per_update must be above 0"),
        ({"time_per_update": "long"}, "time_per_update must be a finite number"),
        ({"spacing": 1000, "adimensionize": False, "time": 2e6}, "Raise time_per_update"),
    ],
)
def test_bad_rounds_are_refused(options, message):
    with pytest.raises(bigdiffuse.InputError, match=message):
        bigdiffuse.diffuse(blobs((8, 8)), **SERIES, **options)


def test_values_that_a_wave_could_overflow_are_refused():
    with pytest.raises(bigdiffuse.InputError, match="scale the image down"):
        bigdiffuse.diffuse(blobs((20, 20)) * 5e36, time_step="chebyshev", threshold=0.05)
