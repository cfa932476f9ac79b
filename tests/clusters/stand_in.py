"""Stands in for the commands of PBS and LSF, which Debian lacks: `stand_in.py STATE COMMAND ...`.

Jobs run at once, on this machine, with PBS's umask of 077. STATE has a file for each job. While it
has a file `hold`, new jobs are held, with that file's text as their attributes.
"""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import psutil

DEFAULT_SERVER = "head"
SUMMARY = """
------------------------------------------------------------
Sender: LSF System <lsfadmin@n1>
Subject: Job 1: <bigdiffuse> in cluster <lab> Exited

Your job looked like:

------------------------------------------------------------
# LSBATCH: User input
{script}
------------------------------------------------------------

TERM_MEMLIMIT: job killed after reaching LSF memory usage limit.
Exited with exit code 3.

Resource usage summary:

{usage}
The output (if any) {where}

"""


def summary(script, where="is above this job summary."):
    usage = "".join(f"    Resource {number} :      1 MB\n" for number in range(10))
    return SUMMARY.format(script=script, usage=usage, where=where)


def jobs_in(state):
    """The jobs that wait or run, by their ids."""
    jobs = {file.stem: json.loads(file.read_text()) for file in state.glob("*.job")}
    return {name: job for name, job in jobs.items() if "held" in job or is_running(job)}


def is_running(job):
    try:
        return "pid" in job and psutil.Process(job["pid"]).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def submit(state, script, server, after=""):
    name = f"{len(list(state.glob('*.job'))) + 1}.{server}"
    if (state / "hold").exists():
        job = {"held": (state / "hold").read_text()}
    else:
        command = ["bash", "-c", 'bash -c "$0"; printf %s "$1"', script, after]
        with Path("job.log").open("w") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            process = subprocess.Popen(command, umask=0o077, start_new_session=True, **streams)
        job = {"pid": process.pid}
    (state / "new").write_text(json.dumps(job))
    (state / "new").replace(state / f"{name}.job")
    return name


def cancel(state, name):
    if job := jobs_in(state).get(name):
        if "pid" in job:
            os.killpg(job["pid"], signal.SIGKILL)
        (state / "ended").write_text("{}")
        (state / "ended").replace(state / f"{name}.job")


def full_name(operand):
    name = operand.partition("@")[0]
    return name if "." in name else f"{name}.{DEFAULT_SERVER}"


def main(state, command, *words):
    state = Path(state)
    if command == "qsub":
        queue = re.search(r"(?m)^#PBS -q \w*@(\w+)", script := sys.stdin.read())
        print(submit(state, script, queue[1] if queue else DEFAULT_SERVER))
    elif command == "bsub":
        name = submit(state, script := sys.stdin.read(), DEFAULT_SERVER, summary(script))
        print(f"Job <{name.partition('.')[0]}> is submitted to default queue <normal>.")
    elif command in ("qdel", "bkill"):
        for word in words:
            cancel(state, full_name(word))
    elif words[0] == "-f":
        name = full_name(words[1])
        print(f"Job Id: {name}\n    job_state = H\n{jobs_in(state)[name]['held']}")
    else:
        asked = words[-1][1:] if words[-1].startswith("@") else DEFAULT_SERVER
        for name, job in jobs_in(state).items():
            number, server = name.split(".")
            if command == "bjobs":
                print(number, "me", "PSUSP" if "held" in job else "RUN", "normal head n1 job")
            elif server == asked:
                print(name, "me main job -- 1 1 1gb 01:00", "H" if "held" in job else "R", "--")


if __name__ == "__main__":
    main(*sys.argv[1:])
