"""Runs with automatic settings: what they choose, halves, padding and batches."""

import json
import logging
from pathlib import Path

import numpy as np
import pytest
from ruamel.yaml import YAML

import bigdiffuse
from bigdiffuse import InputError
from bigdiffuse.cli.main import main
from bigdiffuse.jobs.work import choosing
from tests.jobs.support import as_file, blocks, job, noisy, read, run_until, run_watched, save
from tests.tuning.support import in_circle

SHAPE = (16, 32, 32)
KEYS = "threshold", "time", "noise_scale", "feature_scale", "rescale_trace", "time_step"
KEYS += "time_per_update", "cfl_ratio"


def automatic(compute=None, input=None, output=None, **diffusion):
    return job(compute, input, output) | {"diffusion": diffusion}


def chosen(section):
    return {key: section[key] for key in KEYS if key in section}


def test_a_bare_run_a_preview_and_tune_agree_and_the_record_repeats_them(capsys):
    values, seen = save(noisy(SHAPE)), []
    settings = bigdiffuse.tune(values)
    record = run_watched(automatic(), lambda label, _: seen.append(label))
    assert seen[0].startswith("tuning")
    assert chosen(record["diffusion"]) == chosen(settings)
    np.testing.assert_array_equal(read(), bigdiffuse.diffuse(values, **settings))
    assert main(["preview", "in.zarr", "--picture", "sheet.png"]) == 0
    printed = capsys.readouterr()
    assert chosen(YAML().load(printed.out)["diffusion"]) == chosen(settings)
    assert "predicted gain" in printed.err
    bigdiffuse.run(automatic(output={"path": "again.zarr"}, **record["diffusion"]))
    np.testing.assert_array_equal(read("again.zarr"), read())


def test_keys_that_are_set_are_held_and_make_another_job(capsys):
    save(noisy(SHAPE))
    section = bigdiffuse.run(automatic(time=2, feature_scale=2))["diffusion"]
    assert (section["time"], section["feature_scale"]) == (2, 2)
    with pytest.raises(InputError, match="what is tuned was"):
        bigdiffuse.run(automatic(time=2))
    assert main(["plan", as_file(automatic(time=2)), "--json"]) == 0
    planned = json.loads(capsys.readouterr().out)["diffusion"]
    assert (planned["time"], planned["feature_scale"]) == (2, "auto")


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, ("chebyshev", 0.9, "auto")),
        ({"cfl_ratio": 0.7, "time_per_update": 3}, ("chebyshev", 0.7, 3)),
        ({"steps_per_update": 5}, ("fixed", 0.7, None)),
        ({"time_step": "fixed", "time_per_update": 3}, ("fixed", 0.7, None)),
        ({"threshold": 0.05}, ("measured", 0.7, None)),
        ({"threshold": 0.05, "time_step": "chebyshev"}, ("chebyshev", 0.7, 1)),
        ({"threshold": 0.05, "time_per_update": 3}, ("chebyshev", 0.7, 3)),
    ],
)
def test_the_time_step_follows_from_the_keys_that_are_set(capsys, given, expected):
    save(noisy(SHAPE))
    assert main(["plan", as_file(automatic(**given)), "--json"]) == 0
    section = json.loads(capsys.readouterr().out)["diffusion"]
    assert tuple(map(section.get, ("time_step", "cfl_ratio", "time_per_update"))) == expected


def test_a_fixed_step_that_was_asked_for_is_not_taken_for_an_older_versions_choice():
    save(noisy((40, 40)))
    bigdiffuse.run(automatic(time=1, time_step="fixed"))
    with pytest.raises(InputError, match="time_step was fixed and is now chebyshev"):
        bigdiffuse.run(automatic(time=1))


def test_the_estimate_counts_tuning_and_a_first_runs_compiling(capsys, monkeypatch):
    def work(**diffusion):
        assert main(["plan", as_file(automatic(**diffusion))]) == 0
        return next(line for line in capsys.readouterr().out.splitlines() if "core-hours" in line)

    bigdiffuse.diffuse(save(noisy((70, 70, 70))), time=0.1, threshold=0.05)
    assert "includes" not in work(threshold=0.05)
    assert "s to tune" in work()
    monkeypatch.setattr("bigdiffuse.kernels.cache_folder._candidates", lambda: [Path("empty")])
    assert "or 20 s if storage keeps up; that includes 20 s to compile" in work(threshold=0.05)


