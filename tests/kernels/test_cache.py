"""The cache of compiled kernels, seen from fresh processes."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import logging
logging.basicConfig(level="INFO")
import numpy as np
from bigdiffuse.kernels.gradients import split_validity
values, validity = np.float32([np.nan, 2] * 8), np.empty(16, np.float32)
split_validity(values, validity)
assert values.tolist() == [0, 2] * 8 and validity.tolist() == [0, 1] * 8
print("compiled" if split_validity.stats.cache_misses else "loaded")
"""


@pytest.fixture
def run(tmp_path):
    def run(folder, **variables):
        variables |= {"BIGDIFFUSE_CACHE_DIR": str(folder), "TMPDIR": str(tmp_path)}
        command = [sys.executable, "-W", "error", "-c", PROGRAM]
        return subprocess.check_output(command, env=os.environ | variables, text=True).strip()

    return run


def test_compiling_is_announced_and_not_repeated_unless_the_file_is_damaged(run, tmp_path, capfd):
    folder = tmp_path / "cache"
    assert run(folder) == "compiled"
    assert "Compiling the kernel split_validity" in capfd.readouterr().err
    (file,) = folder.iterdir()
    whole = file.read_bytes()
    for damaged in whole[: len(whole) // 2], whole[:-99] + bytes([whole[-99] ^ 1]) + whole[-98:]:
        file.write_bytes(damaged)
        assert run(folder) == "compiled"
    capfd.readouterr()
    assert run(folder) == "loaded"
    assert not capfd.readouterr().err
    checked = os.environ.get("NUMBA_BOUNDSCHECK") == "1"
    assert run(folder, NUMBA_BOUNDSCHECK="0" if checked else "1") == "compiled"


def test_a_folder_that_cannot_be_made_is_replaced_or_done_without(run, tmp_path):
    (tmp_path / "file").touch()
    fallback = tmp_path / f"bigdiffuse-{os.getuid()}"
    fallback.touch()
    assert run(tmp_path / "file" / "cache") == "compiled"
    fallback.unlink()
    assert run(tmp_path / "file" / "cache") == "compiled"
    assert len(list(fallback.iterdir())) == 1


def test_a_folder_that_others_can_write_is_not_used(run, tmp_path):
    folder = tmp_path / "open"
    folder.mkdir()
    folder.chmod(0o777)
    assert run(folder) == "compiled"
    assert not list(folder.iterdir())
