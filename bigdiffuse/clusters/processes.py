"""Workers under a child process of the driver: on this machine, or through `srun`."""

from __future__ import annotations

import logging
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import IO, TYPE_CHECKING

from bigdiffuse.clusters.orders import NODE_ARGUMENTS, STANDARD_INPUT, Orders, worker_environment
from bigdiffuse.clusters.scripts import node_command
from bigdiffuse.clusters.settings import ClusterSettings
from bigdiffuse.clusters.support import last_lines
from bigdiffuse.errors import InputError, RunError

if TYPE_CHECKING:
    from bigdiffuse.clusters.scheduler import Roster

log = logging.getLogger("bigdiffuse")

_MOST_FAILED_STARTS = 3
# The job's own shape, which srun would apply to the step too.
_TASK_SHAPE = ("CPUS_PER_TASK", "TRES_PER_TASK", "NTASKS", "NPROCS", "NTASKS_PER_NODE")


class NodeProcess:
    """Keeps one command running, which reads its orders from standard input.

    It starts at once, so that its imports overlap the driver's.
    """

    def __init__(
        self, command: Sequence[str], environment: dict[str, str], output: IO[bytes], grace: float
    ) -> None:
        self._command = command
        self._environment = environment
        self._output = output
        self._grace = grace
        self._launches = self._failed_starts = 0
        self._process = self._launch()

    @classmethod
    def local(cls, memory: int, preload: Sequence[str]) -> NodeProcess:
        environment = os.environ | worker_environment(memory)
        # Workers import what the driver can.
        environment["PYTHONPATH"] = os.pathsep.join(str(Path(p).absolute()) for p in sys.path)
        command = [sys.executable, *NODE_ARGUMENTS, STANDARD_INPUT, *preload]
        return cls(command, environment, tempfile.TemporaryFile(), grace=0.5)

    @classmethod
    def in_allocation(
        cls,
        settings: ClusterSettings,
        nodes: int,
        memory: int,
        folder: Path,
        preload: Sequence[str],
    ) -> NodeProcess:
        dropped = {f"{prefix}_{name}" for name in _TASK_SHAPE for prefix in ("SLURM", "SRUN")}
        environment = {key: value for key, value in os.environ.items() if key not in dropped}
        command = [
            *("srun", f"--nodes={nodes}", f"--ntasks={nodes}", "--ntasks-per-node=1"),
            *("--whole", "--overlap", "--cpu-bind=none", "--mpi=none", "--export=ALL"),
            # The loss of one node must not end the others.
            *("--no-kill", "--kill-on-bad-exit=0", "--wait=0", "--job-name=bigdiffuse"),
            *("bash", "-c", node_command(settings, memory, [STANDARD_INPUT, *preload])),
        ]
        return cls(command, environment, (folder / "workers.log").open("a+b"), grace=10)

    def give_orders(self, orders: Orders, roster: Roster) -> None:
        self._orders, self._roster = orders, roster
        self._send_orders()

    def check(self) -> None:
        if self._process.poll() is None:
            return
        joined = self._group in self._roster.groups_seen
        self._failed_starts = 0 if joined else self._failed_starts + 1
        if self._failed_starts >= _MOST_FAILED_STARTS:
            ending = last_lines(self._output) or f"  (nothing; status {self._process.returncode})"
            raise RunError(f"Workers keep dying at start-up. Their log ends:\n{ending}")
        if joined:
            log.warning("The workers have ended. Starting new ones.")
        self._process = self._launch()
        self._send_orders()

    def stop(self) -> None:
        if self._process.stdin:
            with suppress(OSError):
                self._process.stdin.close()
        try:
            self._process.terminate()
            self._process.wait(self._grace)
        except subprocess.TimeoutExpired:
            pass
        finally:
            if self._process.poll() is None:
                os.killpg(self._process.pid, signal.SIGKILL)
                self._process.wait()
            self._output.close()

    @property
    def _group(self) -> str:
        return f"start-{self._launches}"

    def _launch(self) -> subprocess.Popen[bytes]:
        self._launches += 1
        try:
            return subprocess.Popen(
                self._command,
                stdin=subprocess.PIPE,
                stdout=self._output,
                stderr=subprocess.STDOUT,
                env=self._environment,
                # Ctrl-C is for the driver.
                start_new_session=True,
            )
        except FileNotFoundError:
            raise InputError(f"{self._command[0]} is not found. Check compute.cluster.") from None

    def _send_orders(self) -> None:
        assert self._process.stdin
        # If it has died already, `check` will tell.
        with suppress(BrokenPipeError), self._process.stdin as pipe:
            pipe.write(replace(self._orders, group=self._group).to_json().encode() + b"\n")
