"""Runs this checkout on the Windows' Python that set_up.sh has made."""

import os
import subprocess
from contextlib import suppress
from pathlib import Path

import psutil

HOME = Path("/var/cache/bigdiffuse-tests/windows")
ROOT = Path(__file__).parents[2]
SECONDS = 600


def on_windows(*paths):
    return ";".join("Z:" + str(path).replace("/", "\\") for path in paths)


def start(line, folder, **variables):
    """Start a line of cmd.exe, in which `bigdiffuse` and `python` are known."""
    environment = {
        **{key: value for key, value in os.environ.items() if key in ("HOME", "PATH")},
        "LANG": "C.UTF-8",
        "WINEPREFIX": str(HOME / "prefix"),
        "WINEDEBUG": "-all",
        "WINEDLLOVERRIDES": "ucrtbase=n,b;mscoree,mshtml=",
        "WINEPATH": on_windows(HOME / "python", HOME / "python/Library/bin"),
        "PYTHONPATH": on_windows(ROOT, HOME / "packages", Path(__file__).parent / "injected"),
        **variables,
    }
    if line.startswith("bigdiffuse "):
        line = f"python -m {line}"
    # Wine cannot hand Python a file of Linux's as a standard stream, but pipes it can.
    return subprocess.Popen(
        ["wine", "cmd", "/c", *line.split()],
        cwd=folder,
        env=environment,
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
        if process.info["name"] == "python.exe" and process.info["cwd"] == str(folder)
    ]


def kill_all_in(folder):
    for process in pythons_in(folder):
        with suppress(psutil.NoSuchProcess):
            process.kill()
