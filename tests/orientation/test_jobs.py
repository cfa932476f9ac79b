"""`bigdiffuse orient`, on real workers."""

import json
import shutil
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import tifffile
import zarr
from ome_zarr_models import open_ome_zarr

import bigdiffuse
from bigdiffuse.boxes import Box
from bigdiffuse.cli.main import main
from bigdiffuse.config import load
from bigdiffuse.formats import open_volume
from bigdiffuse.scheme.maps import MAPS, NUMERIC_MAPS
from bigdiffuse.storage import Location
from tests import plain
from tests.api.support import assert_close, assert_identical, blobs, fibres, holes
from tests.jobs.support import (
    as_file,
    blocks,
    names,
    part_of_run,
    read,
    run_until,
    run_watched,
    save,
)
from tests.marks import slow

SHAPE = (21, 50, 70)
STATISTICS = ["directions.csv", "directions.png", "tensor.csv"]


def job(compute=None, input=None, output=None, **orientation):
    return {
        "input": {"path": "in.zarr"} | (input or {}),
        "output": {"path": "out.zarr"} | (output or {}),
        "orientation": orientation,
        "compute": compute or {},
    }


def channels(values, maps=("direction", "anisotropy"), **options):
    found = bigdiffuse.orientation(values, maps=maps, **options)
    parts = (found[name].reshape(*found[name].shape[: values.ndim], -1) for name in maps)
    return np.moveaxis(np.concatenate(list(parts), axis=-1), -1, 0)


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")


def opened(path):
    volume = open_volume(Location.parse(path))
    return volume, volume.voxels.read(Box.of_shape(volume.voxels.shape))


def test_the_command_writes_maps_colours_and_statistics(capsys):
    values = fibres(SHAPE)
    tifffile.imwrite("in.tif", values)
    words = ["orient", "in.tif", "out.ome.zarr", "--maps", "normal,color", "--spacing", "2,1,1"]
    words += ["--feature-scale", "3", "--stride", "1,2,2", "--workers", "1"]
    assert main([*words, "--plan"]) == 0
    assert "normal z, normal y, normal x" in capsys.readouterr().out
    assert names() == ["in.tif"]
    assert main(words) == 0
    beside = [f"out.ome.zarr.{ending}" for ending in STATISTICS]
    assert names() == ["in.tif", "out.ome.zarr", *beside, "out_colour.ome.zarr"]
    options = {"spacing": (2, 1, 1), "feature_scale": 3, "stride": (1, 2, 2)}
    for path, name in ("out.ome.zarr", "normal"), ("out_colour.ome.zarr", "colour"):
        volume, found = opened(path)
        assert_identical(found[0], channels(values, [name], **options))
        assert volume.geometry.spacing == (2, 2, 2)
        assert open_ome_zarr(zarr.open_group(path, mode="r"))
    assert opened("out.ome.zarr")[0].channel_names == ("normal z", "normal y", "normal x")
    assert PIL.Image.open("out.ome.zarr.directions.png").width > 1000
    assert main(words) == main(["status", "out.ome.zarr"]) == 0
    printed = capsys.readouterr()
    assert "already finished" in printed.err
    assert "is finished: normal, colour; noise scale 0.5, feature scale 3" in printed.out
    assert main([*words, "--stride", "2"]) == 2
    assert "orientation.stride was [1, 2, 2] and is now 2" in capsys.readouterr().err
    assert main(["run", "in.tif", "out.ome.zarr"]) == 2
    assert "it made orientation maps" in capsys.readouterr().err


@pytest.mark.parametrize(("block", "stride"), [((8, 16, 32), 1), ((9, 24, 33), 3), (SHAPE, 2)])
def test_maps_and_statistics_do_not_depend_on_blocks_or_the_stride(scheduler, block, stride):
    values = blobs(SHAPE)
    values[3, 4, 5], mask = np.nan, save(holes(SHAPE), "mask.zarr")
    save(values, chunks=(8, 16, 16))
    given = {"mask": "mask.zarr", "spacing": [2, 1, 1]}
    record = bigdiffuse.run(job(blocks(scheduler, block), given, maps=MAPS, stride=stride))
    options = {"mask": mask, "spacing": (2, 1, 1)}
    assert_identical(read(), channels(values, NUMERIC_MAPS, stride=stride, **options))
    whole = bigdiffuse.orientation(values, maps=MAPS, **options)
    assert_identical(read("out_colour.zarr"), whole.colour[::stride, ::stride, ::stride])

    valid = mask & ~np.isnan(values)
    directions, weights = whole.direction[valid].astype(float), whole.linearity[valid]
    found, counts = table("out.zarr.directions.csv"), plain.direction_histogram(directions, 5)
    assert found["voxels"].sum() == valid.sum() == record["images"][0]["voxels_with_direction"]
    # A direction within rounding of a bin's edge can fall either way.
    assert np.abs(found["voxels"] - counts.ravel()).sum() <= 2
    weighted = plain.direction_histogram(directions, 5, weights)
    assert_close(found["weighted_share"], weighted.ravel() / weighted.sum(), 2e-4)
    for row, each in zip(table("out.zarr.tensor.csv"), (None, weights), strict=True):
        mean = np.average(directions[:, :, None] * directions[:, None], axis=0, weights=each)
        assert_close(
            [row[key] for key in ("zz", "zy", "zx", "yy", "yx", "xx")],
            mean[np.triu_indices(3)],
            2e-6,
        )
        assert_close(record["images"][0]["mean_orientation_tensor"][row["weighting"]], mean, 2e-6)


