import itertools

import numpy as np
import pytest

from bigdiffuse.boxes import Box
from bigdiffuse.scheme.parameters import checked_parameters
from bigdiffuse.tuning.places import passes
from tests.tuning.support import Terabyte, choose_parameters


def threshold_of(image):
    return choose_parameters([image], checked_parameters(3), 1).parameters.threshold


def test_a_full_terabyte_costs_a_few_reads_in_a_few_ordered_layers():
    image = Terabyte(Box.of_shape(Terabyte.shape))
    threshold_of(image)
    layers = [box.start[0] for box in image.reads]
    assert len(set(image.reads)) == len(image.reads) <= 24
    assert layers == sorted(layers)
    assert len(set(layers)) <= 6


@pytest.mark.parametrize("fill", [0, np.nan])
def test_data_in_a_hundredth_of_the_volume_is_found(fill):
    image = Terabyte(Box((600, 5000, 1000), (2400, 6800, 2800)), fill)
    expected = threshold_of(Terabyte(Box.of_shape(Terabyte.shape)))
    assert threshold_of(image) == pytest.approx(expected, rel=0.1)
    assert len(set(image.reads)) == len(image.reads) < 1000
    assert len({box.start[0] for box in image.reads}) <= 30


def test_the_passes_cover_a_small_image_exactly_once():
    visits = np.zeros((2, 100, 210, 333), int)
    for time_point, box in itertools.chain(*passes(visits.shape[1:], (32, 32, 32), 2)):
        visits[time_point][box.slices] += 1
    assert (visits == 1).all()
