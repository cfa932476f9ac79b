"""The parts of the speed benchmark that make orientation maps.

The rival's Gaussians are cut off at three deviations, as ours are. It gives direction and
eigenvalues, and we all maps.
"""

import time
from argparse import Namespace
from collections.abc import Callable

import numpy as np
import zarr
from scipy import ndimage

import bigdiffuse
from benchmarks import volumes
from benchmarks.commands import COMMAND, OUTPUT, QUIETLY, WORK, WORKERS, record_of
from benchmarks.processes import watch
from bigdiffuse.clusters import usable_cores

SCALES = {"noise_scale": 1.5, "feature_scale": 4}


def oblique_fibres(shape: tuple[int, ...], noise: float = 0.25) -> tuple[np.ndarray, np.ndarray]:
    """Parallel rods of radius 3 and contrast 1 in voxels of 2 x 1 x 1, and their direction."""
    along, random = (
        np.array([0.5, 0.6, 1.0]) / np.linalg.norm([0.5, 0.6, 1.0]),
        np.random.default_rng(0),
    )
    # Their cross-section: a jittered lattice of discs, at four samples to a voxel.
    section = np.ones((480, 480), bool)
    section[*(np.indices((12, 12)) * 40 + random.integers(12, 28, (2, 12, 12)))] = False
    section = ndimage.gaussian_filter(1.0 * (ndimage.distance_transform_edt(section) < 12), 3)
    across = np.linalg.svd([along])[2][1:] * (2, 1, 1) * 4
    place = np.tensordot(across, np.indices(shape, np.float32), 1)
    rods = ndimage.map_coordinates(section, place, order=1, mode="grid-wrap")
    return (rods + random.normal(0, noise, shape)).astype(np.float32), along


def angles_between(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """In degrees, between unit vectors whose sign means nothing."""
    a, b = np.asarray(a, float), np.asarray(b, float)
    chord = np.minimum(np.linalg.norm(a - b, axis=-1), np.linalg.norm(a + b, axis=-1))
    return np.degrees(2 * np.arcsin(chord / 2))


def _seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def orientation(options: Namespace) -> dict:
    """All maps of 256^3, against the direction and eigenvalues of PyPI's structure-tensor."""
    import structure_tensor as rival
    from structure_tensor.multiprocessing import parallel_structure_tensor_analysis

    values, true = oblique_fibres((256,) * 3)
    sigma, rho, cores = *SCALES.values(), usable_cores()
    # Its Gaussians are cut off where ours are, which spares it a quarter of their work.
    pairs = {
        "one core": (
            lambda: bigdiffuse.orientation(values, threads=1, **SCALES),
            lambda: rival.eig_special_3d(rival.structure_tensor_3d(values, sigma, rho, truncate=3)),
        ),
        "all cores": (
            lambda: bigdiffuse.orientation(values, **SCALES),
            lambda: parallel_structure_tensor_analysis(
                values, sigma, rho, truncate=3, devices=["cpu"] * cores
            ),
        ),
    }
    direction = bigdiffuse.orientation(values, spacing=(2, 1, 1), **SCALES).direction
    errors = angles_between(direction, true)
    inner = errors[8:-8, 16:-16, 16:-16]
    found: dict = {"mean error in degrees": errors.mean(), "away from the faces": inner.mean()}
    apart = angles_between(
        pairs["one core"][0]().direction, np.moveaxis(pairs["one core"][1]()[1][::-1], 0, -1)
    )
    found["degrees from the package"] = {"mean": apart.mean(), "largest": apart.max()}
    for name, calls in pairs.items():
        turns = [list(map(_seconds, calls)) for _ in range(options.repeats)]
        ours, theirs = np.median(turns, axis=0) * 1e9 / values.size
        found[name] = {"ns": ours, "its ns": theirs, "ratio": theirs / ours}
    return found


def orient(_: Namespace) -> dict:
    """The default maps of 1024^3 uint16, on two workers of 1.5 GiB."""
    tile = volumes.as_uint16(oblique_fibres((256,) * 3)[0])
    source = volumes.write_tiled(WORK / "in.zarr", tile, (1024,) * 3, chunks=(64,) * 3)
    scales = [f"--{key.replace('_', '-')}={value}" for key, value in SCALES.items()]
    run = watch(
        [*COMMAND, "orient", source, OUTPUT, *scales, "--spacing=2,1,1", *WORKERS, *QUIETLY]
    )
    # Around the point at which eight blocks meet.
    result = zarr.open_array(OUTPUT, mode="r")
    middle = [side * (512 // side) for side in result.shards[1:]]
    around = zarr.open_array(source, mode="r")[*(slice(at - 64, at + 64) for at in middle)]
    expected = bigdiffuse.orientation(around, spacing=(2, 1, 1), **SCALES).direction[
        32:96, 32:96, 32:96
    ]
    found = np.moveaxis(result[:3, *(slice(at - 32, at + 32) for at in middle)], 0, -1)
    return vars(run) | {
        "identical": np.array_equal(found, expected),
        "summary": record_of()["summary"],
    }
