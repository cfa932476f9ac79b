"""A page replaces nothing but a page."""

from pathlib import Path

import pytest

from bigdiffuse import InputError
from bigdiffuse.cli.main import main
from tests.jobs.support import noisy, save
from tests.reports.support import report, run

pytestmark = pytest.mark.usefixtures("without_charts")


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_the_command_prints_the_page_and_replaces_an_old_one(capsys):
    run(noisy((16, 16)))
    for words, page in ([], "out.npy.report.html"), (["--page", "new/a.html"], "new/a.html"):
        for _ in range(2):
            assert main(["report", "out.npy", *words]) == 0
            assert capsys.readouterr().out.strip() == str(Path(page).resolve())
            assert Path(page).read_text("utf-8").startswith("<!doctype html>")
    assert main(["report", "in.npy"]) == 2
    assert "was not written by bigdiffuse" in capsys.readouterr().err


@pytest.mark.parametrize("subject", ["out.zarr", "."])
def test_places_that_are_refused(subject):
    save(noisy((16, 16)))
    # A mask that passes for a page.
    Path("mask.html").write_bytes(b"<!doctype html>".ljust(256))
    mask = {"path": "mask.html", "format": "raw", "shape": [16, 16], "dtype": "uint8"}
    run(None, {"path": "out.zarr", "snapshots": [0.25]}, path="in.zarr", mask=mask)
    Path("notes.html").write_text("Not a page")
    Path("folder.html").mkdir()
    Path("link.html").symlink_to("mask.html")
    before = contents()
    inside = ["in.zarr/a.html", "out.zarr/a.html", "out_t0.25.zarr/a.html", "mask.html"]
    for page in *inside, "link.html", "notes.html", "folder.html", "out.zarr", "new.txt":
        with pytest.raises(InputError, match="--page"):
            report(subject, page)
    assert contents() == before


def test_the_default_name_is_not_replaced_either():
    run(noisy((16, 16)))
    Path("out.npy.report.html").write_text("Notes")
    with pytest.raises(InputError, match="is not an HTML page"):
        report("out.npy")


def test_a_folder_without_outputs_is_refused():
    save(noisy((16, 16)))
    for subject in ".", "in.zarr":
        with pytest.raises(InputError, match="not written by bigdiffuse"):
            report(subject)
