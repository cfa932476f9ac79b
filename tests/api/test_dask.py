"""Dask arrays give what NumPy arrays give, however they are cut."""

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

import bigdiffuse
from bigdiffuse.engine.on_dask.internals import plans_queries
from bigdiffuse.engine.on_dask.lazy_layer import lazy_block_values
from bigdiffuse.engine.overlap import PlacedArray, block_values
from bigdiffuse.scheme import halos
from tests.api.support import METHODS, assert_close, assert_identical, blobs, fibres, gentle, holes


def check_identical(image, chunks, **options):
    options = {"threshold": 0.05, "time": 1, "return_report": True} | options
    expected, expected_report = bigdiffuse.diffuse(image, **options)
    lazy = da.from_array(image, chunks)
    result, report = bigdiffuse.diffuse(lazy, halo_tolerance=0, **options)
    assert (result.chunks, result.dtype) == (lazy.chunks, expected.dtype)
    assert_identical(result.compute(), expected)
    assert report == expected_report


@pytest.mark.parametrize("method", [*METHODS, gentle])
def test_methods(method):
    check_identical(blobs((10, 90, 130)), (10, 45, 65), method=method, steps_per_update=3)
    check_identical(blobs((150, 170)), (50, 64), method=method)


@pytest.mark.parametrize(
    ("shape", "chunks", "options"),
    [
        pytest.param((70, 20, 40), (1, -1, -1), {}, id="planes"),
        pytest.param((70, 20, 130), (35, -1, 64), {"spacing": (4, 1, 1)}, id="4:1"),
        pytest.param((6, 100, 110), (6, 7, 11), {}, id="thinner-than-the-halo"),
        pytest.param((65, 6, 129), (32, 6, 64), {}, id="last-of-one-voxel"),
        pytest.param((3, 90, 100), (2, 45, 50), {}, id="shorter-than-the-halo"),
        pytest.param((1, 90, 100), (1, 45, 50), {}, id="one-plane"),
        pytest.param((80, 90, 1), (40, 45, 1), {}, id="one-column"),
        pytest.param((90, 100), ((0, 40, 0, 50), (99, 1)), {}, id="empty-chunks"),
        pytest.param((90, 3, 100), (45, 1, 50), {"channel_axis": 1}, id="channels"),
        pytest.param((200, 40), (33, 40), {"feature_scale": 15}, id="wide-gaussian"),
    ],
)
def test_awkward_chunks(shape, chunks, options):
    check_identical(blobs(shape), chunks, **options)


def test_one_bright_voxel_sets_the_trace_for_every_block():
    image = blobs((8, 100, 120), dtype=np.float64)
    image[7, 99, 0] = 40
    check_identical(image, (8, 50, 60), threshold=1e-3)


def test_masks_with_blank_blocks():
    image, mask = blobs((7, 130, 130)), holes((7, 130, 130))
    mask[:, :70, :70] = False
    image[3, 100, 64] = np.inf
    check_identical(image, (7, 65, 65), mask=mask)
    lazy = bigdiffuse.diffuse(image, threshold=0.05, mask=da.from_array(mask, 40), halo_tolerance=0)
    assert_identical(lazy.compute(), bigdiffuse.diffuse(image, threshold=0.05, mask=mask))


