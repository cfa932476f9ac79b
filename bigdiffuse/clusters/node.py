"""The program that runs one machine's workers: `python -m bigdiffuse.clusters.node ORDERS`.

It does the job of Dask's nanny. On Linux it imports once and then forks, so that workers start and
restart at once. On any system they stem from this program, and so never import the user's script.
"""

from __future__ import annotations

import gc
import importlib
import json
import os
import signal
import socket
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from urllib.parse import urlsplit

import psutil

from bigdiffuse.clusters.node_config import STANDARD_INPUT, NodeConfig, overrun_note
from bigdiffuse.sizes import in_bytes
from bigdiffuse.system.children import Child, children_are_forks, start_child
from bigdiffuse.system.consoles import print_in_utf8
from bigdiffuse.system.processes import ignore_walltime_warnings, watch_parent

_MOST_FAILED_STARTS = 3
_POLL_SECONDS = 0.05
_LONGEST_RETIREMENT = 600
_STARTING, _JOINED, _LEAVING = range(3)


@dataclass(frozen=True)
class _Worker:
    name: str
    # Those of the workers that it follows.
    failed_starts: int
    process: Child


class Node:
    def __init__(self, config: NodeConfig, folder: str, preload: Sequence[str]) -> None:
        self._config, self._folder, self._preload = config, folder, preload
        self._workers: list[_Worker] = []
        self._killed: list[Child] = []
        self._is_orphan = watch_parent(config.parent) if config.parent else lambda: False
        self._started = 0
        self._retire_at = self._leave_at = float("inf")
        if config.walltime:
            prologue = float(os.environ.get("BIGDIFFUSE_JOB_SECONDS", 0))
            end = psutil.Process().create_time() - prologue + config.walltime
            margin = min(config.walltime / 5, _LONGEST_RETIREMENT)
            self._retire_at, self._leave_at = end - margin, end - margin / 2

    def run(self) -> None:
        if time.time() > self._retire_at:
            sys.exit("Starting took nearly all of the walltime. Raise compute.walltime.")
        try:
            for _ in range(self._config.workers):
                self._start(0)
            while self._workers and time.time() < self._leave_at and not self._is_orphan():
                time.sleep(_POLL_SECONDS)
                self._check()
        finally:
            for worker in self._workers:
                worker.process.kill()
            for worker in self._workers:
                worker.process.status(wait=True)

    def _check(self) -> None:
        self._killed = [process for process in self._killed if process.status() is None]
        for worker in list(self._workers):
            if (status := worker.process.status()) is not None:
                _say(f"Worker {worker.name} ended with status {status}.")
                self._replace(worker)
            elif reason := self._reason_to_kill(worker):
                _say(reason)
                worker.process.kill()
                # On a dead mount it may never end, so it is not waited for.
                self._killed.append(worker.process)
                self._replace(worker)

    def _reason_to_kill(self, worker: _Worker) -> str | None:
        who = f"Worker {worker.name} on {socket.gethostname()}"
        if worker.process.stage == _LEAVING:
            return f"{who} has left the scheduler."
        limit = self._config.memory
        if limit and (held := worker.process.own_memory()) > limit:
            excess = f"held {in_bytes(held)}, more than compute.memory ({in_bytes(limit)})"
            reason = f"{who} {excess}, and was stopped."
            with suppress(OSError):
                overrun_note(self._folder, worker.name).write_text(reason, "utf-8")
            return reason
        return None

    def _replace(self, worker: _Worker) -> None:
        self._workers.remove(worker)
        if time.time() > self._retire_at:
            return
        failed_starts = worker.failed_starts + 1 if worker.process.stage == _STARTING else 0
        if failed_starts >= _MOST_FAILED_STARTS:
            sys.exit("Workers keep dying before they join the scheduler.")
        _require_scheduler(self._config.scheduler)
        self._start(failed_starts)

    def _start(self, failed_starts: int) -> None:
        self._started += 1
        name = f"{self._config.group}/{socket.gethostname()}/{os.getpid()}.{self._started}"
        work = partial(_work, self._config, name, self._folder, self._retire_at, self._preload)
        self._workers.append(_Worker(name, failed_starts, start_child(work)))


def _work(
    config: NodeConfig,
    name: str,
    folder: str,
    retire_at: float,
    preload: Sequence[str],
    set_stage: Callable[[int], None],
) -> None:
    if not children_are_forks():
        _import_libraries(preload)
    from bigdiffuse.clusters.worker import run_worker

    joined, leaving = partial(set_stage, _JOINED), partial(set_stage, _LEAVING)
    run_worker(config, name, folder, retire_at, joined, leaving)


def _import_libraries(preload: Sequence[str]) -> None:
    gc.disable()
    for module in ("bigdiffuse.clusters.worker", *preload):
        importlib.import_module(module)
    # The collector would touch, and so copy, every page that forked workers share.
    gc.freeze()
    gc.enable()


def _say(text: str) -> None:
    print(time.strftime("%Y-%m-%d %H:%M:%S"), text, file=sys.stderr, flush=True)


def _require_interface(name: str | None) -> None:
    if name and name not in (names := psutil.net_if_addrs()):
        sys.exit(
            f"compute.interface is {name}, but {socket.gethostname()} has only {', '.join(names)}."
        )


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
    ignore_walltime_warnings()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("Stopped by SIGTERM."))
    print_in_utf8()
    if children_are_forks():
        _import_libraries(preload)
    text = sys.stdin.readline() if source == STANDARD_INPUT else source
    if text:
        config = NodeConfig(**json.loads(text))
        _require_interface(config.interface)
        _require_scheduler(config.scheduler)
        with tempfile.TemporaryDirectory(
            prefix="bigdiffuse-", ignore_cleanup_errors=True
        ) as folder:
            Node(config, folder, preload).run()


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except SystemExit as ending:
        print(ending.code, file=sys.stderr, flush=True)
        # The interpreter's own shutdown is slow, and nothing is left to save.
        os._exit(1)
    os._exit(0)
