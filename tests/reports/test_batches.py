import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest

import bigdiffuse
from bigdiffuse.jobs.reporting.places import index_of
from bigdiffuse.storage import Location
from tests.jobs.support import noisy, run_until
from tests.reports.support import FAST, parsed, report

pytestmark = pytest.mark.usefixtures("without_charts")
BATCH = {"inputs": "scans/*.npy", "output": "smooth/{stem}.zarr", "diffusion": FAST}


@pytest.fixture(autouse=True)
def scans(in_empty_folder):
    Path("scans").mkdir()
    for number, name in enumerate(["a", "b #1", "c", "d"]):
        np.save(f"scans/{name}.npy", noisy((64, 64), number))


def rows(index):
    return {
        entry.one("name").text: " ".join(e.text for e in entry.all("badge") + entry.all("li"))
        for entry in index.all("entry")
    }


def test_failures_and_outliers_come_first_with_their_reasons():
    np.save("scans/noisy.npy", noisy((64, 64)) + np.random.default_rng(9).normal(0, 0.45, (64, 64)))
    Path("scans/torn.npy").write_bytes(Path("scans/a.npy").read_bytes()[:999])
    bigdiffuse.run(BATCH)
    np.save("scans/waiting.npy", noisy((64, 64)))
    np.save("scans/x.npy", noisy((64, 64)))
    long = {"input": "scans/x.npy", "output": "smooth/x.zarr", "diffusion": FAST | {"time": 8}}
    run_until(long, "round")
    found = rows(report(BATCH))
    order = ["torn", "waiting", "x", "noisy", "a", "b #1", "c", "d"]
    assert list(found) == [f"{name}.zarr" for name in order]
    assert found["torn.zarr"].startswith("Failed")
    assert "truncated" in found["torn.zarr"]
    assert found["waiting.zarr"].startswith("Missing")
    assert found["x.zarr"].startswith("Stopped")
    assert "The noise before filtering is 2." in found["noisy.zarr"]
    assert not any(found[f"{name}.zarr"] for name in order[4:])
    assert list(rows(report("smooth"))) == list(found)[2:]


def test_each_output_of_a_folder_gets_a_page_and_a_thumbnail():
    bigdiffuse.run(BATCH | {"output": "smooth/{stem}/result.tif"})
    Path("smooth/notes.txt").write_text("Not an output")
    entries = report("smooth").all("entry")
    assert len({entry.pixels.tobytes() for entry in entries}) == 4
    for entry in entries:
        link = unquote(entry.one("a").attributes["href"])
        assert link == f"./{entry.one('name').text}.report.html"
        assert f"scans/{link.split('/')[1]}.npy" in parsed(Path("smooth", link)).text
        before, after = np.array_split(entry.pixels, 2, axis=1)
        assert np.abs(np.diff(after, axis=0)).mean() < 0.9 * np.abs(np.diff(before, axis=0)).mean()


def test_the_index_gives_the_figures_of_every_channel():
    np.save("two.npy", np.stack([noisy((64, 64)), 1000 * noisy((64, 64))]))
    source = {"path": "two.npy", "axes": "cyx"}
    bigdiffuse.run({"input": source, "output": "smooth/two.zarr", "diffusion": FAST})
    first, second = re.findall(r"Noise (\S+) before", report("smooth").one("entry").text)
    assert float(second) == pytest.approx(1000 * float(first), rel=0.02)


def test_one_damaged_output_does_not_stop_the_others():
    bigdiffuse.run(BATCH | {"output": "smooth/{stem}.npy"})
    Path("smooth/c.npy").write_bytes(b"x" * Path("smooth/c.npy").stat().st_size)
    Path("smooth/d.npy").unlink()
    Path("scans/b #1.npy").unlink()
    found = rows(report("smooth"))
    assert list(found) == ["c.npy", "d.npy", "b #1.npy", "a.npy"]
    assert found["c.npy"].startswith("No report Cannot read")
    assert found["d.npy"].startswith("Missing")
    assert "The input is gone" in found["b #1.npy"]


@pytest.mark.parametrize("place", ["originals.job_identity", "writing.section_of"])
def test_a_request_to_stop_is_no_failure_of_an_output(place, monkeypatch):
    def stop(*_):
        raise bigdiffuse.Stopped("by the test")

    bigdiffuse.run(BATCH, index=0)
    monkeypatch.setattr(f"bigdiffuse.jobs.reporting.{place}", stop)
    with pytest.raises(bigdiffuse.Stopped):
        report("smooth")


def test_the_index_does_not_replace_an_outputs_page():
    with pytest.raises(bigdiffuse.InputError, match="page of one of the outputs"):
        report(BATCH, "smooth/a.zarr.report.html")


@pytest.mark.parametrize(
    ("outputs", "folder"),
    [
        (["/d/a/x.tif", "/d/b/x.tif"], "/d"),
        (["/d/x.tif", "/e/x.tif"], "/d"),
        (["s3://b/p/x.tif", "s3://b/q/x.tif"], "s3://b"),
        (["s3://b/p/x.tif", "/d/x.tif"], "s3://b/p"),
    ],
)
def test_where_the_index_goes(outputs, folder):
    assert str(index_of(list(map(Location, outputs))).parent) == folder
