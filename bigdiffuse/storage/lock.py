"""Lets one run at a time work on an output, across processes, machines and object stores.

The owner rewrites a lease every few seconds. A lease whose process is gone, or that is no longer
rewritten, is free. Where the file system has locks, one of those closes the race to take it. But
the lease decides, since a network file system can keep the lock of a dead node for ever.
"""

from __future__ import annotations

import json
import logging
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import psutil

from bigdiffuse.errors import InputError, RunError
from bigdiffuse.storage.locations import Location
from bigdiffuse.system.files import CAN_REMOVE_OPEN_FILES, try_lock, when_closed
from bigdiffuse.system.machine import machine_name

logger = logging.getLogger("bigdiffuse")

LOCK, LEASE = "lock", "lease.json"
BEAT_SECONDS = 5.0
_MISSED_BEATS = 6
# Clocks of two machines are trusted to agree within this.
_CERTAINLY_STALE_SECONDS = 300
_SETTLING_SECONDS = 1.0


def _lease_in(folder: Location) -> dict[str, Any] | None:
    try:
        lease = json.loads((folder / LEASE).read())
    except (FileNotFoundError, ValueError):
        return None
    return lease if isinstance(lease, dict) and "token" in lease else None


def _state_here(lease: dict[str, Any]) -> str | None:
    """The state of the lease's process on this machine, or None if it has ended."""
    try:
        process = psutil.Process(lease["pid"])
        same = abs(process.create_time() - lease["started"]) < 2
        return process.status() if same and process.status() != psutil.STATUS_ZOMBIE else None
    except psutil.Error:
        return None


class Owner(NamedTuple):
    name: str
    # Since its last sign of life, if it holds the lock but does not run.
    silent_seconds: int | None


def owner_of(folder: Location) -> Owner | None:
    """The run that holds this folder, as far as can be told without waiting."""
    if not (lease := _lease_in(folder)):
        return None
    age = max(0, round(time.time() - lease["time"]))
    silent = age >= _MISSED_BEATS * BEAT_SECONDS
    if lease["machine"] == machine_name():
        state = _state_here(lease)
        holds, silent = state is not None, silent or state == psutil.STATUS_STOPPED
    else:
        holds = not silent or _is_locked(folder)
    return Owner(_named(lease), age if silent else None) if holds else None


def _is_locked(folder: Location) -> bool:
    with suppress(OSError, InputError), (folder.local_path / LOCK).open("rb") as file:
        return not try_lock(file.fileno(), shared=True)
    return False


def _named(lease: dict[str, Any] | None) -> str:
    return f"process {lease['pid']} on {lease['host']}" if lease else "another process"


class Lock:
    def __init__(self, folder: Location, output: Location, check_stop: Callable[[], None]) -> None:
        self._folder, self._output, self._check_stop = folder, output, check_stop
        self._token = uuid.uuid4().hex
        self._descriptor: int | None = None
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._lost = False

    def __enter__(self) -> Lock:
        try:
            locked = self._folder.is_local and self._lock_file()
            self._refuse_live_lease()
            self._renew()
            if not locked:
                # Of two runs that both found the lease free, the later writer stays.
                time.sleep(_SETTLING_SECONDS)
                if not self._is_ours():
                    raise self._busy()
        except BaseException:
            self._unlock_file()
            raise
        self._heart.start()
        return self

    def __exit__(self, *_: Any) -> None:
        self._released.set()
        self._heart.join()
        with suppress(OSError):
            if self._is_ours():
                self._release()
        self._unlock_file()

    def _release(self) -> None:
        try:
            (self._folder / LEASE).remove()
        except OSError:
            (self._folder / LEASE).write(b"{}")
        if not CAN_REMOVE_OPEN_FILES:
            self._unlock_file()
        (self._folder / LOCK).remove()
        # NFS keeps a removed file, under a hidden name, for as long as it is open.
        self._unlock_file()
        self._folder.remove_if_empty()

    def check(self) -> None:
        if self._lost:
            raise RunError(f"Another run has taken over {self._output}, so this one ends.")

    def confirm(self) -> None:
        """Raise if the lock is lost. Unlike `check`, this reads the lease now."""
        self._lost = self._lost or not self._is_ours()
        self.check()

    def _busy(self) -> InputError:
        return InputError(
            f"Another run is working on {self._output}: {_named(_lease_in(self._folder))}. "
            "Wait for it, or stop it."
        )

    def _lock_file(self) -> bool:
        """Take the file lock. False if the file system has no locks, or another process has it."""
        path = self._folder.local_path / LOCK
        while True:
            self._folder.make_folder()
            # A run that ends removes the file, and a lock on a removed file keeps nobody out.
            with suppress(FileNotFoundError):
                self._descriptor = when_closed(lambda: os.open(path, os.O_RDWR | os.O_CREAT, 0o666))
                try:
                    if not try_lock(self._descriptor):
                        # If that one has only just begun, its lease is about to appear.
                        time.sleep(_SETTLING_SECONDS)
                        return False
                except OSError:
                    return False
                if os.path.samestat(os.fstat(self._descriptor), path.stat()):
                    return True
            self._unlock_file()

    def _unlock_file(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def _refuse_live_lease(self) -> None:
        if not (lease := _lease_in(self._folder)):
            return
        if lease["machine"] == machine_name():
            if _state_here(lease):
                raise self._busy()
        elif time.time() - lease["time"] < _CERTAINLY_STALE_SECONDS:
            logger.info("Checking whether %s still works on this output.", _named(lease))
            for _ in range(_MISSED_BEATS * 10):
                self._check_stop()
                time.sleep(BEAT_SECONDS / 10)
                if (now := _lease_in(self._folder)) is None:
                    return
                if now != lease:
                    raise self._busy()

    def _is_ours(self) -> bool:
        return (_lease_in(self._folder) or {}).get("token") == self._token

    def _renew(self) -> None:
        lease = {
            "token": self._token,
            "host": socket.gethostname(),
            "machine": machine_name(),
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
            "time": time.time(),
        }
        (self._folder / LEASE).write(json.dumps(lease).encode())

    def _beat(self) -> None:
        while not self._lost and not self._released.wait(BEAT_SECONDS):
            # A passing failure of the storage is for the run itself to report.
            with suppress(Exception):
                self._lost = not self._is_ours()
                if not self._lost:
                    self._renew()
