"""A full disk, and a machine on which little can be written."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import bigdiffuse
from tests.jobs.support import COMMAND, as_file, job, noisy, read, save

pytestmark = pytest.mark.slow

COMPUTE = {"workers": 2, "memory": "1GiB", "block": 32, "halo_tolerance": 0}


def with_own_mounts(script):
    """Run a shell script, in which "$@" is bigdiffuse, where its mounts affect nobody else."""
    if not shutil.which("unshare") or subprocess.run(["unshare", "--mount", "true"]).returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Private mounts need root")
    words = ["unshare", "--mount", "bash", "-ec", script, "bash", *COMMAND]
    return subprocess.run(words, capture_output=True, text=True, timeout=600)


@pytest.mark.parametrize(("full", "size"), [("work", "1500k"), ("results", "300k")])
def test_a_full_disk_ends_in_a_message_and_the_run_continues(full, size):
    values = save(noisy((64, 64, 64)))
    compute = COMPUTE | {"scratch": "work", "check_space": False}
    as_file(job(compute, output={"path": "results/out.zarr"}))
    ended = with_own_mounts(f"""
        mkdir {full} && mount -t tmpfs -o size={size} tmpfs {full}
        "$@" run job.yaml || echo "status $?"
        test ! -e results/out.zarr
        mount -o remount,size=100m {full}
        "$@" run job.yaml
        cp -r results/out.zarr .
    """)
    assert (ended.returncode, ended.stdout) == (0, "status 1\n"), ended.stderr
    assert "The disk is full" in ended.stderr
    assert "Continuing" in ended.stderr
    assert "Traceback" not in ended.stderr
    np.testing.assert_array_equal(read(), bigdiffuse.diffuse(values, time=1.5, threshold=0.05))


def test_a_read_only_install_with_no_writable_home():
    values = save(noisy((40, 40, 40)))
    as_file(job(COMPUTE))
    package = Path(bigdiffuse.__file__).parent
    ended = with_own_mounts(f"""
        mount --bind -o ro "{package}" "{package}"
        mkdir home && mount -t tmpfs -o ro tmpfs home
        unset XDG_CACHE_HOME BIGDIFFUSE_CACHE_DIR
        job=$PWD/job.yaml && cd home && HOME=$PWD "$@" run "$job"
    """)
    assert ended.returncode == 0, ended.stderr
    np.testing.assert_array_equal(read(), bigdiffuse.diffuse(values, time=1.5, threshold=0.05))


@pytest.mark.parametrize(
    ("mounting", "words"),
    [
        ("mkdir out.zarr; mount -t tmpfs tmpfs out.zarr", "is a mount point"),
        ("mkdir out.zarr other; mount --bind other out.zarr", "is a mount point"),
        ("mkdir a; mount -t tmpfs tmpfs a; ln -s a out.zarr.bigdiffuse", "different file systems"),
        ("mkdir a b; mount --bind b a; ln -s a out.zarr.bigdiffuse", "different file systems"),
    ],
)
def test_an_output_that_could_not_be_moved_into_place_is_refused_by_plan(mounting, words):
    save(noisy((4, 8, 8)))
    as_file(job())
    ended = with_own_mounts(f'{mounting}; "$@" plan job.yaml')
    assert ended.returncode == 2
    assert words in ended.stderr


def test_an_output_may_be_a_link_to_another_file_system():
    values = save(noisy((4, 8, 8)))
    as_file(job())
    ended = with_own_mounts("""
        mkdir large; mount -t tmpfs tmpfs large; ln -s large/out.zarr .
        "$@" run job.yaml
        cp -r large/out.zarr copy.zarr
    """)
    assert ended.returncode == 0, ended.stderr
    expected = bigdiffuse.diffuse(values, time=1.5, threshold=0.05)
    np.testing.assert_array_equal(read("copy.zarr"), expected)
