from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import bigdiffuse
from bigdiffuse.boxes import Box
from bigdiffuse.engine.inputs import InputImage
from bigdiffuse.engine.region import RegionFilter, RegionThreads, Surroundings
from bigdiffuse.formats import Geometry, convert
from bigdiffuse.formats.common.wrapping import wrap_array
from bigdiffuse.jobs.plan.series import ImageSource
from bigdiffuse.scheme.artefacts import Artefacts
from bigdiffuse.scheme.parameters import checked_parameters
from tests.viewer.support import assert_alike, blobs

LOCAL = {"threshold": 20, "rescale_trace": False, "time_step": "fixed"}
VALUES = blobs((70, 150, 100))
# Shared, so that what one region leaves in the buffers would show in the next.
THREADS = {threads: RegionThreads(threads) for threads in (1, 2, 5)}


def image_of(values, padding=None):
    voxels = wrap_array(values, "zyx", Geometry((1,) * 3, (0,) * 3), False).voxels
    source, dtype = ImageSource(voxels, 0, 0, 1), values.dtype
    to_result = partial(convert, dtype=dtype)
    return InputImage(values.shape, source, None, None, dtype, to_result, Artefacts(padding))


def filtered(values, core, threads=2, check=lambda: None, **options):
    p = checked_parameters(3, **LOCAL, **options)
    region_filter = RegionFilter(image := image_of(values, p.padding), p)
    patch = Surroundings().holding(region_filter.needed(core), image, None)
    return region_filter(patch, core, THREADS[threads], check)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "CED", "time": 4}, {"spacing": (3, 1, 1)}, {"time": 0}],
    ids=str,
)
def test_planes_along_each_axis_are_those_of_the_whole(options):
    whole = bigdiffuse.diffuse(VALUES, **LOCAL, **options)
    for axis, threads in enumerate((2, 1, 5)):
        core = Box((20, 5, 37), (50, 140, 60)).with_range(axis, 40, 41)
        made = filtered(VALUES, core, threads, **options)
        assert_alike(made.result[0], whole, core)
        np.testing.assert_array_equal(made.removed[0], VALUES[core.slices] - made.result[0])


def test_padding_and_invalid_voxels_keep_their_value():
    values, core = VALUES[:30].copy(), Box((10, 0, 0), (11, 70, 70))
    values[:, :20], values[10, 40, 40], values[10, 50, 50] = 0, np.nan, np.inf
    made = filtered(values, core, padding=0)
    whole = bigdiffuse.diffuse(values, padding=0, **LOCAL)
    np.testing.assert_allclose(made.result[0], whole[core.slices], atol=2e-3)
    assert not made.removed[0, 0, :20].any()
    assert np.isfinite(made.removed).all()


def test_the_surroundings_are_read_again_only_for_other_values():
    kept, image, box = Surroundings(), image_of(VALUES), Box((20, 20, 32), (30, 60, 64))
    first = kept.holding(box, image, "a")
    assert kept.holding(box.grown((2, 2, 2)), image, "a") is first
    assert (wider := kept.holding(box.grown((15, 0, 0)), image, "a")) is not first
    assert (padded := kept.holding(box, replace(image, artefacts=Artefacts(1.0)), "a")) is not wider
    assert kept.holding(box, replace(image, artefacts=Artefacts(1.0)), "b") is not padded
    assert kept.holding(box, image, None) is not kept.holding(box, image, None)


def test_work_can_be_given_up_within_a_sweep():
    calls = []

    def check():
        calls.append(None)
        if len(calls) > 20:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        filtered(VALUES, Box((30, 0, 0), (31, 150, 100)), 1, check)


def test_what_cannot_match_or_fit_is_refused():
    with pytest.raises(bigdiffuse.InputError, match="fixed time step"):
        RegionFilter(image_of(VALUES), checked_parameters(3, threshold=0.05))
    huge = np.broadcast_to(np.float32(0), (4096,) * 3)
    with pytest.raises(bigdiffuse.InputError, match="shorter time"):
        filtered(huge, Box((2000,) * 3, (2001, 2700, 2700)), time=900)
