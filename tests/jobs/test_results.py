"""A stored run gives what the NumPy call gives, however it is cut up."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

import bigdiffuse
from bigdiffuse.engine.plan import costs
from bigdiffuse.scheme.halos import Survey
from tests.jobs.support import blocks, job, names, noisy, read, run_watched, save

SHAPE = (33, 28, 49)
OPTIONS = {"time": 1.5, "threshold": 0.05}


@pytest.mark.parametrize("method", ["EED", "cEED", "CED", "cCED", "isotropic"])
def test_blocks_give_the_numpy_result_bit_for_bit(scheduler, method):
    values = save(noisy(SHAPE), chunks=(1, *SHAPE[1:]))
    record = bigdiffuse.run(job(blocks(scheduler, (16, 20, 48), halo_tolerance=0), method=method))
    expected, report = bigdiffuse.diffuse(values, method=method, return_report=True, **OPTIONS)
    np.testing.assert_array_equal(read(), expected)
    assert record["images"][0]["rounds"] == [vars(each) for each in report.rounds]
    assert names() == ["in.zarr", "out.zarr"]


@pytest.mark.parametrize(
    ("shape", "block", "spacing"),
    [
        ((12, 30, 40), (5, 30, 17), [4, 1, 1]),
        ((9, 12, 20), (2, 6, 10), [1, 1, 1]),
        ((1, 40, 50), (1, 13, 25), [1, 1, 1]),
        ((30, 1, 40), (8, 1, 32), [1, 2, 1]),
        ((70, 90), (23, 30), [1, 1]),
        ((200, 170), (64, 64), [1, 3]),
    ],
)
def test_awkward_shapes_and_blocks(scheduler, shape, block, spacing):
    values = save(noisy(shape))
    compute = blocks(scheduler, block, halo_tolerance=0)
    bigdiffuse.run(job(compute, input={"spacing": spacing}, method="CED"))
    expected = bigdiffuse.diffuse(values, method="CED", spacing=spacing, **OPTIONS)
    np.testing.assert_array_equal(read(), expected)


@pytest.mark.parametrize("workers", [1, 3])
def test_one_bright_voxel_sets_the_trace_for_any_number_of_workers(workers):
    values = noisy(SHAPE)
    values[32, 0, 48] = 30
    save(values)
    compute = {"workers": workers, "memory": "1GiB", "block": [32, 13, 32], "halo_tolerance": 0}
    bigdiffuse.run(job(compute))
    np.testing.assert_array_equal(read(), bigdiffuse.diffuse(values, **OPTIONS))


@pytest.mark.parametrize("tolerance", [0, 1e-6])
def test_windows_and_a_riding_trace(scheduler, monkeypatch, tolerance):
    monkeypatch.setattr(costs, "RIDING_LIMIT", 2)
    values, seen = save(noisy((900, 1025))), set()
    settings = job(blocks(scheduler, (128, 128), halo_tolerance=tolerance))
    run_watched(settings, lambda label, _: seen.add(label))
    assert [label for label in seen if "trace" in label] == ["round 1 of about 2, trace"]
    atol = 1e-5 * np.ptp(values) if tolerance else 0
    np.testing.assert_allclose(read(), bigdiffuse.diffuse(values, **OPTIONS), rtol=0, atol=atol)


@pytest.mark.parametrize("error", [0.3, 1, 3])
def test_a_guess_at_the_last_rounds_steps_never_shows(scheduler, monkeypatch, error):
    widened = Survey.widened
    monkeypatch.setattr(
        Survey, "widened", lambda s, r: replace(widened(s, r), diagonal=s.diagonal * error)
    )
    values, seen = save(noisy((18, 20, 40))), set()
    run_watched(
        job(blocks(scheduler, halo_tolerance=0), time=1.3), lambda label, _: seen.add(label)
    )
    assert "round 3 of about 3, survey" not in seen
    np.testing.assert_array_equal(read(), bigdiffuse.diffuse(values, time=1.3, threshold=0.05))


@pytest.fixture(params=["memory", "blocks"])
def compute(request, scheduler):
    return blocks(scheduler, halo_tolerance=0) if request.param == "blocks" else {}


@pytest.mark.parametrize(
    "options",
    [
        {"zarr_format": 2, "chunks": (7, 11, 13)},
        {"chunks": (4, 8, 8), "shards": (8, 16, 32)},
    ],
)
@pytest.mark.parametrize("dtype", [">u2", "int32", ">f8", "float16"])
def test_types_and_storage(compute, dtype, options):
    values = save((noisy((18, 20, 40)) * 1000 + 2000).astype(dtype), **options)
    bigdiffuse.run(job(compute, time=0.5))
    exact = values.astype(np.float64 if values.itemsize > 2 else np.float32)
    expected = bigdiffuse.diffuse(exact, time=0.5, threshold=0.05)
    expected = expected if values.dtype.kind == "f" else np.rint(expected)
    assert read().dtype.name == values.dtype.name
    np.testing.assert_array_equal(read(), expected.astype(dtype))


def test_time_zero_and_constant_volumes_come_back_exactly(compute):
    values = save(np.random.default_rng(0).integers(2**62, 2**63 - 1, (18, 20, 40)))
    bigdiffuse.run(job(compute, time=0))
    np.testing.assert_array_equal(read(), values)
    values = save(np.full((18, 20, 40), 0.1, np.float32))
    bigdiffuse.run(job(compute, threshold="auto"), overwrite=True)
    np.testing.assert_array_equal(read(), values)


@pytest.mark.parametrize("factor", [1e-20, 1e20])
def test_extreme_values(compute, factor):
    values = noisy((18, 20, 40))
    save(values * np.float32(factor))
    bigdiffuse.run(job(compute))
    np.testing.assert_allclose(read() / factor, bigdiffuse.diffuse(values, **OPTIONS), atol=1e-4)


def test_values_outside_a_mask_change_nothing_inside(compute):
    values, mask = noisy(SHAPE), noisy(SHAPE, seed=1) > 0.2
    mask[:16, :16] = False
    values[20, 20, 20] = np.nan
    tifffile.imwrite("mask.tif", mask.astype(np.uint8), photometric="minisblack")
    expected = bigdiffuse.diffuse(values, mask=mask, **OPTIONS)
    for outside in 1e30, np.inf:
        save(np.where(mask, values, np.float32(outside)))
        bigdiffuse.run(job(compute, input={"mask": "mask.tif"}), overwrite=True)
        np.testing.assert_array_equal(read(), np.where(mask, expected, np.float32(outside)))


def test_a_no_data_value_is_a_mask(compute):
    values = (noisy(SHAPE) * 50 + 100).astype(np.uint8)
    values[:, :, :20] = 0
    save(values)
    bigdiffuse.run(job(compute, input={"no_data": 0}))
    expected = bigdiffuse.diffuse(values, mask=values != 0, **OPTIONS)
    np.testing.assert_array_equal(read(), np.rint(expected))


def test_snapshots_equal_shorter_runs_and_leave_the_result_alone(compute):
    values = save(noisy((18, 20, 40)))
    bigdiffuse.run(job(compute, output={"snapshots": [0, 0.2, 1, 1.5]}))
    for name, time in ("_t0", 0), ("_t0.2", 0.2), ("_t1", 1), ("_t1.5", 1.5), ("", 1.5):
        expected = bigdiffuse.diffuse(values, time=time, threshold=0.05)
        np.testing.assert_array_equal(read(f"out{name}.zarr"), expected)


@pytest.mark.parametrize("way", ["memory", "images", "blocks"])
@pytest.mark.parametrize("share", [False, True])
def test_time_points_and_channels(scheduler, way, share):
    values = save(noisy((2, 3, 10, 20, 24)))
    compute = {"memory": {}, "images": {"cluster": scheduler}}.get(
        way, blocks(scheduler, halo_tolerance=0)
    )
    given = {"axes": "tczyx", "channels": [2, 0], "share_tensor": share}
    bigdiffuse.run(job(compute, input=given, time=0.5, threshold=0.05 if share else [0.05, 0.2]))
    for picked, result in zip(values[:, [2, 0]], read(), strict=True):
        if share:
            expected = bigdiffuse.diffuse(picked, channel_axis=0, time=0.5, threshold=0.05)
        else:
            pairs = zip(picked, (0.05, 0.2), strict=True)
            expected = [bigdiffuse.diffuse(c, time=0.5, threshold=t) for c, t in pairs]
        np.testing.assert_array_equal(result, expected)


def test_keyword_arguments_of_diffuse_work_in_a_configuration():
    values = save(noisy((20, 30, 3)))
    options = {"channel_axis": -1, "spacing": [2, 1], "feature_scale": [0, 2]}
    bigdiffuse.run(job(**options))
    np.testing.assert_array_equal(read(), bigdiffuse.diffuse(values, **OPTIONS, **options))


def test_values_for_each_axis_follow_the_order_of_the_file():
    values = save(noisy((20, 24, 28)))
    options = {"spacing": [1, 2, 3], "feature_scale": [0, 2, 6]}
    bigdiffuse.run(job(input={"axes": "xyz"}, **options))
    np.testing.assert_allclose(read(), bigdiffuse.diffuse(values, **OPTIONS, **options), atol=1e-4)


def test_a_method_from_a_file_reaches_the_workers(scheduler):
    values = save(noisy((18, 20, 40)))
    Path("own.py").write_text("def soft(values):\n    return 1 / (1 + 20 * values)\n")
    bigdiffuse.run(job(blocks(scheduler, halo_tolerance=0), method="own.py:soft"))
    expected = bigdiffuse.diffuse(values, method=lambda v: 1 / (1 + 20 * v), **OPTIONS)
    np.testing.assert_array_equal(read(), expected)


def test_the_stored_choice_repeats_an_automatic_run(compute):
    values = save(noisy((2, *SHAPE)) * np.float32([1, 1.2])[:, None, None, None])
    given = {"axes": "tzyx"}
    bigdiffuse.run(job(compute, input=given, time="auto", threshold="auto"))
    record = zarr.open_array("out.zarr").attrs["bigdiffuse"]
    assert record["version"] == bigdiffuse.__version__
    assert record["images"][0]["parameters"] == record["images"][1]["parameters"]
    bigdiffuse.run(job(compute, given, {"path": "again.zarr"}, **record["diffusion"]))
    np.testing.assert_array_equal(read("again.zarr"), read())
    assert np.std(np.diff(read())) < np.std(np.diff(values)) * 0.7


@pytest.mark.parametrize(
    "ending", ["tif", "ome.tif", "mrc", "h5", "nii.gz", "nrrd", "mhd", "vtk", "npy", "ome.zarr"]
)
def test_every_format_gives_the_same_filtered_result(scheduler, ending):
    values, spacing = save(noisy((18, 20, 40))), [2, 1, 1]
    stored = {"path": f"stored.{ending}"}
    bigdiffuse.run(job(input={"spacing": spacing}, output=stored, time=0))
    given = stored | ({"spacing": spacing} if ending == "npy" else {})
    compute = blocks(scheduler, halo_tolerance=0)
    bigdiffuse.run(job(compute, given, {"path": f"smooth.{ending}"}, time=0.5))
    back = {"path": "back.npy"}
    bigdiffuse.run(job(input={"path": f"smooth.{ending}"}, output=back, time=0))
    expected = bigdiffuse.diffuse(values, spacing=spacing, time=0.5, threshold=0.05)
    np.testing.assert_allclose(np.load("back.npy"), expected, atol=1e-5)
