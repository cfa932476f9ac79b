"""`mask: auto` leaves out background and padding, whose directions would bias the statistics."""

import numpy as np
import pytest
from scipy import ndimage

import bigdiffuse
from tests.jobs.support import read, save

SCALES = {"noise_scale": 1.5, "feature_scale": 3}
SHAPE = 64, 96, 96


def scan(seed, contrast=1.0, noise=0.25, count=14):
    """Fibres 30 degrees out of the plane, so a_zz is 0.25, in noise that is blurred along z."""
    random, places = np.random.default_rng(seed), np.moveaxis(np.indices(SHAPE), 0, -1)
    fibres = np.zeros(SHAPE, bool)
    for azimuth in random.uniform(0, np.pi, count):
        along = np.array([0.5, 0.75**0.5 * np.sin(azimuth), 0.75**0.5 * np.cos(azimuth)])
        offsets = places - random.uniform(0.2, 0.8, 3) * SHAPE
        fibres |= np.square(np.cross(offsets, along)).sum(axis=-1) < 9
    grain = ndimage.gaussian_filter(random.normal(size=SHAPE), (2, 0.5, 0.5))
    values = 5 + contrast * ndimage.gaussian_filter(1.0 * fibres, 0.7) + noise * grain / grain.std()
    values[:, np.hypot(*(np.indices(SHAPE[1:]) - 47.5)) > 47] = 0
    return values.astype(np.float32), fibres


def oriented(scheduler, **source):
    settings = {"input": {"path": "in.zarr"} | source, "output": "out.zarr"}
    settings |= {"orientation": SCALES | {"maps": "anisotropy"}, "compute": {"cluster": scheduler}}
    return bigdiffuse.run(settings, overwrite=True)["images"][0]


def a_zz(image):
    return image["mean_orientation_tensor"]["none"][0][0]


@pytest.mark.parametrize(("seed", "contrast"), [(0, 1), (1, -1)])
def test_bright_or_dark_fibres_read_true_with_it_and_are_warned_of_without(
    scheduler, caplog, seed, contrast
):
    values, fibres = scan(seed, contrast)
    save(values)
    assert a_zz(oriented(scheduler)) > 0.35
    assert "include padding of the value 0 and background" in caplog.text
    caplog.clear()
    image = oriented(scheduler, mask="auto")
    # Noise and the faces bias even the fibres' own voxels a little.
    along_z = bigdiffuse.orientation(values, mask=values != 0, **SCALES).direction[..., 0]
    with_true_mask = np.square(along_z[fibres & (values != 0)]).mean()
    assert with_true_mask == pytest.approx(0.25, abs=0.05)
    assert a_zz(image) == pytest.approx(with_true_mask, abs=0.03)
    assert "background" not in caplog.text
    assert (read()[fibres & (values != 0)] > 0).mean() > 0.98
    assert not read()[values == 0].any()
    np.testing.assert_array_equal(
        read(), bigdiffuse.orientation(values, mask="auto", **SCALES).anisotropy
    )


@pytest.mark.parametrize("factor", [1e-200, 1e200])
def test_the_size_of_the_values_does_not_matter(scheduler, factor):
    y, x = np.indices((96, 96))
    values = np.cos(y / 2) * (x < 40) + np.random.default_rng(0).normal(0, 0.1, y.shape)
    save(factor * values)
    usual = bigdiffuse.orientation(values, mask="auto", **SCALES).anisotropy
    assert 0.3 < (usual > 0).mean() < 0.6
    assert oriented(scheduler, mask="auto")["voxels_with_direction"] == pytest.approx(
        (usual > 0).sum(), rel=0.01
    )


def test_a_volume_that_is_full_of_fibres_loses_nothing(scheduler, caplog):
    random = np.random.default_rng(0)
    save(ndimage.gaussian_filter(random.normal(size=SHAPE), (8, 1.5, 1.5)).astype("f4"))
    assert oriented(scheduler)["voxels_with_direction"] == np.prod(SHAPE)
    assert "background" not in caplog.text
    assert oriented(scheduler, mask="auto")["voxels_with_direction"] == np.prod(SHAPE)
    assert "no voxel is left out" in caplog.text
