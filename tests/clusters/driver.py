"""A user's script, with no main guard: `driver.py FOLDER SETTINGS_AS_JSON TASKS SECONDS`.

It prints one line of JSON for each result, and one with the cluster's health. A file beside the
folder ends it early (`enough`), or makes a host's tasks go wrong (`hang-HOST`, `fail-HOST`).
The setting `limits` shortens those in `timeouts`.
"""

import errno
import json
import logging
import os
import socket
import sys
import time
from concurrent.futures import FIRST_COMPLETED, wait
from dataclasses import asdict
from itertools import islice
from pathlib import Path

from bigdiffuse.clusters import ClusterSettings, size_cluster, start_cluster, timeouts
from bigdiffuse.errors import BigdiffuseError
from bigdiffuse.storage import Location


def square(number, seconds, signs):
    from distributed import get_worker

    host = socket.gethostname()
    if (signs / f"fail-{host}").exists():
        raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))
    time.sleep(10**6 if (signs / f"hang-{host}").exists() else seconds)
    return {
        "square": number**2,
        "pid": os.getpid(),
        "address": get_worker().address,
        "job": os.environ.get("SLURM_JOB_ID") or os.environ.get("JOB_ID"),
        "host": host,
        "greeting": os.environ.get("GREETING"),
    }


def compute(cluster, count, seconds, in_flight, signs):
    numbers, futures = iter(range(count)), set()
    while True:
        room = 0 if (signs / "enough").exists() else in_flight - len(futures)
        futures |= {cluster.submit("a", square, n, seconds, signs) for n in islice(numbers, room)}
        if not futures:
            return
        done, futures = wait(futures, 0.2, FIRST_COMPLETED)
        for future in done:
            print(json.dumps(future.result()), flush=True)
        cluster.check()


logging.getLogger("bigdiffuse").addHandler(logging.StreamHandler())
logging.getLogger("bigdiffuse").setLevel(logging.INFO)
folder, options = Path(sys.argv[1]), json.loads(sys.argv[2])
for name, limit in options.pop("limits", {}).items():
    setattr(timeouts, f"{name.upper()}_SECONDS", limit)
must_see = [Location(options.pop("must_see", str(folder.parent)))]
settings = ClusterSettings(**options)
try:
    workers = size_cluster(settings).workers
    print(json.dumps({"size": workers}), flush=True)
    with start_cluster(
        settings, folder=folder, must_see=must_see, check_stop=lambda: None
    ) as started:
        compute(started, int(sys.argv[3]), float(sys.argv[4]), 2 * workers, folder.parent)
        print(json.dumps(asdict(started.health())), flush=True)
except KeyboardInterrupt:
    sys.exit(130)
except BigdiffuseError as error:
    print(error, file=sys.stderr)
    sys.exit(error.exit_status)
