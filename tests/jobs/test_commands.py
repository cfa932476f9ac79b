"""plan, preview, status, batches and flags, as typed."""

import json
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

import bigdiffuse
from bigdiffuse.cli.main import main
from tests.jobs.support import as_file, job, names, noisy, read, save

SHAPE = (18, 20, 40)


def test_plan_for_a_terabyte_writes_nothing_and_loads_no_numba():
    zarr.create_array("in.zarr", shape=(8192,) * 3, chunks=(1, 8192, 8192), dtype="uint16")
    script = "import sys, bigdiffuse.cli.main as m; m.main(); assert 'numba' not in sys.modules"
    words = ["plan", "in.zarr", "out.ome.zarr", "--json", "--workers", "2", "--memory", "2GiB"]
    printed = subprocess.run(
        [sys.executable, "-c", script, *words], capture_output=True, check=True
    )
    plan = json.loads(printed.stdout)
    assert plan["blocks"] == np.prod(np.ceil(8192 / np.array(plan["block"])))
    assert min(plan["halo"]) > 8
    assert plan["memory_per_worker"] < 2 * 2**30
    # Blocks cannot be read from whole planes, so the input passes through scratch once.
    assert plan["scratch_bytes"] == 2 * 8192**3
    assert plan["rounds"] == 1
    assert names() == ["in.zarr"]


def test_plan_shows_the_job_script(capsys):
    save(noisy(SHAPE))
    settings = job({"cluster": "slurm", "queue": "long", "walltime": "12:00:00"})
    assert main(["plan", as_file(settings)]) == 0
    assert "#SBATCH -t 12:00:00" in capsys.readouterr().out


def test_flags_set_the_keys():
    values = noisy(SHAPE)
    values.tofile("my scan, 1.raw")
    flags = "--method ced --time 1 --threshold 1e-3 --no-rescale-trace --feature-scale 0,1,2"
    raw = "--shape 18,20,40 --input-dtype <f4 --spacing 2,1,1 --set diffusion.alpha=0.05"
    assert main(["run", "my scan, 1.raw", "out.zarr", *flags.split(), *raw.split()]) == 0
    options = {"rescale_trace": False, "feature_scale": (0, 1, 2), "spacing": (2, 1, 1)}
    expected = bigdiffuse.diffuse(
        values, method="CED", time=1, threshold=1e-3, alpha=0.05, **options
    )
    np.testing.assert_array_equal(read(), expected)


def test_the_plan_tells_the_unit_and_the_other_half(capsys):
    for seed, name in enumerate(("EVN.zarr", "ODD.zarr")):
        save(noisy(SHAPE, seed), name)
    flags = "--spacing 5,5,5 --unit um --other-half-replace EVN,ODD"
    assert main(["plan", "EVN.zarr", "out.zarr", *flags.split()]) == 0
    printed = capsys.readouterr().out
    assert "5 x 5 x 5 micrometer" in printed
    assert f"mean with {Path('ODD.zarr').resolve()}" in printed


def test_status_tells_how_to_get_the_values_back(capsys):
    save(np.tile(np.float32([-9, 0, 1, 2, 3, 4, 5, 6, 99, 99]), (8, 1)))
    flags = "--time 0 --threshold 1 --dtype uint8 --range -1,50"
    assert main(["run", "in.zarr", "out.zarr", *flags.split()]) == 0
    assert main(["status", "out.zarr"]) == 0
    printed = capsys.readouterr().out
    assert "original = stored * 0.2 - 1\n" in printed
    assert "--range -1.0,50.0 gives" in printed
    assert "10% below -1, and 20% above 50" in printed


