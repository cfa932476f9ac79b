"""The lease, for owners on other machines, whose processes cannot be looked at."""

import json
import os
import threading
import time
from pathlib import Path

import psutil
import pytest

from bigdiffuse import InputError, RunError
from bigdiffuse.storage import Location, lock


@pytest.fixture
def folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.1)
    return Location.parse("out.zarr.bigdiffuse")


def lease_elsewhere(folder):
    lease = {"token": "theirs", "host": "node7", "machine": "other", "pid": 1, "time": time.time()}
    (folder / lock.LEASE).write(json.dumps(lease).encode())


def take(folder, check_stop=lambda: None):
    return lock.Lock(folder, Location.parse("out.zarr"), check_stop)


def test_a_lease_that_is_renewed_keeps_others_out(folder):
    lease_elsewhere(folder)
    with pytest.raises(InputError, match="node7"), take(folder, lambda: lease_elsewhere(folder)):
        pass


def test_a_lease_that_is_not_renewed_is_taken(folder):
    lease_elsewhere(folder)
    with take(folder) as taken:
        taken.confirm()
        assert "node7" not in lock.owner_of(folder).name
    assert not folder.exists()


def test_a_run_whose_lease_was_taken_ends_and_leaves_it(folder, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 60)
    with take(folder) as taken:
        lease_elsewhere(folder)
        with pytest.raises(RunError, match="taken over"):
            taken.confirm()
    assert "node7" in (folder / lock.LEASE).read().decode()


def test_nothing_stays_where_an_open_file_outlives_its_removal(folder, monkeypatch):
    """NFS renames such a file, and removes it when it is closed."""
    hidden, unlink, close = folder.local_path / ".nfs0001", Path.unlink, os.close

    def close_on_nfs(descriptor):
        if hidden.exists() and os.path.samestat(os.fstat(descriptor), hidden.stat()):
            unlink(hidden)
        close(descriptor)

    def unlink_on_nfs(path):
        is_open = str(path) in [file.path for file in psutil.Process().open_files()]
        return path.rename(hidden) if is_open else unlink(path)

    monkeypatch.setattr(os, "close", close_on_nfs)
    monkeypatch.setattr(Path, "unlink", unlink_on_nfs)
    with take(folder):
        pass
    assert not folder.exists()


def test_of_many_simultaneous_runs_one_proceeds(folder):
    barrier, entered = threading.Barrier(8), []

    def attempt():
        barrier.wait()
        try:
            with take(folder):
                entered.append(True)
                barrier.wait()
        except InputError:
            barrier.wait()

    threads = [threading.Thread(target=attempt) for _ in range(barrier.parties)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert entered == [True]