def test_the_statistics_name_the_fibres_direction(scheduler):
    save(fibres((30, 50, 50)))
    bigdiffuse.run(job({"cluster": scheduler}, noise_scale=1.5, feature_scale=4, maps="linearity"))
    true = np.array([0.37, 0.55, 1]) / np.linalg.norm([0.37, 0.55, 1])
    assert_close([table("out.zarr.tensor.csv")[1][f"main_{axis}"] for axis in "zyx"], true, 0.02)
    found = table("out.zarr.directions.csv")
    fullest = found[found["voxels"].argmax()]
    assert (fullest["azimuth"], fullest["elevation"]) == (30, 20)
    assert_close(found["isotropic_share"].sum(), 1, 1e-5)
    even = plain.direction_histogram(np.random.default_rng(0).normal(size=(400_000, 3)), 5)
    assert_close(found["isotropic_share"], even.ravel() / even.sum(), 3e-4)
    assert read().shape == (30, 50, 50)


def test_each_time_point_and_channel_of_a_2d_series_has_its_own(scheduler):
    y, x = np.indices((60, 70))
    turns = np.radians([[20, 70], [110, 160]])[..., None, None]
    values = np.sin((y * np.cos(turns) - x * np.sin(turns)) / 3).astype("f4")
    tifffile.imwrite(
        "in.ome.tif", values, metadata={"axes": "TCYX", "Channel": {"Name": ["a", "b"]}}
    )
    output = {"path": "out.ome.tif"}
    bigdiffuse.run(job(blocks(scheduler, (32, 32)), {"path": "in.ome.tif"}, output, noise_scale=1))
    volume, found = opened("out.ome.tif")
    assert volume.channel_names[2:4] == ("a: anisotropy", "b: direction y")
    rows = table("out.ome.tif.directions.csv").reshape(2, 2, 180)
    for t, c in np.ndindex(2, 2):
        assert_identical(found[t, 3 * c : 3 * c + 3, 0], channels(values[t, c], noise_scale=1))
        fullest = rows[t, c][rows[t, c]["voxels"].argmax()]
        assert fullest.item()[:3] == (t, c, 20 + 90 * t + 50 * c)


@pytest.mark.parametrize("name", ["a.tif", "a.h5", "a.nii.gz", "a.nrrd", "a.mha", "a.vtk"])
def test_other_formats_hold_the_maps(scheduler, name):
    values = save(fibres((10, 20, 40)))
    maps = ["direction", "eigenvalues"][: 1 if name == "a.vtk" else 2]
    bigdiffuse.run(job(blocks(scheduler), output={"path": name}, maps=[*maps, "colour"], stride=2))
    assert_identical(opened(name)[1][0], channels(values, maps, stride=2))
    colour, found = opened(name.replace("a.", "a_colour.", 1))
    assert_identical(found[0], channels(values, ["colour"], stride=2))
    assert colour.geometry.spacing == (2, 2, 2)


def test_a_pyramid_never_averages_vectors(scheduler):
    save(blobs((32, 64, 64)))
    output = {"path": "out.ome.zarr", "levels": 4}
    bigdiffuse.run(
        job(blocks(scheduler, (16, 32, 32)), output=output, maps=["direction", "colour"])
    )
    for level in 1, 2, 3:
        step = slice(None, None, 2**level)
        assert_identical(read(f"out.ome.zarr/{level}"), read("out.ome.zarr/0")[:, step, step, step])
    last = zarr.open_group("out.ome.zarr").attrs["ome"]["multiscales"][0]["datasets"][-1]
    assert last["coordinateTransformations"][1]["translation"] == [0, 0, 0, 0]
    means = read("out_colour.ome.zarr/0").reshape(3, 16, 2, 32, 2, 32, 2).mean(axis=(2, 4, 6))
    assert_close(read("out_colour.ome.zarr/1"), means, 0.5)


