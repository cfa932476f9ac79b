"""Random shapes, parameters, masks and chunks: python -m tests.api.fuzz SEED COUNT."""

import sys

import dask.array as da
import numpy as np

import bigdiffuse
from tests import plain
from tests.api.support import METHODS, assert_close, assert_identical, blobs, gentle, holes


def random_case(rng):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    d = pick(2, 3)
    shape = [pick(1, 2, 3, 15, 16, 17, 33, int(rng.integers(1, 40))) for _ in range(d)]
    shape[rng.integers(d)] = pick(5, 64, 97, 130, 530 if d == 2 else 80)
    image = np.stack([blobs(shape, rng.integers(1000)) for _ in range(pick(1, 1, 2, 3))], -1)
    options = {
        "method": pick(*METHODS, gentle),
        "time": pick(0.01, 0.5, 1.3),
        "threshold": pick(0.003, 0.05, 0.5),
        "noise_scale": [pick(0, 0.5, 0.5, 1.2, 6) for _ in range(d)],
        "feature_scale": [pick(0, 1, 2, 2, 7) for _ in range(d)],
        "exponent": pick(1, 2, 4.5),
        "alpha": pick(1e-4, 1e-3, 0.01, 0.01, 0.3),
        "spacing": [pick(1, 1, 1.7, 4) for _ in range(d)],
        "rescale_trace": pick(True, False),
        "steps_per_update": pick(1, 2, 5, 9),
        "mask": pick(None, None, holes(shape), rng.random(shape) < 0.5),
        "channel_axis": -1,
    }
    chunks = [int(rng.integers(max(1, n // 6), n + 1)) for n in image.shape]
    return image.astype(pick(np.float32, np.float64)), chunks, options


def check(image, chunks, options):
    result = bigdiffuse.diffuse(image, **options)
    lazy = bigdiffuse.diffuse(da.from_array(image, chunks), halo_tolerance=0, **options)
    assert_identical(lazy.compute(), result)
    cut = bigdiffuse.diffuse(da.from_array(image, chunks), **options)
    assert_close(cut.compute(), result, 1e-5 * np.ptp(image))
    # Selling's weights are ill-conditioned in the extreme, so single voxels may differ more.
    error = result - plain.diffuse(image, **options)[0]
    assert np.sqrt(np.mean(error**2)) < 1e-4


def main(seed, count):
    for case in range(seed, seed + count):
        print("case", case, flush=True)
        check(*random_case(np.random.default_rng(case)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
