"""The encoding of what a process prints, and readers that leave early."""

from __future__ import annotations

import errno
import io
import sys

from bigdiffuse.system import WINDOWS


def print_in_utf8() -> None:
    """Keep Windows from writing redirected output in a code page, which no reader of ours takes."""
    for stream in (sys.stdout, sys.stderr) if WINDOWS else ():
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")


def is_broken_pipe(error: OSError) -> bool:
    return isinstance(error, BrokenPipeError) or (WINDOWS and error.errno == errno.EINVAL)
