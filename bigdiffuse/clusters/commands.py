"""Runs a batch system's commands."""

from __future__ import annotations

import os
import subprocess
from collections.abc import Sequence
from pathlib import Path

_COMMAND_SECONDS = 120
# They would filter the list or what is cancelled, clash with the job's memory, divert its log, or
# make it something else than one job that is submitted at once.
_UNWANTED_VARIABLES = (
    *("SQUEUE_", "SCANCEL_", "SBATCH_MEM_PER_", "SBATCH_OUTPUT", "SBATCH_ERROR"),
    *("SBATCH_WAIT", "SBATCH_ARRAY_INX"),
)


class QueueError(Exception):
    """The batch system refused a command, or did not answer."""


def run_command(command: Sequence[str], text: str = "", folder: Path | None = None) -> str:
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_UNWANTED_VARIABLES)}
    try:
        result = subprocess.run(
            command,
            input=text,
            capture_output=True,
            errors="replace",
            cwd=folder,
            env=environment | ({"PWD": str(folder)} if folder else {}),
            timeout=_COMMAND_SECONDS,
            # Ctrl-C in mid-submission would leave a job whose id nobody knows.
            start_new_session=True,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise QueueError(str(error)) from None
    # To bjobs, an empty list is a failure.
    if result.returncode and "No unfinished job found" not in result.stderr:
        raise QueueError(f"{command[0]} failed: {(result.stderr or result.stdout).strip()}")
    return result.stdout
