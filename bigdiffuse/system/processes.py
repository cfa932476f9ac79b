"""Signals, and programs that this process starts and ends."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from bigdiffuse.system import WINDOWS

# Keyword arguments of `Popen`. WINDOWLESS keeps a console from opening beside a viewer. DETACHED
# also keeps Ctrl-C from the program, and lets `kill_with_children` find all that it starts.
WINDOWLESS: dict[str, Any]
DETACHED: dict[str, Any]
if sys.platform == "win32":
    # Ctrl-Break.
    STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGBREAK)
    WINDOWLESS = DETACHED = {"creationflags": subprocess.CREATE_NO_WINDOW}
    TERMINATED = int(signal.SIGTERM)
else:
    STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
    WINDOWLESS, DETACHED = {}, {"start_new_session": True}
    TERMINATED = -signal.SIGTERM

_KILL_SECONDS = 5


def ignore_walltime_warnings() -> None:
    if not WINDOWS:
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)


def terminate(process: subprocess.Popen[bytes]) -> None:
    """Send SIGTERM. A program with no handler, as any on Windows, ends with status TERMINATED."""
    if process.poll() is None:
        # Windows denies it for a process that is just ending.
        with suppress(ProcessLookupError, PermissionError):
            os.kill(process.pid, signal.SIGTERM)


def ask_to_end(process: subprocess.Popen[bytes]) -> None:
    """Let a program that uses `watch_parent` clear up and end."""
    assert process.stdin
    process.stdin.close()
    if not WINDOWS:
        process.terminate()


def watch_parent(pid: int) -> Callable[[], bool]:
    """A test of whether the parent, which holds a pipe to standard input, has gone."""
    if not WINDOWS:
        return lambda: os.getppid() != pid
    # There a parent's id outlives it, and in a virtual environment is that of a launcher.
    # The pipe moves aside, since any other use of standard input would wait behind this read.
    pipe = os.dup(0)
    close_standard_input()
    reader = threading.Thread(target=os.read, args=(pipe, 1), daemon=True)
    reader.start()
    return lambda: not reader.is_alive()


def close_standard_input() -> None:
    with open(os.devnull, "rb") as nothing:  # noqa: PTH123
        os.dup2(nothing.fileno(), 0)


def kill_with_children(process: subprocess.Popen[bytes]) -> None:
    """Kill a DETACHED program and all that it has started, and wait for it."""
    if not WINDOWS:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    elif process.poll() is None:
        import psutil

        children = []
        with suppress(psutil.Error):
            children = psutil.Process(process.pid).children(recursive=True)
        process.kill()
        for child in children:
            with suppress(psutil.Error):
                child.kill()
        # Until they have ended, their files cannot be removed.
        psutil.wait_procs(children, _KILL_SECONDS)
    process.wait()
