"""Links and mounts: no input is harmed through one, and an output goes where it leads."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile

import bigdiffuse
from bigdiffuse import InputError
from bigdiffuse.cli.main import main
from tests.jobs.support import as_file, job, names, noisy, read, save

SHAPE = (4, 12, 16)


def contents(folder):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


def slices(folder, seed=0):
    Path(folder).mkdir()
    for number, plane in enumerate(noisy(SHAPE, seed)):
        tifffile.imwrite(f"{folder}/s{number}.tif", plane)


def mirror(original, copy, link=os.symlink):
    """A folder whose files are links to those of another."""
    shutil.copytree(Path(original).absolute(), copy, copy_function=link)


def expected(values):
    return bigdiffuse.diffuse(values, time=1.5, threshold=0.05)


@pytest.mark.parametrize("link", [os.symlink, os.link])
@pytest.mark.parametrize("source", ["sel", "sel/*.tif"])
def test_linked_slices_are_not_replaced(capsys, source, link):
    slices("raw")
    mirror("raw", "sel", link)
    before = contents("raw")
    assert main(["run", source, "raw/", "--overwrite", "--threshold", "0.05"]) == 2
    assert "never written to or removed" in capsys.readouterr().err
    assert contents("raw") == before


@pytest.mark.parametrize("role", ["path", "mask", "other_half"])
@pytest.mark.parametrize("linked", ["chunks", "hard", "folder", "on the way"])
def test_a_zarr_of_linked_chunks_is_not_replaced(role, linked):
    save(noisy(SHAPE, seed=1))
    save(noisy(SHAPE), "out.zarr", chunks=(2, 12, 16))
    if linked == "on the way":
        Path("out.zarr").rename("store.zarr")
        mirror("store.zarr", "out.zarr")
    mirror("out.zarr", "view.zarr", os.link if linked == "hard" else os.symlink)
    if linked == "folder":
        shutil.rmtree("view.zarr")
        shutil.copytree("out.zarr", "view.zarr", ignore=shutil.ignore_patterns("c"))
        Path("view.zarr/c").symlink_to("../out.zarr/c")
    with pytest.raises(InputError, match=r"out\.zarr holds .* part of the input .*view\.zarr"):
        bigdiffuse.run(job(input={role: "view.zarr"}), overwrite=True)
    np.testing.assert_array_equal(read("view.zarr"), noisy(SHAPE))


def test_nothing_is_written_into_a_folder_that_the_input_links_to():
    save(noisy(SHAPE))
    Path("in.zarr/c").rename("chunks")
    Path("in.zarr/c").symlink_to("../chunks")
    for settings in job(output={"path": "chunks/out.zarr"}), job({"scratch": "chunks/work"}):
        with pytest.raises(InputError, match="lies inside"):
            bigdiffuse.run(settings)


def test_links_that_are_not_read_or_lead_elsewhere_are_no_obstacle():
    slices("raw")
    mirror("raw", "sel")
    Path("sel/project").symlink_to("..")
    bigdiffuse.run(job(input={"path": "sel"}))
    np.testing.assert_array_equal(read(), expected(noisy(SHAPE)))


@pytest.mark.parametrize("index", [None, 0])
def test_a_job_does_not_replace_what_another_reads_through_links(index):
    save(noisy(SHAPE))
    values = save(noisy(SHAPE, seed=1), "out.zarr")
    mirror("out.zarr", "view.zarr")
    jobs = [job(), job(input={"path": "view.zarr"}, output={"path": "second.zarr"})]
    batch = {"jobs": [{key: each[key] for key in ("input", "output")} for each in jobs]}
    with pytest.raises(InputError, match="of another job"):
        bigdiffuse.run(batch | {"diffusion": job()["diffusion"]}, overwrite=True, index=index)
    np.testing.assert_array_equal(read("view.zarr"), values)


def test_a_preview_does_not_replace_a_linked_slice(capsys):
    from PIL import Image

    Path("raw").mkdir()
    for number, plane in enumerate(noisy(SHAPE)):
        Image.fromarray((plane * 50 + 100).astype("u1")).save(f"raw/s{number}.png")
    mirror("raw", "sel")
    before = contents("raw")
    assert main(["preview", "sel", "--picture", "raw/s1.png"]) == 2
    assert contents("raw") == before


@pytest.mark.parametrize("there", ["nothing", "an empty folder", "a volume"])
@pytest.mark.parametrize("end", ["large/out.zarr", "large/store"])
def test_an_output_that_is_a_link_is_followed(capsys, there, end):
    values = save(noisy(SHAPE))
    Path("large").mkdir()
    if there == "an empty folder":
        Path(end).mkdir()
    if there == "a volume":
        save(noisy(SHAPE, seed=1), end)
    Path("out.zarr").symlink_to(end)
    bigdiffuse.run(job(), overwrite=there == "a volume")
    assert Path("out.zarr").is_symlink()
    assert names("large") == [Path(end).name]
    np.testing.assert_array_equal(read(end), expected(values))
    assert bigdiffuse.run(job())["status"] == "already finished"


def test_all_that_goes_with_a_linked_output_lies_where_it_leads(capsys):
    save(noisy(SHAPE))
    Path("large").mkdir()
    Path("out.tif").symlink_to("large/a.tif")
    bigdiffuse.run(job(output={"path": "out.tif", "snapshots": [1]}))
    assert names() == ["in.zarr", "large", "out.tif"]
    assert names("large")[::2] == ["a.tif", "a_t1.tif"]
    assert main(["status", "out.tif", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["status"] == "finished"


def test_a_link_with_the_record_beside_it_stays_the_outputs_name():
    values = save(noisy(SHAPE))
    bigdiffuse.run(job(output={"path": "out.npy"}, time=1))
    Path("out.npy").rename("moved.npy")
    Path("out.npy").symlink_to("moved.npy")
    assert bigdiffuse.run(job(output={"path": "out.npy"}, time=1))["status"] == "already finished"
    bigdiffuse.run(job(output={"path": "out.npy"}), overwrite=True)
    np.testing.assert_array_equal(np.load("moved.npy"), expected(values))


@pytest.mark.parametrize(("end", "words"), [("out.tif", "in a circle"), ("a.mrc", "same ending")])
def test_a_link_that_cannot_be_followed_is_refused(end, words):
    save(noisy(SHAPE))
    Path("out.tif").symlink_to(end)
    with pytest.raises(InputError, match=words):
        bigdiffuse.run(job(output={"path": "out.tif"}), overwrite=True)


def test_the_run_folder_may_be_a_link_within_its_file_system():
    values = save(noisy(SHAPE))
    Path("work").mkdir()
    Path("out.zarr.bigdiffuse").symlink_to("work")
    assert main(["run", as_file(job())]) == 0
    np.testing.assert_array_equal(read(), expected(values))
    assert names("work") == []
