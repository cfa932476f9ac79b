"""How far a round's steps reach, and so how wide a block's halo must be.

With a measured step, the reach is a tail bound on a random walk along the edges. The inequality is
proven, but the jumps that go into it are a model: they are taken to be equally likely in both
directions, which they are not where D varies. The tolerance holds for one face in one round, and a
changed value changes the next round's D. So the evidence is the tests' comparison with the cone.

With a fixed step, a round with the time t still to go builds its operator this far beyond the core:

    (1 + c sqrt(r) + max(G / 2, G - 5) + 4 sqrt(t) / h) sqrt(ln tolerance / ln 1e-6)

r is the stencil radius, G the Gaussians' radii and h the spacing. The last round has no term in G.
A Chebyshev series' front lies at k sqrt(2 dt) / h after k steps, and takes the place of its round's
share of 4 sqrt(t) / h. This model is fitted with `python -m benchmarks.halos`.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from bigdiffuse.boxes import Index
from bigdiffuse.kernels.layout import LANES, whole_segments
from bigdiffuse.scheme.filters import Filters, in_3d
from bigdiffuse.scheme.noise_levels import level_reach
from bigdiffuse.scheme.parameters import Parameters

# Where D varies, a voxel can receive more from its neighbours' stencils than its own gives.
_VARIANCE_ALLOWANCE = 1.5
LARGEST_TOLERANCE = 1e-2
# The model of the halo for fixed steps, at a tolerance of 1e-6. `benchmarks.halos` checks it.
_SPREAD = 4.0
_GAUSSIAN_TAIL = 5
# By whether the method stops all flow at corners, which makes long stencils rare.
_PER_ROOT_RADIUS = {True: 1.7, False: 3.4}
_WIDER = 1.5
# What a halo starts with where no neighbour checks it.
UNCOMPARED_WIDENING = 0.5


@dataclass(frozen=True)
class Survey:
    """What the operator is like, on some box or on the whole image."""

    diagonal: float
    # heaviest[axis][n]: the largest conductance of an edge that spans n > 1 voxels of that axis.
    heaviest: Sequence[Sequence[float]]

    @classmethod
    def union(cls, surveys: Iterable[Survey]) -> Survey:
        diagonal = 0.0
        heaviest: list[list[float]] = [[0.0], [0.0], [0.0]]
        for survey in surveys:
            diagonal = max(diagonal, survey.diagonal)
            for ours, theirs in zip(heaviest, survey.heaviest, strict=True):
                ours += [0.0] * (len(theirs) - len(ours))
                ours[: len(theirs)] = map(max, ours, theirs)
        return cls(diagonal, heaviest)

    def widened(self, radius: Index) -> Survey:
        """A generous forecast for the next round: edges twice as heavy, and up to this long."""
        heaviest = [
            [2 * axis[min(n, len(axis) - 1)] for n in range(longest + 1)]
            for axis, longest in zip(self.heaviest, radius, strict=True)
        ]
        return Survey(self.diagonal, heaviest)

    @property
    def radius(self) -> Index:
        """The longest offset along each axis."""
        return tuple(len(conductances) - 1 for conductances in self.heaviest)


def widest_radius(p: Parameters) -> Index:
    """About the radius of the most anisotropic D at its worst orientation.

    Fitted to trials: 8 at alpha 0.01, 26 at alpha 0.001, and (2, 23, 23) with 4:1 voxels.
    """
    if p.method == "isotropic":
        return in_3d((1,) * p.dimension, 0)
    coarsest = max(p.relative_spacing)
    longest = 0.8 / math.sqrt(p.alpha) * coarsest**0.8
    return in_3d(tuple(math.ceil(longest / h**1.7) for h in p.relative_spacing), 0)


def radius_guess(p: Parameters, last: Survey | None) -> Index:
    """The radius to survey with. Stencils tend to grow as noise goes, and a repeat is costly."""
    widest = widest_radius(p)
    if last is None:
        return tuple(min(radius, LANES) for radius in widest)
    return tuple(max(r, min(r + 2, most)) for r, most in zip(last.radius, widest, strict=True))


def reaches(survey: Survey, p: Parameters, dt: float, steps: int, tolerance: float) -> np.ndarray:
    """reaches[n, axis]: the distance from which voxels still matter with n steps to go."""
    cone = np.outer(np.arange(steps + 1), survey.radius)
    if tolerance == 0:
        return cone
    for axis, h in enumerate(in_3d(p.relative_spacing, 1.0)):
        # The named methods keep D at most 1. A caller's function may not.
        variance = _VARIANCE_ALLOWANCE / h**2 if isinstance(p.method, str) else math.inf
        chances = np.minimum(dt * _jump_rates(survey.heaviest[axis], variance), 0.5)
        cone[:, axis] = np.minimum(cone[:, axis], _tail_distances(chances, steps, tolerance))
    return cone


def _jump_rates(heaviest: Sequence[float], variance: float) -> np.ndarray:
    """The worst rates of jumps by 1, 2, ... voxels one way, given that sum w e^2 <= variance.

    Every voxel is taken to have the image's heaviest edge of each length, from the longest
    down, until its variance is used up. Each also has the edge of its far end.
    """
    rates = np.zeros(len(heaviest) - 1)
    for length in range(len(rates), 0, -1):
        most = 2 * heaviest[length] if length > 1 else math.inf
        rates[length - 1] = min(most, variance / length**2)
        if length > 1:
            variance = max(0.0, variance - rates[length - 1] * length**2)
    return rates


def _tail_distances(chances: np.ndarray, steps: int, tolerance: float) -> np.ndarray:
    """For 0..steps steps, a distance that a random walk passes with at most this probability.

    A step is a mean of neighbours, so the result at a voxel is the mean over a random walk
    from it. Chernoff: P(passing H within n steps) <= m(s)^n exp(-s (H + 1)) for any s > 0,
    where m is the moment generating function of one jump.
    """
    if not len(chances):
        return np.zeros(steps + 1, int)
    s = np.geomspace(1e-3, 30, 64)[:, None] / len(chances)
    lengths = np.arange(1, len(chances) + 1)
    growth = np.log1p((2 * chances * (np.cosh(s * lengths) - 1)).sum(axis=1, keepdims=True))
    distances = (growth * np.arange(steps + 1) - math.log(tolerance)) / s
    return np.ceil(distances.min(axis=0) - 1).astype(int)


def fixed_radius(p: Parameters, widening: float) -> Index:
    """The longest stencils that a halo for fixed steps allows for."""
    spare = p.method != "isotropic"
    return tuple(r and math.ceil((r + spare) * 2**widening) for r in widest_radius(p))


def fixed_reaches(
    p: Parameters, rounds: Sequence[tuple[float, int]], tolerance: float, widening: float = 0
) -> np.ndarray:
    """reaches[round, axis]: how far beyond a core each round of (dt, steps) needs its operator.

    The full cone has a stencil radius for each step, one for the limit on conductances, and the
    Gaussians' radius between rounds. With a tolerance it is cut by the module's model.
    """
    dts, steps = np.array(rounds[::-1], float).T[..., None]
    gaussians, radius = np.array(Filters.of(p).radius), np.array(fixed_radius(p, widening))
    cone = np.cumsum((steps + 1) * radius + gaussians, axis=0) - gaussians
    if tolerance:
        spacing = np.array(in_3d(p.relative_spacing, math.inf))
        stops_at_edges = p.method in ("cEED", "isotropic")
        stencils = np.sqrt(widest_radius(p)) * _PER_ROOT_RADIUS[stops_at_edges]
        # The last round's tensors reach no further through the Gaussians than they are read.
        coupling = np.maximum(gaussians / 2, gaussians - _GAUSSIAN_TAIL)
        coupling = np.minimum(np.arange(len(steps))[:, None], 1) * coupling
        squares = _SPREAD**2 * dts * steps
        if p.is_chebyshev:
            # The terms of a series are waves, and next to nothing lies beyond the last one's front.
            fronts = 2 * p.fixed_dt * steps**2
            squares = np.concatenate([fronts[:1], np.maximum(fronts, squares)[1:]])
        spread = np.sqrt(np.cumsum(squares, axis=0)) / spacing
        strictness = math.sqrt(math.log(tolerance) / math.log(1e-6)) * _WIDER**widening
        cone = np.minimum(cone, np.ceil((stencils + coupling + spread + 1) * strictness))
    return cone[::-1].astype(int)


def fronts(p: Parameters, steps: int, tolerance: float, widening: float) -> np.ndarray:
    """fronts[n, axis]: the distance from which voxels matter with n terms of a series to go."""
    to_go = ([(p.fixed_dt, n)] for n in range(steps + 1))
    return np.array([fixed_reaches(p, rounds, tolerance, widening)[0] for rounds in to_go])


def input_radius(p: Parameters, tensor_radius: Index) -> Index:
    """How far beyond its box an operator reads."""
    if p.noise_level is None:
        return tensor_radius
    return tuple(map(max, tensor_radius, level_reach(p.dimension)))


def halo_width(reach: Sequence[int], radius: Index, aligned: bool) -> Index:
    """The halo of a block whose operator extends `reach` beyond its core, and reads `radius` more.

    `aligned` says that blocks start on whole segments.
    """
    z, y, x = (int(r) for r in reach)
    x = whole_segments(x) if aligned else x + LANES - 1
    return z + radius[0], y + radius[1], x + radius[2]