@pytest.mark.slow
def test_the_time_reaches_the_last_snapshot():
    save(noisy(SHAPE))
    assert bigdiffuse.run(automatic(output={"snapshots": [1, 40]}))["diffusion"]["time"] == 40
    assert read("out_t1.zarr").std() > read("out_t40.zarr").std()


def test_each_channel_has_its_own_settings_which_the_record_repeats():
    sharp, padded = noisy((64, 64)), in_circle(noisy((64, 64), 1) + 3, 0)[0]
    sharp += np.random.default_rng(0).normal(0, 1.5, sharp.shape)
    save(np.stack([sharp, padded]))
    section = bigdiffuse.run(automatic(input={"axes": "cyx"}))["diffusion"]
    assert section["padding"] == [False, 0]
    assert np.shape(section["noise_scale"]) == (2, 2)
    again = automatic(input={"axes": "cyx"}, output={"path": "again.zarr"}, **section)
    bigdiffuse.run(as_file(again))
    np.testing.assert_array_equal(read("again.zarr"), read())


@pytest.mark.parametrize("way", ["memory", "blocks", "staged", "measured"])
def test_padding_keeps_its_value_and_does_not_bleed(scheduler, caplog, monkeypatch, way):
    values, inside = in_circle((noisy((16, 48, 48)) * 1000 + 20_000).astype(np.uint16), 0)
    save(values, chunks=(8, 16, 16))
    if way == "staged":
        monkeypatch.setattr(
            "bigdiffuse.engine.plan.blocks.BlockPlan.reads_directly", lambda *_: False
        )
    compute = None if way == "memory" else blocks(scheduler, (8, 24, 32), halo_tolerance=0)
    rule = "measured" if way == "measured" else "chebyshev"
    settings = automatic(compute, output={"dtype": "float32"}, time=1, time_step=rule)
    section = bigdiffuse.run(settings)["diffusion"]
    assert "taken for padding" in caplog.text
    assert not read()[~inside].any()
    expected = bigdiffuse.diffuse(values, mask=inside, **chosen(section))
    np.testing.assert_allclose(read(), expected, rtol=1e-6)


@pytest.mark.parametrize("in_blocks", [False, True])
def test_the_mean_of_two_halves_is_filtered(scheduler, in_blocks):
    clean = 1000 * (noisy(SHAPE) > 0.5)
    even, odd = (clean + np.random.default_rng(0).normal(0, 300, (2, *SHAPE))).astype(np.int16)
    save(even, chunks=(8, 16, 16))
    np.save("odd.npy", odd)
    compute = blocks(scheduler, (8, 16, 32), halo_tolerance=0) if in_blocks else None
    settings = automatic(compute, {"other_half": "odd.npy"}, time=1)
    tuned = bigdiffuse.tune(even, other_half=odd, time=1)
    assert chosen(bigdiffuse.run(settings)["diffusion"]) == chosen(tuned)
    expected = bigdiffuse.diffuse(np.float32(even / 2 + odd / 2), **tuned)
    np.testing.assert_array_equal(read(), np.rint(expected).astype(np.int16), strict=True)
    np.save("odd.npy", odd + 1)
    with pytest.raises(InputError, match=r"odd\.npy"):
        bigdiffuse.run(settings)


@pytest.mark.parametrize(
    ("half", "output", "words"),
    [
        ("small.zarr", "out.zarr", "two halves of one scan"),
        ("absent.zarr", "out.zarr", "The other half"),
        ("in.zarr", "out.zarr", "equals the image"),
        ("odd.zarr", "odd.zarr", "input"),
    ],
)
def test_a_wrong_half_is_refused(half, output, words):
    save(noisy(SHAPE))
    save(noisy((8, 32, 32)), "small.zarr")
    odd = save(noisy(SHAPE, 1), "odd.zarr")
    assert main(["run", "in.zarr", output, "--other-half", half, "--overwrite"]) == 2
    with pytest.raises(InputError, match=words):
        bigdiffuse.run(automatic(None, {"other_half": half}, {"path": output}), overwrite=True)
    np.testing.assert_array_equal(read("odd.zarr"), odd)


def test_a_stopped_run_keeps_its_choice(scheduler):
    save(noisy(SHAPE))
    settings, seen = automatic(blocks(scheduler, (8, 16, 16))), []
    run_until(settings, "advance")
    section = run_watched(settings, lambda label, _: seen.append(label))["diffusion"]
    assert not any("tuning" in label for label in seen)
    np.testing.assert_allclose(read(), bigdiffuse.diffuse(read("in.zarr"), **section), atol=1e-5)


