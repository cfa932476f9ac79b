"""The parts of the speed benchmark that need large volumes, and not ITK."""

import os
import signal
import time
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import dask.array as da
import numpy as np
import PIL.Image
import tifffile
import zarr

import bigdiffuse
from benchmarks import volumes
from benchmarks.commands import (
    BLOCKS,
    COMMAND,
    FOLDER,
    MEASURED,
    OUTPUT,
    QUIETLY,
    WORK,
    absolute_threshold,
    fixed,
    median_run,
    nanoseconds,
    planned,
    printed_json,
    record_of,
    unpacked_release,
)
from benchmarks.processes import watch
from bigdiffuse.jobs.durable.status import status_of
from bigdiffuse.storage import Location

FIRST_RELEASE = "0b30a46"
TWO_GIB = ["--workers", "2", "--memory", "2GiB"]


def sand_tile(options: Namespace) -> np.ndarray:
    return (volumes.tiled_sand(options.samples, 400) * 200).astype(np.uint16)


def cube_of_768(tile: np.ndarray | None = None) -> tuple[Path, np.ndarray]:
    """uint16 in raw chunks of 64^3, and its tile."""
    tile = volumes.as_uint16(volumes.two_phases(256)) if tile is None else tile
    options = {"chunks": (64,) * 3, "compressors": None}
    return volumes.write_tiled(WORK / "in.zarr", tile, (768,) * 3, **options), tile


def release(_: Namespace) -> dict:
    """768^3 uint16 on two workers of 2 GiB: one pass, against version 0.1 with ITK's rule."""
    source, tile = cube_of_768()
    small = volumes.write_tiled(WORK / "small.zarr", tile, (32,) * 3)
    found = {}
    for name, flags, environment in (
        ("0.1", MEASURED, unpacked_release(FIRST_RELEASE)),
        ("now", fixed(tile), {}),
    ):
        # Compiles the kernels.
        watch(
            [*COMMAND, "run", small, OUTPUT, *flags, "--block", "32", "--workers", 1], environment
        )
        run = watch([*COMMAND, "run", source, OUTPUT, *flags, *TWO_GIB], environment)
        found[name] = vars(run) | {"ns": nanoseconds(run.seconds)}
    return found | {
        "ratio": found["0.1"]["seconds"] / found["now"]["seconds"],
        "plan": planned([source, OUTPUT, *flags, *TWO_GIB]),
        "seam error": record_of()["images"][0]["seam_error"],
        "summary": record_of()["summary"],
    }


def windows(_: Namespace) -> dict:
    """512 x 768 x 768 uint16 in chunks of 128^3, on two workers of 2 GiB: the decoding."""
    tile, shape = volumes.as_uint16(volumes.two_phases(256)), (512, 768, 768)
    source, found = volumes.write_tiled(WORK / "in.zarr", tile, shape), {}
    for duration in 0.5, 2:
        words = [source, OUTPUT, *fixed(tile, duration), *TWO_GIB]
        run = watch([*COMMAND, "run", *words])
        decoded = record_of()["summary"]["bytes_read"] / (2 * np.prod(shape))
        found[f"time {duration}"] = vars(run) | {"decoded": decoded, "plan": planned(words)}
    return found


def traffic(options: Namespace) -> dict:
    """No option, from 768^3 uint16 of sand to OME-Zarr, in multiples of the input's bytes."""
    source, output, peak = cube_of_768(sand_tile(options))[0], WORK / "out.ome.zarr", 0

    def look_at_disk() -> bool:
        nonlocal peak
        with suppress(FileNotFoundError):
            places = (Location.parse(place) for place in WORK.glob("out.*"))
            peak = max(peak, sum(sum(place.sizes().values()) for place in places))
        return False

    plan = planned([source, output])
    run, size = watch([*COMMAND, "run", source, output, *QUIETLY], until=look_at_disk), 2 * 768**3
    look_at_disk()
    record = record_of(output)
    counted = record["summary"]["bytes_read"] + record["summary"]["bytes_written"]
    shares = {"moved": run.moved / size, "in the summary": counted / size, "peak disk": peak / size}
    return (
        vars(run)
        | shares
        | {"plan": plan, "chosen": record["diffusion"], "compute": record["compute"]}
    )


def workers(options: Namespace) -> dict:
    """Two workers on 768^3, against two separate runs with one core each. They take turns."""
    source, tile = cube_of_768()
    cores, flags = sorted(os.sched_getaffinity(0))[:2], [*fixed(tile), *TWO_GIB]

    def run(count: int, core: int | None = None) -> float:
        pinned = [] if core is None else ["taskset", "-c", core]
        words = ["run", source, WORK / f"out-{core}.zarr", *flags, "--workers", count]
        return watch([*pinned, *COMMAND, *words]).seconds

    def turn() -> dict[str, float]:
        two = run(2)
        # Two runs that share nothing show what the machine itself allows.
        with ThreadPoolExecutor(2) as pool:
            apart = np.mean(list(pool.map(run, (1, 1), cores)))
        return {"seconds of two": two, "share of what separate runs reach": apart / 2 / two}

    turns = [turn() for _ in range(options.repeats)]
    return {key: sorted(each[key] for each in turns) for key in turns[0]}