@pytest.mark.parametrize(
    ("shape", "spacing", "method"),
    [
        ((100, 24, 128), (1, 1, 1), "CED"),
        ((12, 150, 160), (4, 1, 1), "CED"),
        ((100, 24, 128), (1, 1, 1), "cEED"),
        ((100, 24, 128), (1, 1, 1), gentle),
    ],
)
def test_a_cut_halo_stays_within_1e_5_of_the_range(monkeypatch, shape, spacing, method):
    cuts, reaches = [], halos.reaches

    def recording(survey, parameters, dt, steps, tolerance):
        reach = reaches(survey, parameters, dt, steps, tolerance)
        cuts.append(steps * np.array(survey.radius) - reach[-1])
        return reach

    monkeypatch.setattr(halos, "reaches", recording)
    image = fibres(shape, spacing)
    options = {"method": method, "threshold": 0.05, "spacing": spacing, "time": 3}
    result = bigdiffuse.diffuse(da.from_array(image, [n // 2 for n in shape]), **options)
    assert np.max(cuts) > 0
    assert_close(result.compute(), bigdiffuse.diffuse(image, **options), 1e-5 * np.ptp(image))


@pytest.mark.parametrize(("shape", "chunks"), [((90, 110), (45, 37)), ((6, 80, 90), (3, 40, 48))])
def test_building_blocks(shape, chunks):
    image, mask = blobs(shape), holes(shape)
    lazy, options = da.from_array(image, chunks), {"mask": mask, "rescale_trace": True}
    structure = bigdiffuse.structure_tensor(image, **options)
    lazy_structure = bigdiffuse.structure_tensor(lazy, **options)
    assert_identical(lazy_structure.compute(), structure)
    tensors = bigdiffuse.diffusion_tensor(structure)
    lazy_tensors = bigdiffuse.diffusion_tensor(lazy_structure).persist()
    assert_identical(lazy_tensors.compute(), tensors)
    options = {"time": 4, "mask": mask, "halo_tolerance": 0}
    expected = bigdiffuse.linear_diffusion(image, tensors, **options)
    for pair in (lazy, lazy_tensors), (lazy, tensors), (image, lazy_tensors):
        assert_identical(bigdiffuse.linear_diffusion(*pair, **options).compute(), expected)
    constant = np.eye(len(shape)) + 0.5
    assert_identical(
        bigdiffuse.linear_diffusion(lazy, constant, **options).compute(),
        bigdiffuse.linear_diffusion(image, constant, **options),
    )


def test_scratch_holds_one_generation_beside_the_callers_files(tmp_path):
    (tmp_path / "generation-1").write_text("mine")
    image, mask = blobs((5, 101, 90)), holes((5, 101, 90))
    check_identical(image, (5, (40, 61), 45), time=2, mask=mask, scratch=tmp_path)
    assert len(list(tmp_path.glob("bigdiffuse-*/generation-*"))) == 1
    assert (tmp_path / "generation-1").read_text() == "mine"


@pytest.mark.parametrize("rule", ["measured", "fixed", "chebyshev"])
def test_with_scratch_nothing_is_persisted(tmp_path, monkeypatch, rule):
    for owner in dask, da.Array:
        monkeypatch.setattr(owner, "persist", lambda *_, **__: pytest.fail("held in memory"))
    check_identical(blobs((5, 101, 90)), (5, 50, 45), time=2, time_step=rule, scratch=tmp_path)
    assert len(list(tmp_path.glob("bigdiffuse-*/generation-*"))) == 1


@pytest.mark.parametrize("scratch", [False, True])
def test_a_seam_is_found_and_the_halo_widened(tmp_path, monkeypatch, caplog, scratch):
    monkeypatch.setattr(halos, "_SPREAD", 0)
    monkeypatch.setattr(halos, "_PER_ROOT_RADIUS", {True: 0, False: 0})
    image, options = blobs((96, 64)), {"threshold": 0.05, "time": 1, "time_step": "fixed"}
    with caplog.at_level("INFO", "bigdiffuse"):
        lazy = da.from_array(image, (32, 64))
        result = bigdiffuse.diffuse(lazy, scratch=tmp_path if scratch else None, **options)
    assert "too narrow" in caplog.text
    assert_close(result.compute(), bigdiffuse.diffuse(image, **options), 1e-5 * np.ptp(image))


@pytest.mark.skipif(plans_queries(), reason="expressions have no layers")
def test_map_overlap_lists_every_chunks_tasks_where_the_lazy_layer_does_not():
    """This is why a lazy result has a layer of its own."""
    source = PlacedArray(da.zeros((1, 64, 64, 64), chunks=8))

    def listed(make):
        array = make(lambda _, patch: patch.values, [source], source.cuts, (2, 2, 2), 1, "f8")
        graph = array.dask.cull({(array.name, 0, 3, 3, 3)})
        layers = (*array.dask.layers.values(), *graph.layers.values())
        return sum(len(layer) for layer in layers if layer.is_materialized())

    assert listed(lazy_block_values) < 100
    assert listed(block_values) > 10 * 8**3


def test_on_a_distributed_client(tmp_path):
    # Over TCP, tasks and results are serialised even between workers of one process.
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with LocalCluster(n_workers=2, processes=False, **loopback) as cluster, Client(cluster):
        image = blobs((8, 90, 100))
        check_identical(image, (8, 45, 50), method=lambda values: 0.05 + np.exp(-20 * values))
        check_identical(image, (8, 45, 50), scratch=tmp_path)
        with pytest.raises(bigdiffuse.InputError, match="not negative"):
            bigdiffuse.diffuse(da.from_array(image), method=lambda values: -1 - values)


def test_a_halo_cut_deep_enough_to_show_errs_by_less_than_the_tolerance():
    image = fibres((100, 100, 16))
    options = {"method": "CED", "threshold": 0.05, "time": 3}
    result = bigdiffuse.diffuse(da.from_array(image, 50), halo_tolerance=1e-2, **options)
    error = np.abs(result.compute() - bigdiffuse.diffuse(image, **options)).max()
    assert 0 < error < 1e-2 * np.ptp(image)
