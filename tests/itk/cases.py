"""The cases that the real ITK has filtered, and where its results are kept.

The parameters and tolerances are those of like cases in `tests/api/test_reference.py`. ITK's build
on PyPI applies the feature scale along x alone, so only those cases test the other axes.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from benchmarks import phantoms

RESULTS = Path(__file__).with_name("results.npz")
SIDE, SHAPE = 64, (20, 24, 28)


class Case(NamedTuple):
    phantom: Callable
    size: int | tuple[int, ...]
    # Keyword arguments of `bigdiffuse.diffuse`. The feature scale is that along x.
    parameters: dict
    # Of the difference from ITK, as a share of what ITK changes (root mean squares).
    tolerance: float = 0.01


def settings(method, time, threshold, noise_scale=0.5, feature_scale=2, **more):
    scales = {"noise_scale": noise_scale, "feature_scale": feature_scale}
    return {"method": method, "time": time, "threshold": threshold} | scales | more


CASES = {
    "cartoon-cEED": Case(phantoms.cartoon, SIDE, settings("cEED", 20, 0.05, 3)),
    "cartoon-cCED": Case(phantoms.cartoon, SIDE, settings("cCED", 20, 0.05, 3), 0.015),
    "cartoon-isotropic": Case(phantoms.cartoon, SIDE, settings("isotropic", 20, 0.05, 3)),
    "ridges-CED": Case(phantoms.ridges, SIDE, settings("CED", 20, 0.05)),
    "triangle-EED": Case(phantoms.triangle, SIDE, settings("EED", 5, 0.03)),
    "balls-isotropic": Case(phantoms.balls, SHAPE, settings("isotropic", 2, 0.02)),
    "membranes-EED": Case(phantoms.membranes, SHAPE, settings("EED", 2, 0.05, 1)),
    "fibres-CED": Case(phantoms.fibres, SHAPE, settings("CED", 3, 0.02, 1, 3, alpha=0.02), 0.013),
    "balls-cEED-spacing": Case(
        phantoms.balls, SHAPE, settings("cEED", 4, 0.05, 1, spacing=(0.2837, 0.1268, 0.1268))
    ),
    "blobs-cEED-physical": Case(
        phantoms.blobs,
        SHAPE,
        settings("cEED", 8, 10.0, 1.5, 4, spacing=(2, 2, 2), adimensionize=False),
        0.015,
    ),
}