def test_a_batch_can_be_tuned_once(caplog):
    caplog.set_level(logging.INFO)
    Path("raw").mkdir()
    first = save(noisy((64, 64)), "raw/a.zarr")
    save(in_circle(5 * noisy((80, 80), 1), -7)[0], "raw/b.zarr")
    save(noisy(SHAPE), "raw/c.zarr")
    batch = {"inputs": "raw/*.zarr", "output": "{stem}.zarr", "diffusion": {"tune_once": True}}
    a, b, c = bigdiffuse.run(batch)["jobs"]
    assert chosen(a["diffusion"]) == chosen(b["diffusion"]) == chosen(bigdiffuse.tune(first))
    assert b["diffusion"]["padding"] == -7
    assert "channels, axes or type differ" in c["error"]
    # As in an array job, which has not seen the first volume.
    choosing._shared.clear()
    assert bigdiffuse.run(batch, index=1, overwrite=True)["diffusion"] == b["diffusion"]
    apart = bigdiffuse.run(batch | {"diffusion": {}}, index=1, overwrite=True)
    assert apart["diffusion"]["threshold"] > 5 * a["diffusion"]["threshold"]


def test_a_batch_is_not_tuned_on_a_blank_volume_or_on_one_that_has_changed():
    save(np.zeros((64, 64), np.float32), "a.zarr")
    save(noisy((64, 64)), "b.zarr")
    batch = {"inputs": ["a.zarr", "b.zarr"], "output": "out-{stem}.zarr"}
    batch["diffusion"] = {"tune_once": True, "time": 1}
    with pytest.raises(InputError, match="shows no noise"):
        bigdiffuse.run(batch, index=1)
    save(noisy((64, 64), 1), "a.zarr")
    before = bigdiffuse.run(batch)["jobs"][1]
    save(9 * noisy((64, 64), 1), "a.zarr")
    first, second = bigdiffuse.run(batch, overwrite=True)["jobs"]
    assert first["diffusion"] == second["diffusion"] != before["diffusion"]


def test_one_file_is_not_the_other_half_of_two_inputs():
    batch = {"inputs": ["a.npy", "b.npy"], "input": {"other_half": "c.npy"}}
    with pytest.raises(InputError, match="other half of both"):
        bigdiffuse.run(batch | {"output": "{stem}.zarr"})


def test_small_voxels_in_physical_units_are_tuned_like_any():
    values = save(noisy((64, 64)))
    settings = automatic(input={"spacing": [0.005, 0.005]}, adimensionize=False)
    time = bigdiffuse.run(settings)["diffusion"]["time"]
    assert time == pytest.approx(bigdiffuse.tune(values)["time"] * 0.005**2)


def test_padding_can_be_asked_for_with_numbers_and_without_noise(caplog):
    ramp = np.indices((64, 64), np.float32).sum(axis=0) + 5
    _, inside = in_circle(ramp, 0)
    save(in_circle(ramp, 0)[0])
    assert bigdiffuse.run(job(padding="auto"))["diffusion"]["padding"] == 0
    assert not read()[~inside].any()
    assert "No noise" not in caplog.text


def test_lists_for_channels_tell_jobs_apart_and_can_be_repeated():
    save(np.stack([noisy((40, 40))] * 2))
    given = {"axes": "cyx"}
    bigdiffuse.run(job(input=given, padding=[0, False]))
    for other in [False, 0], [0, "auto"]:
        with pytest.raises(InputError, match="different job"):
            bigdiffuse.run(job(input=given, padding=other))
    section = bigdiffuse.run(automatic(input=given, time=[0, 1]), overwrite=True)["diffusion"]
    bigdiffuse.run(automatic(None, given, {"path": "again.zarr"}, **section))
    np.testing.assert_array_equal(read("again.zarr"), read())


def test_extreme_padding_stays_out_of_a_staged_inputs_range(scheduler, monkeypatch):
    monkeypatch.setattr("bigdiffuse.engine.plan.blocks.BlockPlan.reads_directly", lambda *_: False)
    values, inside = in_circle(noisy(SHAPE), -(2.0**100))
    save(values, chunks=(8, 16, 16))
    bigdiffuse.run(job(blocks(scheduler, halo_tolerance=0), padding=-(2.0**100), time=0.5))
    expected = bigdiffuse.diffuse(values, mask=inside, time=0.5, threshold=0.05)
    np.testing.assert_array_equal(read(), expected)
