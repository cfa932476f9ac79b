"""The lease, for owners on other machines, whose processes cannot be looked at."""

import json
import threading
import time

import pytest

from bigdiffuse import InputError, RunError
from bigdiffuse.storage import Location, lock


@pytest.fixture
def folder(monkeypatch):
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
