"""Stored runs with the fixed and the Chebyshev time step."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

import bigdiffuse
from bigdiffuse.cli.main import main
from bigdiffuse.scheme import halos
from tests.api.support import METHODS, fibres, holes
from tests.jobs.support import (
    as_file,
    blocks,
    job,
    names,
    noisy,
    part_of_run,
    read,
    run_until,
    run_watched,
    save,
)
from tests.marks import slow

FIXED = {"time": 1.5, "time_step": "fixed", "threshold": 0.02, "rescale_trace": False}
SERIES = {"time_step": "chebyshev"}
SHAPE = (20, 70, 64)
SCRATCH = Path("out.zarr.bigdiffuse/scratch")


def assert_agrees(values, found, **options):
    expected = bigdiffuse.diffuse(values, **FIXED | options)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5 * np.ptp(values))


def planned(capsys, settings):
    assert main(["plan", as_file(settings), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_one_sweep_writes_the_output_its_snapshots_and_their_pyramids(scheduler):
    values = save((noisy((32, 64, 128)) * 1000 + 3000).astype("u2"), chunks=(16, 16, 16))
    output = {"path": "out.ome.zarr", "levels": 4, "snapshots": [0.8], "compression": "none"}
    options, seen = FIXED | {"threshold": 2e4}, set()

    def watch(label, _):
        seen.add(label)
        assert not Path("out.ome.zarr.bigdiffuse/scratch").exists()

    record = run_watched(job(blocks(scheduler, (32, 32, 64)), output=output, **options), watch)
    assert seen == {"rounds 1 to 3 of 3, advance", "writing"}
    assert record["summary"]["bytes_written"] < 2 * 1.15 * values.nbytes + 2**17
    assert record["images"][0]["seam_error"] < 1e-6
    assert 0.5 < record["images"][0]["largest_strain"] < 1
    for name, time in ("out", 1.5), ("out_t0.8", 0.8):
        level = read(f"{name}.ome.zarr/0")
        exact = bigdiffuse.diffuse(values, **options | {"time": time})
        np.testing.assert_allclose(level, exact, atol=0.5 + 1e-5 * np.ptp(values))
        for number in "123":
            pairs = level.reshape([n for side in level.shape for n in (side // 2, 2)])
            level = read(f"{name}.ome.zarr/{number}")
            np.testing.assert_array_equal(level, np.rint(pairs.mean(axis=(1, 3, 5))))


CASES = [
    *({"method": method} for method in METHODS),
    {"method": "CED", "spacing": [4, 1, 1]},
    {"method": "CED", "spacing": [1, 4, 1]},
    {"method": "cCED", "alpha": 0.003},
    {"noise_scale": 1.5, "feature_scale": 5},
    {"rescale_trace": True},
    {"mask": True},
    SERIES | {"time": 8, "time_per_update": 8, "cfl_ratio": 0.9, "mask": True},
    SERIES | {"time": 8, "time_per_update": 3, "method": "CED", "spacing": [4, 1, 1]},
    SERIES | {"rescale_trace": True},
    *(slow(SERIES | {"method": m, "time": 32, "time_per_update": 16}) for m in METHODS),
    *(
        slow({"method": method, "time": 20} | more)
        for method in METHODS
        for more in (
            {},
            {"noise_scale": 1.5, "feature_scale": 5, "mask": True},
            {"alpha": 0.003, "spacing": [4, 1, 1]},
        )
    ),
]


@pytest.mark.parametrize("options", CASES, ids=str)
def test_stored_lazy_and_numpy_results_agree(scheduler, options):
    import dask.array as da

    shape, options, given = (16, 140, 32), dict(options), {}
    values, settings = save(fibres(shape)), FIXED | options
    if settings.pop("mask", False):
        options["mask"], given["mask"] = save(holes(shape), "mask.zarr"), "mask.zarr"
    compute = blocks(scheduler, (16, 47, 32), rounds_per_sweep=100)
    bigdiffuse.run(job(compute, given, **settings))
    expected = bigdiffuse.diffuse(values, **FIXED | options)
    lazy = bigdiffuse.diffuse(da.from_array(values, 70), **FIXED | options)
    for found in read(), lazy.compute():
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5 * np.ptp(values))


@pytest.mark.parametrize("rounds", [1, 2, 3])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("rule", ["fixed", "chebyshev"])
def test_the_full_cone_gives_every_bit(scheduler, rounds, dtype, rule):
    values = (noisy((200, 230)) + 50).astype(dtype)
    values[:40, :100], values[150:, 150:] = 50, np.nan
    save(values)
    compute = blocks(scheduler, (50, 70), halo_tolerance=0, rounds_per_sweep=rounds)
    options = FIXED | {"time": 2.5, "method": "CED", "time_step": rule, "time_per_update": 0.8}
    bigdiffuse.run(job(compute, output={"snapshots": [1]}, **options))
    np.testing.assert_array_equal(read(), bigdiffuse.diffuse(values, **options))
    np.testing.assert_array_equal(
        read("out_t1.zarr"), bigdiffuse.diffuse(values, **options | {"time": 1})
    )


def test_the_full_cone_widens_for_stencils_longer_than_alpha_suggests(scheduler, caplog):
    values = save(noisy((120, 130)))
    Path("own.py").write_text("def law(values):\n    return 0 * values + [1, 0.002]\n")
    compute = blocks(scheduler, (40, 130), halo_tolerance=0)
    options = FIXED | {"alpha": 1, "time": 0.8, "feature_scale": 1}
    with caplog.at_level("INFO", "bigdiffuse"):
        bigdiffuse.run(job(compute, method="own.py:law", **options))
    assert "Widening" in caplog.text
    expected = bigdiffuse.diffuse(values, method=lambda v: 0 * v + [1, 0.002], **options)
    np.testing.assert_array_equal(read(), expected)


@pytest.fixture
def too_narrow(monkeypatch):
    """The driver decides the halo, and its tasks carry it."""
    monkeypatch.setattr(halos, "_SPREAD", 0)
    monkeypatch.setattr(halos, "_PER_ROOT_RADIUS", {True: 0, False: 0})


@pytest.mark.usefixtures("too_narrow")
def test_a_seam_is_found_and_its_blocks_alone_are_made_again(scheduler, caplog):
    values = noisy((160, 64))
    values[:100] = 0
    save(values)
    settings = job(blocks(scheduler, (32, 64)), **FIXED)
    with caplog.at_level("INFO", "bigdiffuse"):
        run_until(settings, "wider", skip=0)
        record = bigdiffuse.run(settings)
    assert "too narrow for 3 blocks" in caplog.text
    assert record["images"][0]["seam_error"] < 2e-6
    assert_agrees(values, read())


@pytest.mark.usefixtures("too_narrow")
def test_a_seam_that_stays_is_refused_or_if_slight_recorded(scheduler, caplog, monkeypatch):
    monkeypatch.setattr("bigdiffuse.engine.halo_policy._MOST_WIDENINGS", 0)
    values = save(noisy((64, 64)))
    with pytest.raises(bigdiffuse.InputError, match="nothing is published"):
        bigdiffuse.run(job(blocks(scheduler, (32, 64)), **FIXED))
    assert not Path("out.zarr").exists()
    rough = job(blocks(scheduler, (32, 64), halo_tolerance=1e-3), **FIXED)
    record = bigdiffuse.run(rough, restart=True)
    error = np.abs(read() - bigdiffuse.diffuse(values, **FIXED)).max() / np.ptp(values)
    assert 1e-5 < error / 2 < record["images"][0]["seam_error"] < 4 * error
    assert "Blocks differ at their faces" in caplog.text


def test_a_function_that_returns_3_is_limited_recorded_and_warned_of(scheduler, caplog):
    values = save(noisy((18, 40, 40)))
    Path("own.py").write_text("def three(values):\n    return 0 * values + 3\n")
    record = bigdiffuse.run(job(blocks(scheduler, (18, 20, 40)), method="own.py:three", **FIXED))
    assert record["images"][0]["largest_strain"] == pytest.approx(2.1, rel=1e-3)
    assert record["images"][0]["limited_share"] > 0.99
    assert "too long for" in caplog.text
    assert_agrees(values, read(), method=lambda v: 0 * v + 3)


@pytest.mark.parametrize("way", ["memory", "one pass", "sweeps"])
def test_overshoot_is_recorded_against_the_inputs_range(scheduler, caplog, monkeypatch, way):
    monkeypatch.setattr("bigdiffuse.engine.report.MOST_OVERSHOOT", 1e-7)
    values = np.zeros((41, 60, 41), np.float32)
    values[20, 20, 20] = 4
    save(values)
    options = FIXED | SERIES | {"threshold": 1e6, "time": 17, "time_per_update": 16}
    compute = blocks(scheduler, (41, 40, 41), rounds_per_sweep=1 if way == "sweeps" else 2)
    settings = job(None if way == "memory" else compute, output={"snapshots": [16]}, **options)
    if way == "sweeps":
        run_until(settings, "round 2", skip=0)
    overshoot = bigdiffuse.run(settings)["images"][0]["overshoot"]
    assert overshoot == pytest.approx(-min(read().min(), read("out_t16.zarr").min()) / 4) != 0
    assert "leaves the input's range" in caplog.text


@pytest.mark.parametrize("lost", [None, "shard", "bit", "journal", "result"])
def test_a_stopped_pass_continues_and_mends_its_output(scheduler, lost):
    save(noisy(SHAPE))
    save(holes(SHAPE), "mask.zarr")
    output = {"path": "out.ome.zarr", "levels": 3}
    settings = job(blocks(scheduler, (20, 16, 64)), {"mask": "mask.zarr"}, output, **FIXED)
    run_until(
        settings, "writing" if lost == "result" else "advance", skip=0 if lost == "result" else 2
    )
    shard = min(part_of_run("staged", output["path"]).glob("*/0/c/*/*/*"))
    if lost == "shard":
        shard.unlink()
    elif lost == "bit":
        shard.write_bytes(shard.read_bytes()[::-1])
    elif lost == "journal":
        shutil.rmtree(part_of_run("journal", output["path"]))
    elif lost == "result":
        (part_of_run("journal", output["path"]) / "image-0/final.json").unlink()
    seen = []
    run_watched(settings, lambda _, done: seen.append(done))
    assert (seen[0] > 0.3) == (lost != "journal")
    bigdiffuse.run(settings | {"output": output | {"path": "whole.ome.zarr"}})
    for level in "012":
        np.testing.assert_array_equal(
            read(f"out.ome.zarr/{level}"), read(f"whole.ome.zarr/{level}")
        )


def test_a_shard_that_vanishes_during_the_run_is_not_published_as_empty(scheduler):
    values, lost = save(noisy(SHAPE)), []

    def purge(*_):
        if not lost and (shards := list(Path().glob("*.bigdiffuse/*/staged/*/c/*/*/*"))):
            lost.append(shards[0].unlink())

    run_watched(job(blocks(scheduler, (20, 16, 64)), **FIXED), purge)
    assert lost
    assert_agrees(values, read())


def test_sweeps_of_several_rounds_mend_their_scratch(scheduler, caplog):
    save(noisy((90, 70)))
    settings = job(blocks(scheduler, (32, 32), rounds_per_sweep=2), **FIXED | {"time": 5})
    run_until(settings, "rounds 5 to 6 of 6")
    shutil.rmtree(SCRATCH)
    bigdiffuse.run(settings)
    assert "Computing it again" in caplog.text
    bigdiffuse.run(settings | {"output": "whole.zarr"})
    np.testing.assert_array_equal(read(), read("whole.zarr"))


def test_slices_and_a_tiff_pass_through_scratch_once(capsys, scheduler, monkeypatch):
    monkeypatch.setattr("bigdiffuse.engine.plan.costs.FREELY_DECODED", 0)
    monkeypatch.setattr("bigdiffuse.engine.plan.costs.MOST_DECODED", 2)
    tifffile.imwrite("in.tif", values := noisy((32, 64, 128)), compression="zlib", rowsperstrip=64)
    settings = job(
        blocks(scheduler, (32, 16, 128)), {"path": "in.tif"}, {"path": "out.tif"}, **FIXED
    )
    plan = planned(capsys, settings)
    assert (plan["sweeps"], plan["scratch_bytes"]) == (1, 2 * values.nbytes)
    assert bigdiffuse.run(settings)["summary"]["bytes_written"] < 3.5 * values.nbytes
    assert_agrees(values, tifffile.imread("out.tif"))


@pytest.mark.parametrize(
    ("output", "block", "direct"),
    [
        ({"zarr_format": 2}, (10, 35, 32), True),
        ({"chunks": [5, 5, 8]}, (10, 35, 32), True),
        ({"chunks": 4, "shards": [4, 8, 16]}, (20, 24, 48), True),
        ({"chunks": 16}, (10, 35, 32), False),
        ({"chunks": 8, "shards": 32}, (16, 48, 64), False),
    ],
)
def test_chunks_that_are_asked_for_are_kept(capsys, scheduler, output, block, direct):
    values, options = save(noisy(SHAPE)), FIXED | {"time": 0.3}
    given = output | {"path": "out.ome.zarr", "levels": 3}
    settings = job(blocks(scheduler, block), output=given, **options)
    assert planned(capsys, settings)["writes_directly"] == direct
    bigdiffuse.run(settings)
    bigdiffuse.run(job(output=given | {"path": "whole.ome.zarr"}, **options))
    for level in "012":
        ours, whole = (zarr.open_array(f"{name}.ome.zarr/{level}") for name in ("out", "whole"))
        np.testing.assert_allclose(ours[...], whole[...], rtol=0, atol=1e-5 * np.ptp(values))
        assert all(
            getattr(ours, key) == getattr(whole, key) for key in {"chunks", "shards"} & {*output}
        )


@pytest.mark.parametrize("axes", ["tcyx", "tyxc"])
@pytest.mark.parametrize("block", [None, (20, 32)])
def test_series(scheduler, axes, block):
    values = save(noisy((2, 3, 40, 44) if axes == "tcyx" else (2, 40, 44, 3)))
    compute = blocks(scheduler, block) if block else {"cluster": scheduler}
    bigdiffuse.run(job(compute, {"axes": axes}, **FIXED))
    given, found = (np.moveaxis(each, axes.index("c"), 1) for each in (values, read()))
    for index in np.ndindex(2, 3):
        assert_agrees(given[index], found[index])


def test_in_an_object_store(scheduler, store):
    values = save(noisy(SHAPE), chunks=(20, 35, 64))
    store.put_folder(Path("in.zarr"), "in.zarr")
    places = store.place("in.zarr"), store.place("out.zarr")
    settings = job(blocks(scheduler, (20, 24, 64)), *places, **FIXED)
    run_until(settings, "advance", skip=1)
    assert not store.contents("out.zarr.bigdiffuse/scratch")
    bigdiffuse.run(settings)
    assert_agrees(values, read(store.get_folder("out.zarr", Path("fetched"))))


def test_an_automatic_threshold_takes_the_chebyshev_step_and_says_so(capsys):
    values = save(noisy((60, 60)))
    assert main(["run", "in.zarr", "out.zarr"]) == 0
    assert "time_step: chebyshev," in capsys.readouterr().err
    section = zarr.open_array("out.zarr").attrs["bigdiffuse"]["diffusion"]
    assert section["time_step"] == "chebyshev"
    np.testing.assert_array_equal(read(), bigdiffuse.diffuse(values, **bigdiffuse.tune(values)))
    assert main(["run", "in.zarr", "out.zarr", "--time-step", "measured", "--overwrite"]) == 0
    measured = bigdiffuse.tune(values, time_step="measured")
    np.testing.assert_array_equal(read(), bigdiffuse.diffuse(values, **measured))
    assert bigdiffuse.run(job(), overwrite=True)["diffusion"]["time_step"] == "measured"
    assert names() == ["in.zarr", "out.zarr"]


@pytest.mark.parametrize(
    ("compute", "diffusion", "words"),
    [
        ({}, {}, "one pass does all rounds"),
        ({}, {"time": 60}, "the halo for one pass would cost too much"),
        ({"halo_tolerance": 0}, {}, "4, of 1 rounds each"),
        ({}, {"rescale_trace": True}, "a relative threshold needs the whole image"),
    ],
)
def test_the_plan_says_how_many_sweeps_it_takes(capsys, compute, diffusion, words):
    zarr.create_array("in.zarr", shape=(2048,) * 3, chunks=(64,) * 3, dtype="uint16")
    compute, diffusion = {"workers": 2, "memory": "2GiB"} | compute, FIXED | {"time": 2} | diffusion
    assert main(["plan", as_file(job(compute, **diffusion))]) == 0
    text = capsys.readouterr().out
    assert words in text
    assert ("Scratch   none" in text) == words.startswith("one pass")
