"""The two ends of scripts/demo: `phantom` makes the input, and `picture` shows the result."""

import sys
from pathlib import Path

import numpy as np
import zarr

from benchmarks import phantoms

FOLDER = Path("demo-output")
SHAPE = (128, 192, 192)
# The phantom's 0 and 1 in the stored 16 bits.
DARK, CONTRAST = 20_000, 10_000


def clean_phantom() -> np.ndarray:
    return DARK + CONTRAST * phantoms.blobs(SHAPE)


def write_phantom() -> None:
    noise = np.random.default_rng(0).normal(0, 0.3 * CONTRAST, SHAPE)
    noisy = (clean_phantom() + noise).round().astype(np.uint16)
    zarr.create_array(FOLDER / "noisy.zarr", data=noisy, chunks=(64, 64, 64), overwrite=True)


def write_picture() -> None:
    from bigdiffuse.pictures.panels import before_and_after

    before = zarr.open_array(FOLDER / "noisy.zarr", mode="r")[...]
    after = zarr.open_array(FOLDER / "smooth.ome.zarr" / "0", mode="r")[...]
    before_and_after(before, after, (1, 1, 1)).save(FOLDER / "before-after.png")
    clean = clean_phantom()
    errors = [np.sqrt(np.mean((volume - clean) ** 2)) / CONTRAST for volume in (before, after)]
    print("Error, as a share of the contrast: {:.0%} before, {:.0%} after.".format(*errors))
    print(f"The picture is {FOLDER / 'before-after.png'}")


if __name__ == "__main__":
    {"phantom": write_phantom, "picture": write_picture}[sys.argv[1]]()
