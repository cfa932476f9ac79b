"""Print dask-jobqueue's directives for a job: `python header.py KIND OPTIONS`.

This is a program of its own because importing dask-jobqueue replaces the handler of Ctrl-C, fails
off the main thread, and writes to the home folder.
"""

import json
import sys
from importlib import import_module


def main(kind: str, options: str) -> None:
    job_class = getattr(import_module(f"dask_jobqueue.{kind}"), f"{kind.upper()}Job")
    job = job_class(scheduler="unused", name="unused", processes=1, **json.loads(options))
    print(job.job_header)


if __name__ == "__main__":
    main(*sys.argv[1:])
