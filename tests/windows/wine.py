"""Runs this checkout on the Windows' Python that set_up.sh has made."""

import os
import signal
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from tests.clusters.helpers import wait_until

HOME = Path("/var/cache/bigdiffuse-tests/windows")
ROOT = Path(__file__).parents[2]
SECONDS = 300


def on_windows(*paths):
    return ";".join("Z:" + str(path).replace("/", "\\") for path in paths)


ENVIRONMENT = {
    **{key: value for key, value in os.environ.items() if key in ("HOME", "PATH")},
    "LANG": "C.UTF-8",
    "WINEPREFIX": str(HOME / "prefix"),
    "WINEDEBUG": "-all",
    "WINEDLLOVERRIDES": "ucrtbase=n,b;mscoree,mshtml=",
    "WINEPATH": on_windows(HOME / "python", HOME / "python/Library/bin"),
    "PYTHONPATH": on_windows(ROOT, HOME / "packages", Path(__file__).parent / "injected"),
}


@contextmanager
def booted():
    """Keep the prefix running, which would otherwise boot for each command. Yields its server."""
    quiet = {"env": ENVIRONMENT, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(["wineserver", "--foreground", "--persistent"], **quiet) as server:
        try:
            wait_until(lambda: psutil.Process(server.pid).net_connections("unix"), "Wine's server")
            subprocess.run(["wine", "cmd", "/c", "exit"], check=True, timeout=SECONDS, **quiet)
            yield psutil.Process(server.pid)
        finally:
            # This ends the prefix's programs too.
            server.send_signal(signal.SIGINT)


def start(line, folder, **variables):
    """Start a line of cmd.exe, in which `bigdiffuse` and `python` are known."""
    if line.startswith("bigdiffuse "):
        line = f"python -m {line}"
    # Wine cannot hand Python a file of Linux's as a standard stream, but pipes it can.
    return subprocess.Popen(
        ["wine", "cmd", "/c", *line.split()],
        cwd=folder,
        env=ENVIRONMENT | variables,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
    )


def run(line, folder, status=0):
    """Run a line to its end, and return what it printed."""
    process = start(line, folder)
    try:
        printed, _ = process.communicate(timeout=SECONDS)
    finally:
        kill_all_in(folder)
    assert process.returncode == status, printed
    return printed


def pythons_in(folder):
    """The processes of Windows' Python that work in a folder. To Linux, they have no parent."""
    return [
        process
        for process in psutil.process_iter(["name", "cwd"])
        if process.info["cwd"] == str(folder) and process.info["name"].startswith("python")
    ]


def kill_all_in(folder):
    for process in pythons_in(folder):
        with suppress(psutil.NoSuchProcess):
            process.kill()
