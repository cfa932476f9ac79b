import pickle

import numpy as np
import pytest

from bigdiffuse.boxes import Box
from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.voxels import in_five_axes
from tests.formats.support import load, voxels_of


def assert_reads(path, expected, axes, spacing=None, unit=None, /, **options):
    """Check the whole and a box inside it, and return the volume."""
    volume = load(path, **options)
    assert volume.axes == axes
    np.testing.assert_array_equal(voxels_of(volume), expected, strict=True)
    shape = volume.voxels.shape
    box = Box(tuple(n // 2 for n in shape), tuple(max(n // 2 + 1, n - 1) for n in shape))
    part = pickle.loads(pickle.dumps(volume.voxels)).read(box)
    np.testing.assert_array_equal(part, in_five_axes(expected, axes)[box.slices])
    if spacing:
        assert (volume.geometry.spacing, volume.geometry.unit) == (pytest.approx(spacing), unit)
    return volume


def assert_refused(path, message, **options):
    with pytest.raises(InputError, match=message):
        load(path, **options)


def assert_notes(volume, words):
    assert any(words in notice for notice in volume.notices), volume.notices
