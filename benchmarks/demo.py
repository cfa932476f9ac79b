"""The two ends of scripts/demo: `phantom` makes the input, and `picture` shows the result."""

import sys
from pathlib import Path

import numpy as np
import zarr

from benchmarks import instruments

FOLDER = Path("demo-output")


def write_phantom() -> None:
    scan = instruments.case("ct-hann")
    for name, values in ("noisy", scan.noisy), ("truth", scan.clean):
        zarr.create_array(FOLDER / f"{name}.zarr", data=values, chunks=(16, 80, 80), overwrite=True)


def write_picture() -> None:
    from bigdiffuse.pictures.panels import before_and_after

    names = "noisy.zarr", "smooth.ome.zarr/0", "truth.zarr"
    before, after, truth = (zarr.open_array(FOLDER / name, mode="r")[...] for name in names)
    before_and_after(before, after, (1, 1, 1)).save(FOLDER / "before-after.png")
    errors = [np.std(volume - truth) / np.ptp(truth) for volume in (before, after)]
    print("Error, as a share of the range: {:.1%} before, {:.1%} after.".format(*errors))
    print(f"The picture is {FOLDER / 'before-after.png'}")


if __name__ == "__main__":
    {"phantom": write_phantom, "picture": write_picture}[sys.argv[1]]()
