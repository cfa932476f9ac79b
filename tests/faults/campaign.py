"""Runs jobs under seeded random faults, on a disk and in S3, and checks all that they leave.

    python -m tests.faults.campaign --faults 1000 --seed 1

The seed fixes the sequence of faults. Where in a run each lands depends on timing too.
"""

import argparse
import json
import multiprocessing
import random
import sys
import tempfile
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import psutil
import zarr

import bigdiffuse
from tests.faults.places import InS3, OnDisk
from tests.jobs.support import as_file, job, noisy, read, save
from tests.object_store import object_store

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
# One of these comes with each bit of progress, so that a run does get to its end.
WEIGHTS = {"kill driver": 2, "stop driver": 1, "restart": 2, "kill worker": 4, "freeze": 5}
WEIGHTS |= {"swap": 8, "second driver": 2, "overwrite linked input": 2}
# These void the work so far. A run gets only a few, since its output is what is checked.
VOIDING, MOST_VOIDED = ("restart", "swap"), 2
# These cost little time, and come in between.
OF_STORAGE, STORAGE_ODDS = ("read", "write", "delete"), 0.3
ENDINGS = {0: "finished", -9: "killed", -15: "stopped", 75: "stopped"}
LANES = [("disk", 0.4), ("disk", 0.4), ("S3", 0.2)]
CHUNKS = [f"c/{number}/0/0" for number in range(4)]


class Campaign:
    def __init__(self, place, folder, seed):
        self.place, self.folder, self.chance = place, folder, random.Random(seed)
        self.done, self.endings, self.frozen = Counter(), Counter(), []
        self.inputs = folder / "in.zarr", folder / "other.zarr"
        for number, each in enumerate(self.inputs):
            save(noisy((32, 64, 64), seed + number), each, chunks=(8, 64, 64))
        place.put_input(*self.inputs)
        # It would match the output's name, if that were a pattern.
        place.put(folder / "in.zarr", "out1.ome.zarr")
        self.outputs = place.output_urls(OUTPUT)
        self.others = place.contents()
        self.expected = {each["time"]: self.undisturbed(each) for each in PARAMETERS}
        self.parameters, self.restart, self.had_output = PARAMETERS[0], False, False
        # What restores the input while it is swapped, and the other drivers of this attempt.
        self.undo, self.rivals = None, {}
        self.voided = 0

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
        self.voided = 0
        for _ in range(100):
            if self.attempt():
                return
        raise AssertionError("The run does not get to its end.")

    def change_parameters(self):
        self.parameters = self.chance.choice([p for p in PARAMETERS if p != self.parameters])

    def start(self, name, settings, restart):
        """Start a driver. Its configuration and its log get this name."""
        words = ["run", as_file(settings, self.folder / f"{name}.yaml"), "--quiet", "--overwrite"]
        words = [sys.executable, "-c", SLOWED, *words, *["--restart"] * restart]
        with (self.folder / f"{name}.log").open("w") as log:
            return psutil.Popen(words, env=self.place.environment, cwd=self.folder, stderr=log)

    def start_on_output(self, name, restart):
        urls = self.place.url("in.zarr"), self.chance.choice(self.outputs)
        return self.start(name, self.settings(self.parameters, *urls), restart)

    def ending(self, name, driver):
        status, message = driver.wait(600), (self.folder / f"{name}.log").read_text()
        assert "Traceback" not in message, message
        assert status in ENDINGS or "Error: " in message, message
        if "Another run is working" in message:
            return "kept out"
        if status in (1, 2) and "The input changed while" in message:
            return "changed input"
        return ENDINGS.get(status, "clear error")

    def attempt(self):
        """Returns whether the job is finished."""
        driver = self.start_on_output("first", self.restart)
        try:
            self.disturb(driver)
        finally:
            with suppress(psutil.Error):
                driver.kill()
            self.restore()
            self.place.disarm()
        self.endings[ending := self.ending("first", driver)] += 1
        if ending == "finished":
            self.thaw()
        is_finished = ending == "finished"
        while self.rivals:
            kind, rival = self.rivals.popitem()
            self.endings[f"{kind}: {(theirs := self.ending(kind, rival))}"] += 1
            if kind == "overwrite linked input":
                assert theirs == "clear error"
            # One that came after the first had ended has begun the job again.
            elif theirs == "clear error":
                is_finished = False
        stated = self.check_what_is_there()
        assert not is_finished or stated == self.parameters["time"]
        return is_finished

    def disturb(self, driver):
        seen, is_at_work, deadline = None, False, time.monotonic() + 600
        while driver.poll() is None:
            assert time.monotonic() < deadline, "The run has stalled."
            time.sleep(self.chance.uniform(0.05, 0.3))
            now = self.progress()
            if self.frozen and self.chance.random() < 0.15:
                self.thaw()
            if self.chance.random() < 0.3:
                self.restore()
            if is_at_work and self.chance.random() < STORAGE_ODDS:
                self.place.arm(self.chance.choice(OF_STORAGE), self.chance)
            if now and seen and now != seen:
                self.restart, is_at_work = False, True
                self.strike(driver)
            seen = now or seen

    def progress(self):
        with suppress(FileNotFoundError, KeyError):
            state = json.loads(self.place.peek(f"{OUTPUT}.bigdiffuse/run.json"))
            entry = f"{OUTPUT}.bigdiffuse/run-{state['run_id']}/journal/progress.json"
            if state["job"]["diffusion.time"] == self.parameters["time"]:
                return state["phase"], json.loads(self.place.peek(entry))["done"]
        return None

    def strike(self, driver):
        kinds = [each for each in WEIGHTS if each not in VOIDING or self.voided < MOST_VOIDED]
        (kind,) = self.chance.choices(kinds, [WEIGHTS[each] for each in kinds])
        self.voided += kind == "restart"
        if kind == "swap":
            self.swap(driver)
        elif kind in ("second driver", "overwrite linked input"):
            self.start_rival(kind)
        else:
            self.signal(driver, kind)

    def swap(self, driver):
        # To a driver that starts meanwhile, the other input would be the right one.
        if self.undo or self.rivals:
            return
        chunks = self.chance.sample(CHUNKS, self.chance.randint(1, len(CHUNKS)))
        kind, self.undo = self.place.swap(*self.inputs, chunks, self.chance)
        self.done[kind] += 1
        self.voided += 1
        if end := self.chance.choice([None, None, "kill driver", "stop driver"]):
            time.sleep(self.chance.uniform(0, 1))
            self.signal(driver, end)

    def restore(self):
        if self.undo:
            self.undo()
            self.undo = None

    def start_rival(self, kind):
        if self.undo or kind in self.rivals:
            return
        if kind == "second driver":
            self.rivals[kind] = self.start_on_output(kind, restart=self.chance.random() < 0.5)
        elif self.place.has_links:
            urls = map(self.place.url, ("in.zarr", "raw.zarr"))
            self.rivals[kind] = self.start(kind, job(None, *({"path": u} for u in urls)), False)
        self.done[kind] += kind in self.rivals

    def signal(self, driver, kind):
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
            if kind == "stop driver":
                driver.terminate()
            elif kind in ("kill driver", "restart"):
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