@pytest.mark.parametrize(
    "lost", [None, slow("scratch"), "a tally", "an object", slow("the journal")]
)
def test_a_stopped_run_continues_whatever_is_lost(scheduler, lost, caplog):
    values = save(blobs(SHAPE), chunks=(8, 16, 16))
    settings = job(blocks(scheduler, (8, 16, 32)), maps=["direction", "colour"])
    run_until(settings, "orienting", skip=6)
    assert not list(Path().glob("out*.csv"))
    scratch = Path("out.zarr.bigdiffuse/scratch")
    if lost in ("scratch", "the journal"):
        shutil.rmtree(scratch if lost == "scratch" else part_of_run("journal") / "image-0")
    elif lost:
        root, pattern = (
            (scratch, "tallies/c") if lost == "a tally" else (part_of_run("staged"), "c")
        )
        for file in filter(Path.is_file, root.glob(f"**/{pattern}/**/*")):
            file.write_bytes(bytes(file.stat().st_size))
    seen = []
    run_watched(settings, lambda _, done: seen.append(done))
    assert seen[0] > 0.1
    assert ("Computing it again" in caplog.text) == (lost not in (None, "the journal"))
    assert_identical(read(), channels(values, ["direction"]))
    assert_identical(np.moveaxis(read("out_colour.zarr"), -1, 0), channels(values, ["colour"]))
    assert table("out.zarr.directions.csv")["voxels"].sum() == values.size
    assert "out.zarr.bigdiffuse" not in names()


def test_maps_go_to_an_object_store(scheduler, store):
    values = save(blobs((10, 20, 40)))
    bigdiffuse.run(job(blocks(scheduler), output=store.place("maps.zarr")))
    assert_identical(read(store.get_folder("maps.zarr", Path("copy"))), channels(values))
    place = store.place("maps.zarr.tensor.csv")
    assert Location(place["path"], place["storage_options"]).read().startswith(b"time_point,")


def test_a_volume_without_structure_says_so(scheduler):
    save(np.ones((4, 8, 8), "u1"))
    assert bigdiffuse.run(job({"cluster": scheduler}))["images"][0]["voxels_with_direction"] == 0
    assert not read().any()
    assert not table("out.zarr.tensor.csv")["main_x"].any()


def test_a_table_in_the_way_is_replaced_only_on_request(scheduler):
    save(blobs((4, 8, 8)))
    Path("out.zarr.tensor.csv").write_text("mine")
    with pytest.raises(bigdiffuse.InputError, match=r"tensor\.csv exists"):
        bigdiffuse.run(job({"cluster": scheduler}))
    assert Path("out.zarr.tensor.csv").read_text() == "mine"
    bigdiffuse.run(job({"cluster": scheduler}), overwrite=True)
    assert len(table("out.zarr.tensor.csv")) == 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (job(maps="directon"), "Did you mean direction"),
        (job(stride=[2, 2]), "stride has 2 values"),
        (job({"block": 5}, stride=2), "multiple of orientation.stride"),
        (job(output={"dtype": "uint8"}), "only as float32 or float64 or float16"),
        (job(output={"dtype": "float16"}, maps="eigenvalues"), "only as float32 or float64."),
        (job(output={"snapshots": [1]}), "does not apply to orientation maps"),
        (job(output={"path": "out.mrc"}), "are 4 channels of float32"),
        (job() | {"diffusion": {"time": 1}}, "either filters or makes orientation maps"),
    ],
)
def test_mistakes_are_named_before_any_work(settings, message):
    save(blobs((8, 8, 8)))
    with pytest.raises(bigdiffuse.InputError, match=message):
        bigdiffuse.run(settings)
    assert names() == ["in.zarr"]


def test_an_empty_section_asks_for_the_default_maps():
    Path("job.yaml").write_text("input: a.tif\noutput: b.zarr\norientation:\n")
    assert load("job.yaml").jobs[0].orientation.maps == ("direction", "anisotropy")


def test_a_batch_does_not_take_its_own_plots_and_colours_as_inputs():
    for name in "a.png", "a_maps.png", "a_maps_colour.png", "a_maps.png.directions.png":
        Path(name).touch()
    batch = load({"inputs": "*.png", "output": "{stem}_maps.png", "orientation": {}})
    assert [each.input.path.name for each in batch.jobs] == ["a.png"]


@pytest.mark.parametrize("stride", [1, 3, 8])
def test_a_terabyte_is_planned_in_one_pass_within_the_memory(capsys, stride):
    zarr.create_array("in.zarr", shape=(8192,) * 3, chunks=(64,) * 3, dtype="u2")
    settings = job(
        {"workers": 2, "memory": "1.5GiB"}, maps=list(MAPS), stride=stride, feature_scale=4
    )
    assert main(["plan", as_file(settings), "--json"]) == 0
    plan = json.loads(capsys.readouterr().out)
    assert plan["writes_directly"]
    assert not plan["stages_input"]
    assert plan["halo"] == [14, 14, 14]
    assert plan["memory_per_worker"] < 1.5 * 2**30
    assert not any(side % stride for side in plan["block"])
