"""The script of a worker job."""

from __future__ import annotations

import json
import math
import os
import re
import shlex
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from bigdiffuse.clusters.node_config import NODE_ARGUMENTS, NodeConfig, worker_environment
from bigdiffuse.clusters.settings import DEFAULT_MEMORY, MIB, QUEUE_SYSTEMS, ClusterSettings
from bigdiffuse.errors import InputError, RunError
from bigdiffuse.storage import redact

_JOB_NAME = "bigdiffuse"
# Directives cannot be quoted in a way that all systems read alike. So a job is submitted from a
# folder of its own, and its log has this relative name.
LOG_NAME = "job.log"
# A job's log starts with these and the name of its host.
HOST_WORDS = "Running on"
_SUPERVISOR_MEMORY = 128 * MIB
_SAFE_NAME = re.compile(r"\w[\w.,:@+/=*-]*")
_PBS_SELECT = re.compile(r"""(?:-l|[\s,"'])select=["']?((?:[^\s,+"'=]|=(?:"[^"]*"|'[^']*')?)+)""")
# How each of dask-jobqueue's lines starts, and what finds the user's directive for the same.
_PBS_OPTIONS = {
    "#PBS -l select=": _PBS_SELECT,
    "#PBS -l walltime=": re.compile(r"""(-l|[\s,"'])walltime="""),
    **{f"#PBS -{letter} ": re.compile(rf"(^|\s)-{letter}") for letter in "NqA"},
}
_SECRET = re.compile(r"(?i)((?:key|secret|token|pass|credential)[\w-]*(?:=|\s+)).+")


def job_script(settings: ClusterSettings) -> str | None:
    """Show the script of each worker job, if there are such jobs. Secrets are left out."""
    if settings.kind not in QUEUE_SYSTEMS:
        return None
    shown = replace(settings, prologue=tuple(_SECRET.sub(r"\1...", p) for p in settings.prologue))
    config = job_config(settings, "tls://HOST:PORT", Path("RUN_FOLDER/tls.pem"))
    return redact(build_script(shown, build_header(settings), config, ()))


def job_config(settings: ClusterSettings, scheduler: str, credentials: Path) -> NodeConfig:
    return NodeConfig(
        scheduler,
        group="job",
        workers=settings.workers_per_job,
        interface=settings.interface,
        credentials=str(credentials),
        walltime=settings.walltime,
    )


def build_script(
    settings: ClusterSettings, header: str, config: NodeConfig, preload: Sequence[str]
) -> str:
    command = node_command(
        settings, settings.memory or DEFAULT_MEMORY, [config.to_json(), *preload]
    )
    opening = f'echo "{HOST_WORDS} $(uname -n)" >&2\ncd {quote(str(Path.cwd()))} 2>/dev/null'
    return f"#!/bin/bash\n{header}\n\n{opening}\n{command}\n"


def node_command(settings: ClusterSettings, memory: int, arguments: Sequence[str]) -> str:
    """Return the shell lines that start a node's workers."""
    exports = [f"export {name}={value}" for name, value in worker_environment(memory).items()]
    words = [settings.python or sys.executable, *NODE_ARGUMENTS, *arguments]
    return "\n".join(
        [
            # Batch systems set their own. It comes first, so that a prologue can change it.
            f"umask {_umask()}",
            # Standard input may hold the NodeConfig.
            *(["{", *settings.prologue, ":", "} </dev/null"] if settings.prologue else []),
            *exports,
            "export BIGDIFFUSE_JOB_SECONDS=$SECONDS",
            f"exec {' '.join(map(quote, words))}",
        ]
    )


def _umask() -> str:
    # Python can read it only by changing it, which other threads would feel.
    return subprocess.check_output(
        ["/bin/sh", "-c", "umask"], text=True, start_new_session=True
    ).strip()


def quote(text: str) -> str:
    """Make a text one word on one line: some systems obey a directive on any line."""
    if text.isprintable():
        return shlex.quote(text)
    return "$'" + "".join(f"\\x{byte:02x}" for byte in os.fsencode(text)) + "'"


