"""What filters do to the quantities that are measured afterwards, as means over several seeds.

python -m benchmarks.measuring
"""

import logging

import numpy as np
from scipy import ndimage

import bigdiffuse
from benchmarks import uneven
from benchmarks.quality import print_header, print_row

SEEDS = 1, 2, 3
RADII, CRACKS = (1, 1.5, 2, 3), (1, 2)
# In a solid of 1, with pores of 0.
NOISE, THRESHOLD = 0.18, 0.5


def filtered(noisy: np.ndarray, spacing: tuple) -> dict[str, np.ndarray]:
    noisy = np.float32(noisy)
    results = {
        "none": noisy,
        "Gaussian of 1": ndimage.gaussian_filter(noisy, 1 / np.array(spacing)),
        "median of 3³": ndimage.median_filter(noisy, 3),
    }
    for strength in 0.7, 1, 2:
        settings = bigdiffuse.tune(noisy, spacing=spacing, strength=strength)
        results[f"strength {strength}"] = bigdiffuse.diffuse(noisy, **settings)
    return results


def solid(random) -> tuple[np.ndarray, dict[str, tuple]]:
    """With pores on a lattice and two cracks, and the index of each kind's centres."""
    shape, sites = (64, 96, 96), {}
    lattice = np.argwhere(np.ones((5, 8, 5), bool)) * 12 + 6
    values, kinds = np.ones(shape), random.permutation(len(lattice)) % len(RADII)
    for kind, radius in enumerate(RADII):
        elsewhere = np.ones(shape, bool)
        elsewhere[centres := tuple(lattice[kinds == kind].T)] = False
        values[ndimage.distance_transform_edt(elsewhere) <= radius] = 0
        sites[f"pores of radius {radius}"] = centres
    for x, width in zip((72, 84), CRACKS, strict=True):
        values[..., x : x + width] = 0
        sites[f"cracks {width} wide"] = np.s_[..., x]
    return ndimage.gaussian_filter(values, 0.6), sites


def of_solid(seed: int) -> dict[str, dict[str, float]]:
    """The porosity, and the share of each kind's centres that lies below the threshold."""
    clean, sites = solid(random := np.random.default_rng(seed))
    noisy = clean + NOISE * uneven.ct_noise(random, clean.shape)
    return {
        name: {"porosity": np.mean(values < THRESHOLD)}
        | {kind: np.mean(values[at] < THRESHOLD) for kind, at in sites.items()}
        for name, values in ({"truth": clean} | filtered(noisy, uneven.CUBIC)).items()
    }


def of_spots(seed: int) -> dict[str, dict[str, float]]:
    """The median share of the true height and sum, in the first and the last frame."""
    scan, rows = uneven.case("bleaching", seed), dict[str, dict[str, float]]()
    for frame, kind in (0, "bright"), (2, "dim"):
        true, centres = scan.clean[frame] - scan.background[frame], scan.spots[frame]
        for name, values in filtered(scan.noisy[frame], scan.spacing).items():
            for quantity, side in ("height", 1), ("sum", 7):
                spots = values - scan.background[frame], true
                found, whole = (ndimage.uniform_filter(each, side)[centres] for each in spots)
                rows.setdefault(name, {})[f"{kind} spots' {quantity}"] = np.median(found / whole)
    return rows


if __name__ == "__main__":
    logging.getLogger("bigdiffuse").setLevel(logging.ERROR)
    for measure in of_solid, of_spots:
        tables = [measure(seed) for seed in SEEDS]
        print_header("%", *tables[0])
        for key in next(iter(tables[0].values())):
            means = (100 * np.mean([table[name][key] for table in tables]) for name in tables[0])
            print_row(
                key, *(f"{mean:.2f}" if key == "porosity" else f"{mean:.0f}" for mean in means)
            )