def run_lane(name, faults, seed):
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        place = InS3(stack.enter_context(object_store())) if name == "S3" else OnDisk(Path(folder))
        return run_campaign(place, Path(folder), faults, seed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=1000, help="a fifth of them in S3")
    parser.add_argument("--seed", type=int, default=1)
    given, started = parser.parse_args(), time.monotonic()
    faults, endings = Counter(), Counter()
    # Side by side, since a driver spends much of its time waiting.
    with ProcessPoolExecutor(len(LANES), multiprocessing.get_context("spawn")) as pool:
        lanes = {
            pool.submit(run_lane, name, given.faults * share, 10 * given.seed + number): name
            for number, (name, share) in enumerate(LANES)
        }
        for lane in as_completed(lanes):
            if error := lane.exception():
                traceback.print_exception(error)
                continue
            own, ended = lane.result()
            print(f"{lanes[lane]}: {own.total()} faults", flush=True)
            faults, endings = faults + own, endings + ended
    for title, counts in ("faults", faults), ("drivers", endings):
        print(f"\n{counts.total()} {title}")
        print("\n".join(f"{count:6}  {kind}" for kind, count in counts.most_common()))
    if any(lane.exception() for lane in lanes):
        sys.exit("\nThe campaign FAILED.")
    minutes = (time.monotonic() - started) / 60
    print(f"\nIn {minutes:.1f} minutes, every output was bit-identical and nothing else changed.")


if __name__ == "__main__":
    main()
