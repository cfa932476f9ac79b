"""Speed and memory, against ITK's filter on the same data and cores. It needs Linux.

All parts together take about an hour on two cores, 13 GB of memory and
20 GB of disk. The figures are printed, and kept in benchmark-output/ with a chart.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import tifffile
import zarr

import bigdiffuse
from benchmarks import volumes
from benchmarks.back_ends import compare_back_ends
from benchmarks.itk_setup import run_itk
from benchmarks.machine import copy_bandwidth, scheduler_rate, vector_shares
from benchmarks.processes import Watched, watch
from benchmarks.speed_chart import draw_chart

FOLDER = Path("benchmark-output")
WORK = FOLDER / "work"
OUTPUT = WORK / "out.zarr"
METHODS = ("cEED", "cCED")
COMMAND = [sys.executable, "-m", "bigdiffuse"]
FILTER = ["--time", "2", "--threshold", "0.05", "--quiet", "--overwrite"]
WORKERS = ["--workers", "2", "--memory", "1.5GiB"]
BLOCKS = [*WORKERS, "--block", "192"]


def printed_json(words: list) -> dict:
    return json.loads(subprocess.run(words, check=True, stdout=subprocess.PIPE).stdout)


def nanoseconds(seconds: float, output: Path = OUTPUT) -> float:
    """Of wall time, for each voxel and round."""
    array = zarr.open_array(output, mode="r")
    return seconds * 1e9 / array.size / len(array.attrs["bigdiffuse"]["images"][0]["rounds"])


def median_run(words: list, repeats: int = 3) -> Watched:
    return sorted((watch(words) for _ in range(repeats)), key=lambda run: run.seconds)[repeats // 2]


def in_memory(samples: Path) -> dict:
    """`diffuse` on 256^3."""
    data = {"two phases": volumes.two_phases(256)}
    if samples.is_dir():
        data["sand"] = volumes.tiled_sand(samples, 256)
    found = {}
    for name, values in data.items():
        np.save(source := WORK / "in.npy", values)
        for method in METHODS:
            itk = run_itk(source, method, WORK / "itk.npy")
            ours = printed_json([sys.executable, "-m", "benchmarks.array_call", source, method])
            # That build of ITK applies the feature scale along x alone.
            same = bigdiffuse.diffuse(
                values, method=method, threshold=0.05, feature_scale=(0, 0, 2)
            )
            expected = np.load(WORK / "itk.npy")
            found[f"{method}, {name}"] = ours | {
                "itk": itk,
                "ratio": itk["seconds"] / ours["seconds"],
                "ns": ours["seconds"] * 1e9 / values.size / ours["rounds"],
                "difference": float(np.std(same - expected) / np.std(expected - values)),
            }
    return found


def out_of_core(_: Path) -> dict:
    """The whole command on 384^3, Zarr to Zarr, against ITK's call in memory."""
    values = volumes.two_phases(384)
    np.save(WORK / "in.npy", values)
    source = volumes.write_tiled(WORK / "in.zarr", values, values.shape)
    found = {}
    for method in METHODS:
        itk = run_itk(WORK / "in.npy", method, WORK / "itk.npy")
        words = ["run", source, OUTPUT, *FILTER, *BLOCKS, "--method", method]
        ours = median_run([*COMMAND, *words])
        found[method] = vars(ours) | {
            "itk": itk,
            "ratio": itk["seconds"] / ours.seconds,
            "ns": nanoseconds(ours.seconds),
            "split": split_of(words),
        }
    return found


def split_of(words: list) -> dict[str, float]:
    """Shares of two cores' time. Waiting includes start-up and the driver."""
    (timers := WORK / "timers").mkdir(exist_ok=True)
    run = watch([sys.executable, "-m", "benchmarks.timers", *words], {"BIGDIFFUSE_TIMERS": timers})
    seconds = sum((Counter(json.loads(f.read_text())) for f in timers.iterdir()), Counter())
    shutil.rmtree(timers)
    used = seconds.pop("all")
    split = {**seconds, "other": used - seconds.total(), "waiting": 2 * run.seconds - used}
    return {kind: value / (2 * run.seconds) for kind, value in split.items()}


def workers(_: Path) -> dict:
    """Two workers against one, whole process. They take turns, since the machine's speed drifts."""
    tile = volumes.two_phases(384)
    source = volumes.write_tiled(WORK / "in.zarr", tile, tile.shape)
    cores = sorted(os.sched_getaffinity(0))[:2]

    def run(count: int, core: int | None = None) -> float:
        pinned = [] if core is None else ["taskset", "-c", core]
        words = ["run", source, WORK / f"out-{core}.zarr", *FILTER, *BLOCKS, "--workers", count]
        return watch([*pinned, *COMMAND, *words]).seconds

    def turn() -> dict[str, float]:
        # Left free, a lone worker has the second core for its I/O and its driver.
        free, two, pinned = run(1), run(2), run(1, cores[0])
        # Two runs that share nothing show what the machine itself allows.
        with ThreadPoolExecutor(2) as pool:
            apart = np.mean(list(pool.map(run, (1, 1), cores)))
        return {
            "seconds of two": two,
            "against one on one core": pinned / two,
            "against one on two cores": free / two,
            "two separate runs against one": 2 * pinned / apart,
        }

    turns = [turn() for _ in range(5)]
    return {key: sorted(each[key] for each in turns) for key in turns[0]}


