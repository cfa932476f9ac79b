"""Windows' own rules for paths, open files and processes. Run it there, in an empty folder."""

import signal
import threading
from pathlib import Path

import numpy as np
import tifffile

import bigdiffuse
from bigdiffuse.cli.main import main
from bigdiffuse.jobs.launching import LaunchedRun
from bigdiffuse.jobs.reporting.places import index_of, link
from bigdiffuse.jobs.stopping import stop_when_safe
from bigdiffuse.kernels.cache_folder import cache_folder
from bigdiffuse.storage import Location
from bigdiffuse.storage.lock import LOCK, Lock, owner_of
from bigdiffuse.system.files import try_lock
from bigdiffuse.system.paths import is_private

HERE = Location.parse(Path.cwd())


def refusal(call, *arguments):
    try:
        call(*arguments)
    except (bigdiffuse.BigdiffuseError, PermissionError) as error:
        return str(error)
    raise AssertionError("It was not refused.")


def drives_and_shares():
    for spelling in r"C:\scans\a.tif", "C://scans/a.tif", "file:///C:/scans/a.tif":
        place = Location.parse(spelling)
        assert (place.url, place.name, place.is_local) == ("C:/scans/a.tif", "a.tif", True)
    assert place.parent.parent.url == place.parent.parent.parent.url == "C:/"
    # Only spelt: nothing asks for this share.
    shared = Location(r"\\server\share\a.tif")
    assert (shared.parent / "b").url == (shared.parent.parent / "b").url == "//server/share/b"
    assert link(place.parent / "index.html", place) == "./a.tif"
    assert link(place, HERE / "page.html") is None
    assert index_of([place, HERE / "b.tif"]).parent == place.parent


def open_files():
    place = HERE / "open"
    place.write(b"old")
    file = place.open()
    assert refusal(place.local_path.unlink)
    threading.Timer(0.2, file.close).start()
    place.write(b"new")
    assert list(place.read_ranges([(1, 1), (2, 9)])) == [b"e", b"w"]


def locks():
    folder = HERE / "locked"
    with Lock(folder, folder, lambda: None):
        assert owner_of(folder)
        with (folder / LOCK).open() as file:
            assert not try_lock(file.fileno())
        assert "Another run" in refusal(Lock(folder, folder, lambda: None).__enter__)
    assert not folder.exists()


def the_kernel_cache():
    assert cache_folder().is_relative_to(Path.home())
    assert not is_private(Path("C:/"))


def slices_and_letter_case():
    tifffile.imwrite("\u03bcCT.tif", values := np.arange(240, dtype="f4").reshape(5, 6, 8))
    unchanged = ["--time", "0", "--threshold", "1", "--quiet"]
    assert main(["run", "\u03bcCT.tif", "slices\\", *unchanged]) == 0
    assert main(["run", r"slices\*.tif", "again.npy", *unchanged]) == 0
    assert np.array_equal(np.load("again.npy"), values)
    job = {"input": "again.npy", "output": "AGAIN.NPY"}
    assert "input" in refusal(lambda: bigdiffuse.run(job, overwrite=True))
    assert np.array_equal(np.load("again.npy"), values)


def batch_systems():
    job = {"input": "again.npy", "output": "out.zarr", "compute": {"cluster": "slurm"}}
    assert "from Windows" in refusal(bigdiffuse.run, job)


def stopping():
    with stop_when_safe() as check:
        signal.raise_signal(signal.SIGBREAK)
        assert "Stopped by SIGBREAK" in refusal(check)
    run = LaunchedRun(Path("job.yaml"), HERE / "out.zarr")
    run.stop()
    assert run.wait(60).kind == "stopped"


drives_and_shares()
open_files()
locks()
the_kernel_cache()
slices_and_letter_case()
batch_systems()
stopping()
