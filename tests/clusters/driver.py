"""A user's script, with no main guard: `driver.py FOLDER SETTINGS_AS_JSON TASKS SECONDS`.

It prints one line of JSON for each result.
"""

import json
import logging
import os
import sys
import time
from pathlib import Path

from bigdiffuse.clusters import ClusterSettings, size_cluster, start_cluster
from bigdiffuse.errors import BigdiffuseError
from bigdiffuse.storage import Location


def square(number, seconds):
    from distributed import get_worker

    time.sleep(seconds)
    return {
        "square": number**2,
        "pid": os.getpid(),
        "address": get_worker().address,
        "job": os.environ.get("SLURM_JOB_ID"),
        "node": os.environ.get("SLURMD_NODENAME"),
        "greeting": os.environ.get("GREETING"),
    }


def compute(cluster, count, seconds):
    futures = cluster.client.map(square, range(count), seconds=seconds)
    while futures:
        cluster.check()
        for future in [future for future in futures if future.done()]:
            print(json.dumps(future.result()), flush=True)
            futures.remove(future)
        time.sleep(0.05)


logging.getLogger("bigdiffuse").addHandler(logging.StreamHandler())
logging.getLogger("bigdiffuse").setLevel(logging.INFO)
folder, settings = Path(sys.argv[1]), ClusterSettings(**json.loads(sys.argv[2]))
try:
    print(json.dumps({"workers": size_cluster(settings).workers}), flush=True)
    with start_cluster(
        settings, folder=folder, must_see=[Location(str(folder.parent))], check_stop=lambda: None
    ) as started:
        compute(started, int(sys.argv[3]), float(sys.argv[4]))
except KeyboardInterrupt:
    sys.exit(130)
except BigdiffuseError as error:
    print(error, file=sys.stderr)
    sys.exit(error.exit_status)
