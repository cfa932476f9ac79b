"""The fixed time step, in memory and on Dask arrays."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray
import zarr
from distributed import Client, LocalCluster

import bigdiffuse
from bigdiffuse.engine.on_dask.internals import plans_queries
from tests import plain
from tests.api.support import METHODS, assert_close, assert_identical, blobs, fibres, gentle, holes

FIXED = {"time_step": "fixed", "threshold": 0.02, "rescale_trace": False}


def three(values):
    return 0 * values + 3


def strong_along_edges(values):
    return 0.05 + 2.5 / (1 + values / 0.01)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        *(((14, 15, 20), {"method": method}) for method in METHODS),
        ((9, 15, 20), {"spacing": (3, 1, 1.5), "adimensionize": False, "time": 3}),
        ((30, 41), {"rescale_trace": True, "mask": holes((30, 41))}),
        ((14, 15, 20), {"method": strong_along_edges, "mask": holes((14, 15, 20))}),
        ((30, 41, 2), {"method": strong_along_edges, "channel_axis": 2}),
    ],
)
def test_against_the_plain_version(shape, options):
    image, options = blobs(shape), FIXED | {"time": 1.5} | options
    result, report = bigdiffuse.diffuse(image, return_report=True, **options)
    strains = []
    expected, rounds = plain.diffuse(image, strains=strains, **options)
    assert_close(result, expected, 2e-5)
    np.testing.assert_allclose([(r.scale, r.dt, r.steps) for r in report.rounds], rounds, rtol=1e-4)
    assert report.largest_strain == pytest.approx(np.max(strains), rel=1e-4)
    assert report.limited_share == pytest.approx(np.mean(np.array(strains) > 1), abs=2e-3)
    assert (report.limited_share > 0) == callable(options.get("method"))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_function_that_returns_3_stays_in_range_with_a_warning(caplog, lazy):
    image = blobs((20, 40, 50))
    given = da.from_array(image, 20) if lazy else image
    (result,) = dask.compute(bigdiffuse.diffuse(given, **FIXED, method=three))
    assert image.min() <= result.min() < result.max() <= image.max()
    assert result.mean() == pytest.approx(image.mean(), rel=1e-5)
    assert caplog.text.count("too long for") == 1


def test_usual_settings_are_not_limited(caplog):
    report = bigdiffuse.diffuse(blobs((20, 20, 20)), **FIXED, cfl_ratio=0.9, return_report=True)[1]
    assert (report.time_step, report.limited_share, caplog.text) == ("fixed", 0, "")


@pytest.mark.parametrize("change", [0, 1e6, np.nan])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_far_region_changes_nothing(change, dtype):
    image = blobs((12, 20, 260), dtype=dtype) + 2
    changed = image.copy()
    changed[..., 230:] = change
    results = (bigdiffuse.diffuse(each, **FIXED | {"threshold": 1e-3}) for each in (image, changed))
    assert_identical(*(result[..., :40] for result in results))


@pytest.mark.parametrize("method", ["CED", three])
def test_threads_change_no_bit(method):
    image = blobs((40, 64, 64))
    assert_identical(
        *(bigdiffuse.diffuse(image, **FIXED, method=method, time=0.7, threads=n) for n in (1, 3))
    )


def test_an_unknown_rule_is_refused():
    with pytest.raises(bigdiffuse.InputError, match="measured or fixed"):
        bigdiffuse.diffuse(blobs((8, 8)), time_step=0.1)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("bigdiffuse.engine.on_dask.lazy._BLOCK", {2: (1, 70, 70), 3: (70, 70, 70)})


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("tolerance", [0, 1e-6])
@pytest.mark.parametrize(
    ("shape", "chunks", "options"),
    [
        ((6, 130, 20), (1, 50, 20), {"method": "CED", "mask": holes((6, 130, 20))}),
        ((150, 3, 170), (64, 1, 64), {"channel_axis": 1, "time": 20}),
        ((150, 170), (150, 40), {"method": gentle}),
        ((150, 170), (60, 90), {"rescale_trace": True, "mask": holes((150, 170))}),
        ((150, 170), (60, 90), {"time": 0}),
    ],
)
def test_dask_arrays_agree_with_numpy(shape, chunks, options, tolerance):
    image, options = blobs(shape), FIXED | options
    expected = bigdiffuse.diffuse(image, **options)
    result = bigdiffuse.diffuse(
        given := da.from_array(image, chunks), **options, halo_tolerance=tolerance
    )
    assert (result.chunks, result.dtype) == (given.chunks, expected.dtype)
    parts = [..., np.s_[1:3, ..., 5:-3], np.s_[..., 7], np.s_[::2], np.s_[:, 1]]
    # Dask's own lists of indices fail when it plans queries.
    for part in parts + [np.s_[[0, 2]]] * (not plans_queries()):
        assert_close(result[part].compute(), expected[part], 1e-5 * np.ptp(image) * bool(tolerance))


@pytest.mark.usefixtures("small_blocks")
def test_float64_far_from_zero_keeps_its_detail():
    image = blobs((100, 140), dtype=np.float64)
    for tolerance in 0, 1e-6:
        result = bigdiffuse.diffuse(da.from_array(image + 1e9), **FIXED, halo_tolerance=tolerance)
        assert_close(result.compute() - 1e9, bigdiffuse.diffuse(image, **FIXED), 1e-5)


def test_a_slice_of_a_huge_array_reads_only_its_surroundings(tmp_path):
    stored = zarr.create_array(tmp_path, shape=(4096,) * 3, chunks=(128,) * 3, dtype="float32")
    stored[:80, :80, :80] = fibres((80,) * 3)
    seen = []

    def watched(block, block_id=None):
        seen.append(block_id)
        return block

    lazy = da.from_array(stored, stored.chunks)
    result = bigdiffuse.diffuse(lazy.map_blocks(watched, meta=lazy._meta), **FIXED, time=0.5)
    assert not seen
    found = result[8:24, 8:24, 8:24].compute()
    assert seen == [(0, 0, 0)]
    expected = bigdiffuse.diffuse(stored[:48, :48, :48], **FIXED, time=0.5)
    assert_close(found, expected[8:24, 8:24, 8:24], 1e-5)


@pytest.mark.skipif(plans_queries(), reason="Dask then has no assignment")
def test_an_assignment_to_a_lazy_result_shows_in_its_slices():
    result = bigdiffuse.diffuse(da.from_array(blobs((30, 30))), **FIXED)
    result[:5] = 7
    assert (result[:5].compute() == 7).all()


@pytest.mark.usefixtures("small_blocks")
def test_lazily_on_a_distributed_client():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    image = blobs((90, 100))
    with LocalCluster(n_workers=2, processes=False, **loopback) as cluster, Client(cluster):
        result = bigdiffuse.diffuse(da.from_array(image, 45).persist(), **FIXED)
        for optimised in True, False:
            found = (result + 1).compute(optimize_graph=optimised)
            assert_close(found, bigdiffuse.diffuse(image, **FIXED) + 1, 1e-5)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_data_array_keeps_its_coordinates(lazy):
    image, mask = (blobs((30, 40)) * 50 + 80).astype("uint8"), holes((30, 40))
    given = xarray.DataArray(image, {"y": np.arange(30) / 2}, ("y", "x"), "scan", {"unit": "nm"})
    given.encoding["dtype"] = image.dtype
    turned = xarray.DataArray(mask.T, dims=("x", "y"))
    result = bigdiffuse.diffuse(given.chunk(20) if lazy else given, **FIXED, mask=turned)
    assert (isinstance(result.data, da.Array), result.encoding) == (lazy, {})
    expected = given.copy(data=bigdiffuse.diffuse(image, **FIXED, mask=mask))
    xarray.testing.assert_identical(result.compute(), expected)
