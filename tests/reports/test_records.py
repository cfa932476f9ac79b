"""What a page says of the run: its warnings, its seams, and how to repeat it."""

import json
import logging
import threading
from pathlib import Path

import numpy as np
import pytest
import tifffile

import bigdiffuse
from bigdiffuse.config import load
from bigdiffuse.jobs.reporting import write_report
from tests.jobs.support import noisy, read, run_until, run_watched
from tests.object_store import SECRET
from tests.released.archive import unpack
from tests.reports.support import FAST, assert_shows, concerns, parsed, report, run

pytestmark = pytest.mark.usefixtures("without_charts")
MASK = {"path": "mask.npy", "axes": "xzy"}
logger = logging.getLogger("bigdiffuse")


def repeated(page):
    Path("again.yaml").write_text(page.one("configuration").raw)
    return bigdiffuse.run("again.yaml")


def edit_record(change, output="out.npy"):
    file = Path(f"{output}.bigdiffuse.json")
    change(record := json.loads(file.read_text()))
    file.write_text(json.dumps(record))


@pytest.mark.parametrize(
    ("shape", "source", "diffusion"),
    [
        ((40, 40), {}, {}),
        ((2, 32, 32), {"axes": "tyx"}, {"per_time_point": True, "time": 1, "padding": False}),
        ((20, 3, 16), {"axes": "xcy", "channels": [2, 0]}, {"time": [1, 2], "threshold": 1e-3}),
        ((20, 16, 2), {}, {"channel_axis": -1, "threshold": 0.05}),
        (
            (12, 8, 16),
            {"axes": "xzy", "spacing": [1, 2, 1], "mask": MASK, "other_half": "odd.npy"},
            FAST | {"noise_scale": [0.5, 1, 2], "method": "cCED"},
        ),
    ],
    ids=["tuned", "each time point", "channels", "vectors", "halves"],
)
def test_the_configuration_repeats_the_run_bit_for_bit(shape, source, diffusion):
    np.save("mask.npy", noisy(shape, 1) > 0)
    np.save("odd.npy", noisy(shape, 2))
    values = noisy(shape) * np.linspace(1, 3, shape[0], dtype=np.float32).reshape(
        -1, *[1] * (len(shape) - 1)
    )
    run(values, {"path": "out.npy", "dtype": "float64"}, diffusion, **source)
    page = report("out.npy")
    assert repeated(page)["status"] == "finished"
    assert Path("repeated-out.npy").read_bytes() == Path("out.npy").read_bytes()
    assert ("chosen automatically" in page.text) == ("threshold" not in diffusion)


@pytest.mark.slow
def test_a_run_in_blocks_shows_its_seam_error_and_repeats():
    compute = {"block": [8, 16, 32], "workers": 1, "halo_tolerance": 0.01}
    run(noisy((16, 32, 32)), "out.zarr", FAST | {"time": 2}, compute)
    page = report("out.zarr")
    record = repeated(page)
    assert f"{record['images'][0]['seam_error']:.2g} of the range at most" in page.text
    assert record["compute"]["block"] == [8, 16, 32]
    np.testing.assert_array_equal(read("repeated-out.zarr"), read())


@pytest.mark.parametrize(
    ("archive", "warnings"),
    [
        ("format-1", "kept no warnings"),
        ("format-1-automatic", "kept no warnings"),
        ("format-2", "gives no voxel size"),
    ],
)
def test_outputs_of_released_versions(archive, warnings):
    unpack(Path(__file__).parent.parent / "released" / f"{archive}.tar.gz")
    inside = np.load("mask.npy") != 0 if Path("mask.npy").exists() else True
    before, after = (np.where(inside, np.load(f), np.nan) for f in ("in.npy", "finished.npy"))
    for output in "finished.zarr", "finished.npy":
        assert_shows(page := report(output), before, after)
        assert warnings in page.one("warnings").text
    repeated(page)
    np.testing.assert_allclose(np.load("repeated-finished.npy"), np.load("finished.npy"), atol=1e-5)
    assert "Stopped" in report(".").text


def test_an_object_store_and_no_credentials(store):
    np.save("in.npy", values := noisy((8, 16, 16)))
    store.put("in.npy", Path("in.npy").read_bytes())
    settings = run(None, store.place("out.zarr"), **store.place("in.npy"))
    assert str(write_report(load(settings), None)) == store.url("out.zarr.report.html")
    Path("page.html").write_bytes(html := store.get("out.zarr.report.html"))
    assert_shows(page := parsed("page.html"), values, bigdiffuse.diffuse(values, **FAST))
    assert store.url("in.npy") in page.one("configuration").text
    assert SECRET.encode() not in html
    assert b"storage_options" not in html
    batch = {"inputs": [store.url("in.npy")], "input": {"storage_options": store.options}}
    index = write_report(load(settings | batch), None)
    assert str(index) == store.url("index.report.html")
    assert b'href="./out.zarr.report.html"' in store.get("index.report.html")


