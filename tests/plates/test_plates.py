"""A plate in, a plate out."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
import zarr
from ome_zarr_models import v04, v05

import bigdiffuse
from bigdiffuse import InputError, Stopped
from bigdiffuse.cli.main import main
from bigdiffuse.jobs import job_run
from bigdiffuse.jobs.durable.records import stored_record
from bigdiffuse.jobs.plates import plate_run
from bigdiffuse.storage import Location
from bigdiffuse.viewer.opening import open_path
from tests.jobs.support import as_file, names, part_of_run, read, run_watched
from tests.marks import slow
from tests.plates.support import FIXED, add_table, attributes, contents, fields_of, job, plate
from tests.reports.support import parsed

TWO = ("A/1/0", "B/2/0")
TUNED = {"threshold": "auto", "time_step": None, "rescale_trace": None}
TUNED |= {"noise_scale": 0.5, "feature_scale": 1}


def stop_at(settings, field, **flags):
    def listener(label, _):
        if field in label:
            raise Stopped("stopped by the test")

    with pytest.raises(Stopped):
        run_watched(settings, listener, **flags)


def assert_filtered(fields, output="out.zarr", **diffusion):
    for path, values in fields.items():
        expected = bigdiffuse.diffuse(values, **FIXED | diffusion)
        np.testing.assert_allclose(read(f"{output}/{path}/0"), expected, atol=1e-5)


def chosen(path):
    return attributes(f"out.zarr/{path}")["bigdiffuse"]["diffusion"]


@pytest.fixture
def filtered(monkeypatch):
    """The fields that have been worked on."""
    paths, run = [], job_run.JobRun._filter

    def noted(self, attempt):
        paths.append(self._plan.output.url[-5:])
        run(self, attempt)

    monkeypatch.setattr(job_run.JobRun, "_filter", noted)
    return paths


@pytest.mark.parametrize(
    ("before", "after"), [("0.4", "0.4"), ("0.5", "0.5"), slow("0.4", "0.5"), slow("0.5", "0.4")]
)
def test_a_plate_gives_a_valid_plate(before, after, caplog):
    fields = plate(fields_of("A/1/0", "A/1/1", "B/2/0"), version=before)
    Path("plate.zarr/notes.txt").write_text("day 2")
    settings = job(output={"ome_version": after})
    assert bigdiffuse.run(settings)["plate"]["fields"] == list(fields)
    assert_filtered(fields)
    assert names() == ["out.zarr", "plate.zarr"]
    assert not list(Path("out.zarr").rglob("*bigdiffuse*"))
    assert "stay behind: notes.txt" in caplog.text
    model = {"0.4": v04, "0.5": v05}[after].HCS.from_zarr(zarr.open_group("out.zarr", mode="r"))
    assert len(list(model.well_groups)) == 2
    for path, key, extra in ("", "plate", "barcode"), ("A/1", "well", "drug"):
        old, new = (attributes(f"{root}/{path}") for root in ("plate.zarr", "out.zarr"))
        assert new.get("ome", new)[key] == old.get("ome", old)[key] | {"version": after}
        assert new[extra] == old[extra]
    for path in "tables", "A/1/1/labels", "B/2/0/tables":
        kept = contents(f"plate.zarr/{path}") if before == after else {}
        assert contents(f"out.zarr/{path}") == kept
    assert caplog.text.count("labels and tables are not copied") == (before != after)
    assert bigdiffuse.run(settings)["status"] == "already finished"


def test_scenes_are_chosen_as_before(capsys):
    fields = plate(fields_of(*TWO), labels=False)
    bigdiffuse.run(job({"path": "plate.zarr", "scene": "B/2/0"}, {"path": "one.zarr"}))
    everything = {"path": "plate.zarr", "scene": "all"}
    bigdiffuse.run(job(everything, {"path": "{scene}.zarr"}))
    bigdiffuse.run(job(everything))
    assert main(["plan", "plate.zarr", "{scene}.tif"]) == 0
    assert "B_2_0.tif" in capsys.readouterr().out
    assert main(["plan", "plate.zarr", "out.tif"]) == 2
    assert "For the whole plate, give a Zarr output" in capsys.readouterr().err
    assert_filtered(fields)
    for path in "one.zarr", "B_2_0.zarr":
        np.testing.assert_array_equal(read(f"{path}/0"), read("out.zarr/B/2/0/0"))
    assert len(open_path(as_file(job()))[0]) == 2


def test_the_only_field_of_a_plate_gives_a_volume_if_the_output_names_the_scene():
    plate(fields_of("A/1/0"), labels=False)
    bigdiffuse.run(job({"path": "plate.zarr", "scene": "all"}, {"path": "{scene}.zarr"}))
    bigdiffuse.run(job())
    np.testing.assert_array_equal(read("0.zarr/0"), read("out.zarr/A/1/0/0"))


def test_a_stopped_plate_is_not_there_and_continues(filtered, capsys):
    fields = plate(fields_of("A/1/0", "A/2/0", "A/3/0", "B/1/0", "B/2/0"), labels=False)
    stop_at(job(), "B/2/0")
    assert names() == ["out.zarr.bigdiffuse", "plate.zarr"]
    assert main(["status", "out.zarr"]) == 0
    assert "has stopped: 80% done (field 5 of 5 (B/2/0)" in capsys.readouterr().out
    assert main(["report", "out.zarr"]) == 2
    with pytest.raises(InputError, match=r"other settings: diffusion\.time was 0\.4"):
        bigdiffuse.run(job(time=0.2))
    (part_of_run("staged") / "out.zarr/A/2/0/0/0/0").unlink()
    zarr.open_array("plate.zarr/A/3/0/s0")[...] = fields["A/3/0"] = fields["A/3/0"][::-1]
    filtered.clear()
    assert bigdiffuse.run(job())["summary"]["attempts"] == 2
    assert filtered == ["A/2/0", "A/3/0", "B/2/0"]
    assert_filtered(fields)


@pytest.mark.parametrize(
    ("file", "compute"),
    [
        ("0/0/0", {}),
        ("0/.zarray", {}),
        ("labels/cells/s0/0.0", {}),
        slow("1/0/0", {"block": [16, 32], "workers": 1}),
    ],
)
def test_a_flipped_bit_in_a_finished_field_is_not_published(file, compute, filtered):
    plate(fields_of("A/1/0", "A/2/0", "B/2/0"))
    stop_at(job(compute=compute), "B/2/0")
    staged = part_of_run("staged") / "out.zarr"
    intact = (staged / "A/2/0" / file).read_bytes()
    (staged / "A/2/0" / file).write_bytes(intact[:-1] + bytes([intact[-1] ^ 1]))
    (staged / "A/1/0/.DS_Store").touch()
    filtered.clear()
    bigdiffuse.run(job(compute=compute))
    assert filtered == ["A/2/0", "B/2/0"]
    assert Path("out.zarr/A/2/0", file).read_bytes() == intact


def test_restart_discards_the_fields_and_their_scratch():
    fields = plate(fields_of(*TWO), labels=False)
    stop_at(job(compute={"scratch": "work"}), "B/2/0), writing")
    assert names("work")
    bigdiffuse.run(job(time=0.2), restart=True)
    assert_filtered(fields, time=0.2)
    assert names() == ["out.zarr", "plate.zarr"]


@pytest.mark.parametrize("file", ["s0/0.0", "s0/.zarray"])
def test_a_failed_field_is_named_and_the_others_are_kept(file, filtered, capsys):
    fields = plate(fields_of(*TWO), labels=False)
    intact = (broken := Path(f"plate.zarr/A/1/0/{file}")).read_bytes()
    broken.write_bytes(intact[:20])
    assert main(["run", as_file(job())]) == 2
    assert "these fields failed: A/1/0." in capsys.readouterr().err
    assert main(["status", "out.zarr"]) == 0
    assert "A/1/0" in capsys.readouterr().out
    assert not Path("out.zarr").exists()
    broken.write_bytes(intact)
    filtered.clear()
    assert main(["run", "job.yaml"]) == 0
    assert filtered == ["A/1/0"]
    assert_filtered(fields)


def test_overwrite_replaces_only_what_a_run_made():
    fields = plate(fields_of(*TWO))
    bigdiffuse.run(job())
    before = contents("out.zarr")
    with pytest.raises(InputError, match=r"from a different job: diffusion\.time"):
        bigdiffuse.run(job(time=0.2))
    with pytest.raises(InputError, match="not even --overwrite"):
        bigdiffuse.run(job("plate.zarr/A/1/0"), overwrite=True)
    stop_at(job(time=0.2), "B/2/0", overwrite=True)
    assert contents("out.zarr") == before
    for added in "notes.txt", "A/1/notes.txt", "tables/mine", "B/2/0/labels/mine":
        (file := Path("out.zarr", added)).write_text("a week's work")
        with pytest.raises(InputError, match="not even --overwrite"):
            bigdiffuse.run(job(time=0.2), overwrite=True, restart=True)
        file.unlink()
    bigdiffuse.run(job(time=0.2), overwrite=True)
    assert_filtered(fields, time=0.2)


@pytest.mark.parametrize("version", ["0.4", slow("0.5")])
@pytest.mark.parametrize("place", ["the plate", "A/1"])
def test_overwrite_spares_an_added_well_and_a_wells_note(place, version):
    plate(fields_of(*TWO), version=version, labels=False)
    bigdiffuse.run(job())
    if place == "A/1":
        zarr.open_group("out.zarr/A/1").attrs["note"] = "contaminated"
    else:
        shutil.copytree("out.zarr/A/1", "out.zarr/A/2")
        own = attributes("out.zarr")
        own.get("ome", own)["plate"]["wells"] += [{"path": "A/2", "rowIndex": 0, "columnIndex": 1}]
        zarr.open_group("out.zarr").attrs.put(own)
    before = contents("out.zarr")
    with pytest.raises(InputError, match=f"at the attributes of {place}, so not even --overwrite"):
        bigdiffuse.run(job(time=0.2), overwrite=True)
    assert contents("out.zarr") == before


def test_a_finished_field_follows_its_inputs_metadata_labels_and_tables(filtered):
    plate(fields_of("A/1/0", "A/2/0", "A/3/0", "A/4/0", "B/2/0"))
    stop_at(job(), "B/2/0")
    zarr.open_group("plate.zarr/A/1/0").attrs["operator"] = "day shift"
    zarr.open_array("plate.zarr/A/2/0/labels/cells/s0")[...] = 7
    zarr.open_group("plate.zarr/A/3/0/tables").create_array("new", data=np.ones(2))
    filtered.clear()
    bigdiffuse.run(job())
    assert filtered == ["A/1/0", "A/2/0", "A/3/0", "B/2/0"]
    assert attributes("out.zarr/A/1/0")["operator"] == "day shift"
    for path in "A/2/0/labels", "A/3/0/tables":
        assert contents(f"out.zarr/{path}") == contents(f"plate.zarr/{path}")


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ({"path": "plate.zarr"}, "is the input"),
        ({"path": "plate.zarr/out.zarr"}, "lies inside the input"),
        ({"path": "other.zarr"}, "no plate that a run made"),
        ({"snapshots": [0.2]}, "no place for snapshots"),
    ],
)
def test_refusals_write_nothing(output, message):
    plate(fields_of(*TWO), labels=False)
    shutil.copytree("plate.zarr", "other.zarr")
    before = contents(".")
    with pytest.raises(InputError, match=message):
        bigdiffuse.run(job(output=output), overwrite=True)
    assert contents(".") == before


def test_a_missing_well_is_named():
    plate(fields_of(*TWO), labels=False)
    shutil.rmtree("plate.zarr/B/2")
    with pytest.raises(InputError, match="lists the well B/2, which is missing"):
        bigdiffuse.run(job())


@pytest.mark.parametrize("after_moving", [False, True])
def test_publishing_continues(after_moving, monkeypatch, filtered):
    fields, publish = plate(fields_of(*TWO), labels=False), plate_run.publish

    def cut_short(*arguments):
        if after_moving:
            publish(*arguments)
        raise Stopped("stopped by the test")

    with monkeypatch.context() as patch, pytest.raises(Stopped):
        patch.setattr(plate_run, "publish", cut_short)
        bigdiffuse.run(job())
    assert bigdiffuse.run(job())["status"] == "finished"
    assert filtered == list(TWO)
    assert_filtered(fields)
    assert names() == ["out.zarr", "plate.zarr"]


def test_each_field_is_masked_by_its_own_labels():
    fields = plate(fields_of(*TWO))
    mask = {"path": "plate.zarr", "dataset": "labels/cells"}
    bigdiffuse.run(job({"path": "plate.zarr", "mask": mask}))
    for path, values in fields.items():
        assert_filtered({path: values}, mask=values > 0.5)


def test_a_plate_is_tuned_once_for_each_acquisition_and_not_on_blank_wells(caplog):
    fields = fields_of("A/1/0", "A/2/0", "B/1/0", "B/1/1", shape=(48, 48))
    fields["A/1/0"][...] = 0
    fields["B/1/0"] = 1.5 * fields["B/1/0"][:40]
    fields["B/1/1"] *= 100
    plate(fields, labels=False)
    caplog.set_level("INFO", "bigdiffuse")
    stop_at(job(**TUNED), "B/1/0")
    bigdiffuse.run(job(**TUNED))
    assert caplog.text.count("Tuned on the fields A/2/0, B/1/0.") == 1
    thresholds = [chosen(path)["threshold"] for path in fields]
    assert thresholds[0] == thresholds[1] == thresholds[2] < thresholds[3] / 10
    bigdiffuse.run(job(**TUNED, tune_once=False), overwrite=True)
    assert chosen("A/2/0")["threshold"] != chosen("B/1/0")["threshold"]


def test_all_fields_get_one_type():
    random = np.random.default_rng(0)
    means = {"A/1/0": 0.3, "A/2/0": 900, "A/3/0": 900}
    plate({p: random.poisson(m, (32, 32)).astype("u2") for p, m in means.items()}, labels=False)
    bigdiffuse.run(job("plate.zarr/A/1/0", {"path": "dark.zarr"}))
    assert read("dark.zarr/0").dtype == np.float32
    bigdiffuse.run(job())
    assert {read(f"out.zarr/{path}/0").dtype.name for path in means} == {"uint16"}


@pytest.mark.parametrize("ends", ["auto", [-0.5, 8]])
def test_all_fields_get_one_range(ends, caplog):
    fields = fields_of("A/1/0", "A/2/0", "B/2/0")
    fields["A/1/0"][...] = -9
    fields["B/2/0"] *= 5
    plate(fields, labels=False)
    bigdiffuse.run(job(output={"dtype": "uint8", "range": ends}))
    stated = [attributes(f"out.zarr/{path}")["bigdiffuse"]["output_range"] for path in fields]
    ((scale, offset),) = {(each["scale"], each["offset"]) for each in stated}
    for path in "A/2/0", "B/2/0":
        expected = np.maximum(bigdiffuse.diffuse(fields[path], **FIXED), offset)
        found = read(f"out.zarr/{path}/0") * scale + offset
        np.testing.assert_allclose(found, np.minimum(expected, offset + 255 * scale), atol=scale)
    assert stated[2]["high"] > 5
    assert "A/1/0: The values" in caplog.text


def test_binned_fields_leave_labels_tables_and_factors_behind(caplog):
    plate(fields_of(*TWO))
    bigdiffuse.run(job({"path": "plate.zarr", "bin": 2}))
    assert read("out.zarr/B/2/0/0").shape == (8, 16)
    assert not [*Path("out.zarr").rglob("tables"), *Path("out.zarr").rglob("labels")]
    for what in "labels and tables are not copied", "s tables are not", "factors are not kept":
        assert caplog.text.count(what) == 1


def test_a_region_of_each_field_is_that_box_of_its_whole_run(scheduler, caplog):
    fields = plate(fields_of(*TWO))
    bigdiffuse.run(job({"path": "plate.zarr", "region": "4:12,8:"}, compute={"cluster": scheduler}))
    for path, values in fields.items():
        expected = bigdiffuse.diffuse(values, **FIXED)[4:12, 8:]
        np.testing.assert_allclose(read(f"out.zarr/{path}/0"), expected, atol=1e-5)
        finest = attributes(f"out.zarr/{path}")["multiscales"][0]["datasets"][0]
        assert finest["coordinateTransformations"][1]["translation"] == [4, 8]
    v04.HCS.from_zarr(zarr.open_group("out.zarr", mode="r"))
    assert caplog.text.count("labels and tables are not copied") == 1


def test_plan_status_and_report(capsys):
    plate(fields_of(*TWO), labels=False)
    assert main(["plan", as_file(job())]) == 0
    text = capsys.readouterr().out
    assert "2 wells with 2 fields" in text
    assert text.count("Input") == 1
    assert main(["plan", "job.yaml", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["plate"]["fields"] == 2
    assert names() == ["job.yaml", "plate.zarr"]
    bigdiffuse.run("job.yaml")
    before = contents("out.zarr")
    assert main(["status", "job.yaml"]) == main(["report", "out.zarr"]) == 0
    assert "out.zarr is finished: cEED, time 0.4" in capsys.readouterr().out
    for path in TWO:
        assert f"./out.zarr.report/{path}.report.html" in Path("out.zarr.report.html").read_text()
        assert Path(f"out.zarr.report/{path}.report.html").exists()
    assert contents("out.zarr") == before


def test_a_field_is_reported_and_repeated_outside_its_plate():
    plate(fields_of(*TWO), labels=False)
    bigdiffuse.run(job())
    before = contents("out.zarr")
    assert main(["report", "out.zarr/A/1/0"]) == 0
    page = Path("out.zarr.report/A/1/0.report.html")
    assert "out.zarr/A/1/0" in re.search("<title>(.*)</title>", page.read_text())[1]
    Path("again.yaml").write_text(parsed(page).one("configuration").raw)
    bigdiffuse.run("again.yaml")
    np.testing.assert_array_equal(read("repeated-A-1-0-out.zarr/0"), read("out.zarr/A/1/0/0"))
    assert contents("out.zarr") == before


@pytest.mark.slow
def test_fields_share_one_cluster_whose_logs_stay_outside(monkeypatch):
    from bigdiffuse.jobs.work import workers

    fields, folders, start = plate(fields_of(*TWO)), [], workers.start_cluster
    monkeypatch.setattr(
        workers, "start_cluster", lambda *a, **k: folders.append(k["folder"]) or start(*a, **k)
    )
    bigdiffuse.run(job(compute={"block": [16, 32], "workers": 1}))
    assert folders == [Path("out.zarr.cluster.bigdiffuse").absolute()]
    assert_filtered(fields)
    assert contents("out.zarr/A/1/0/labels") == contents("plate.zarr/A/1/0/labels")
    assert names() == ["out.zarr", "plate.zarr"]


@pytest.mark.slow
def test_a_plate_in_an_object_store(store):
    fields = plate(fields_of(*TWO), version="0.5", labels=False)
    for path in "plate.zarr", "plate.zarr/B/2/0":
        add_table(path, "0.5")
    settings = job(output=store.place("out.zarr"))
    stop_at(settings, "B/2/0")
    assert not store.contents("out.zarr/")
    assert bigdiffuse.run(settings)["status"] == "finished"
    assert bigdiffuse.run(settings)["status"] == "already finished"
    settings["diffusion"]["time"] = 0.2
    bigdiffuse.run(settings, overwrite=True)
    assert {key.partition("/")[0] for key in store.contents()} == {"out.zarr"}
    fetched = store.get_folder("out.zarr", Path("fetched"))
    assert_filtered(fields, fetched, time=0.2)
    for path in "tables", "B/2/0/tables":
        assert contents(f"{fetched}/{path}") == contents(f"plate.zarr/{path}")


def test_a_preview_shows_one_field_and_gives_a_job_for_the_plate(capsys):
    plate(fields_of(*TWO))
    words = ["preview", "plate.zarr", "--threshold", "0.05", "--times", "1", "--picture"]
    assert main([*words, "plate.zarr/B/sheet.png"]) == 2
    assert "inside, the input" in capsys.readouterr().err
    assert main([*words, "sheet.png"]) == 0
    printed, log = capsys.readouterr()
    assert "field A/1/0 alone" in log
    Path("job.yaml").write_text(printed)
    bigdiffuse.run("job.yaml")
    assert all(read(f"smooth.ome.zarr/{path}/0").any() for path in TWO)


def test_a_preview_recommends_what_the_run_of_a_plate_chooses(capsys):
    plate(fields_of(*TWO))
    assert main(["preview", "plate.zarr", "--picture", "sheet.png"]) == 0
    recommended = yaml.safe_load(capsys.readouterr().out)["diffusion"]
    assert main(["preview", "plate.zarr", "--no-tune-once", "--picture", "sheet.png"]) == 0
    assert yaml.safe_load(capsys.readouterr().out)["diffusion"] != recommended
    assert main(["run", "plate.zarr", "out.zarr"]) == 0
    used = stored_record(Location.parse("out.zarr/A/1/0"))["diffusion"]
    for key in "threshold", "time", "noise_scale", "feature_scale":
        assert np.all(np.equal(recommended[key], used[key]))
