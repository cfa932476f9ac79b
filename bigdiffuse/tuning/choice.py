"""Turn `threshold: auto` and `time: auto` into numbers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from bigdiffuse.scheme.image import Image
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.tuning.measures import in_voxels, seeing
from bigdiffuse.tuning.noise import estimate_noise
from bigdiffuse.tuning.sample import draw_sample
from bigdiffuse.tuning.thresholds import FACTORS, typical_eigenvalue
from bigdiffuse.tuning.times import choose_time


@dataclass(frozen=True)
class Choice:
    parameters: Parameters
    notices: tuple[str, ...] = ()


def choose_parameters(images: Sequence[Image], parameters: Parameters, threads: int) -> Choice:
    """Replace "auto" by numbers, chosen once for all the time points of one channel group."""
    p = parameters
    if not p.needs_choice:
        return Choice(p)
    sample = draw_sample(images, p)
    noise = estimate_noise(sample.patches) if sample.patches else None
    unit = (sample.unit / p.length_unit) ** 2
    if p.threshold == "auto" and isinstance(p.method, str):
        level = typical_eigenvalue(noise.imitations, in_voxels(p), -1) if noise else 1e-12
        p = replace(p, threshold=float(f"{FACTORS[p.method] * level * unit:.6g}"))
    if p.time == "auto":
        trial = seeing(in_voxels(p), unit)
        time = choose_time(sample.patches, noise, lambda _: trial, threads) if noise else 0.0
        p = replace(p, time=float(f"{time * p.length_unit**2:.6g}"))
    return Choice(p)