def scaling(_: Path) -> dict:
    """Ten times the voxels."""
    tile = volumes.two_phases(384)
    source = volumes.write_tiled(WORK / "in.zarr", tile, tile.shape)
    words = [*COMMAND, "run", source, OUTPUT, *FILTER, *BLOCKS]
    small = vars(run := median_run(words)) | {"ns": nanoseconds(run.seconds)}
    volumes.write_tiled(source, tile, (1920, 768, 384))
    large = vars(run := watch(words)) | {"ns": nanoseconds(run.seconds)}
    return {
        "384^3": small,
        "ten times": large,
        "ratios": {key: large[key] / small[key] for key in ("ns", "worker_peak", "driver_peak")},
    }


def against_plan(source: Path, output: Path, flags: list) -> dict:
    plan = printed_json([*COMMAND, "plan", source, output, *FILTER, *flags, "--json"])
    run = watch([*COMMAND, "run", source, output, *FILTER, *flags])
    return vars(run) | {key: plan[key] for key in ("memory_per_worker", "block", "window")}


def large(_: Path) -> dict:
    """2 GiB of uint16 on small workers: from Zarr, and from a folder of TIFF slices."""
    tile = volumes.as_uint16(volumes.two_phases(256))
    source = volumes.write_tiled(WORK / "in.zarr", tile, (1024,) * 3)
    found = {"zarr": against_plan(source, OUTPUT, WORKERS)}
    found["zarr"]["ns"] = nanoseconds(found["zarr"]["seconds"])
    (slices := WORK / "slices").mkdir()
    for z in range(256):
        tifffile.imwrite(slices / f"{z + 1}.tif", np.tile(tile[z], (8, 8)))
    flags = ["--workers", "2", "--memory", "1GiB"]
    return found | {"slices": against_plan(slices, WORK / "out.ome.zarr", flags)}


def terabyte(_: Path) -> dict:
    """8192^3 uint16, of which only a corner is stored."""
    source = WORK / "in.zarr"
    array = zarr.create_array(source, shape=(8192,) * 3, chunks=(128,) * 3, dtype="uint16")
    array[:256, :256, :256] = volumes.as_uint16(volumes.two_phases(256))
    start = time.perf_counter()
    printed_json([*COMMAND, "plan", source, OUTPUT, *FILTER, "--json"])
    found: dict = {"plan": time.perf_counter() - start}
    journal = Path(f"{OUTPUT}.bigdiffuse/journal/image-0/input")
    words = [*COMMAND, "run", source, OUTPUT, *FILTER, "--set", "compute.check_space=false"]
    found["first block done"] = vars(watch(words, until=journal.exists))
    picture = ["--picture", WORK / "preview.png", "--quiet"]
    return found | {"preview": watch([*COMMAND, "preview", source, *picture]).seconds}


def demo(_: Path) -> dict:
    """scripts/demo, with an empty kernel cache and again."""
    cache = {"BIGDIFFUSE_CACHE_DIR": str((WORK / "kernels").absolute())}
    return {run: watch(["scripts/demo"], cache).seconds for run in ("first", "second")}


def machine(_: Path) -> dict:
    """What bounds the figures: memory, the scheduler, and how well the kernels vectorise."""
    return {
        "cores": len(os.sched_getaffinity(0)),
        "copy GB/s, one core": copy_bandwidth(1) / 1e9,
        "copy GB/s, all cores": copy_bandwidth(len(os.sched_getaffinity(0))) / 1e9,
        "scheduler tasks/s": scheduler_rate(WORK),
        "vector share": vector_shares(),
    }


def back_ends(_: Path) -> dict:
    """Zarr libraries on a block of 192^3, in nanoseconds of processor time a voxel."""
    return compare_back_ends(WORK)


PARTS = {
    f.__name__: f
    for f in (machine, back_ends, in_memory, out_of_core, workers, scaling, large, terabyte, demo)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parser.add_argument("--samples", type=Path, default=Path("../shared/samples"))
    arguments = parser.parse_args()
    for name in arguments.parts or PARTS:
        shutil.rmtree(WORK, ignore_errors=True)
        WORK.mkdir(parents=True)
        exact = json.dumps(PARTS[name](arguments.samples))
        text = json.dumps(
            json.loads(exact, parse_float=lambda x: float(f"{float(x):.3g}")), indent=1
        )
        (FOLDER / f"{name}.json").write_text(text)
        print(f"{name}: {PARTS[name].__doc__}\n{text}", flush=True)
    shutil.rmtree(WORK)
    draw_chart(FOLDER)


if __name__ == "__main__":
    main()
