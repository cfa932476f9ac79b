"""The error that the halo of a local step leaves at a block's face, as a share of the range.

python -m benchmarks.halos [WIDENING ...]
"""

import sys
from pathlib import Path

import numpy as np

from benchmarks import volumes
from bigdiffuse.engine.in_memory import filter_in_memory
from bigdiffuse.scheme.parameters import checked_parameters
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.round_plans import plan_sweep
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.sweeps import AdvanceSweep, Tiling
from bigdiffuse.scheme.workspace import Workspace

SHAPE, CORE = (40, 112, 48), 24
CASES = [
    *({"method": method} for method in ("cEED", "EED", "CED", "cCED", "isotropic")),
    *({"method": method, "time": time} for time in (0.5, 8) for method in ("cEED", "CED")),
    *({"method": method, "alpha": 0.003} for method in ("cEED", "CED")),
    *({"method": method, "spacing": (4, 1, 1)} for method in ("cEED", "CED")),
    *({"method": method, "noise_scale": 1.5, "feature_scale": 5} for method in ("cEED", "CED")),
    {"noise_scale": 0.3, "feature_scale": 0.6},
    *({"method": method, "time": 20} for method in ("cEED", "CED")),
    *(
        {"time_step": "chebyshev", "cfl_ratio": 0.9, "method": method} | rounds
        for method in ("cEED", "CED")
        for time, count in ((1, 1), (2, 2), (4, 1), (8, 1), (8, 2), (10, 6), (16, 1), (32, 1))
        for rounds in [{"time": time, "time_per_update": time / count}]
    ),
]


def images():
    """With the threshold of each."""
    place = np.moveaxis(np.indices(SHAPE), 0, -1) @ np.linalg.svd([[0.37, 1.0, 0.55]])[2][1:].T
    noise = np.random.default_rng(0).normal(0, 0.3, SHAPE)
    cut = tuple(map(slice, SHAPE))
    yield "fibres", (np.cos(0.45 * place).sum(axis=-1) + noise).astype(np.float32), 0.02
    yield "two phases", volumes.two_phases(max(SHAPE))[cut], 0.014
    if (samples := Path("../shared/samples")).is_dir():
        yield "sand", volumes.tiled_sand(samples, max(SHAPE))[cut], 15


def errors(values, widenings, **options):
    p = checked_parameters(3, rescale_trace=False, **{"time_step": "fixed"} | options)
    setup, whole = Setup.of(values[None], p), filter_in_memory(values[None], p)[0]
    core, plan = setup.image.with_range(1, 0, CORE), plan_sweep(p, [], most_rounds=1000)
    for widening in widenings:
        sweep = AdvanceSweep(Tiling(setup, 2**24), plan, 1e-6, widening)
        found = sweep(Patch.whole(values[None]), core, Workspace()).values
        yield sweep.reach[1], np.abs(found - whole[:, :, :CORE]).max() / np.ptp(values)


if __name__ == "__main__":
    widenings, all_images = [float(word) for word in sys.argv[1:]] or [0], list(images())
    for case in CASES:
        cells = [
            f"{name}: " + " ".join(f"{error:.0e} at {reach}" for reach, error in found)
            for name, values, threshold in all_images
            for found in [errors(values, widenings, threshold=threshold, **case)]
        ]
        print(*case.values(), "|", "; ".join(cells), flush=True)
