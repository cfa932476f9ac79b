"""The README on Windows' Python. Under Wine, the file locks and paths are Wine's."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import psutil
import pytest
import tifffile
import zarr

from bigdiffuse.cli.main import main
from tests.clusters.helpers import is_dead, wait_until
from tests.clusters.hosts import unavailable
from tests.jobs.support import names, noisy, read
from tests.test_docs import PAGES, fenced
from tests.windows import wine

pytestmark = pytest.mark.slow

ON_TWO_WORKERS = " --set compute.workers=2 --set compute.block=[16,16,32]"


@pytest.fixture(scope="module")
def server():
    if not (wine.HOME / "ready").exists():
        unavailable("No Python for Windows: .ci/run makes it, with tests/windows/set_up.sh")
    with wine.booted() as process:
        yield process


@pytest.fixture
def folder(server, tmp_path, monkeypatch):
    # No code page of Western Europe has this letter.
    (folder := tmp_path / "\u03bcCT scans").mkdir()
    monkeypatch.chdir(tmp_path)
    yield folder
    wine.kill_all_in(folder)


def workers_folders():
    return set((wine.HOME / "prefix/drive_c/users").glob("*/Temp/bigdiffuse-*"))


def assert_alike(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5 * np.ptp(expected))


def kill_in_mid_run(line, folder, server):
    with wine.start(line, folder, HOLD_IN_MID_RUN="1") as process:
        try:
            is_held = (folder / "held").exists
            wait_until(lambda: is_held() or process.poll() is not None, "blocks", wine.SECONDS)
            assert is_held(), process.stdout.read()
            pythons = wine.pythons_in(folder)
            (driver,) = (each for each in pythons if "job.yaml" in each.cmdline())
            assert sum("--multiprocessing-fork" in each.cmdline() for each in pythons) == 2
            # Wine's server holds the sockets of all its programs.
            sockets = server.net_connections()
            listening = {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN}
            assert listening == {"127.0.0.1"}
            driver.kill()
            wait_until(lambda: all(map(is_dead, pythons)), "the workers to end", 30)
        finally:
            wine.kill_all_in(folder)
            process.kill()
    (folder / "held").unlink()


def test_the_readmes_commands_give_linuxs_result_through_a_kill(folder, server, capsys):
    left_before = workers_folders()
    for place in folder, Path():
        tifffile.imwrite(place / "stack.tif", noisy((32, 64, 64)))
    (text,) = (text for text in fenced(PAGES[0], "sh") if "stack.tif" in text)
    for line in re.findall(r"^bigdiffuse [^#\n]*", text, re.M):
        if line.startswith("bigdiffuse run job.yaml"):
            line += ON_TWO_WORKERS
            kill_in_mid_run(line, folder, server)
            assert not (folder / "smooth.ome.zarr").exists()
            status = wine.run("bigdiffuse status smooth.ome.zarr --json", folder)
            assert json.loads(status)["status"] == "stopped"
        wine.run(line, folder)
        words, _, file = line.partition(" > ")
        assert main(shlex.split(words)[1:]) == 0
        printed = capsys.readouterr().out
        if file:
            Path(file.strip()).write_text(printed)

    for output in "quick.ome.zarr", "smooth.ome.zarr":
        assert_alike(read(folder / output / "0"), read(f"{output}/0"))
    record = zarr.open_group(folder / "smooth.ome.zarr", mode="r").attrs["bigdiffuse"]
    assert record["summary"]["attempts"] == 2
    assert record["summary"]["peak_memory"] > 2**25
    assert names(folder) == [name for name in names() if name != folder.name]
    assert workers_folders() <= left_before
    assert "data:image/" in (folder / "smooth.ome.zarr.report.html").read_text("utf-8")


def test_the_readmes_python_gives_linuxs_result(folder):
    (text,) = fenced(PAGES[0], "python")
    (folder / "example.py").write_text(f"{text}np.savez('made', smooth=smooth, normals=normals)")
    wine.run("python example.py", folder)
    exec(text, expected := {})
    with np.load(folder / "made.npz") as made:
        for name in "smooth", "normals":
            assert_alike(made[name], expected[name])


def test_windows_own_rules_are_kept(folder):
    wine.run(f"python {wine.on_windows(Path(__file__).with_name('rules.py'))}", folder)
