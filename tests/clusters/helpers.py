import json
import re
import sys
import time
from concurrent.futures import wait
from contextlib import contextmanager
from pathlib import Path

import psutil

HOSTILE = "a b'c\"d $(touch pwned) `touch pwned` %j \u00e9\n#SBATCH -p x\n#$ -q x"
ENDLESS = 10**6


def wait_until(condition, what, timeout=60):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"Gave up waiting for {what}"
        time.sleep(0.1)
    return result


def outcome(cluster, future, timeout=60):
    """Wait for a task as a driver does."""
    wait_until(lambda: cluster.check() or wait([future], 0.05).done, "a task", timeout)
    return future.result()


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
    whole_lines = output.split("\n")[:-1]
    return [line for line in map(json.loads, whole_lines) if "square" in line]


def squares(output):
    return sorted(result["square"] for result in results(output))


def is_dead(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Watched:
    """A driver that goes on until `finish`, and writes to the files `out` and `err`."""

    def __init__(self, folder, process):
        self.folder, self.process = folder, process

    @property
    def log(self):
        return (self.folder / "err").read_text()

    @property
    def results(self):
        return results((self.folder / "out").read_text())

    def wait_for(self, condition, what, timeout=120):
        def holds():
            assert self.process.poll() is None, self.log
            return condition()

        try:
            return wait_until(holds, what, timeout)
        except AssertionError as error:
            raise AssertionError(f"{error}\n{self.log}") from None

    def wait_for_words(self, pattern, timeout=120):
        return self.wait_for(lambda: re.search(pattern, self.log), pattern, timeout)

    def wait_for_results(self, key, count):
        """Wait for results from now on that differ in this many ways, and return the ways."""
        before = len(self.results)

        def ways():
            found = {result[key] for result in self.results[before:]}
            return len(found) >= count and found

        return self.wait_for(ways, f"results from {count} {key}s")

    def finish(self):
        """Check that each task gave its result once, and return the cluster's health."""
        (self.folder / "enough").touch()
        assert self.process.wait(120) == 0, self.log
        output = (self.folder / "out").read_text()
        assert squares(output) == [n**2 for n in range(len(squares(output)))]
        return json.loads(output.splitlines()[-1])


@contextmanager
def watched(popen, folder, wrap=lambda command: command, **settings):
    command = wrap(driver(folder / "run", ENDLESS, 0.2, **settings))
    with (
        (folder / "out").open("a") as output,
        (folder / "err").open("a") as errors,
        popen(command, stdout=output, stderr=errors) as process,
    ):
        try:
            yield Watched(folder, process)
        finally:
            process.kill()
