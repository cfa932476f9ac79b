"""A run with no option on simulated instruments, against rivals that know the truth.

python -m benchmarks.instrument_quality. It exits with 1 if a target is missed.

The PSNR's peak is the truth's range. Calibration used seed 100, and the manual's figures seed 1.
The best cEED has its threshold, time and both scales from a pattern search on the truth.
scikit-image's non-local means has patches of 3^3 and the distance 4, and BM4D its default profile.
The real ice is from two corners of a tomogram of a microtubule. Protein and gold beads are avoided:
the filter keeps them, and the score would count that as error.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy import ndimage

import bigdiffuse
from benchmarks import instruments, quality_rivals
from benchmarks.commands import FOLDER
from benchmarks.instruments import Case
from benchmarks.processes import environment_with
from benchmarks.quality import CALIBRATION_SEED, exit_status, print_header, print_row
from benchmarks.searching import climbed
from bigdiffuse.pictures.panels import Greys, beside, framed, slices, stacked, text

BM4D = ("bm4d==4.2.5", "numpy<2", "scipy")
REAL = "et-real-background"
PICTURED = "ct-ramp", "et-0.1", "et-damped", "fluo-dim"
# A result, and the core seconds that one run of it took.
Timed = tuple[np.ndarray, float]


def with_real_background(samples: Path, seed: int) -> Case:
    """A simulated tomogram, plus the ice on both sides of a real microtubule, at an SNR of 0.2."""
    import tifffile

    scan = tifffile.imread(samples / "volumes" / "cryoet_13pf_MT.tif").astype(np.float32)
    # The two corners that hold no microtubule, protein or gold bead.
    sides = scan[:, :38, :32], scan[:, -38:, 56:88]
    ice = np.concatenate([side - side.mean() for side in sides], axis=2)
    clean = instruments.case("et-0.5", seed).clean[14:50, 13:51]
    clean = clean * np.sqrt(0.2 * ice.var() / clean.var())
    return Case(REAL, clean, clean + ice, (1.0, 1.0, 1.0), (), np.ones(ice.shape, bool))


def timed(function: Callable[[], np.ndarray]) -> Timed:
    start = time.process_time()
    return function(), time.process_time() - start


def best_of(
    case: Case, filtered: Callable[[float], np.ndarray], start: float, ratio: float
) -> Timed:
    """The result with the best value of one parameter, going uphill both ways."""
    run = cache(lambda power: timed(partial(filtered, start * ratio ** power[0])))
    return run(climbed(lambda n: instruments.psnr(run(n)[0], case), (0,), np.array([[1]]), 0))


def gaussian(case: Case) -> Timed:
    def blurred(width: float) -> np.ndarray:
        return ndimage.gaussian_filter(case.noisy, width / np.array(case.spacing))

    return best_of(case, blurred, 1, 1.05)


def non_local_means(case: Case) -> Timed:
    from skimage.restoration import denoise_nl_means

    deviation = float(np.std((case.noisy - case.clean)[case.inside]))
    return best_of(case, partial(denoise_nl_means, case.noisy, 3, 4), deviation, 2**0.25)


def bm4d(case: Case) -> Timed:
    python = environment_with(BM4D, Path(".venv-bm4d"), lambda: sys.executable)
    noise = (case.noisy - case.clean) * case.inside / np.sqrt(case.inside.mean())
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{name}.npy") for name in ("noisy", "noise", "result")]
        np.save(files[0], case.noisy)
        np.save(files[1], noise)
        words = [python, Path(__file__).with_name("bm4d_filter.py"), *files]
        seconds = float(subprocess.run(words, check=True, stdout=subprocess.PIPE).stdout)
        return np.load(files[2]), seconds


RIVALS = {"Gaussian": gaussian, "non-local means": non_local_means, "BM4D": bm4d}


def rival(name: str, case: Case, seed: int) -> Timed:
    """Kept from one benchmark to the next, since they are slow and do not change."""
    if not (file := FOLDER / "rivals" / f"{name}, {case.name}, {seed}.npz").exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        np.savez(file, *RIVALS[name](case))
    with np.load(file) as stored:
        return stored["arr_0"], float(stored["arr_1"])


def measure(case: Case, seed: int, rivals: list[str]) -> tuple[dict, dict[str, Timed]]:
    results = {name: rival(name, case, seed) for name in rivals}
    start = time.process_time()
    settings = bigdiffuse.tune(case.noisy, spacing=case.spacing)
    tuning = time.process_time() - start
    results["no option"] = timed(partial(bigdiffuse.diffuse, case.noisy, **settings))
    if case.halves:
        chosen = bigdiffuse.tune(case.halves[0], other_half=case.halves[1], spacing=case.spacing)
        results["with halves"] = timed(partial(bigdiffuse.diffuse, case.noisy, **chosen))
    score = partial(instruments.psnr, c=case)
    row = {"noisy": score(case.noisy)} | {name: score(each[0]) for name, each in results.items()}
    inside = np.where(case.inside, case.noisy, np.float32(np.nan))
    best = quality_rivals.best_setting(inside, score, settings, spacing=case.spacing)
    row["best"] = max(best, row["no option"], row.get("with halves", best))
    seconds = {name: each[1] / case.noisy.size for name, each in results.items()}
    return {"psnr": row, "seconds": seconds, "tuning": tuning, "settings": settings}, results


def shortfalls(rows: dict[str, dict[str, float]]) -> list[str]:
    def loss(name: str) -> float:
        return np.mean([row["best"] - row[name] for row in rows.values() if name in row] or [0])

    lead = {name: row["no option"] - row["Gaussian"] for name, row in rows.items()}
    targets = {
        "within 0.7 dB of the best on average": loss("no option") <= 0.7,
        "within 0.3 dB with halves": loss("with halves") <= 0.3,
        "never 0.1 dB below the best Gaussian": min(lead.values()) >= -0.1,
        "as good as the best Gaussian on real noise": lead.get(REAL, 0) >= 0,
    }
    return [target for target, met in targets.items() if not met]


def strip(case: Case, results: dict[str, Timed]):
    volumes = {case.name: case.noisy} | {name: each[0] for name, each in results.items()}
    volumes = {name: v for name, v in volumes.items() if name != "with halves"}
    greys, panels = Greys.spanning(case.clean, case.clean, case.noisy), []
    for name, volume in (volumes | {"truth": case.clean}).items():
        plane = volume[None, len(volume) // 2][:, None]
        panels.append(stacked([text(name, 15), slices(plane, (1, 1), greys, 192)]))
    return beside(panels, gap=4)


def print_table(rows: dict[str, dict[str, float]]) -> None:
    names = list(next(iter(rows.values())))
    print_header("volume", *names)
    for volume, row in rows.items():
        print_row(volume, *(row.get(name, "") for name in names))
    for label, kinds in ("calibrated", instruments.CALIBRATED), ("unseen", instruments.UNSEEN):
        if found := [rows[kind] for kind in kinds if kind in rows]:
            print_row(f"mean, {label}", *(np.mean([row[n] for row in found]) for n in names))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("volumes", nargs="*", default=[*instruments.CASES, REAL])
    parser.add_argument("--samples", type=Path, default=Path("../shared/samples"))
    parser.add_argument("--seed", type=int, default=1, help=f"{CALIBRATION_SEED} was calibrated on")
    parser.add_argument("--rivals", nargs="*", default=list(RIVALS)[1:], help="and the Gaussian")
    options = parser.parse_args()
    found, strips = {}, []
    for name in options.volumes:
        make = partial(with_real_background, options.samples) if name == REAL else None
        case = (make or partial(instruments.case, name))(options.seed)
        found[name], results = measure(case, options.seed, ["Gaussian", *options.rivals])
        print(name, json.dumps(found[name]), file=sys.stderr, flush=True)
        strips += [strip(case, results)] if name in PICTURED else []
    rows = {name: each["psnr"] for name, each in found.items()}
    print_table(rows)
    for name in found[options.volumes[0]]["seconds"]:
        seconds = [each["seconds"][name] for each in found.values() if name in each["seconds"]]
        print(f"{name}: {1e6 * np.mean(seconds):.3g} core microseconds a voxel")
    print(f"tuning: up to {max(each['tuning'] for each in found.values()):.0f} core seconds")
    if strips:
        framed(stacked(strips), 6).convert("L").save(FOLDER / "instruments.png", optimize=True)
    return exit_status(shortfalls(rows))


if __name__ == "__main__":
    sys.exit(main())
