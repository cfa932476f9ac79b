"""A seeded search for inputs that the Chebyshev step takes out of their range.

python -m benchmarks.overshoot [CASES]. It exits with 1 if one leaves it by more than 0.1%.
"""

import sys
from collections import defaultdict

import numpy as np
from scipy import ndimage

import bigdiffuse
from bigdiffuse.engine.report import MOST_OVERSHOOT
from bigdiffuse.kernels.layout import METHODS


def _point(_, shape):
    values = np.zeros(shape, bool)
    values[tuple(side // 2 for side in shape)] = True
    return values


def _spikes(random, shape):
    return _point(random, shape) | (random.random(shape) < 10 ** random.uniform(-4, -1))


def _shapes(random, shape):
    field = ndimage.gaussian_filter(random.normal(size=shape), random.uniform(0.5, 4))
    return field > np.quantile(field, random.uniform(0.05, 0.95))


def _counts(random, shape):
    return random.poisson((0.02 + _shapes(random, shape)) * 10 ** random.uniform(-1.5, 0.7))


def _lines(random, shape):
    """Thin planes, along the axes or aslant."""
    normal = random.integers(-2, 3, len(shape))
    normal[-1] |= not normal.any()
    return np.moveaxis(np.indices(shape), 0, -1) @ normal % random.integers(2, 24) == 0


def _shell(random, shape):
    """Its waves meet in the middle."""
    radius = np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) // 2, axis=-1)
    inner = random.uniform(1, min(shape) / 2 - 1)
    return (radius > inner) & (radius < inner + random.choice([1, 2, 99]))


KINDS = {f.__name__.strip("_"): f for f in (_spikes, _shapes, _counts, _lines, _shell)}
# For a constant D, no input is worse than one that is 1 wherever a point's result is negative.
_WORST = "negative weights"


def hostile_case(seed: int) -> tuple[str, np.ndarray, dict]:
    """Its kind, its values, and the options of `diffuse`."""
    random = np.random.default_rng(seed)
    kind, shape = random.choice([*KINDS, _WORST]), ((64, 64), (28, 28, 32))[random.integers(2)]
    values = KINDS.get(kind, _point)(random, shape).astype(np.float32)
    time = 10 ** random.uniform(-1, 1.5)
    options = {
        "method": str(random.choice(METHODS)),
        "time": time,
        "time_per_update": time / random.choice([1, 1, 2, 3]),
        "threshold": float(np.ptp(values) ** 2 or 1) * 10 ** random.uniform(-5, 0),
        "noise_scale": random.choice([0.3, 0.5, 1.2]),
        "feature_scale": random.choice([0.4, 1.2, 3]),
        "spacing": (random.choice([1, 1, 3, 8]), *[1] * (len(shape) - 1)),
        "cfl_ratio": random.choice([0.7, 0.9]),
        "rescale_trace": False,
        "time_step": "chebyshev",
    }
    if kind == _WORST:
        options |= {"threshold": 1e6, "time_per_update": time}
        values = (bigdiffuse.diffuse(values, **options) < 0).astype(np.float32)
    return str(kind), values, options


def overshoot(values: np.ndarray, options: dict) -> float:
    return bigdiffuse.diffuse(values, return_report=True, **options)[1].overshoot


if __name__ == "__main__":
    found = defaultdict(list)
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 5000):
        kind, values, options = hostile_case(seed)
        found[values.ndim, kind].append((overshoot(values, options), seed))
    for (dimension, kind), each in sorted(found.items()):
        (most, seed), over = max(each), sum(share > MOST_OVERSHOOT for share, _ in each)
        print(f"{dimension}D {kind}: {over} of {len(each)} over; at most {most:.3%} (seed {seed})")
    sys.exit(max(max(each) for each in found.values())[0] > MOST_OVERSHOOT)