def build_header(settings: ClusterSettings) -> str:
    _refuse_unsafe_names(settings)
    if not find_spec("dask_jobqueue"):
        raise InputError(
            f"compute.cluster: {settings.kind} needs: pip install dask-jobqueue cryptography"
        )
    options = json.dumps(_jobqueue_options(settings))
    result = subprocess.run(
        [sys.executable, "-P", str(Path(__file__).with_name("header.py")), settings.kind, options],
        capture_output=True,
        text=True,
        # The folder that dask-jobqueue would copy its defaults to.
        env=os.environ | {"DASK_CONFIG": os.devnull},
        start_new_session=True,
    )
    if result.returncode:
        raise RunError(f"dask-jobqueue cannot write the job's directives:\n{result.stderr[-1000:]}")
    return result.stdout.strip()


def _refuse_unsafe_names(settings: ClusterSettings) -> None:
    for key in ("queue", "account", "parallel_environment"):
        if (name := getattr(settings, key)) and not _SAFE_NAME.fullmatch(name):
            raise InputError(
                f"compute.{key} is {name!r}, which a batch system would not read as one name. "
                "Use letters, digits and . , : @ + / = * - _, or give it in compute.directives."
            )
    if not all(directive.isprintable() for directive in settings.directives):
        raise InputError("Each of compute.directives must be one line of printable text.")


def _jobqueue_options(settings: ClusterSettings) -> dict[str, Any]:
    cores = settings.workers_per_job
    # Given in whole MiB: dask-jobqueue's own conversions can ask for less than they are given.
    mebibytes = math.ceil((cores * (settings.memory or DEFAULT_MEMORY) + _SUPERVISOR_MEMORY) / MIB)
    hours, minutes = divmod(math.ceil(settings.walltime / 60), 60)
    options: dict[str, Any] = {
        "slurm": {"job_cpu": cores, "job_mem": f"{mebibytes}M"},
        "pbs": {"resource_spec": f"select=1:ncpus={cores}:mem={mebibytes}mb"},
        "lsf": {"ncpus": cores, "mem": mebibytes * MIB, "walltime": f"{hours:02}:{minutes:02}"},
        # SGE counts memory for each slot.
        "sge": {"resource_spec": f"mem_free={math.ceil(mebibytes / cores)}M"},
    }[settings.kind]  # type: ignore[assignment]
    directives = {
        "slurm": ["--nodes=1", f"--output={LOG_NAME}", "--no-requeue"],
        "pbs": ["-S /bin/bash", "-V", "-r n", "-j oe", f"-o {LOG_NAME}"],
        "lsf": [f"-o {LOG_NAME}"],
        "sge": ["-S /bin/bash", "-V", "-r n", f"-o {LOG_NAME}"],
    }[settings.kind]
    if settings.kind == "sge" and cores > 1:
        directives.append(f"-pe {settings.parallel_environment} {cores}")
    own = [re.sub(r"^#(SBATCH|PBS|BSUB|\$)\s+", "", line) for line in settings.directives]
    skipped: list[str] = []
    if settings.kind == "pbs":
        own = [_with_resources(line, cores, mebibytes) for line in own]
        # Of two directives for one thing PBS takes the first, which would be ours.
        skipped = [ours for ours, theirs in _PBS_OPTIONS.items() if any(map(theirs.search, own))]
    return {
        "job_name": _JOB_NAME,
        "cores": cores,
        "memory": mebibytes * MIB,
        "walltime": f"{hours:02}:{minutes:02}:00",
        "queue": settings.queue,
        "account" if settings.kind in ("slurm", "pbs") else "project": settings.account,
        "job_extra_directives": directives + own,
        "job_directives_skip": skipped,
        **options,
    }


def _with_resources(directive: str, cores: int, mebibytes: int) -> str:
    """Add the workers' cores and memory to a PBS `select` whose first chunk leaves them out."""

    def completed(chunk: re.Match[str]) -> str:
        needs = {"ncpus": cores, "mem": f"{mebibytes}mb"}
        given = re.findall(r"(\w+)=", chunk[1])
        return chunk[0] + "".join(f":{key}={needs[key]}" for key in needs if key not in given)

    return _PBS_SELECT.sub(completed, directive)
