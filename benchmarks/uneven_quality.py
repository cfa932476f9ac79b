"""A run with no option on uneven scans, part by part, against rivals that know the truth.

python -m benchmarks.uneven_quality. It exits with 1 if a target is missed.

The best setting is from a pattern search over the threshold, the time, both scales and up to four
rounds. Calibration used seed 100, and the manual's figures seed 1. Seeds 1 and 2 also guided the
handling of smooth noise and saturation. Settings that are equally good can differ much: over three
seeds, the time for hot pixels ranges from 3.5 to 16.
"""

import argparse
import json
import logging
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from scipy import ndimage

import bigdiffuse
from benchmarks import uneven
from benchmarks.commands import FOLDER
from benchmarks.quality import CALIBRATION_SEED, exit_status, print_header, print_row
from benchmarks.searching import climbed
from benchmarks.uneven import Scan

_MARGIN = 4


def run_on(scan: Scan, **diffusion) -> tuple[np.ndarray, dict]:
    """The result and the record of a whole run."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(source := Path(folder, "in.npy"), scan.noisy)
        record = bigdiffuse.run(
            {
                "input": {"path": source, "axes": scan.axes, "spacing": list(scan.spacing)},
                "output": {"path": (output := Path(folder, "out.npy")), "dtype": "float32"},
                "diffusion": diffusion,
            }
        )
        return np.load(output), record


def alone(scan: Scan, part: str) -> Scan:
    """The part with a margin. Where parts differ in their noise, that holds none of the others."""
    (box,) = ndimage.find_objects(scan.parts[part].astype(np.uint8))
    others = np.any(list(scan.parts.values()), axis=0) & ~scan.parts[part]
    for axis, own in enumerate(box):
        wider = (
            *box[:axis],
            slice(max(own.start - _MARGIN, 0), own.stop + _MARGIN),
            *box[axis + 1 :],
        )
        box = box if others[wider].any() else wider
    box = tuple(
        each.start if axis == "t" else each for axis, each in zip(scan.axes, box, strict=True)
    )
    return Scan(scan.clean[box], scan.noisy[box], scan.spacing, {part: scan.parts[part][box]})


def best_gaussian(scan: Scan, part: str) -> float:
    @cache
    def score(place: tuple) -> float:
        widths = 1.05 ** place[0] / np.array(scan.spacing)
        return scan.psnr(ndimage.gaussian_filter(np.float32(scan.noisy), widths), part)

    return score(climbed(score, climbed(score, (0,), np.array([[4]])), np.array([[1]])))


def best_setting(scan: Scan, part: str) -> float:
    """Over the threshold, the time, both scales and up to four rounds, with hot voxels left out."""
    inside = scan.parts[part]
    noise = np.where(inside, scan.noisy - scan.clean, np.nan)[: 24 if inside.ndim == 3 else None]

    @cache
    def of_noise(**scales) -> float:
        tensors = bigdiffuse.structure_tensor(noise, spacing=scan.spacing, **scales)
        return float(np.median(np.trace(tensors, axis1=-2, axis2=-1)[~np.isnan(noise)]))

    errors = scan.noisy - scan.clean
    is_hot = errors > 15 * np.std(errors[inside]) + 6 * np.sqrt(np.abs(scan.clean))

    @cache
    def score(place: tuple) -> float:
        threshold, time, sigma, rho, rounds = place
        if not (1 <= rounds <= 4 and time <= 4 and min(sigma, rho) >= -4):
            return -np.inf
        scales = {"noise_scale": 0.7 * 2 ** (sigma / 3), "feature_scale": 1.2 * 2 ** (rho / 3)}
        result = bigdiffuse.diffuse(
            scan.noisy,
            threshold=2**threshold * of_noise(**scales),
            rescale_trace=False,
            time=2 * 2**time,
            time_step="chebyshev",
            time_per_update=2 * 2**time / rounds,
            cfl_ratio=0.9,
            spacing=scan.spacing,
            mask=~is_hot | inside,
            **scales,
        )
        return scan.psnr(result, part)

    here = climbed(score, (1, 0, 0, 0, 2), np.eye(5)[:4])
    finer = np.array([(0.5, 0, 0, 0, 0), (0, 0.5, 0, 0, 0), (-0.5, 0.5, 0, 0, 0), (0, 0, 0, 0, 1)])
    return score(climbed(score, here, finer))


def rivals(scan: Scan, name: str, seed: int) -> dict[str, dict[str, float]]:
    """Kept from one benchmark to the next, since they are slow and do not change."""
    if not (file := FOLDER / "rivals" / f"{name}, {seed}.json").exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        each = {part: alone(scan, part) for part in scan.parts}
        found = {
            part: {"Gaussian": best_gaussian(own, part), "best": best_setting(own, part)}
            for part, own in each.items()
        }
        file.write_text(json.dumps(found))
    return json.loads(file.read_text())


def measure(name: str, seed: int) -> dict[str, dict]:
    scan = uneven.case(name, seed)
    result, record = run_on(scan)
    warnings = record["summary"]["warnings"]
    print(name, json.dumps(record["diffusion"]), *warnings, sep="\n  ", file=sys.stderr)
    return {
        f"{name}, {part}": {"noisy": scan.psnr(scan.noisy, part)}
        | theirs
        | {"no option": scan.psnr(result, part)}
        | {"spots": "" if scan.spots is None else scan.spot_height(result, part)}
        for part, theirs in rivals(scan, name, seed).items()
    }


def losses(rows: dict[str, dict]) -> list[float]:
    return [max(row["best"] - row["no option"], 0) for row in rows.values()]


def shortfalls(rows: dict[str, dict]) -> list[str]:
    targets = {
        "within 1 dB of the best on average": np.mean(losses(rows)) <= 1,
        "no part 2.5 dB below its best": max(losses(rows)) <= 2.5,
        "no part below its best Gaussian": all(
            r["no option"] >= r["Gaussian"] for r in rows.values()
        ),
        "spots keep 55%": all(r["spots"] == "" or r["spots"] >= 0.55 for r in rows.values()),
    }
    return [target for target, met in targets.items() if not met]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scans", nargs="*", default=list(uneven.CASES))
    parser.add_argument("--seed", type=int, default=1, help=f"{CALIBRATION_SEED} was calibrated on")
    options = parser.parse_args()
    logging.getLogger("bigdiffuse").addHandler(logging.NullHandler())
    rows = {k: row for name in options.scans for k, row in measure(name, options.seed).items()}
    print_header("part", *next(iter(rows.values())))
    for part, row in rows.items():
        print_row(part, *row.values())
    for label, kinds in ("calibrated", uneven.CALIBRATED), ("unseen", uneven.UNSEEN):
        if lost := losses({k: row for k, row in rows.items() if k.partition(",")[0] in kinds}):
            print(f"{label}: {np.mean(lost):.2f} dB below the best, and at worst {max(lost):.2f}")
    return exit_status(shortfalls(rows))


if __name__ == "__main__":
    sys.exit(main())
