"""How near the automatic parameters come to the best ones: `python -m benchmarks.quality`.

The volumes are five phantoms of 64^3. `--samples` adds crops of three public scans: micro-CT of
sand (pymicro), an MRI of a head (ITK's examples), and nuclei (Allen Institute for Cell Science)
binned by 2. A scan's own noise counts as signal, and the PSNR's peak is 1.

The noise has a root mean square of 0.06 or 0.2. It is white and Gaussian; or Poisson, above a dark
level of 0.1; or correlated, by a Gaussian of 0.8 voxels. With correlated noise, single cases fall
short of the target.

The best cEED has the best of 11 thresholds a factor of 2 apart, and of times from 1/16 to 64. The
rivals are SciPy's Gaussian over its width, scikit-image's Chambolle total variation over its
weight, and Perona-Malik over its contrast and up to 200 steps. The manual's figures use seed 1.
"""

from __future__ import annotations

import argparse
import itertools
import json
import sys
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import bigdiffuse
from benchmarks import phantoms, quality_rivals
from benchmarks.quality_rivals import psnr

KINDS = "white", "poisson", "correlated"
DEVIATIONS = 0.06, 0.2
# The constants in bigdiffuse/tuning were fitted with this seed.
CALIBRATION_SEED = 100
RIVALS = {
    "best cEED": quality_rivals.best_ceed,
    "Gaussian": quality_rivals.best_gaussian,
    "total variation": quality_rivals.best_total_variation,
    "Perona-Malik": quality_rivals.best_perona_malik,
}


@dataclass(frozen=True)
class Case:
    volume: str
    kind: str
    deviation: float
    clean: np.ndarray
    noisy: np.ndarray


def real_volumes(samples: Path) -> dict[str, np.ndarray]:
    """Crops of the samples with little noise of their own, scaled to about 0 to 1."""
    import nibabel
    import tifffile

    folder = samples / "volumes"
    sand = np.fromfile(folder / "microct_sand_200x200x100_uint8.raw", np.uint8)
    head = np.asarray(nibabel.load(folder / "mri_KmeansTest_T1UCharRaw.nii.gz").dataobj).T
    nuclei = tifffile.imread(folder / "fluo_nuclei.tif").reshape(30, 2, 128, 2, 128, 2)
    crops = {
        "sand": sand.reshape(100, 200, 200)[18:82, 68:132, 68:132],
        "head": head[:, 32:96, 32:96],
        "nuclei": nuclei.mean(axis=(1, 3, 5))[:, 16:112, 16:112],
    }
    ranges = {name: np.percentile(crop, [0.5, 99.5]) for name, crop in crops.items()}
    return {n: ((crops[n] - a) / (b - a)).astype(np.float32) for n, (a, b) in ranges.items()}


def cases(samples: Path, seed: int) -> Iterator[Case]:
    """The seed sets the noise, and the shapes of the random phantoms."""
    makers = phantoms.blobs, phantoms.balls, phantoms.membranes, phantoms.fibres
    volumes = {make.__name__: make(seed=seed) for make in makers} | {"cosine": phantoms.cosine()}
    if samples.is_dir():
        volumes |= real_volumes(samples)
    else:
        print(f"{samples} is absent, so only the phantoms are used.", file=sys.stderr)
    for n, (kind, name, deviation) in enumerate(itertools.product(KINDS, volumes, DEVIATIONS)):
        noisy = phantoms.with_noise(volumes[name], kind, deviation, 1000 * (seed + 1) + n)
        yield Case(name, kind, deviation, volumes[name], noisy)


def rival_scores(case: Case, cache: Path | None) -> dict[str, float]:
    file = cache / f"{zlib.crc32(case.noisy.tobytes()):08x}.json" if cache else None
    if file and file.exists():
        return json.loads(file.read_text())
    scores = {name: best(case.noisy, case.clean, case.deviation) for name, best in RIVALS.items()}
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(scores))
    return scores


def scores_of(case: Case, cache: Path | None, threads: int) -> dict[str, float]:
    tuned = bigdiffuse.tune(case.noisy, threads=threads)
    return {
        "noisy": psnr(case.noisy, case.clean),
        "auto": psnr(bigdiffuse.diffuse(case.noisy, time="auto", threads=threads), case.clean),
        "no option": psnr(bigdiffuse.diffuse(case.noisy, **tuned), case.clean),
        **rival_scores(case, cache),
    }


def shortfalls(rows: list[dict[str, float]]) -> list[str]:
    """The targets that these cases miss."""
    losses = [row["best cEED"] - row["no option"] for row in rows]
    lead = np.mean([row["no option"] - row["Gaussian"] for row in rows])
    targets = {
        "within 0.7 dB of the best cEED on average": np.mean(losses) <= 0.7,
        "never more than 2 dB below the best cEED": max(losses) <= 2,
        "above the best Gaussian on average": lead > 0,
    }
    return [target for target, met in targets.items() if not met]


def print_row(*cells: object) -> None:
    texts = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(texts), "|", flush=True)


def print_header(*names: str) -> None:
    print_row(*names)
    print_row(*["---"] * len(names))


def exit_status(missed: list[str]) -> int:
    """Name the targets that were missed, which make a benchmark fail."""
    for target in missed:
        print(f"Missed: {target}.", file=sys.stderr)
    return 1 if missed else 0


def _print_summary(results: dict[str, list[dict[str, float]]]) -> None:
    names = list(results[KINDS[0]][0])
    print()
    print_header("noise", *names, "mean loss", "worst loss")
    for kind, rows in results.items():
        losses = [row["best cEED"] - row["no option"] for row in rows]
        means = (np.mean([row[name] for row in rows]) for name in names)
        print_row(kind, *means, np.mean(losses), max(losses))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=Path, default=Path("../shared/samples"))
    parser.add_argument("--seed", type=int, default=1, help=f"{CALIBRATION_SEED} was calibrated on")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--cache", type=Path, help="a folder that keeps the rivals' scores")
    options = parser.parse_args()
    results: dict[str, list[dict[str, float]]] = {kind: [] for kind in KINDS}
    print_header("volume", "noise", "deviation", "noisy", "auto", "no option", *RIVALS)
    for case in cases(options.samples, options.seed):
        results[case.kind].append(scores_of(case, options.cache, options.threads))
        print_row(case.volume, case.kind, case.deviation, *results[case.kind][-1].values())
    _print_summary(results)
    missed = [f"{kind} noise: {each}" for kind in KINDS for each in shortfalls(results[kind])]
    return exit_status(missed)


if __name__ == "__main__":
    sys.exit(main())
