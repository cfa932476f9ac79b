import json
import sys
from pathlib import Path

import psutil

HOSTILE = "a b'c\"d $(touch pwned) `touch pwned` %j \u00e9\n#SBATCH -p x\n#$ -q x"


def driver(folder, tasks=4, seconds=0, **settings):
    script = Path(__file__).with_name("driver.py")
    return [
        sys.executable,
        str(script),
        str(folder),
        json.dumps(settings),
        str(tasks),
        str(seconds),
    ]


def results(output):
    return [line for line in map(json.loads, output.splitlines()) if "square" in line]


def squares(output):
    return sorted(result["square"] for result in results(output))


def is_dead(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
