"""How each batch system submits, lists and cancels jobs, and keeps them off a host."""

from __future__ import annotations

import getpass
import os
import re
import shlex
import shutil
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from bigdiffuse.clusters.commands import QueueError, run_command
from bigdiffuse.clusters.scripts import LOG_NAME
from bigdiffuse.errors import InputError

# States and reasons that no waiting ends, such as JobHeldAdmin, REQUEUE_HOLD or SPECIAL_EXIT.
_SLURM_HELD = re.compile(
    r"JobHeld|JobHold|_HOLD\b|[ _]held(\b|_)|SPECIAL_EXIT|NeverSatisfied|BadConstraints"
)
# It comes before or after the job's output, as the site chooses.
_LSF_SUMMARY = re.compile(
    r"(?ms)^(-+\n)?Sender: LSF System.*?(^(The output \(if any\)|Read file <)[^\n]*|\Z)"
)


@dataclass(frozen=True)
class QueueSystem:
    """The commands of a batch system, and how to read their answers.

    A job's id is its number. Elsewhere, SLURM adds ";CLUSTER", and PBS ".SERVER@SERVER".
    """

    submit_command: tuple[str, ...]
    # Finds the id in what submitting prints.
    submitted: str
    list_command: tuple[str, ...]
    # Finds the number and the state in a line of the list.
    listed: str
    running_state: str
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
        command = [*self.submit_command, *self._submit_options(script, folder)]
        answer = run_command(command, script, folder)
        if not (match := re.search(self.submitted, answer, re.MULTILINE)):
            raise QueueError(f"{self.submit_command[0]} gave no job id: {answer.strip()}")
        return self._job_id(match, script)

    def states(self, jobs: Collection[str]) -> dict[str, str]:
        """Return the state of each of these jobs that has not ended."""
        states = {}
        for suffix, numbers in _by_cluster(jobs).items():
            listing = run_command([*self.list_command, _user(), *self._list_options(suffix)])
            for number, state in re.findall(self.listed, listing, re.MULTILINE):
                if number in numbers and state not in self.ended_states:
                    states[number + suffix] = state.strip()
        return states

    def cancel_commands(self, jobs: Collection[str]) -> list[list[str]]:
        return [[self.cancel_command, *sorted(jobs)]]

    def avoiding(self, header: str, hosts: Collection[str]) -> str:
        """Return directives that also keep a job off these hosts, where that can be said."""
        return header

    def host_of(self, job: str) -> str | None:
        """Return the batch system's name for the host that a job runs or ran on, if it tells."""
        return None

    def start_failure(self, job: str, state: str) -> str | None:
        """Return the reason, if a job in this state will never start."""
        return None

    def full_id(self, recorded: str, version: int, header: str) -> str | None:
        """Return the id of a job that was recorded in this format, if that is certain."""
        return recorded

    def without_summary(self, log: str) -> str:
        """Return a job's log without the report that the batch system has added to it."""
        return log

    def _job_id(self, answer: re.Match[str], script: str) -> str:
        return answer[1]

    def _list_options(self, suffix: str) -> list[str]:
        return []

    def _submit_options(self, script: str, folder: Path) -> list[str]:
        return []


class Slurm(QueueSystem):
    def cancel_commands(self, jobs: Collection[str]) -> list[list[str]]:
        return [
            [self.cancel_command, *self._list_options(suffix), *numbers]
            for suffix, numbers in _by_cluster(jobs).items()
        ]

    def avoiding(self, header: str, hosts: Collection[str]) -> str:
        own = _slurm_option(header, "-x", "--exclude")
        return f"{header}\n#SBATCH --exclude={','.join(filter(None, [own, *sorted(hosts)]))}"

    def host_of(self, job: str) -> str | None:
        ((suffix, (number,)),) = _by_cluster([job]).items()
        options = ["--noheader", "--states=all", "--format=node %N", f"--jobs={number}"]
        return _found(r"^node (\S+)$", ["squeue", *options, *self._list_options(suffix)])

    def start_failure(self, job: str, state: str) -> str | None:
        return f"SLURM holds it: {state}" if _SLURM_HELD.search(state) else None

    def full_id(self, recorded: str, version: int, header: str) -> str | None:
        clusters = (
            _slurm_option(header, "-M", "--clusters", "--cluster")
            or os.environ.get("SBATCH_CLUSTERS")
            or os.environ.get("SLURM_CLUSTERS")
        )
        if version > 1 or not clusters:
            return recorded
        return None if "," in clusters or clusters == "all" else f"{recorded};{clusters}"

    def _list_options(self, suffix: str) -> list[str]:
        return [f"--clusters={suffix[1:]}"] if suffix else []

    def _submit_options(self, script: str, folder: Path) -> list[str]:
        # An SBATCH_ variable beats a directive, but not the command line.
        return [*_slurm_words(script), f"--output={_slurm_literal(folder / LOG_NAME)}"]


class GridEngine(QueueSystem):
    def avoiding(self, header: str, hosts: Collection[str]) -> str:
        own = re.findall(r"(?m)^#\$ .*-l +(?:\S*,)?(?:h|hostname)=([^\s,]+)", header)
        terms = [f"({pattern.strip(chr(34) + chr(39))})" for pattern in own[-1:]]
        request = "h=" + "&".join([*terms, *(f"!{host}" for host in sorted(hosts))])
        queues = [word for q in re.findall(r"(?m)^#\$ -q (\S+)", header) for word in ("-q", q)]
        # A job that no host may run would be taken, and wait for ever.
        if not _found(r"(\S+@\S+)", ["qselect", *queues, "-l", request]):
            return header
        return f"{header}\n#$ -l {request}"

    def host_of(self, job: str) -> str | None:
        return _found(r"(?s).*^hostname +(\S+)", ["qacct", "-j", job])

    def start_failure(self, job: str, state: str) -> str | None:
        if "E" not in state:
            return None
        reason = _found(r"^error reason\s+\d*:\s*(.+)", ["qstat", "-j", job])
        return f"Grid Engine put it in state {state}: {reason or 'qstat -j gives no reason'}"


