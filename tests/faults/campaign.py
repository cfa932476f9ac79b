"""Runs jobs under seeded random faults, on a disk and in S3, and checks all that they leave.

    python -m tests.faults.campaign --faults 500 --seed 1

The seed fixes the sequence of faults. Where in a run each lands depends on timing too.
"""

import argparse
import errno
import json
import random
import shutil
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import zarr

import bigdiffuse
from tests.faults.injector import Injector
from tests.jobs.support import as_file, job, noisy, read, save
from tests.object_store import failure, is_removal, object_store, refusing_removals

OUTPUT = "out[1].ome.zarr"
OWN = (f"{OUTPUT}/", f"{OUTPUT}.bigdiffuse/", f"{OUTPUT}.cluster.bigdiffuse/")
FIXED = {"time_step": "fixed", "rescale_trace": False}
# A record's time tells which of them made an output.
PARAMETERS = [{"method": "cCED", "time": 2.5}, FIXED | {"time": 2}, FIXED | {"time": 1}]
# Publishing takes milliseconds. This slows each rename and removal, so that faults land between.
SLOWED = """
import shutil, sys, time
from bigdiffuse.cli.main import main
from bigdiffuse.storage import Location
def slowed(function):
    def call(*arguments, **options):
        time.sleep(0.05)
        return function(*arguments, **options)
    return call
Location.move_from, shutil.rmtree = slowed(Location.move_from), slowed(shutil.rmtree)
sys.exit(main())
"""
WEIGHTS = {"kill driver": 1, "restart": 1, "kill worker": 2, "freeze": 2}
WEIGHTS |= {"read": 3, "write": 3, "delete": 2}


class OnDisk:
    def __init__(self, folder):
        self.folder, self.injector = folder / "data", Injector(folder / "faults")
        self.environment, self.options = self.injector.environment, {}

    def url(self, name):
        return str(self.folder / name)

    def put(self, source, name):
        shutil.copytree(source, self.folder / name)

    def peek(self, name):
        return (self.folder / name).read_bytes()

    def contents(self):
        files = filter(Path.is_file, self.folder.rglob("*"))
        return {str(file.relative_to(self.folder)): file.read_bytes() for file in files}

    def arm(self, kind, chance):
        lasting = errno.ENOSPC if kind == "write" else errno.EACCES
        number = chance.choices([errno.EIO, errno.ESTALE, lasting], [4, 4, 1])[0]
        self.injector.arm(kind, f"^{self.folder}/", number)

    def struck(self):
        return self.injector.struck()

    def disarm(self):
        self.injector.disarm()


class InS3:
    environment = None

    def __init__(self, store):
        self.options, self.url, self.put = store.options, store.url, store.put_folder
        self.contents, store.meddle = store.contents, self._meddle
        self._store, self._armed, self._struck = store, {}, []

    def peek(self, name):
        try:
            return self._store.get(name)
        except self._store.client.exceptions.NoSuchKey:
            raise FileNotFoundError(name) from None

    def arm(self, kind, chance):
        faults = [("InternalError", 500), ("SlowDown", 503), ("AccessDenied", 403)]
        self._armed[kind] = chance.choices(faults, [4, 4, 1])[0]

    def _meddle(self, request):
        kind = "delete" if is_removal(request) else "write" if request.method == "PUT" else "read"
        if not (fault := self._armed.pop(kind, None)):
            return None
        self._struck.append(kind)
        return refusing_removals(request, fault[0]) if kind == "delete" else failure(*fault)

    def struck(self):
        return self._struck

    def disarm(self):
        self._armed.clear()


