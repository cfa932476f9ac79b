"""`output.range` maps values onto an integer type, and the output says how to get them back."""

from pathlib import Path

import h5py
import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
import zarr

import bigdiffuse
from bigdiffuse.boxes import Box
from bigdiffuse.formats import open_volume
from bigdiffuse.storage import Location
from tests.jobs.support import blocks, command, job, noisy, read, run_until, save

FIXED = {"time_step": "fixed", "threshold": 0.02, "rescale_trace": False, "time": 1}


def stored_for(values, low, high, dtype):
    least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
    return np.interp(values, (low, high), (least, most))


@pytest.mark.parametrize("in_blocks", [False, True])
@pytest.mark.parametrize(("dtype", "time"), [("uint8", 1), ("int16", 1), ("uint8", 0)])
def test_the_range_spans_the_type_and_what_is_clipped_is_told(
    scheduler, caplog, dtype, time, in_blocks
):
    values, options = noisy((20, 40, 50)), FIXED | {"time": time}
    values[3, 4, 5] = np.nan
    save(values)
    compute = blocks(scheduler, (20, 20, 50)) if in_blocks else None
    record = bigdiffuse.run(job(compute, None, {"dtype": dtype, "range": [-0.1, 1.05]}, **options))
    smooth, packed = bigdiffuse.diffuse(values, **options), record["output_range"]
    expected = stored_for(np.nan_to_num(smooth, nan=-1), -0.1, 1.05, dtype)
    assert read().dtype == dtype
    assert np.abs(read() - expected).max() < 0.52
    inside = (smooth > -0.1) & (smooth < 1.05)
    restored = read() * packed["scale"] + packed["offset"]
    assert np.abs(restored - smooth)[inside].max() < 0.52 * packed["scale"]
    margin = packed["scale"] / 2
    assert packed["clipped_below"] == pytest.approx(np.mean(smooth < -0.1 - margin), abs=1e-4)
    assert packed["clipped_above"] == pytest.approx(np.mean(smooth > 1.05 + margin), abs=1e-4)
    assert "widen output.range" in caplog.text


@pytest.mark.parametrize("in_blocks", [False, True])
def test_each_snapshot_tells_what_it_has_clipped(scheduler, caplog, in_blocks):
    values = save(noisy((64, 64)))
    output = {"dtype": "uint8", "range": "auto", "snapshots": [0]}
    compute = blocks(scheduler, (32, 64)) if in_blocks else None
    final = bigdiffuse.run(job(compute, None, output, **FIXED | {"threshold": 0.5, "time": 8}))
    own = zarr.open_array("out_t0.zarr").attrs["bigdiffuse"]["output_range"]
    assert final["output_range"]["clipped_above"] < 1e-3
    assert own["clipped_above"] == pytest.approx(np.mean(values > own["high"]), abs=0.01) != 0
    assert "in out_t0.zarr. Clipped" in caplog.text


def test_bytes_are_stretched_too():
    values = save(np.arange(100, 152, dtype="u1").reshape(4, 13))
    bigdiffuse.run(job(None, None, {"range": [100, 151]}, time=0))
    np.testing.assert_array_equal(read(), 5 * (values - 100))


@pytest.mark.parametrize("dtype", ["uint8", "int16"])
@pytest.mark.parametrize("name", ["a.tif", "slices", "a.nii", "a.h5", "a.zarr"])
def test_formats_that_can_state_the_scale_do(name, dtype):
    values = save(noisy((4, 20, 30)))
    output = {"path": name, "dtype": dtype, "range": [-1, 2]} | (
        {} if "." in name else {"format": "slices"}
    )
    scale = bigdiffuse.run(job(None, None, output, time=0))["output_range"]["scale"]
    voxels = open_volume(Location.parse(name)).voxels
    assert np.abs(voxels.read(Box.of_shape(voxels.shape))[0, 0] - values).max() < 0.52 * scale
    if name == "a.nii":
        assert np.abs(nibabel.load(name).get_fdata().T - values).max() < 0.52 * scale
    elif name == "a.h5":
        with h5py.File(name) as file:
            assert (file["data"].dtype, file["data"].attrs["scale_factor"]) == (dtype, scale)
    elif name == "a.tif":
        assert tifffile.imread(name).dtype == dtype


def test_an_mrc_label_states_the_scale():
    save(noisy((4, 20, 30)))
    bigdiffuse.run(
        job(None, None, {"path": "a.mrc", "dtype": "int8", "range": [-1.28, 1.27]}, time=0)
    )
    with mrcfile.open("a.mrc") as file:
        assert file.get_labels()[-1].startswith("value = 0.01 * stored + ")


def test_auto_fits_the_filtered_values_and_survives_a_stop(scheduler):
    values = save(noisy((32, 64, 64)))
    output, options = {"dtype": "uint8", "range": "auto"}, FIXED | {"threshold": 0.1, "time": 3}
    settings = job(blocks(scheduler, (32, 32, 32)), None, output, **options)
    run_until(settings, "advance", skip=1)
    packed, smooth = bigdiffuse.run(settings)["output_range"], bigdiffuse.diffuse(values, **options)
    assert packed["clipped_below"] + packed["clipped_above"] < 1e-3
    assert packed["high"] - packed["low"] < 1.2 * np.ptp(smooth) < 0.8 * np.ptp(values)
    assert np.abs(read() - stored_for(smooth, packed["low"], packed["high"], "u1")).max() < 0.52


@pytest.mark.parametrize("shared", [False, True])
def test_a_batch_that_is_tuned_once_shares_its_range(shared):
    for number in 1, 2:
        save(number * noisy((40, 40), number), f"in{number}.zarr")
    output = {"path": "out/{stem}.zarr", "dtype": "uint8", "range": "auto"}
    settings = {"inputs": "in?.zarr", "output": output, "diffusion": FIXED | {"tune_once": shared}}
    # The second alone, so that it cannot have been told the first's.
    second = bigdiffuse.run(settings, index=1)["output_range"]
    first = bigdiffuse.run(settings, index=0)["output_range"]
    assert (second["high"] == first["high"]) == shared
    assert (second["clipped_above"] > 0.1) == shared


def test_the_flag_takes_a_negative_value_and_the_report_the_scale():
    save(noisy((40, 50)))
    words = "--dtype", "uint8", "--range", "-0.5,1.5", "--threshold", "0.05"
    assert command("run", "in.zarr", "out.ome.zarr", *words).returncode == 0
    (channel,) = zarr.open_group("out.ome.zarr").attrs["ome"]["omero"]["channels"]
    assert (channel["window"]["start"], channel["window"]["end"]) == (0, 255)
    assert command("report", "out.ome.zarr").returncode == 0
    assert "uint8 for the values -0.5 to 1.5" in Path("out.ome.zarr.report.html").read_text()


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ({"range": [0, 1]}, "onto an integer type, but the output is float32"),
        ({"range": [1, 0], "dtype": "uint8"}, "must rise"),
        ({"range": 5, "dtype": "uint8"}, "auto, or two numbers"),
        ({"range": [100, 200], "dtype": "uint8"}, "all would be clipped"),
    ],
)
def test_a_range_that_cannot_be_meant_is_refused(output, message):
    save(noisy((20, 20)))
    with pytest.raises(bigdiffuse.InputError, match=message):
        bigdiffuse.run(job(None, None, output))
