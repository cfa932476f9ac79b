"""The commands that the speed benchmark times, and the places that they use."""

import json
import os
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import zarr

import bigdiffuse
from benchmarks.processes import Watched, watch

FOLDER = Path("benchmark-output")
WORK = FOLDER / "work"
OUTPUT = WORK / "out.zarr"
# -P keeps the checkout from hiding another version on the path.
COMMAND = [sys.executable, "-P", "-m", "bigdiffuse"]
QUIETLY = ["--quiet", "--overwrite"]
MEASURED = ["--time", "2", "--threshold", "0.05", *QUIETLY]
WORKERS = ["--workers", "2", "--memory", "1.5GiB"]
BLOCKS = [*WORKERS, "--block", "192"]


def absolute_threshold(values: np.ndarray) -> float:
    """The one that equals ITK's 0.05 in the first round."""
    report = bigdiffuse.structure_tensor(values, rescale_trace=True, return_report=True)[1]
    return 0.05 / report.scale


def fixed(values: np.ndarray, time: float = 2) -> list:
    """The flags for one pass over these values, or over a volume that is tiled with them."""
    threshold = ["--threshold", str(absolute_threshold(values)), "--no-rescale-trace"]
    return ["--time", str(time), "--time-step", "fixed", *threshold, *QUIETLY]


def two_rounds(values: np.ndarray, time: float = 2) -> list:
    return [*fixed(values, time), "--time-step", "chebyshev", "--time-per-update", str(time / 2)]


def unpacked_release(commit: str) -> dict[str, str]:
    """The environment in which `COMMAND` and `python -P` take this release."""
    (folder := WORK / commit).mkdir()
    words = ["git", "archive", commit, "bigdiffuse"]
    archive = subprocess.run(words, check=True, capture_output=True)
    subprocess.run(["tar", "-xC", folder], input=archive.stdout, check=True)
    return {"PYTHONPATH": str(folder.absolute())}


def printed_json(words: list, environment: dict | None = None) -> dict:
    variables = os.environ | (environment or {})
    done = subprocess.run(words, check=True, stdout=subprocess.PIPE, env=variables)
    return json.loads(done.stdout)


def record_of(output: Path = OUTPUT) -> dict:
    return zarr.open(output, mode="r").attrs["bigdiffuse"]


def nanoseconds(seconds: float, output: Path = OUTPUT) -> float:
    """Of wall time, for each voxel and round."""
    voxels = zarr.open_array(output, mode="r").size
    return seconds * 1e9 / voxels / len(record_of(output)["images"][0]["rounds"])


def median_run(words: list, repeats: int = 3) -> Watched:
    return sorted((watch(words) for _ in range(repeats)), key=lambda run: run.seconds)[repeats // 2]


def split_run(words: list) -> tuple[Watched, dict[str, float]]:
    """A command, and shares of two cores' time. Waiting includes start-up and the driver."""
    (timers := WORK / "timers").mkdir(exist_ok=True)
    run = watch([sys.executable, "-m", "benchmarks.timers", *words], {"BIGDIFFUSE_TIMERS": timers})
    seconds = sum((Counter(json.loads(f.read_text())) for f in timers.iterdir()), Counter())
    shutil.rmtree(timers)
    used = seconds.pop("all")
    split = {**seconds, "other": used - seconds.total(), "waiting": 2 * run.seconds - used}
    return run, {kind: value / (2 * run.seconds) for kind, value in split.items()}


def planned(words: list) -> dict:
    plan = printed_json([*COMMAND, "plan", *words, "--json"])
    return {key: plan[key] for key in ("memory_per_worker", "block", "window", "sweeps")}
