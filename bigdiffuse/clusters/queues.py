"""The commands that submit, list and cancel a batch system's jobs."""

from __future__ import annotations

import getpass
import os
import re
import shutil
import subprocess
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from bigdiffuse.clusters.scripts import LOG_NAME
from bigdiffuse.errors import InputError

_COMMAND_SECONDS = 120


class QueueError(Exception):
    """The batch system refused a command, or did not answer."""


@dataclass(frozen=True)
class QueueSystem:
    submit_command: tuple[str, ...]
    # Finds the id in what submitting prints.
    submitted: str
    list_command: tuple[str, ...]
    # Finds the id and the state in a line of the list.
    listed: str
    ended_states: tuple[str, ...]
    cancel_command: str

    def require_commands(self) -> None:
        for command in (self.submit_command[0], self.list_command[0], self.cancel_command):
            if not shutil.which(command):
                raise InputError(
                    f"{command} is not found. Run this on a node that can submit jobs, "
                    "or change compute.cluster."
                )

    def submit(self, script: str, folder: Path) -> str:
        # Through standard input, because a prologue may hold secrets.
        command = list(self.submit_command)
        if command[0] == "sbatch":
            command.append(f"--output={_slurm_literal(folder / LOG_NAME)}")
        answer = _run(command, script, folder)
        if not (match := re.search(self.submitted, answer, re.MULTILINE)):
            raise QueueError(f"{self.submit_command[0]} gave no job id: {answer.strip()}")
        return match[1]

    def states(self) -> dict[str, str]:
        """Return the state of each of this user's jobs that has not ended."""
        listing = _run([*self.list_command, _user()])
        found = re.findall(self.listed, listing, re.MULTILINE)
        return {job: state.strip() for job, state in found if state not in self.ended_states}

    def cancel(self, jobs: Collection[str]) -> None:
        _run([self.cancel_command, *jobs])


SYSTEMS = {
    "slurm": QueueSystem(
        ("sbatch", "--parsable"),
        r"^(\d+)(?:;.*)?$",
        ("squeue", "--noheader", "--all", "--format=%i %T %r", "--user"),
        r"^\s*(\d+) (.+?)(?: None)?$",
        (),
        "scancel",
    ),
    "pbs": QueueSystem(
        ("qsub",),
        r"^(\d+)(?:\.\S*)?$",
        ("qstat", "-u"),
        r"^(\d+)\S*\s.*\s([A-Z])\s+\S+\s*$",
        ("C", "F", "X"),
        "qdel",
    ),
    "lsf": QueueSystem(
        ("bsub",),
        r"Job <(\d+)>",
        ("bjobs", "-w", "-u"),
        r"^(\d+)\s+\S+\s+([A-Z]+)\s",
        ("DONE", "EXIT"),
        "bkill",
    ),
    "sge": QueueSystem(
        ("qsub", "-terse"),
        r"^(\d+)$",
        ("qstat", "-u"),
        r"^\s*(\d+)\s+[\d.]+\s+\S+\s+\S+\s+(\w+)\s",
        (),
        "qdel",
    ),
}


def _slurm_literal(path: Path) -> str:
    """Escape a log's path: SLURM expands % in all of it, unless it holds a backslash."""
    text = str(path)
    return text.replace("\\", "\\\\") if "\\" in text else text.replace("%", "%%")


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return str(os.getuid())


def _run(command: Sequence[str], text: str = "", folder: Path | None = None) -> str:
    # SQUEUE_ variables filter the list, and these SBATCH_ ones would override the script.
    unwanted = ("SQUEUE_", "SCANCEL_", "SBATCH_MEM", "SBATCH_TIMELIMIT", "SBATCH_OUTPUT")
    environment = {key: value for key, value in os.environ.items() if not key.startswith(unwanted)}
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
