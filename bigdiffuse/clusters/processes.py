"""Workers under child processes of the driver: on this machine, or through `srun`."""

from __future__ import annotations

import itertools
import logging
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import IO

from bigdiffuse.clusters import timeouts
from bigdiffuse.clusters.node_config import (
    NODE_ARGUMENTS,
    STANDARD_INPUT,
    NodeConfig,
    worker_environment,
)
from bigdiffuse.clusters.provider import Provider
from bigdiffuse.clusters.state import ClusterState
from bigdiffuse.clusters.support import last_lines
from bigdiffuse.errors import InputError, RunError
from bigdiffuse.system.children import children_are_forks
from bigdiffuse.system.processes import DETACHED, ask_to_end, kill_with_children

log = logging.getLogger("bigdiffuse")

_MOST_FAILED_STARTS = 3
_launches = itertools.count(1)


class NodeProcess:
    """A command that supervises one host's workers, and reads its NodeConfig from stdin."""

    def __init__(
        self,
        host: str,
        workers: int,
        command: Sequence[str],
        environment: dict[str, str],
        grace: float,
    ) -> None:
        self.host, self.workers, self.grace = host, workers, grace
        self._command, self._environment = command, environment
        self.group = ""
        self.failed_starts = self.slow_starts = 0
        # When it last had a worker, or started.
        self.had_worker_at = 0.0
        self.process: subprocess.Popen[bytes] | None = None

    @classmethod
    def local(cls, workers: int, memory: int, preload: Sequence[str]) -> NodeProcess:
        environment = os.environ | worker_environment(memory)
        # Workers import what the driver can.
        environment["PYTHONPATH"] = os.pathsep.join(str(Path(p).absolute()) for p in sys.path)
        command = [sys.executable, *NODE_ARGUMENTS, STANDARD_INPUT, *preload]
        # Whole interpreters are slower to end, and the supervisor then removes their folder.
        grace = 0.5 if children_are_forks() else 5.0
        return cls(socket.gethostname(), workers, command, environment, grace)

    @cached_property
    def output(self) -> IO[bytes]:
        """The file for what the process prints. A local run that goes well needs no folder."""
        return tempfile.TemporaryFile()

    def launch(self) -> None:
        self.group = f"start-{next(_launches)}"
        try:
            self.process = subprocess.Popen(
                self._command,
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=self.output,
                stderr=subprocess.STDOUT,
                env=self._environment,
                # Ctrl-C is for the driver.
                **DETACHED,
            )
        except FileNotFoundError:
            raise InputError(f"{self._command[0]} is not found. Check compute.cluster.") from None

    def abandon(self) -> None:
        """End a process that was never configured, and so has no workers."""
        if self.process:
            with self.process:
                self.process.kill()
        self.output.close()

    def configure(self, config: NodeConfig) -> None:
        line = replace(config, group=self.group, workers=self.workers).to_json()
        if self.process and self.process.stdin:
            # If it has died, the next check will tell.
            with suppress(OSError):
                self.process.stdin.write(f"{line}\n".encode())


class Nodes(Provider):
    """A running NodeProcess for each host that works. Without a job, that is this machine."""

    def __init__(
        self,
        nodes: Sequence[NodeProcess],
        state: ClusterState,
        folder: Path,
        job_id: str | None = None,
    ) -> None:
        self._nodes, self._state, self._folder, self._job_id = nodes, state, folder, job_id
        self.is_one_host = len(nodes) == 1
        # Each with the time at which it is killed.
        self._ending: dict[subprocess.Popen[bytes], float] = {}
        self._error: RunError | None = None
        self._checked = 0.0
        for node in nodes if job_id else ():
            node.output = self._log_of(node).open("a+b")

    def launch(self) -> None:
        """Start before the scheduler does, so that the imports overlap the driver's."""
        for node in self._nodes:
            if not node.process:
                node.launch()

    def configure(self, config: NodeConfig) -> None:
        self._config = config
        for node in self._nodes:
            node.configure(self._config)

    def job_ids(self) -> tuple[str, ...]:
        return (self._job_id,) if self._job_id else ()

    def check(self) -> None:
        # The driver calls after each task.
        if time.monotonic() - self._checked > 0.05:
            self._checked = time.monotonic()
            with_workers = {worker.group for worker in self._state.present()}
            for node in self._nodes:
                self._keep_running(node, node.group in with_workers)
            self._kill_overdue()
        if self._error:
            raise self._error

    def stop(self) -> None:
        try:
            for node in self._nodes:
                self._end(node)
            while self._ending:
                self._kill_overdue()
                time.sleep(0.005)
        finally:
            self._ending = dict.fromkeys(self._ending, 0.0)
            self._kill_overdue()
            for node in self._nodes:
                if self._state.logs_wanted and not self._job_id and not node.output.closed:
                    self._save_log(node)
                node.output.close()

    def _keep_running(self, node: NodeProcess, has_worker: bool) -> None:
        if not node.process:
            return
        now, has_worked = self._state.clock.now(), node.group in self._state.groups_admitted
        allowed = timeouts.RESTART_SECONDS if has_worked else timeouts.START_SECONDS
        if ending := self._state.groups_ended.get(node.group):
            if ending[1]:
                self._give_up(node, ending[1])
            else:
                self._relaunch(node)
        elif (status := node.process.poll()) is not None:
            node.failed_starts = 0 if has_worked else node.failed_starts + 1
            if node.failed_starts >= _MOST_FAILED_STARTS:
                lines = last_lines(node.output) or f"  (nothing; status {status})"
                reason = f"Workers keep dying at start-up on {node.host}. Their log ends:\n{lines}"
                self._give_up(node, reason)
                return
            if has_worked:
                self._state.warn(f"The workers on {node.host} have ended. Starting new ones.")
            self._relaunch(node)
        elif has_worker:
            node.had_worker_at = now
        elif now - node.had_worker_at > allowed * 2**node.slow_starts:
            waited = now - node.had_worker_at
            self._state.warn(f"{node.host} has had no worker for {waited:.0f} s. Starting anew.")
            node.slow_starts += 1
            self._relaunch(node)

    def _relaunch(self, node: NodeProcess) -> None:
        self._end(node)
        node.had_worker_at = self._state.clock.now()
        node.launch()
        node.configure(self._config)

    def _give_up(self, node: NodeProcess, reason: str) -> None:
        self._end(node)
        if any(other.process for other in self._nodes):
            self._state.exclude(node.host, reason)
        else:
            self._error = RunError(reason if self.is_one_host else f"No node works. {reason}")

    def _end(self, node: NodeProcess) -> None:
        if process := node.process:
            node.process = None
            self._ending[process] = time.monotonic() + node.grace
            ask_to_end(process)

    def _kill_overdue(self) -> None:
        for process, deadline in list(self._ending.items()):
            if process.poll() is not None or time.monotonic() > deadline:
                # Also the frozen workers of a supervisor that has died.
                kill_with_children(process)
                del self._ending[process]

    def _log_of(self, node: NodeProcess) -> Path:
        return self._folder / f"workers-{node.host}.log"

    def _save_log(self, node: NodeProcess) -> None:
        try:
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            node.output.seek(0)
            with self._log_of(node).open("ab") as file:
                shutil.copyfileobj(node.output, file)
        except OSError as error:
            log.warning("Cannot keep the workers' log in %s: %s", self._folder, error)
