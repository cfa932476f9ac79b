"""A block that is too large for one operator is cut into tiles, with the same result."""

import numpy as np
import pytest

from bigdiffuse import InputError
from bigdiffuse.boxes import Box
from bigdiffuse.engine.in_memory import MemoryState
from bigdiffuse.scheme.operator import Operator, OutOfRoom
from bigdiffuse.scheme.parameters import checked_parameters
from bigdiffuse.scheme.patch import Patch
from bigdiffuse.scheme.round_plans import RoundPlan, SweepPlan
from bigdiffuse.scheme.setup import Setup
from bigdiffuse.scheme.sweeps import AdvanceSweep, SurveySweep, Tiling
from bigdiffuse.scheme.workspace import Workspace
from tests.api.support import assert_identical, blobs, holes


def check_tiles(values, tile_voxels, dimension=3, **options):
    """Compare one round with the whole image's. Return the number of tiles."""
    setup = Setup.of(values, checked_parameters(dimension, threshold=0.05, **options))
    with MemoryState(values, setup, 1) as state:
        trace = state.largest_trace()
        survey = state.survey(trace)
        round_plan = RoundPlan(trace, survey, 0.7 / survey.diagonal, 2, is_last=False)
        state.advance(SweepPlan((round_plan,)))
        next_trace = state.largest_trace()
    tiling, patch, space = Tiling(setup, tile_voxels), Patch.whole(values), Workspace()
    assert SurveySweep(tiling, trace, survey.radius)(patch, setup.image, space) == survey
    sweep = AdvanceSweep(tiling, SweepPlan((round_plan,)), 0, with_trace=True)
    advanced = sweep(patch, setup.image, space)
    assert_identical(advanced.values, state.values)
    assert advanced.trace == next_trace

    def build(_, evolution):
        evolution.build(evolution.field.box, trace)

    return len(list(tiling.apply(build, patch, setup.image, sweep.reach, space)))


@pytest.mark.parametrize("masked", [False, True])
def test_small_tiles(masked):
    values = blobs((2, 40, 45, 110))
    values[:, masked & ~holes(values.shape[1:])] = np.nan
    assert check_tiles(values, 140_000, feature_scale=1, alpha=0.1) > 2
    plane = np.ascontiguousarray(values.reshape(1, 1, -1, 110)[:, :, :200])
    assert check_tiles(plane, 5_000, 2, feature_scale=1, alpha=0.1) > 4


def test_stencils_too_varied_for_their_room_split_the_tile(monkeypatch):
    overflows, build = [], Operator.build

    def recording(self, *arguments):
        try:
            return build(self, *arguments)
        except OutOfRoom:
            overflows.append(self.box)
            raise

    monkeypatch.setattr(Operator, "build", recording)
    values = np.random.default_rng(0).random((1, 4, 200, 64), np.float32)
    options = {"method": lambda v: 0 * v + [1, 0.01, 0.01], "feature_scale": 0.4}
    assert check_tiles(values, values.size, **options) > 1
    assert Box.of_shape(values.shape[1:]) in overflows


def test_a_tile_that_cannot_fit_is_refused():
    with pytest.raises(InputError, match=r"compute\.memory"):
        check_tiles(blobs((1, 20, 20, 20)), 500)
