"""Rough costs, for choosing blocks and for estimates. docs/performance.md has the measurements."""

from __future__ import annotations

import math

from bigdiffuse.kernels.layout import MOST_BUNDLES
from bigdiffuse.scheme.footprint import operator_bytes_per_voxel
from bigdiffuse.scheme.parameters import Parameters

# Real images have few stencils longer than this share of the widest possible radius.
USUAL_RADIUS_SHARE = 0.5
# The next trace rides on an advance if that enlarges the block by less than this.
RIDING_LIMIT = 1.1

# One pass needs no scratch, and that is worth this much more time.
ONE_PASS_WORTH = 1.25
# An input is staged if its blocks would decode it more often than this, beyond some voxels.
MOST_DECODED, FREELY_DECODED = 8, 2**26
# What decoding an input's value and writing one to scratch cost, in reads of a value.
DECODING, SCRATCH_WRITE = 0.4, 3

# Of one core, for a round's survey and advance together.
_OPERATOR_SECONDS = {2: 50e-9, 3: 150e-9}
# Without a survey, a round builds its operator once.
_BUILT_ONCE = 0.7
_MAP_SECONDS = {2: 15e-9, 3: 30e-9}
_MOVING_SECONDS = 12e-9
# Compressing and storing a byte of an output, in reads of a value.
_WRITING = 0.25
_BLOCK_SECONDS = 0.02
# Below what the driver and its scheduler can do, so that they are not the limit.
_TASKS_PER_SECOND = 200


def block_seconds(voxel_rounds: float, values_read: float, p: Parameters, tasks: int = 1) -> float:
    operator = voxel_rounds * _OPERATOR_SECONDS[p.dimension] * (_BUILT_ONCE if p.is_fixed else 1)
    return operator + values_read * _MOVING_SECONDS + tasks * _BLOCK_SECONDS


def scheduler_seconds(tasks: float) -> float:
    return tasks / _TASKS_PER_SECOND


def expected_dt(p: Parameters) -> float:
    """The CED methods diffuse in fewer directions, which allows steps about twice as long."""
    return p.typical_dt * (2 if p.method in ("CED", "cCED") and not p.is_fixed else 1)


def expected_rounds(p: Parameters) -> int:
    """An automatic time is taken to be the default one."""
    time = 2 * p.length_unit**2 if p.time == "auto" else p.time
    return math.ceil(time / (expected_dt(p) * p.steps_per_update) * (1 - 1e-12))


def in_memory_bytes(voxels: int, channels: int, itemsize: int, dimension: int) -> int:
    """At worst: the operator, the input and its marked copy, three fields, and the result."""
    operator = operator_bytes_per_voxel(dimension, MOST_BUNDLES[dimension])
    return int(voxels * (operator + 7 * channels * itemsize))


def in_memory_seconds(voxels: int, dimension: int) -> float:
    """For one round."""
    return _BUILT_ONCE * voxels * _OPERATOR_SECONDS[dimension]


def map_seconds(voxels: float, values_read: float, bytes_written: float, dimension: int) -> float:
    """For a block of orientation maps, whose Gaussians pass over this many voxels."""
    moving = (values_read + bytes_written * _WRITING) * _MOVING_SECONDS
    return voxels * _MAP_SECONDS[dimension] + moving + _BLOCK_SECONDS