def lazy(_: Namespace) -> dict:
    """64^3 out of a lazy 4096^3 Zarr array, whose slice lies across chunks of 64^3."""
    tile = volumes.as_uint16(volumes.two_phases(256))
    array = zarr.create_array(WORK / "in.zarr", shape=(4096,) * 3, chunks=(64,) * 3, dtype="uint16")
    array[1920:2176, 1920:2176, 1920:2176] = tile
    options = {"time_step": "fixed", "threshold": absolute_threshold(tile), "rescale_trace": False}
    expected = bigdiffuse.diffuse(tile[32:224, 32:224, 32:224], **options)[64:128, 64:128, 64:128]
    start = time.perf_counter()
    result = bigdiffuse.diffuse(da.from_zarr(array), **options)
    returned = time.perf_counter() - start
    found = result[2016:2080, 2016:2080, 2016:2080].compute()
    error = float(np.abs(found - expected).max() / np.ptp(tile))
    return {"call": returned, "with the slice": time.perf_counter() - start, "error": error}


def scaling(_: Namespace) -> dict:
    """Ten times the voxels."""
    tile = volumes.two_phases(384)
    source = volumes.write_tiled(WORK / "in.zarr", tile, tile.shape)
    words = [*COMMAND, "run", source, OUTPUT, *fixed(tile), *BLOCKS]
    small = vars(run := median_run(words)) | {"ns": nanoseconds(run.seconds)}
    volumes.write_tiled(source, tile, (1920, 768, 384))
    large = vars(run := watch(words)) | {"ns": nanoseconds(run.seconds)}
    return {
        "384^3": small,
        "ten times": large,
        "ratios": {key: large[key] / small[key] for key in ("ns", "worker_peak", "driver_peak")},
    }


def large(options: Namespace) -> dict:
    """2048^3 uint16 of sand on two workers of 2 GiB, killed on the way. See large.png for seams."""
    tile = sand_tile(options)
    source = volumes.write_tiled(WORK / "in.zarr", tile, (2048,) * 3)
    words = [source, OUTPUT, *fixed(tile[:200, :200, :200], options.time), *TWO_GIB]
    plan, output = planned(words), Location.parse(OUTPUT)
    killed = watch(
        [*COMMAND, "run", *words],
        until=lambda: status_of(output, may_be_missing=True)["done"] > 0.3,
        stop=signal.SIGKILL,
    )
    rest, record = watch([*COMMAND, "run", *words]), record_of()
    # Through the corner at which eight blocks meet.
    (z, y, x), result = plan["block"], zarr.open_array(OUTPUT, mode="r")
    around = [slice(at - 120, at + 120) for at in (z, y, x)]
    cuts = [result[z, *around[1:]], result[around[0], y, around[2]], result[*around[:2], x]]
    PIL.Image.fromarray((np.hstack(cuts) / 200).astype(np.uint8)).save(FOLDER / "large.png")
    return {
        "plan": plan,
        "until killed": vars(killed),
        "the rest": vars(rest),
        "core ns": nanoseconds(killed.core_seconds + rest.core_seconds),
        "seam error": record["images"][0]["seam_error"],
        "summary": record["summary"],
    }


def slices(_: Namespace) -> dict:
    """2 GiB of TIFF slices to OME-Zarr, on two workers of 1 GiB."""
    tile = volumes.as_uint16(volumes.two_phases(256))
    (folder := WORK / "slices").mkdir()
    for z in range(256):
        tifffile.imwrite(folder / f"{z + 1}.tif", np.tile(tile[z], (8, 8)))
    words = [folder, WORK / "out.ome.zarr", *fixed(tile), "--workers", "2", "--memory", "1GiB"]
    return planned(words) | vars(watch([*COMMAND, "run", *words]))


def terabyte(_: Namespace) -> dict:
    """8192^3 uint16, of which only a corner is stored."""
    source, tile = WORK / "in.zarr", volumes.as_uint16(volumes.two_phases(256))
    array = zarr.create_array(source, shape=(8192,) * 3, chunks=(128,) * 3, dtype="uint16")
    array[:256, :256, :256] = tile
    words, output = [source, OUTPUT, *fixed(tile)], Location.parse(OUTPUT)
    start = time.perf_counter()
    printed_json([*COMMAND, "plan", *words, "--json"])
    found: dict = {"plan": time.perf_counter() - start}
    words = [*COMMAND, "run", *words, "--set", "compute.check_space=false"]
    first = watch(words, until=lambda: status_of(output, may_be_missing=True)["done"] > 0)
    picture = ["--picture", WORK / "preview.png", "--quiet"]
    preview = watch([*COMMAND, "preview", source, *picture]).seconds
    return found | {"first block done": vars(first), "preview": preview}
