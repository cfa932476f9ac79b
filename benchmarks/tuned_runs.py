"""The parts of the speed benchmark that leave all to tuning. They compare with version 0.2."""

import json
import sys
from argparse import Namespace
from pathlib import Path

import numpy as np

from benchmarks import instruments, volumes
from benchmarks.commands import (
    COMMAND,
    QUIETLY,
    WORK,
    planned,
    printed_json,
    record_of,
    split_run,
    unpacked_release,
)
from benchmarks.processes import watch
from benchmarks.scale import cube_of_768, sand_tile

SECOND_RELEASE = "5d34ced"
OUTPUT = WORK / "out.ome.zarr"


def _versions() -> dict[str, dict]:
    return {"0.2": unpacked_release(SECOND_RELEASE), "now": {}}


def _called(values: np.ndarray, side: int, spacing: tuple, version: dict, repeats: int) -> tuple:
    """The figures of `tuned_call`, and the result for the values themselves."""
    np.save(small := WORK / "small.npy", values)
    np.save(large := WORK / "large.npy", volumes.mirrored(values, side))
    words = [sys.executable, "-P", Path(__file__).with_name("tuned_call.py"), small, large]
    return printed_json([*words, json.dumps(spacing), str(repeats)], version), np.load(small)


def tuned(options: Namespace) -> dict:
    """The eight simulated instruments: tuning each, and filtering it mirrored to 192^3."""
    versions, found = _versions(), {}
    for name in instruments.CALIBRATED:
        case, found[name] = instruments.case(name), {}
        for version, environment in versions.items():
            figures, result = _called(case.noisy, 192, case.spacing, environment, options.repeats)
            found[name][version] = figures | {"PSNR": instruments.psnr(result, case)}
        print(name, found[name], file=sys.stderr, flush=True)
    total = {
        key: {version: sum(each[version][key] for each in found.values()) for version in versions}
        for key in ("tuning", "filtering", "PSNR")
    }
    gain = (total["PSNR"]["now"] - total.pop("PSNR")["0.2"]) / len(found)
    ratios = {key: each | {"ratio": each["0.2"] / each["now"]} for key, each in total.items()}
    return found | ratios | {"mean PSNR gained": gain}


def empty(options: Namespace) -> dict:
    """A mostly empty light-sheet volume of 256^3, in memory."""
    values = volumes.light_sheet(256)
    return {
        version: _called(values, 256, (1, 1, 1), environment, options.repeats)[0]
        for version, environment in _versions().items()
    }


def sand(options: Namespace) -> dict:
    """The whole command with no option, from 768^3 uint16 of sand to OME-Zarr."""
    source, tile = cube_of_768(sand_tile(options))
    small, found = volumes.write_tiled(WORK / "small.zarr", tile, (32,) * 3), {}
    words = ["run", source, OUTPUT, *QUIETLY]
    for version, environment in _versions().items():
        # Compiles the kernels.
        flags = ["--block", "32", *["--noise-level=1000"] * (version == "now")]
        watch([*COMMAND, "run", small, OUTPUT, *QUIETLY, *flags], environment)
        if version == "now":
            run, found["split"] = split_run(words)
        else:
            run = watch([*COMMAND, *words], environment)
        record = record_of(OUTPUT)
        found[version] = vars(run) | {key: record[key] for key in ("diffusion", "compute")}
    flags = [f"--set=diffusion.{key}={value}" for key, value in record["diffusion"].items()]
    return found | {
        "ratio": found["0.2"]["seconds"] / found["now"]["seconds"],
        "moved, in inputs": run.moved / (2 * 768**3),
        "core ns a voxel": found["now"]["core_seconds"] * 1e9 / 768**3,
        "plan": planned([source, WORK / "other.ome.zarr", *flags]),
        "checks": {key: record["images"][0][key] for key in ("seam_error", "overshoot")},
        "places": record["images"][0]["inspection"]["places"],
    }


def first_run(_: Namespace) -> dict:
    """The whole command with no option on 64^3, with an empty kernel cache and again."""
    np.save(source := WORK / "in.npy", volumes.two_phases(64))
    found = {}
    for version, environment in _versions().items():
        cache = {"BIGDIFFUSE_CACHE_DIR": str((WORK / f"kernels-{version}").absolute())}
        words = [*COMMAND, "run", source, OUTPUT, *QUIETLY]
        found[version] = {run: watch(words, environment | cache).seconds for run in ("1st", "2nd")}
    return found
