"""The program that runs one machine's workers: `python -m bigdiffuse.clusters.node ORDERS`.

It does the job of Dask's nanny. It imports once and then forks, so that workers start and restart
at once, share the libraries' memory, and never import the user's script.
"""

from __future__ import annotations

import gc
import importlib
import json
import mmap
import os
import signal
import socket
import sys
import tempfile
import time
import traceback
from urllib.parse import urlsplit

import psutil

from bigdiffuse.clusters.orders import STANDARD_INPUT, Orders

_MOST_FAILED_STARTS = 3
_POLL_SECONDS = 0.05
_LONGEST_RETIREMENT = 600


class Node:
    def __init__(self, orders: Orders, folder: str) -> None:
        self._orders = orders
        self._folder = folder
        counts = orders.workers
        self._count = counts[int(os.environ["SLURM_NODEID"])] if len(counts) > 1 else counts[0]
        self._slot_of: dict[int, int] = {}
        self._failed_starts = [0] * self._count
        self._started = 0
        # Shared with the workers: each sets its byte once it has joined the scheduler.
        self._joined = mmap.mmap(-1, self._count + 1)
        self._retire_at = self._leave_at = float("inf")
        if orders.walltime:
            prologue = float(os.environ.get("BIGDIFFUSE_JOB_SECONDS", 0))
            end = psutil.Process().create_time() - prologue + orders.walltime
            margin = min(orders.walltime / 5, _LONGEST_RETIREMENT)
            self._retire_at, self._leave_at = end - margin, end - margin / 2

    def run(self) -> None:
        if time.time() > self._retire_at:
            sys.exit("Starting took nearly all of the walltime. Raise compute.walltime.")
        try:
            for slot in range(self._count):
                self._start(slot)
            while self._slot_of and time.time() < self._leave_at and not self._is_orphan():
                pid, status = os.waitpid(-1, os.WNOHANG)
                if pid in self._slot_of:
                    self._replace(self._slot_of.pop(pid), os.waitstatus_to_exitcode(status))
                else:
                    time.sleep(_POLL_SECONDS)
        finally:
            for pid in self._slot_of:
                os.kill(pid, signal.SIGKILL)
            for pid in self._slot_of:
                os.waitpid(pid, 0)

    def _is_orphan(self) -> bool:
        return self._orders.parent not in (None, os.getppid())

    def _replace(self, slot: int, status: int) -> None:
        print(f"Worker {slot} ended with status {status}.", file=sys.stderr, flush=True)
        if time.time() > self._retire_at:
            return
        self._failed_starts[slot] = 0 if self._joined[slot] else self._failed_starts[slot] + 1
        if self._failed_starts[slot] >= _MOST_FAILED_STARTS:
            sys.exit("Workers keep dying before they join the scheduler.")
        _require_scheduler(self._orders.scheduler)
        self._start(slot)

    def _start(self, slot: int) -> None:
        from bigdiffuse.clusters.worker import run_worker

        def note_joined() -> None:
            self._joined[slot] = 1

        self._joined[slot] = 0
        self._started += 1
        name = f"{self._orders.group}/{socket.gethostname()}/{os.getpid()}.{self._started}"
        parent = os.getpid()
        if pid := os.fork():
            self._slot_of[pid] = slot
            return
        try:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            run_worker(self._orders, name, self._folder, parent, self._retire_at, note_joined)
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(1)


def _require_scheduler(address: str) -> None:
    parts = urlsplit(address)
    try:
        socket.create_connection((parts.hostname, parts.port or 0), timeout=30).close()
    except OSError as error:
        sys.exit(
            f"{socket.gethostname()} cannot reach the scheduler at {address}: {error}. If the "
            "run is still going, check compute.interface and compute.host."
        )


def main(source: str, *preload: str) -> None:
    # Warnings of the walltime's end are for the driver.
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("Stopped by SIGTERM."))
    gc.disable()
    for module in ("bigdiffuse.clusters.worker", *preload):
        importlib.import_module(module)
    # The collector would touch, and so copy, every page that the workers share.
    gc.freeze()
    gc.enable()
    text = sys.stdin.readline() if source == STANDARD_INPUT else source
    if text:
        orders = Orders(**json.loads(text))
        _require_scheduler(orders.scheduler)
        with tempfile.TemporaryDirectory(
            prefix="bigdiffuse-", ignore_cleanup_errors=True
        ) as folder:
            Node(orders, folder).run()


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except SystemExit as ending:
        print(ending.code, file=sys.stderr, flush=True)
        # The interpreter's own shutdown is slow, and nothing is left to save.
        os._exit(1)
    os._exit(0)
