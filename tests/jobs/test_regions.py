"""A region is that box of a whole run, and binning is filtering the binned array."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import SimpleITK
import tifffile
import zarr

import bigdiffuse
from bigdiffuse.boxes import Box
from bigdiffuse.config import load
from bigdiffuse.formats import open_volume
from bigdiffuse.jobs.plan.series import Series
from bigdiffuse.storage import Location
from tests.jobs.support import as_file, blocks, command, job, noisy, read, run_until, save

FIXED = {"time_step": "fixed", "threshold": 0.02, "rescale_trace": False, "time": 1}
SERIES = FIXED | {"time_step": "chebyshev", "time": 2, "noise_level": 0.2}
REGION, BOX = "8:30,21:60,:37", np.s_[8:30, 21:60, :37]
SHAPE = 36, 70, 75


def assert_alike(found, expected):
    assert found.shape == expected.shape
    assert np.nanmax(np.abs(found - expected)) < 1e-5 * (np.nanmax(expected) - np.nanmin(expected))


def means(values, *factors):
    kept = values[tuple(slice(n // f * f) for n, f in zip(values.shape, factors, strict=True))]
    shape = [each for n, f in zip(kept.shape, factors, strict=True) for each in (n // f, f)]
    return kept.reshape(shape).mean(axis=tuple(range(1, len(shape), 2)))


@pytest.mark.parametrize(
    ("options", "compute"),
    [
        (FIXED, {}),
        (SERIES, {"block": [16, 32, 32]}),
        (SERIES, {"block": [36, 48, 48], "rounds_per_sweep": 1}),
        ({"time": 1, "threshold": 0.05}, {"block": [36, 48, 48]}),
        (FIXED | {"time": 0}, {}),
    ],
)
def test_a_region_is_that_box_of_a_whole_run(scheduler, caplog, options, compute):
    values, mask = noisy(SHAPE), np.ones(SHAPE, bool)
    values[2, 2, 70], mask[:, 15:25, 10:20] = 9, False
    save(values), save(mask, "mask.zarr")
    source, half = {"region": REGION, "mask": "mask.zarr"}, options["time"] / 4
    settings = job({"cluster": scheduler} | compute, source, {"snapshots": [half]}, **options)
    record = bigdiffuse.run(settings)
    assert_alike(read(), bigdiffuse.diffuse(values, mask=mask, **options)[BOX])
    shorter = bigdiffuse.diffuse(values, mask=mask, **options | {"time": half})
    assert_alike(read(f"out_t{half:g}.zarr"), shorter[BOX])
    is_one_pass = "time_step" in options and "rounds_per_sweep" not in compute
    assert ("the whole volume is filtered" in caplog.text) != is_one_pass
    assert record["job"]["input.region"] == REGION


def test_a_region_of_a_sparse_terabyte_reads_only_its_surroundings(scheduler):
    stored = zarr.create_array("in.zarr", shape=(8192,) * 3, chunks=(64,) * 3, dtype="uint16")
    stored[4032:4160, 4032:4160, 4032:4160] = values = (1000 * (noisy((128,) * 3) + 2)).astype("u2")
    options = FIXED | {"threshold": 2e4}
    source = {"region": "4080:4110,4075:4120,4085:4117"}
    record = bigdiffuse.run(job({"cluster": scheduler}, source, {"dtype": "float32"}, **options))
    assert_alike(read(), bigdiffuse.diffuse(values, **options)[48:78, 43:88, 53:85])
    assert record["summary"]["bytes_read"] < 4 * values.nbytes


def test_only_the_slices_around_a_region_are_staged_and_a_stop_loses_nothing(
    scheduler, monkeypatch
):
    monkeypatch.setattr("bigdiffuse.engine.plan.blocks.BlockPlan.reads_directly", lambda *_: False)
    values = noisy((300, 32, 64))
    Path("in").mkdir()
    for number, plane in enumerate(values):
        tifffile.imwrite(f"in/{number:03}.tif", plane)
    settings = job(blocks(scheduler), {"path": "in", "region": "10:42,4:30,:"}, **FIXED)
    run_until(settings, "advance", skip=1)
    staged = sum(
        f.stat().st_size for f in Path("out.zarr.bigdiffuse").glob("scratch/*/*/input/c/*/*/*/*")
    )
    assert 0 < staged < values.nbytes / 2
    bigdiffuse.run(settings)
    assert_alike(read(), bigdiffuse.diffuse(values, **FIXED)[10:42, 4:30])


@pytest.mark.parametrize("tolerance", [0, 1e-6])
def test_long_stencils_widen_the_halo_at_a_regions_outer_faces(scheduler, tolerance):
    values, options = save(noisy((200, 200))), FIXED | {"alpha": 0.5}
    Path("own.py").write_text("def law(values):\n    return 0 * values + [1, 0.002]\n")
    compute, source = (
        blocks(scheduler, (48, 48), halo_tolerance=tolerance),
        {"region": "80:120,80:120"},
    )
    record = bigdiffuse.run(job(compute, source, method="own.py:law", **options))
    whole = bigdiffuse.diffuse(values, method=lambda v: 0 * v + [1, 0.002], **options)
    assert_alike(read(), whole[80:120, 80:120])
    assert "seam_error" not in record["images"][0]


def test_nan_outside_a_region_is_no_obstacle_to_an_integer_type(scheduler):
    values = 100 * (noisy((80, 80)) + 2)
    values[:18] = np.nan
    save(values)
    options, compute = FIXED | {"threshold": 200}, {"cluster": scheduler}
    bigdiffuse.run(job(compute, {"region": "20:60,20:60"}, {"dtype": "uint16"}, **options))
    assert np.abs(read() - bigdiffuse.diffuse(values, **options)[20:60, 20:60]).max() < 0.51
    with pytest.raises(bigdiffuse.InputError, match="NaN voxels cannot be stored"):
        bigdiffuse.run(
            job(compute, {"region": "10:60,:"}, {"dtype": "uint16"}, **options), overwrite=True
        )


def test_a_mask_of_the_regions_size_is_not_taken_for_a_level():
    save(noisy((80, 80))), save(np.ones((40, 40), bool), "mask.zarr")
    with pytest.raises(bigdiffuse.InputError, match="this whole volume"):
        bigdiffuse.run(job(None, {"region": "20:60,20:60", "mask": "mask.zarr"}))


def test_a_coarse_mask_of_a_large_volume_needs_no_more_than_a_fine_one():
    for name, side in ("in", 2048), ("mask", 256):
        zarr.create_array(f"{name}.zarr", shape=(side,) * 3, chunks=(128,) * 3, dtype="u1")
    settings = as_file(job({"workers": 2, "memory": "4GiB"}, {"mask": "mask.zarr"}, **FIXED))
    assert not json.loads(command("plan", settings, "--json").stdout)["scratch_bytes"]


def test_slices_are_binned_one_by_one():
    values = save(noisy((16, 1024, 512)), chunks=(1, 1024, 512))
    source = Series.open(load(job(None, {"bin": 8})).jobs[0]).image(0, values.dtype).values
    tracemalloc.start()
    try:
        found, peak = source.read(Box((0, 0, 0), (2, 128, 64))), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(found[0], means(values, 8, 8, 8), atol=1e-6)
    assert peak < 5 * source.chunk_bytes < values.nbytes / 2


def test_a_mean_that_equals_no_data_by_chance_is_filtered():
    values = save(np.random.default_rng(0).choice(np.array([-2, -1, 1, 2], "i2"), (40, 40)))
    bigdiffuse.run(job(None, {"bin": 2, "no_data": 0}, {"dtype": "float32"}, **FIXED))
    assert not means(values, 2, 2).all()
    assert_alike(read(), bigdiffuse.diffuse(means(values, 2, 2).astype("f4"), **FIXED))


def test_automatic_settings_are_tuned_on_the_box(scheduler):
    values = noisy((40, 48, 96))
    values[..., 48:] *= 50
    save(values)
    settings = job({"cluster": scheduler}, {"region": ":,:,:40"}) | {"diffusion": {}}
    tuned, chosen = bigdiffuse.tune(values[..., :40]), bigdiffuse.run(settings)["diffusion"]
    assert (chosen["threshold"], chosen["time"]) == (tuned["threshold"], tuned["time"])


@pytest.mark.parametrize("in_blocks", [False, True])
@pytest.mark.parametrize("factors", [2, [1, 3, 2]])
def test_binning_is_filtering_the_binned_array(scheduler, factors, in_blocks):
    halves = [(1000 * (noisy((21, 70, 75), seed=0) + 2)).astype("u2") for _ in range(2)]
    random = np.random.default_rng(1)
    halves = [each + random.integers(0, 200, each.shape, "u2") for each in halves]
    mask = np.ones(halves[0].shape, bool)
    mask[:, 15:25, 10:21] = False
    save(halves[0], chunks=(5, 16, 16)), save(halves[1], "odd.zarr"), save(mask, "mask.zarr")
    source = {"bin": factors, "mask": "mask.zarr", "other_half": "odd.zarr"}
    options, steps = FIXED | {"threshold": 2e4}, np.broadcast_to(factors, 3)
    compute = blocks(scheduler) if in_blocks else None
    bigdiffuse.run(job(compute, source, {"dtype": "float32"}, **options))
    expected = bigdiffuse.diffuse(
        means(np.mean(halves, 0), *steps), mask=means(mask, *steps) == 1, spacing=steps, **options
    )
    assert_alike(read(), expected)


def test_bins_keep_the_inputs_type_and_never_mix_in_missing_values():
    values = (1000 * (noisy((40, 50)) + 2)).astype("u2")
    values[11, 13] = 0
    save(values)
    bigdiffuse.run(job(None, {"bin": 2, "no_data": 0}, time=0))
    expected = np.rint(means(values, 2, 2))
    expected[5, 6] = 0
    assert read().dtype == values.dtype
    np.testing.assert_array_equal(read(), expected)


def test_a_binned_region_lies_where_it_did_in_a_turned_volume(scheduler, caplog):
    image = SimpleITK.GetImageFromArray(values := noisy((20, 30, 41)))
    image.SetSpacing((0.5, 0.7, 2)), image.SetOrigin((10, -20, 30))
    image.SetDirection((0, 1, 0, -1, 0, 0, 0, 0, 1))
    SimpleITK.WriteImage(image, "in.nrrd")
    source = {"path": "in.nrrd", "bin": 2, "region": [[4, 16], "7:20", "10:"]}
    bigdiffuse.run(job({"cluster": scheduler}, source, {"path": "out.nrrd"}, **FIXED))
    result = SimpleITK.ReadImage("out.nrrd")
    assert result.GetSpacing() == pytest.approx((1, 1.4, 4))
    centre = image.TransformContinuousIndexToPhysicalPoint((10.5, 6.5, 4.5))
    assert result.GetOrigin() == pytest.approx(centre)
    whole = bigdiffuse.diffuse(means(values, 2, 2, 2), spacing=(4, 1.4, 1), **FIXED)
    assert_alike(SimpleITK.GetArrayFromImage(result), whole[2:8, 3:10, 5:])
    assert "6:20 along y and 10:40 along x" in caplog.text
    assert command("report", "out.nrrd").returncode == 0
    assert "has changed since" not in Path("out.nrrd.report.html").read_text()


def test_a_mask_may_be_a_coarser_level(caplog):
    values, coarse = save(noisy((9, 41, 50))), np.random.default_rng(0).random((9, 20, 25)) < 0.9
    save(coarse, "mask.zarr")
    bigdiffuse.run(job(None, {"mask": "mask.zarr"}, **FIXED))
    fine = np.pad(coarse.repeat(2, 1).repeat(2, 2), ((0, 0), (0, 1), (0, 0)), "edge")
    assert_alike(read(), bigdiffuse.diffuse(values, mask=fine, **FIXED))
    assert "each voxel covers 1 x 2 x 2" in caplog.text


@pytest.mark.parametrize(("step", "shape"), [(1, (20, 25)), (2, (20, 23))])
def test_a_smaller_mask_that_is_no_level_is_refused(step, shape):
    for name, values, size in ("in", noisy((40, 50)), 1), ("mask", np.ones(shape, "u1"), step):
        metadata = {"axes": "YX", "PhysicalSizeX": size / 2, "PhysicalSizeY": size / 2}
        tifffile.imwrite(f"{name}.ome.tif", values, metadata=metadata)
    with pytest.raises(bigdiffuse.InputError, match="or the mask a coarser level"):
        bigdiffuse.run(job(None, {"path": "in.ome.tif", "mask": "mask.ome.tif"}))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"region": "0:9,0:9"}, r"for each axis \(z, y, x\) within 0:8,0:20,0:30"),
        ({"region": "0:9,:,:"}, "within 0:8"),
        ({"region": "5:5,:,:"}, "within 0:8"),
        ({"region": "-3:,:,:"}, "START:STOP"),
        ({"region": "0:8:2,:,:"}, "START:STOP"),
        ({"bin": 9}, "9 along z, where the input has 8"),
        ({"bin": [2, 2]}, "has 2 values"),
        ({"bin": 7, "region": "7:,:,:"}, "fill no bin"),
        ({"mask": "auto"}, "for orientation maps"),
    ],
)
def test_what_cannot_be_meant_is_refused(source, message):
    save(noisy((8, 20, 30)))
    with pytest.raises(bigdiffuse.InputError, match=message):
        bigdiffuse.run(job(None, source))


def test_a_region_needs_no_quotes_and_has_a_flag():
    save(noisy((40, 60, 30)))
    text = "input:\n  path: in.zarr\n  region: 8:40,20:60,:  # a box\noutput: out.zarr\n"
    Path("a.yaml").write_text(text)
    assert load("a.yaml").jobs[0].input.region == "8:40,20:60,:"
    planned = json.loads(
        command("plan", "in.zarr", "b.zarr", "--region", ":,20:60,:", "--bin", "2", "--json").stdout
    )
    assert (planned["input"]["shape"], planned["input"]["spacing"]) == ([20, 20, 15], [2, 2, 2])
    assert planned["writes_directly"] and not planned["scratch_bytes"]


def test_the_maps_of_a_region_are_those_of_the_whole(scheduler):
    values = save(noisy(SHAPE))
    settings = job({"cluster": scheduler}, {"region": "8:30,22:60,:37"})
    del settings["diffusion"]
    bigdiffuse.run(as_file(settings | {"orientation": {"maps": "anisotropy", "stride": 2}}))
    whole = bigdiffuse.orientation(values, stride=2).anisotropy
    np.testing.assert_array_equal(read(), whole[4:15, 11:30, :19])
    assert open_volume(Location.parse("out.zarr")).geometry.origin == (8, 22, 0)
    with pytest.raises(bigdiffuse.InputError, match=r"multiple of orientation\.stride"):
        bigdiffuse.run(settings | {"orientation": {"stride": 3}}, overwrite=True)