def test_a_folder_of_slices_comes_back_as_one():
    Path("in").mkdir()
    for z, plane in enumerate(values := noisy((12, 20, 30))):
        tifffile.imwrite(f"in/{z + 1}.tif", plane)
    assert main(["run", "in", "--threshold", "0.05", "out/"]) == 0
    planes = [tifffile.imread(f"out/{z + 1}.tif") for z in range(12)]
    np.testing.assert_array_equal(planes, bigdiffuse.diffuse(values, threshold=0.05))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run in.zarr out.zarr --treshold 2", "Did you mean --threshold?"),
        ("run in.zarr out.zarr --crop :,:,:9", "Did you mean --region?"),
        ("run in.zarr out.zarr --spacing 5um", "input.unit is --unit"),
        ("run in.zarr out", "end the name with /"),
        ("run *.raw out/ --other-half-replace EVN,ODD", "smooth/{stem}.mrc"),
        ("run . out/ --other-half-replace EVN,ODD", "smooth/{stem}.mrc"),
        ("run 1.tif 2.tif 3.tif out.zarr", "in quotes"),
        ("run in.zarr out/*.tif", "is a pattern"),
        ("run in.raw out.zarr --shape 2,2,2", "input.dtype is --input-dtype"),
        ("run in.zarr out.zarr --time 1,5", "--time: "),
        ("run in.zarr out.zarr --threshold 5000", "add --no-rescale-trace"),
    ],
)
def test_messages_speak_of_what_was_typed(capsys, line, words):
    save(noisy(SHAPE))
    Path("in.raw").write_bytes(bytes(8))
    with suppress(SystemExit):
        main(line.split())
    assert words in capsys.readouterr().err


def test_a_preview_prints_a_configuration_that_runs(capsys):
    values = noisy((2, 24, 40, 48)) * np.float32([1, 50])[:, None, None, None]
    tifffile.imwrite("in.tif", values.swapaxes(0, 1), imagej=True, metadata={"axes": "ZCYX"})
    words = ["preview", "in.tif", "--picture", "sheet.png", "--region", "4:20,:,8:40"]
    assert main(words) == 0
    printed, log = capsys.readouterr()
    assert "core-hours" in printed
    assert "shows channel 0 alone" in log
    with Image.open("sheet.png") as sheet:
        assert np.std(np.asarray(sheet)) > 10
    Path("job.yaml").write_text(printed)
    low, high = bigdiffuse.run("job.yaml")["diffusion"]["threshold"]
    assert high / low == pytest.approx(50**2, rel=0.3)


@pytest.mark.parametrize(
    "flags", ["--region 0:99,:,:", "--region 1:2", "--times soon", "--channel 1", "--methods none"]
)
def test_preview_refusals(flags):
    save(noisy(SHAPE))
    assert main(["preview", "in.zarr", "--picture", "sheet.png", *flags.split()]) == 2
    assert names() == ["in.zarr"]


@pytest.fixture
def batch():
    for seed, name in enumerate("abc"):
        save(noisy(SHAPE, seed), f"raw/{name}.zarr")
    settings = job({"workers": 1, "memory": "1GiB", "block": 32, "halo_tolerance": 0})
    return settings | {"input": {}, "inputs": "raw/*.zarr", "output": "smooth/{stem}.zarr"}


def test_one_bad_volume_does_not_stop_a_batch(capsys, batch):
    chunk = next(path for path in Path("raw/a.zarr/c").rglob("*") if path.is_file())
    chunk.write_bytes(b"not a chunk")
    assert main(["run", as_file(batch)]) == 2
    assert "2 of 3 jobs are finished" in capsys.readouterr().err
    assert names("smooth") == ["a.zarr.cluster.bigdiffuse", "b.zarr", "c.zarr"]
    expected = bigdiffuse.diffuse(read("raw/c.zarr"), time=1.5, threshold=0.05)
    np.testing.assert_array_equal(read("smooth/c.zarr"), expected)
    assert main(["status", "job.yaml"]) == 0
    assert "a.zarr is not started" in capsys.readouterr().out
    save(noisy(SHAPE), "raw/a.zarr")
    statuses = [each["status"] for each in bigdiffuse.run(batch, overwrite=True)["jobs"]]
    assert statuses == ["finished", "already finished", "already finished"]


def test_an_index_picks_one_job(batch):
    path = as_file(batch | {"compute": {}})
    assert main(["run", path, "--index", "1"]) == 0
    assert names("smooth") == ["b.zarr"]
    assert main(["run", path, "--index", "3"]) == 2


def test_status_of_nothing_is_an_error():
    assert main(["status", "out.zarr"]) == 2
