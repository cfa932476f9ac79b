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
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from urllib.parse import urlsplit

import psutil

from bigdiffuse.clusters.machine import held_memory
from bigdiffuse.clusters.node_config import STANDARD_INPUT, NodeConfig, overrun_note
from bigdiffuse.sizes import in_bytes

_MOST_FAILED_STARTS = 3
_POLL_SECONDS = 0.05
_LONGEST_RETIREMENT = 600
_STARTING, _JOINED, _LEAVING = range(3)


@dataclass(frozen=True)
class _Child:
    name: str
    # Those of the workers that it follows.
    failed_starts: int
    # The bytes that it shared with this process when it was forked.
    inherited: int
    # One byte, which the worker writes.
    stage: mmap.mmap


class Node:
    def __init__(self, config: NodeConfig, folder: str) -> None:
        self._config = config
        self._folder = folder
        self._children: dict[int, _Child] = {}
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
            while self._children and time.time() < self._leave_at and not self._is_orphan():
                time.sleep(_POLL_SECONDS)
                self._reap()
                for pid, child in list(self._children.items()):
                    if reason := self._reason_to_kill(pid, child):
                        _say(reason)
                        os.kill(pid, signal.SIGKILL)
                        # On a dead mount it may never end, so it is not waited for.
                        self._replace(pid)
        finally:
            for pid in self._children:
                os.kill(pid, signal.SIGKILL)
            for pid in self._children:
                os.waitpid(pid, 0)

    def _is_orphan(self) -> bool:
        return self._config.parent not in (None, os.getppid())

    def _reap(self) -> None:
        while self._children and (ended := os.waitpid(-1, os.WNOHANG))[0]:
            pid, status = ended[0], os.waitstatus_to_exitcode(ended[1])
            if pid in self._children:
                _say(f"Worker {self._children[pid].name} ended with status {status}.")
                self._replace(pid)

    def _reason_to_kill(self, pid: int, child: _Child) -> str | None:
        who = f"Worker {child.name} on {socket.gethostname()}"
        if child.stage[0] == _LEAVING:
            return f"{who} has left the scheduler."
        limit = self._config.memory
        if limit and (held := held_memory(pid) - child.inherited) > limit:
            excess = f"held {in_bytes(held)}, more than compute.memory ({in_bytes(limit)})"
            reason = f"{who} {excess}, and was stopped."
            with suppress(OSError):
                overrun_note(self._folder, child.name).write_text(reason)
            return reason
        return None

    def _replace(self, pid: int) -> None:
        child = self._children.pop(pid)
        if time.time() > self._retire_at:
            return
        failed_starts = child.failed_starts + 1 if child.stage[0] == _STARTING else 0
        if failed_starts >= _MOST_FAILED_STARTS:
            sys.exit("Workers keep dying before they join the scheduler.")
        _require_scheduler(self._config.scheduler)
        self._start(failed_starts)

    def _start(self, failed_starts: int) -> None:
        from bigdiffuse.clusters.worker import run_worker

        self._started += 1
        parent, stage = os.getpid(), mmap.mmap(-1, 1)
        name = f"{self._config.group}/{socket.gethostname()}/{parent}.{self._started}"
        if pid := os.fork():
            self._children[pid] = _Child(name, failed_starts, held_memory(parent), stage)
            return
        try:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            # A task that reads would wait for the driver.
            os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
            joined, leaving = (partial(stage.__setitem__, 0, to) for to in (_JOINED, _LEAVING))
            run_worker(self._config, name, self._folder, parent, self._retire_at, joined, leaving)
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(1)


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
        config = NodeConfig(**json.loads(text))
        _require_interface(config.interface)
        _require_scheduler(config.scheduler)
        with tempfile.TemporaryDirectory(
            prefix="bigdiffuse-", ignore_cleanup_errors=True
        ) as folder:
            Node(config, folder).run()


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except SystemExit as ending:
        print(ending.code, file=sys.stderr, flush=True)
        # The interpreter's own shutdown is slow, and nothing is left to save.
        os._exit(1)
    os._exit(0)