def test_an_edited_configuration_is_not_taken_for_the_outputs():
    settings = run(noisy((16, 16)))
    assert not concerns(report(settings))
    edited = settings | {"diffusion": FAST | {"time": 3}}
    assert "diffusion.time was 0.5 and is now 3.0" in concerns(report(edited))


def test_warnings_of_the_plan_of_tuning_and_of_limiting_are_shown():
    values = noisy((48, 48))
    values[:12, :12] = -3
    run(values, diffusion={"time": 1})
    notices = report("out.npy").one("warnings").text
    assert "gives no voxel size" in notices
    assert "padding" in notices
    Path("own.py").write_text("def strong(eigenvalues):\n    return eigenvalues * 0 + 5\n")
    run(None, "strong.npy", {"method": "own.py:strong", "time": 1, "time_step": "fixed"})
    page = report("strong.npy")
    assert "diffusion was limited" in page.one("warnings").text
    assert "diffusion was limited" in concerns(page)


@pytest.mark.slow
def test_seams_that_are_too_large_are_pointed_out(monkeypatch):
    from bigdiffuse.engine.seams import Seams

    monkeypatch.setattr(Seams, "of", lambda found, *_: Seams(0.0005, set(found)))
    monkeypatch.setattr("bigdiffuse.engine.halo_policy._MOST_WIDENINGS", 0)
    run(noisy((16, 64)), "out.zarr", compute={"block": [16, 32], "workers": 1})
    assert "differ at their faces by up to 0.0005" in concerns(report("out.zarr"))


def watched(listener):
    metadata = {"axes": "YX", "PhysicalSizeX": 1, "PhysicalSizeY": 1}
    if not Path("in.ome.tif").exists():
        tifffile.imwrite("in.ome.tif", noisy((24, 24)), metadata=metadata)
    settings = {"input": "in.ome.tif", "output": "out.zarr", "diffusion": FAST | {"time": 8}}
    return settings, lambda: run_watched(settings, listener)["summary"]["warnings"]


def test_warnings_outlast_an_attempt_without_repeats_or_credentials():
    def stopping(*_):
        logger.warning("First: https://user:secret@host.invalid/a?token=secret")
        logger.warning("Always")
        raise bigdiffuse.Stopped("by the test")

    with pytest.raises(bigdiffuse.Stopped):
        watched(stopping)[1]()
    warnings = watched(lambda *_: logger.warning("Always"))[1]()
    assert warnings == ["First: https://host.invalid/a", "Always"]
    assert not logger.filters


def test_warnings_are_bounded_and_keep_both_ends():
    def flooding(label, done):
        for number in range(60 * (label == "writing" and not flooded)):
            flooded.append(number)
            logger.warning("%d %s", number, "x " * 600)

    flooded = []
    warnings = watched(flooding)[1]()
    assert len(warnings) == 40
    assert max(map(len, warnings)) == 1000
    assert [warnings[i].split()[0] for i in (0, 20, -1)] == ["0", "Further", "59"]


def test_warnings_of_other_threads_are_not_the_runs():
    def listener(*_):
        thread = threading.Thread(target=logger.warning, args=("Of another image",))
        thread.start()
        thread.join()

    assert watched(listener)[1]() == []


def test_silenced_warnings_are_not_taken_for_none(caplog):
    with caplog.at_level(logging.ERROR, "bigdiffuse"):
        (warning,) = watched(lambda *_: None)[1]()
    assert "turned warnings off" in warning


def test_an_unfinished_run_is_refused():
    run_until(watched(None)[0], "round")
    with pytest.raises(bigdiffuse.InputError, match=r"needs a finished run.*has stopped"):
        report("out.zarr")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda record: record.update(orientation=record.pop("diffusion")), "orientation maps"),
        (lambda record: record.update(format=99), "newer than this one"),
        (lambda record: np.save("out.npy", noisy((8, 32))), "has been changed since"),
        (lambda record: np.save("out.npy", noisy((8, 8))), "not written by bigdiffuse"),
        (lambda record: Path("out.npy").unlink(), "does not exist"),
    ],
)
def test_what_is_no_runs_output_is_refused(change, message):
    run(noisy((16, 16)))
    edit_record(change)
    with pytest.raises(bigdiffuse.InputError, match=message):
        report("out.npy")
    assert not list(Path().glob("*.html"))