class Pbs(QueueSystem):
    def start_failure(self, job: str, state: str) -> str | None:
        if state != "H":
            return None
        # A long value goes on in the next line, after a tab.
        details = (_found(r"(?s)(.+)", ["qstat", "-f", job]) or "").replace("\n\t", "")
        attributes = dict(re.findall(r"(?m)^ +(\w+) = (.*)", details))
        # PBS also holds a job until those that it depends on have ended.
        if "depend" in attributes and attributes.get("run_count", "0") == "0":
            return None
        return f"PBS holds it: {attributes.get('comment', 'qstat -f gives no reason')}"

    def full_id(self, recorded: str, version: int, header: str) -> str | None:
        server = _pbs_server(header)
        return f"{recorded}.{server}@{server}" if server and version < 3 else recorded

    def _job_id(self, answer: re.Match[str], script: str) -> str:
        # To any server, a bare number is short for a job of the default server.
        server = _pbs_server(script)
        return f"{answer[1]}.{answer[2] or server}@{server}" if server else answer[1]

    def _list_options(self, suffix: str) -> list[str]:
        return ["@" + suffix.rpartition("@")[2]] if suffix else []


class Lsf(QueueSystem):
    def start_failure(self, job: str, state: str) -> str | None:
        return f"LSF holds it in state {state}." if state == "PSUSP" else None

    def without_summary(self, log: str) -> str:
        """Keep of LSF's summary only the verdict, such as "TERM_MEMLIMIT: job killed ..."."""
        if not (summary := _LSF_SUMMARY.search(log)):
            return log
        verdict = re.findall(r"(?m)^(?:TERM_\w+:|Exited ).*", summary[0])
        parts = (log[: summary.start()], log[summary.end() :], *verdict)
        return "\n".join(part.strip("\n") for part in parts if part.strip())

    def avoiding(self, header: str, hosts: Collection[str]) -> str:
        terms = " && ".join(f"hname!='{host}'" for host in sorted(hosts))
        return f'{header}\n#BSUB -R "select[{terms}]"'


SYSTEMS = {
    "slurm": Slurm(
        ("sbatch", "--parsable"),
        r"^(\d+(?:;\S+)?)$",
        ("squeue", "--noheader", "--all", "--format=%i %T %r", "--user"),
        r"^\s*(\d+) (.+?)(?: None)?$",
        "RUNNING",
        (),
        "scancel",
    ),
    "pbs": Pbs(
        ("qsub",),
        r"^(\d+)(?:\.(\S*))?$",
        ("qstat", "-u"),
        r"^(\d+)\S*\s.*\s([A-Z])\s+\S+\s*$",
        "R",
        ("C", "F", "X"),
        "qdel",
    ),
    "lsf": Lsf(
        ("bsub",),
        r"Job <(\d+)>",
        ("bjobs", "-w", "-u"),
        r"^(\d+)\s+\S+\s+([A-Z]+)\s",
        "RUN",
        ("DONE", "EXIT"),
        "bkill",
    ),
    "sge": GridEngine(
        ("qsub", "-terse"),
        r"^(\d+)$",
        ("qstat", "-u"),
        r"^\s*(\d+)\s+[\d.]+\s+\S+\s+\S+\s+(\w+)\s",
        "r",
        (),
        "qdel",
    ),
}


def _by_cluster(jobs: Collection[str]) -> dict[str, list[str]]:
    """Group the jobs' numbers by what follows them in their ids."""
    groups: dict[str, list[str]] = {}
    for job in sorted(jobs):
        number = re.split("[;.]", job)[0]
        groups.setdefault(job.removeprefix(number), []).append(number)
    return groups


def _found(pattern: str, command: list[str]) -> str | None:
    with suppress(QueueError):
        if match := re.search(pattern, run_command(command), re.MULTILINE):
            return match[1].strip()
    return None


def _pbs_server(script: str) -> str | None:
    """Return the server that the directives name, as in `-q main@server`."""
    found = re.search(r"""(?m)^#PBS(?: .*)? -q *["']?[\w.-]*@([\w.:-]+)""", script)
    return found[1] if found else None


def _slurm_words(script: str) -> list[str]:
    """Split the directives as sbatch does, which reads none after the first command."""
    words = []
    for line in script.splitlines():
        if line.startswith("#SBATCH"):
            try:
                words += shlex.split(line.removeprefix("#SBATCH"), comments=True)
            except ValueError as error:
                raise InputError(f"Cannot read {line!r} in compute.directives: {error}.") from None
        elif line.strip() and not line.startswith("#"):
            break
    return words


def _slurm_option(header: str, short: str, *long: str) -> str | None:
    """Return the last value that the directives give to an option."""
    value, words = None, _slurm_words(header)
    for word, following in zip(words, [*words[1:], None], strict=False):
        if word in (short, *long):
            value = following
        elif word.partition("=")[0] in long:
            value = word.partition("=")[2]
        elif word.startswith(short):
            value = word.removeprefix(short)
    return value


def _slurm_literal(path: Path) -> str:
    """Escape a log's path: SLURM expands % in all of it, unless it holds a backslash."""
    text = str(path)
    return text.replace("\\", "\\\\") if "\\" in text else text.replace("%", "%%")


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return str(os.getuid())
