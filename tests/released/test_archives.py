import json
from pathlib import Path

import numpy as np
import pytest

import bigdiffuse
from tests.jobs.support import read, run_watched
from tests.released.archive import unpack
from tests.released.plates import follow_folder

# The automatic one has a mask and a snapshot too. Its commands choose the Chebyshev step today.
ARCHIVES = ["format-1", "format-1-automatic", "format-2", "format-3"]


@pytest.fixture(autouse=True)
def in_archive(archive, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    unpack(Path(__file__).with_name(f"{archive}.tar.gz"))


@pytest.mark.parametrize("archive", ARCHIVES)
@pytest.mark.parametrize("output", ["finished.zarr", "finished.npy"])
def test_a_finished_job_is_known(output):
    report = bigdiffuse.run(f"{output}.yaml")
    assert report["status"] == "already finished"
    assert report["diffusion"].get("time_step", "measured") == "measured"


@pytest.mark.parametrize(("archive", "rule"), [("format-2", "fixed"), ("format-3", "chebyshev")])
def test_a_finished_tuned_job_is_known_with_its_time_step(rule):
    report = bigdiffuse.run("tuned.npy.yaml")
    assert (report["status"], report["diffusion"]["time_step"]) == ("already finished", rule)


@pytest.mark.parametrize("archive", ["format-2"])
def test_an_older_tuned_job_is_another_once_a_round_is_named():
    settings = json.loads(Path("tuned.npy.yaml").read_text())
    settings["diffusion"]["time_per_update"] = 1
    with pytest.raises(bigdiffuse.InputError, match="time_step was fixed and is now chebyshev"):
        bigdiffuse.run(settings)


@pytest.mark.parametrize(
    ("archive", "output", "first", "expected"),
    [
        *((each, "in-memory.zarr", ("round 2", "round 3"), "finished.npy") for each in ARCHIVES),
        ("format-1", "in-blocks.zarr", "round 2", "finished.npy"),
        ("format-1-automatic", "in-blocks.zarr", "round 4", "finished.npy"),
        ("format-1-automatic", "in-writing.zarr", "writing", "finished.npy"),
        *((each, "in-blocks.zarr", "round 2", "finished.npy") for each in ARCHIVES[2:]),
        *((each, "one-pass.zarr", "rounds 1 to 3", "fixed.npy") for each in ARCHIVES[2:]),
        *((each, "in-legs.zarr", "round 3", "fixed.npy") for each in ARCHIVES[2:]),
        ("format-2", "tuned.zarr", "rounds 1 to 3", "tuned.npy"),
        ("format-3", "tuned.zarr", "round", "tuned.npy"),
        ("format-3", "series.zarr", "round 3", "series.npy"),
    ],
)
def test_an_unfinished_run_continues(output, first, expected, caplog):
    seen = []
    run_watched(f"{output}.yaml", lambda *progress: seen.append(progress))
    assert seen[0][0].startswith(first)
    assert seen[0][1] > 0.2
    assert "again" not in caplog.text
    np.testing.assert_allclose(read(output), np.load(expected), rtol=0, atol=1e-5)
    if Path(snapshot := output.replace(".", "_t0.3.")).exists():
        np.testing.assert_allclose(read(snapshot), np.load("finished_t0.3.npy"), rtol=0, atol=1e-5)
    assert bigdiffuse.run(f"{output}.yaml")["status"] == "already finished"


@pytest.mark.parametrize("archive", ["format-2"])
def test_a_run_that_saw_its_input_change_starts_anew(caplog):
    (file,) = Path("in-memory.zarr.bigdiffuse").glob("run-*/journal/progress.json")
    error = {"time": 0, "message": "The input changed while it was being filtered: the file"}
    file.write_text(json.dumps(json.loads(file.read_text()) | {"last_error": error}))
    bigdiffuse.run("in-memory.zarr.yaml")
    assert "Starting anew" in caplog.text


@pytest.mark.parametrize("archive", ARCHIVES[2:])
def test_orientation_runs_are_known_and_continue(caplog):
    assert bigdiffuse.run("maps.npy.yaml")["status"] == "already finished"
    seen = []
    run_watched("maps.zarr.yaml", lambda _, done: seen.append(done))
    assert seen[0] > 0.2
    assert "again" not in caplog.text
    np.testing.assert_allclose(read("maps.zarr"), np.load("maps.npy"), rtol=0, atol=1e-4)
    for table in "directions.csv", "tensor.csv":
        found, expected = (
            np.genfromtxt(f"maps.{each}.{table}", delimiter=",") for each in ("zarr", "npy")
        )
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("archive", ["plates-3"])
def test_plates_are_known_and_continue(caplog):
    follow_folder()
    assert bigdiffuse.run("finished.zarr.yaml")["status"] == "already finished"
    seen = []
    run_watched("stopped.zarr.yaml", lambda label, _: seen.append(label))
    assert seen[0].startswith("field 2 of 2")
    assert "again" not in caplog.text
    for field in "A/1/0/0", "B/2/0/0":
        found, expected = (read(f"{name}.zarr/{field}") for name in ("stopped", "finished"))
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5)
    assert bigdiffuse.run("finished.zarr.yaml", overwrite=True)["status"] == "finished"
