"""Kills a run's driver or a worker with SIGKILL at seeded random moments, and checks the result.

python -m tests.jobs.faults --kills 60 --seed 1
"""

import argparse
import json
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from tests.jobs.support import COMMAND, as_file, job, noisy, read, save

# Publishing takes milliseconds. This slows each rename and removal, so that kills land between.
SLOWED = """
import os, shutil, sys, time
from bigdiffuse.cli.main import main
def slowed(function):
    def call(*arguments, **options):
        time.sleep(0.05)
        return function(*arguments, **options)
    return call
os.rename, shutil.rmtree = slowed(os.rename), slowed(shutil.rmtree)
sys.exit(main())
"""


def stored(file, key):
    with suppress(OSError, ValueError):
        return json.loads(file.read_text())[key]


class Trial:
    def __init__(self, folder, seed):
        self.random, self.kills = random.Random(seed), Counter()
        self.output = folder / "out.ome.zarr"
        self.run_folder = folder / "out.ome.zarr.bigdiffuse"
        save(noisy((48, 64, 96), seed), folder / "in.zarr", chunks=(1, 64, 96))
        compute = {"memory": "1GiB", "block": [24, 32, 48]}
        output = {"path": self.output.name, "levels": 2, "chunks": 16, "shards": 32}
        self.settings = as_file(
            job(compute, output=output, method="cCED", time=4), folder / "job.yaml"
        )
        self.run_whole()
        self.expected = self.levels()

    def levels(self):
        return [read(self.output / level) for level in "01"]

    def run_whole(self, *flags):
        subprocess.run(
            [*COMMAND, "run", self.settings, "--quiet", "--overwrite", *flags], check=True
        )

    def run_with_kills(self):
        """Replace another volume by the job's result, with kills all along the way."""
        self.run_whole("--time", "0")
        old = self.levels()
        while not self.attempt():
            if self.output.exists():
                found = self.levels()
                assert any(all(map(np.array_equal, found, each)) for each in (old, self.expected))
            else:
                assert stored(self.run_folder / "run.json", "phase") == "publishing"
        assert all(map(np.array_equal, self.levels(), self.expected))
        assert not self.run_folder.exists()

    def attempt(self):
        workers = str(self.random.choice([1, 2, 3]))
        words = ["run", self.settings, "--quiet", "--overwrite", "--workers", workers]
        with subprocess.Popen([sys.executable, "-c", SLOWED, *words]) as process:
            while self.wait_for_moment(process):
                phase = stored(self.run_folder / "run.json", "phase")
                if (
                    phase == "filtering"
                    and self.random.random() < 0.5
                    and self.kill_worker(process)
                ):
                    continue
                doing = stored(self.run_folder / "journal/progress.json", "doing") or "starting"
                self.kills[
                    f"driver, {doing.split(', ')[-1] if phase == 'filtering' else phase}"
                ] += 1
                process.kill()
                return False
        assert process.returncode == 0
        return True

    def wait_for_moment(self, process):
        """Wait for work to go on, and then a random time or until publishing. False at the end."""
        progress, state = self.run_folder / "journal/progress.json", self.run_folder / "run.json"
        before = stored(progress, "done"), stored(state, "phase")
        deadline = None
        while process.poll() is None:
            now = stored(progress, "done"), stored(state, "phase")
            if now[1] != before[1] and now[1] == "publishing":
                time.sleep(self.random.uniform(0, 0.3))
                return process.poll() is None
            if deadline is None and now[0] not in (None, before[0]):
                deadline = time.monotonic() + self.random.uniform(0, 1.2)
            if deadline and time.monotonic() > deadline and now[1]:
                return True
            time.sleep(0.005)
        return False

    def kill_worker(self, process):
        with suppress(psutil.Error):
            if victims := psutil.Process(process.pid).children(recursive=True):
                self.random.choice(victims).kill()
                self.kills["worker"] += 1
                return True
        return False


def run_trials(folder, kills, seed):
    trial = Trial(folder, seed)
    while trial.kills.total() < kills:
        trial.run_with_kills()
    return trial.kills


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=60)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        counts = run_trials(Path(name), arguments.kills, arguments.seed)
    print(f"{counts.total()} kills, and every result was bit-identical:", dict(counts))
