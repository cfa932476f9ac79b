"""`bigdiffuse.orientation`."""

import dask
import dask.array as da
import numpy as np
import pytest
import structure_tensor

import bigdiffuse
from benchmarks.orientation import angles_between, oblique_fibres
from bigdiffuse.scheme.maps import MAPS, MEASURES, NUMERIC_MAPS, VECTORS
from tests import plain
from tests.api.support import assert_close, assert_identical, blobs, fibres, holes


def assert_same_maps(found, expected, where=...):
    for name in VECTORS:
        assert np.percentile(angles_between(found[name][where], expected[name][where]), 99.9) < 0.1
    for name in MEASURES:
        assert_close(found[name][where], expected[name][where], 1e-4)
    most = expected["eigenvalues"][where].max()
    assert_close(found["eigenvalues"][where], expected["eigenvalues"][where], 1e-5 * most)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(("shape", "spacing"), [((14, 25, 37), (2, 1, 1.3)), ((41, 50), (1, 1.5))])
def test_the_maps_are_those_of_plain_numpy(shape, spacing, masked):
    values = np.stack([blobs(shape, seed) for seed in (0, 1)], axis=-1)
    valid = holes(shape) if masked else np.ones(shape, bool)
    found = bigdiffuse.orientation(
        values, noise_scale=1, spacing=spacing, channel_axis=-1, mask=valid
    )
    h = plain.unit_spacing(len(shape), spacing)
    tensors = plain.structure_tensor(np.moveaxis(values, -1, 0), valid, h, noise_scale=1)
    with np.errstate(invalid="ignore"):
        assert_same_maps(found, plain.orientation(tensors), valid)
    assert tuple(found) == NUMERIC_MAPS
    assert not any(each[~valid].any() for each in found.values())
    for vectors in found.direction[valid], found.normal[valid]:
        assert_close(np.linalg.norm(vectors, axis=-1), 1, 1e-6)
        assert (vectors.max(axis=-1) >= -vectors.min(axis=-1)).all()
    assert_close((found.direction * found.normal).sum(axis=-1), 0, 1e-6)
    assert all(0 <= found[name].min() <= found[name].max() <= 1 for name in MEASURES)


def test_oblique_fibres_in_thick_slices_are_found_within_two_degrees():
    values, true = oblique_fibres((64, 128, 128))
    options = {"noise_scale": 1.5, "feature_scale": 4}
    found = bigdiffuse.orientation(values, spacing=(2, 1, 1), **options)
    errors = angles_between(found.direction, true)
    assert errors.mean() < 2
    assert errors[8:-8, 16:-16, 16:-16].mean() < 0.6
    assert np.median(found.linearity) > 2 * np.median(found.planarity)
    assert angles_between(bigdiffuse.orientation(values, **options).direction, true).mean() > 10


def test_a_sheet_has_its_normal_and_no_linearity():
    normal = np.array([2, -1, 2]) / 3
    place = np.moveaxis(np.indices((30, 40, 40)), 0, -1) * (1.5, 1, 1)
    found = bigdiffuse.orientation(np.sin(place @ normal / 4), noise_scale=1.5, spacing=(1.5, 1, 1))
    inner = (slice(11, -11),) * 3
    assert angles_between(found.normal[inner], normal).max() < 0.1
    assert found.planarity[inner].min() > 0.999


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_maps_agree_with_the_structure_tensor_package(dimension):
    values = fibres((30, 40, 44)).astype(float)[0 if dimension == 2 else ...]
    tensors = getattr(structure_tensor, f"structure_tensor_{dimension}d")(
        values, 1.5, 4, truncate=3
    )
    eigenvalues, vectors = getattr(structure_tensor, f"eig_special_{dimension}d")(tensors)
    found = bigdiffuse.orientation(values, noise_scale=1.5, feature_scale=4)
    # In 3D it gives x first, and its derivative kernel is not normalised.
    vectors = vectors[::-1] if dimension == 3 else vectors
    assert angles_between(found.direction, np.moveaxis(vectors, 0, -1)).max() < 0.05
    ratios = np.sort(np.moveaxis(eigenvalues, 0, -1)) / found.eigenvalues
    assert 0.99 < ratios.min() < ratios.max() < 1
    assert_close(found.anisotropy, 1 - eigenvalues.min(axis=0) / eigenvalues.max(axis=0), 1e-5)


