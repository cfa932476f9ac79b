"""Rough costs, for choosing blocks and for estimates. docs/performance.md has the measurements."""

from __future__ import annotations

import math

from bigdiffuse.kernels.layout import MOST_BUNDLES
from bigdiffuse.scheme.footprint import operator_bytes_per_voxel
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.scheme.round_plans import ROUND_MARGIN, plan_chebyshev_round

# Real images have few stencils longer than this share of the widest possible radius.
USUAL_RADIUS_SHARE = 0.5
# The next trace rides on an advance if that enlarges the block by less than this.
RIDING_LIMIT = 1.1

# One pass needs no scratch, and that is worth this much more time.
ONE_PASS_WORTH = 1.25
# Reading the input once less is worth this share of a sweep's time.
READING_WORTH = 0.04
# An input is staged if its blocks would decode it more often than this, beyond some voxels.
MOST_DECODED, FREELY_DECODED = 8, 2**26
# What decoding an input's value and writing one to scratch cost, in reads of a value.
DECODING, SCRATCH_WRITE = 0.4, 3

# A core's time for each voxel: building a round's operator, a step, and a survey's further build.
_BUILD_SECONDS = {2: 20e-9, 3: 55e-9}
_STEP_SECONDS = {2: 3e-9, 3: 10e-9}
_SURVEY_SECONDS = {2: 15e-9, 3: 45e-9}
_MOVING_SECONDS = 12e-9
# Compressing and storing a byte of an output, in reads of a value.
WRITING = 0.25
_BLOCK_SECONDS = 0.02
COMPILING_SECONDS = 20
# Tuning measures the noise of a sample on one core, and then filters it in this many rounds.
_SAMPLED_VOXELS, _SAMPLE_SECONDS, _TUNING_ROUNDS = 330_000, 2.0, 100
# Below what the driver and its scheduler can do, so that they are not the limit.
_TASKS_PER_SECOND = 200


def block_seconds(arithmetic: float, values_read: float, tasks: int = 1) -> float:
    return arithmetic + values_read * _MOVING_SECONDS + tasks * _BLOCK_SECONDS


def tuning_seconds(voxels: int, dimension: int, cores: int) -> float:
    share = min(voxels / _SAMPLED_VOXELS, 1)
    each = _BUILD_SECONDS[dimension] + 15 * _STEP_SECONDS[dimension]
    return share * (_SAMPLE_SECONDS + _SAMPLED_VOXELS * _TUNING_ROUNDS * each / min(cores, 4))


def scheduler_seconds(tasks: float) -> float:
    return tasks / _TASKS_PER_SECOND


def expected_dt(p: Parameters) -> float:
    """The CED methods diffuse in fewer directions, which allows steps about twice as long."""
    return p.typical_dt * (2 if p.method in ("CED", "cCED") and not p.is_fixed else 1)


def expected_round_time(p: Parameters) -> float:
    return p.time_per_update if p.is_chebyshev else expected_dt(p) * p.steps_per_update


def expected_time(p: Parameters) -> float:
    """An automatic time is taken to be the default one."""
    return 2 * p.length_unit**2 if p.time == "auto" else p.time


def expected_rounds(p: Parameters) -> int:
    time = expected_time(p)
    if p.is_chebyshev:
        return max(math.ceil(time / p.time_per_update - ROUND_MARGIN), int(time > 0))
    return math.ceil(time / expected_round_time(p) * (1 - 1e-12))


def round_seconds(p: Parameters) -> float:
    """The time of the average round, for each voxel."""
    steps: float = p.steps_per_update
    if p.is_chebyshev and (rounds := expected_rounds(p)):
        time, whole = (each / p.length_unit**2 for each in (expected_time(p), p.time_per_update))
        first = plan_chebyshev_round(p, time)
        last = plan_chebyshev_round(p, time - (rounds - 1) * whole)
        steps = ((rounds - 1) * first.steps + last.steps) / rounds
    return _BUILD_SECONDS[p.dimension] + steps * _STEP_SECONDS[p.dimension]


def swept_round_seconds(p: Parameters) -> float:
    """Like `round_seconds`, in blocks: a measured step then builds its stencils twice."""
    return round_seconds(p) + _SURVEY_SECONDS[p.dimension] * (not p.is_fixed)


def voxel_seconds(p: Parameters) -> float:
    """The time of all rounds, for each voxel."""
    return expected_rounds(p) * round_seconds(p)


def in_memory_bytes(voxels: int, channels: int, itemsize: int, p: Parameters) -> int:
    """The most for an image: the operator, the input and its marked copy, fields and result."""
    operator = operator_bytes_per_voxel(p.dimension, MOST_BUNDLES[p.dimension])
    return int(voxels * (operator + (7 + p.is_chebyshev) * channels * itemsize))
