"""The data of the speed benchmark."""

from pathlib import Path

import numpy as np
import zarr
from scipy import ndimage

from bigdiffuse.boxes import Grid


def two_phases(side: int, deviation: float = 0.25) -> np.ndarray:
    """Smoothed noise thresholded at 0, plus noise of this deviation. It tiles without seams."""
    random = np.random.default_rng(0)
    shape = (side,) * 3
    smooth = ndimage.gaussian_filter(random.standard_normal(shape, np.float32), 4, mode="wrap")
    return (smooth > 0) + np.float32(deviation) * random.standard_normal(shape, np.float32)


def tiled_sand(samples: Path, side: int) -> np.ndarray:
    """A micro-CT scan, mirrored until it fills the cube."""
    file = samples / "volumes" / "microct_sand_200x200x100_uint8.raw"
    scan = np.fromfile(file, np.uint8).reshape(100, 200, 200)
    return mirrored(scan, side).astype(np.float32)


def mirrored(values: np.ndarray, side: int) -> np.ndarray:
    tiled = np.pad(values, [(0, max(0, side - n)) for n in values.shape], mode="symmetric")
    return tiled[:side, :side, :side]


def light_sheet(side: int) -> np.ndarray:
    """Nuclei in a ball that fills 6% of the cube, with photon noise and a camera's."""
    random, shape = np.random.default_rng(0), (side,) * 3
    z, y, x = np.ogrid[tuple(slice(-1, 1, side * 1j) for _ in shape)]
    field = ndimage.gaussian_filter(random.standard_normal(shape, np.float32), 3)
    nuclei = (field > field.std()) & (z * z + y * y + x * x < 0.49**2)
    photons = random.poisson(1 + 150 * ndimage.gaussian_filter(nuclei.astype(np.float32), 1))
    return (100 + 2 * photons + random.normal(0, 2, shape)).round().astype(np.float32)


def as_uint16(values: np.ndarray) -> np.ndarray:
    return (values * 10_000 + 25_000).round().astype(np.uint16)


def write_tiled(path: Path, tile: np.ndarray, shape: tuple[int, ...], **options) -> Path:
    """A Zarr array, by default with zarr-python's compression and in chunks of 128^3."""
    options = {"chunks": (128,) * 3} | options
    array = zarr.create_array(path, shape=shape, dtype=tile.dtype, overwrite=True, **options)
    grid = Grid(shape, tile.shape)
    for box in map(grid.box, grid):
        array[box.slices] = tile[tuple(map(slice, box.shape))]
    return path