@pytest.mark.parametrize("stride", [1, (2, 3, 5), 40])
@pytest.mark.parametrize("dimension", [2, 3])
def test_chunks_threads_and_strides_change_no_bit(dimension, stride):
    shape = (37, 70, 75)[-dimension:]
    stride = stride[-dimension:] if isinstance(stride, tuple) else stride
    values, mask = blobs(shape) * np.geomspace(1, 1e4, 75, dtype="f4"), np.ones(shape, bool)
    mask[..., :30] = holes(shape)[..., :30]
    whole = bigdiffuse.orientation(values, mask=mask, maps=MAPS, threads=1)
    options = {"mask": mask, "maps": MAPS, "stride": stride}
    lazy = bigdiffuse.orientation(da.from_array(values, 33), **options)
    assert all(isinstance(each, da.Array) for each in lazy.values())
    kept = tuple(slice(None, None, step) for step in np.broadcast_to(stride, dimension))
    for found in *dask.compute(lazy), bigdiffuse.orientation(values, threads=3, **options):
        for name in MAPS:
            assert_identical(found[name], whole[name][kept])


def test_a_slice_of_lazy_maps_reads_only_its_surroundings():
    read = []

    def chunk(block_id):
        read.append(block_id)
        return blobs((32, 32, 32))

    values = da.map_blocks(chunk, chunks=((32,) * 12,) * 3, meta=np.empty((0, 0, 0), "f4"))
    direction = bigdiffuse.orientation(values).direction
    assert not read
    assert direction[70:80, 70:80, 70:80].compute().shape == (10, 10, 10, 3)
    assert len(read) == 27


@pytest.mark.parametrize("factor", [1e-20, 1e20])
def test_the_scale_of_the_values_changes_only_the_eigenvalues(factor):
    values = blobs((12, 20, 24))
    found = dict(bigdiffuse.orientation(values * np.float32(factor)))
    found["eigenvalues"] = found["eigenvalues"] / factor**2
    assert_same_maps(found, bigdiffuse.orientation(values))


def test_eigenvalues_that_overflow_are_refused():
    values = da.from_array(blobs((20, 24)) * np.float32(1e30))
    with pytest.raises(bigdiffuse.InputError, match="overflow float32"):
        bigdiffuse.orientation(values).eigenvalues.compute()
    assert bigdiffuse.orientation(values, maps="anisotropy").anisotropy.compute().max() > 0.9


def test_flat_regions_have_no_direction():
    values = np.full((12, 20, 60), 7, "u2")
    assert not any(each.any() for each in bigdiffuse.orientation(values).values())
    values[..., 40:] = 9
    found = bigdiffuse.orientation(values)
    assert not any(each[:, :, :30].any() for each in found.values())
    assert_identical(found.normal[6, 10, 40], np.float32([0, 0, 1]))


def test_physical_units_scale_the_eigenvalues():
    values = blobs((20, 24), dtype=float)
    options = {"noise_scale": 2, "feature_scale": 8, "spacing": 4, "adimensionize": False}
    found = bigdiffuse.orientation(values, **options).eigenvalues
    assert_identical(found * 16, bigdiffuse.orientation(values).eigenvalues)


@pytest.mark.parametrize(
    ("along", "colour"),
    [
        ((0, 0, 1), (255, 0, 0)),
        ((0, 1, 0), (0, 255, 0)),
        ((1, 0, 0), (0, 0, 255)),
        ((0, 1), (255, 64, 64)),
        ((3**0.5, 1), (64, 255, 64)),
        ((3**0.5, -1), (64, 64, 255)),
    ],
)
def test_the_colour_of_a_direction(along, colour):
    place = np.moveaxis(np.indices((41,) * len(along)) - 20, 0, -1)
    across = place @ np.linalg.svd([along])[2][1:].T
    rod = np.exp(-(across**2).sum(axis=-1) / 30)
    found = bigdiffuse.orientation(rod, noise_scale=1.5, maps="color").colour
    assert_close(found[(20,) * len(along)], colour, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"maps": ["direction", "angle"]}, "maps must be some of direction, normal"),
        ({"maps": []}, "maps must be some of"),
        ({"stride": 0}, "stride must be at least 1"),
        ({"stride": 1.5}, "whole numbers"),
        ({"stride": (1, 2, 3)}, "stride has 3 values"),
        ({"feature_scale": -1}, "feature_scale must be at least 0"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(bigdiffuse.InputError, match=message):
        bigdiffuse.orientation(np.zeros((4, 4)), **options)
