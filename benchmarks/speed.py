"""Speed and memory, against ITK's filter on the same data and cores. It needs Linux.

All parts together take several hours on two cores, 13 GB of memory and 40 GB of disk. The figures
are printed, and kept in benchmark-output/ with a chart.
"""

import argparse
import json
import math
import os
import shutil
import sys
from argparse import Namespace
from pathlib import Path

import numpy as np

import bigdiffuse
from benchmarks import scale, tuned_runs, volumes
from benchmarks.back_ends import compare_back_ends
from benchmarks.commands import (
    BLOCKS,
    COMMAND,
    FOLDER,
    MEASURED,
    OUTPUT,
    WORK,
    absolute_threshold,
    fixed,
    median_run,
    nanoseconds,
    planned,
    printed_json,
    split_run,
    two_rounds,
)
from benchmarks.itk_setup import run_itk
from benchmarks.machine import copy_bandwidth, scheduler_rate, vector_shares
from benchmarks.orientation import orient, orientation
from benchmarks.processes import watch
from benchmarks.speed_chart import draw_chart
from bigdiffuse.scheme.parameters import TIME_STEPS


def in_memory(options: Namespace) -> dict:
    """`diffuse` on 256^3, with each time step. The Chebyshev step takes two rounds."""
    data = {"two phases": volumes.two_phases(256)}
    if options.samples.is_dir() and "sand" in options.data:
        data["sand"] = volumes.tiled_sand(options.samples, 256)
    found = {}
    for name, values in data.items():
        np.save(source := WORK / "in.npy", values)
        absolute = {"threshold": absolute_threshold(values), "rescale_trace": False}
        for method in options.methods:
            itk = run_itk(source, method, WORK / "itk.npy")
            for rule in options.steps:
                threshold = {"threshold": 0.05} if rule == "measured" else absolute
                given = json.dumps(settings := {"method": method, "time_step": rule} | threshold)
                ours = printed_json([sys.executable, "-m", "benchmarks.array_call", source, given])
                found[f"{method}, {name}, {rule}"] = ours | {
                    "itk": itk,
                    "ratio": itk["seconds"] / ours["seconds"],
                    "ns": ours["seconds"] * 1e9 / values.size / ours["rounds"],
                }
                if name == "two phases":
                    error = bigdiffuse.diffuse(values, **settings) - volumes.two_phases(256, 0)
                    found[f"{method}, {name}, {rule}"]["PSNR"] = -10 * math.log10(
                        np.mean(np.square(error), dtype=np.float64)
                    )
            if "measured" not in options.steps:
                continue
            # That build of ITK applies the feature scale along x alone.
            same = bigdiffuse.diffuse(
                values, method=method, threshold=0.05, feature_scale=(0, 0, 2)
            )
            expected = np.load(WORK / "itk.npy")
            difference = float(np.std(same - expected) / np.std(expected - values))
            found[f"{method}, {name}, measured"]["difference"] = difference
    return found


def out_of_core(options: Namespace) -> dict:
    """The whole command on 384^3, Zarr to Zarr, against ITK's call in memory."""
    values = volumes.two_phases(384)
    np.save(WORK / "in.npy", values)
    source = volumes.write_tiled(WORK / "in.zarr", values, values.shape)
    found = {}
    for method in options.methods:
        itk = run_itk(WORK / "in.npy", method, WORK / "itk.npy")
        flags = {"measured": MEASURED, "fixed": fixed(values), "chebyshev": two_rounds(values)}
        for rule in options.steps:
            words = ["run", source, OUTPUT, *flags[rule], *BLOCKS, "--method", method]
            # First, since it also compiles the kernels.
            split = split_run(words)[1]
            ours = median_run([*COMMAND, *words], options.repeats)
            found[f"{method}, {rule}"] = vars(ours) | {
                "itk": itk,
                "ratio": itk["seconds"] / ours.seconds,
                "ns": nanoseconds(ours.seconds),
                "split": split,
                "plan": planned([each for each in words[1:] if each != "--quiet"]),
            }
    return found


def demo(_: Namespace) -> dict:
    """scripts/demo, with an empty kernel cache and again."""
    cache = {"BIGDIFFUSE_CACHE_DIR": str((WORK / "kernels").absolute())}
    return {run: watch(["scripts/demo"], cache).seconds for run in ("first", "second")}


def machine(_: Namespace) -> dict:
    """What bounds the figures: memory, the scheduler, and how well the kernels vectorise."""
    return {
        "cores": len(os.sched_getaffinity(0)),
        "copy GB/s, one core": copy_bandwidth(1) / 1e9,
        "copy GB/s, all cores": copy_bandwidth(len(os.sched_getaffinity(0))) / 1e9,
        "scheduler tasks/s": scheduler_rate(WORK),
        "vector share": vector_shares(),
    }


def back_ends(_: Namespace) -> dict:
    """Zarr libraries on a block of 192^3, in nanoseconds of processor time a voxel."""
    return compare_back_ends(WORK)


PARTS = {
    f.__name__: f
    for f in (
        *(machine, back_ends, in_memory, out_of_core, scale.release, scale.traffic, scale.workers),
        *(
            scale.windows,
            scale.lazy,
            scale.scaling,
            scale.large,
            scale.slices,
            scale.terabyte,
            demo,
        ),
        *(orientation, orient, tuned_runs.tuned, tuned_runs.sand, tuned_runs.empty),
        tuned_runs.first_run,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parser.add_argument("--samples", type=Path, default=Path("../shared/samples"))
    parser.add_argument("--methods", nargs="+", default=["cEED", "cCED"], help="against ITK")
    parser.add_argument("--steps", nargs="+", default=TIME_STEPS, help="against ITK")
    parser.add_argument("--data", nargs="*", default=["sand"], help="besides the two phases")
    parser.add_argument("--repeats", type=int, default=3, help="of whole commands")
    parser.add_argument("--time", type=float, default=2, help="of the diffusion in `large`")
    arguments = parser.parse_args()
    for name in arguments.parts or PARTS:
        shutil.rmtree(WORK, ignore_errors=True)
        WORK.mkdir(parents=True)
        exact = json.dumps(PARTS[name](arguments))
        text = json.dumps(
            json.loads(exact, parse_float=lambda x: float(f"{float(x):.4g}")), indent=1
        )
        (FOLDER / f"{name}.json").write_text(text)
        print(f"{name}: {PARTS[name].__doc__}\n{text}", flush=True)
    shutil.rmtree(WORK)
    draw_chart(FOLDER)


if __name__ == "__main__":
    main()