class Campaign:
    def __init__(self, place, folder, seed):
        self.place, self.folder, self.chance = place, folder, random.Random(seed)
        self.done, self.endings, self.frozen = Counter(), Counter(), []
        save(noisy((32, 64, 64), seed), folder / "in.zarr", chunks=(16, 64, 64))
        # The second would match the output's name, if that were a pattern.
        for name in "in.zarr", "out1.ome.zarr":
            place.put(folder / "in.zarr", name)
        self.others = place.contents()
        self.expected = {each["time"]: self.undisturbed(each) for each in PARAMETERS}
        self.parameters, self.restart, self.had_output = PARAMETERS[0], False, False

    def faults(self):
        return self.done + Counter(self.place.struck())

    def settings(self, parameters, source, target):
        compute = {"memory": "1GiB", "block": [16, 32, 64], "workers": self.chance.choice([1, 2])}
        options = {"storage_options": self.place.options}
        output = {"path": target, "levels": 3, "chunks": 16, "shards": [16, 32, 32]} | options
        return job(compute, {"path": source} | options, output, **parameters)

    def undisturbed(self, parameters):
        source, target = (str(self.folder / name) for name in ("in.zarr", "expected.ome.zarr"))
        bigdiffuse.run(self.settings(parameters, source, target), overwrite=True)
        return [read(f"{target}/{level}") for level in "012"]

    def finish_one_run(self):
        """Replace the output by that of other parameters, with faults all along the way."""
        self.change_parameters()
        for _ in range(100):
            if self.attempt():
                break
        assert self.check_what_is_there() == self.parameters["time"]

    def change_parameters(self):
        self.parameters = self.chance.choice([p for p in PARAMETERS if p != self.parameters])

    def attempt(self):
        settings = self.settings(self.parameters, self.place.url("in.zarr"), self.place.url(OUTPUT))
        words = ["run", as_file(settings, self.folder / "job.yaml"), "--quiet", "--overwrite"]
        words = [sys.executable, "-c", SLOWED, *words, *["--restart"] * self.restart]
        with (self.folder / "log").open("w+") as log:
            options = {"env": self.place.environment, "cwd": self.folder, "stderr": log}
            with psutil.Popen(words, **options) as driver:
                self.disturb(driver)
            log.seek(0)
            message = log.read()
        self.place.disarm()
        assert "Traceback" not in message, message
        assert driver.returncode in (0, -9) or "Error: " in message, message
        self.endings[{0: "finished", -9: "killed"}.get(driver.returncode, "clear error")] += 1
        if driver.returncode == 0:
            self.thaw()
        self.check_what_is_there()
        return driver.returncode == 0

    def disturb(self, driver):
        seen, deadline = None, time.monotonic() + 600
        while driver.poll() is None:
            assert time.monotonic() < deadline, "The run has stalled."
            time.sleep(self.chance.uniform(0.05, 0.4))
            now = self.progress()
            if self.frozen and self.chance.random() < 0.15:
                self.thaw()
            # A fault for each bit of progress, so that the run does get to its end.
            if now and seen and now != seen:
                self.restart = False
                self.strike(driver, self.chance.choices([*WEIGHTS], [*WEIGHTS.values()])[0])
            seen = now or seen

    def progress(self):
        with suppress(FileNotFoundError, KeyError):
            state = json.loads(self.place.peek(f"{OUTPUT}.bigdiffuse/run.json"))
            entry = f"{OUTPUT}.bigdiffuse/run-{state['run_id']}/journal/progress.json"
            if state["job"]["diffusion.time"] == self.parameters["time"]:
                return state["phase"], json.loads(self.place.peek(entry))["done"]
        return None

    def strike(self, driver, kind):
        if kind in ("read", "write", "delete"):
            self.place.arm(kind, self.chance)
            return
        with suppress(psutil.Error):
            family = driver.children(recursive=True)
            if kind in ("kill worker", "freeze") and not family:
                return
            if kind == "kill worker":
                self.chance.choice(family).kill()
            elif kind == "freeze":
                self.freeze([self.chance.choice(family)])
            elif kind == "restart":
                # Its workers sleep through the restart, and wake during the next run.
                self.freeze(family)
                self.change_parameters()
                self.restart = True
            if kind in ("kill driver", "restart"):
                driver.kill()
                driver.wait()
            self.done[kind] += 1

    def freeze(self, processes):
        for process in processes:
            with suppress(psutil.Error):
                process.suspend()
                self.frozen.append(process)

    def thaw(self):
        while self.frozen:
            with suppress(psutil.Error):
                self.frozen.pop().resume()

    def check_what_is_there(self):
        """Returns the time that the output's record states, if there is an output."""
        found = self.place.contents()
        assert {k: v for k, v in found.items() if not k.startswith(OWN)} == self.others
        if f"{OUTPUT}/zarr.json" not in found:
            if self.had_output:
                assert json.loads(found[f"{OUTPUT}.bigdiffuse/run.json"])["phase"] == "publishing"
            self.had_output = False
            return None
        self.had_output = True
        with tempfile.TemporaryDirectory() as copy:
            for name in (name for name in found if name.startswith(OWN[0])):
                (Path(copy) / name).parent.mkdir(parents=True, exist_ok=True)
                (Path(copy) / name).write_bytes(found[name])
            output = zarr.open_group(Path(copy) / OUTPUT, mode="r")
            stated = output.attrs["bigdiffuse"]["diffusion"]["time"]
            for level, expected in zip("012", self.expected[stated], strict=True):
                np.testing.assert_array_equal(output[level][...], expected)
        return stated


def run_campaign(place, folder, faults, seed):
    """Returns the faults that happened, and how the attempts ended."""
    campaign = Campaign(place, folder, seed)
    try:
        while campaign.faults().total() < faults:
            campaign.finish_one_run()
    finally:
        campaign.thaw()
    return campaign.faults(), campaign.endings


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=500, help="a fifth of them in S3")
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    with object_store() as store:
        for name, share in ("disk", 0.8), ("S3", 0.2):
            with tempfile.TemporaryDirectory() as folder:
                place = InS3(store) if name == "S3" else OnDisk(Path(folder))
                faults, endings = run_campaign(
                    place, Path(folder), given.faults * share, given.seed
                )
            print(f"{name}: {faults.total()} faults {dict(faults)}; attempts {dict(endings)}")
    print("Every output was bit-identical, and nothing else changed.")


if __name__ == "__main__":
    main()
