"""Unusual arrays give the right result, and bad arguments a message."""

import dask.array as da
import numpy as np
import pytest

import bigdiffuse
from bigdiffuse import InputError
from tests.api.support import assert_close, assert_identical, blobs, gentle, holes

IMAGE = blobs((9, 14, 19))
IMAGE.flags.writeable = False
kinds = pytest.mark.parametrize("kind", [np.asarray, da.from_array], ids=["numpy", "dask"])


def diffuse(image, **options):
    return bigdiffuse.diffuse(image, **{"threshold": 0.05, "time": 1} | options)


@kinds
@pytest.mark.parametrize(
    "dtype", ["?", "u1", "i1", ">u2", "i2", ">i4", "i8", "u8", "f2", ">f4", ">f8", "g"]
)
def test_every_real_type(kind, dtype):
    image = (np.abs(IMAGE) * 60).round().astype(dtype)
    for mask in None, holes(image.shape):
        result = np.asarray(diffuse(kind(image), mask=mask))
        assert result.dtype == (np.float64 if dtype in (">f8", "g") else np.float32)
        assert_close(result, diffuse(image.astype(np.float64), mask=mask), 1e-5 * image.max())


def test_large_integers_keep_their_differences():
    image = (IMAGE * 100).astype(np.int64)
    assert_close(
        bigdiffuse.structure_tensor(image + 2**40), bigdiffuse.structure_tensor(image), 1e-2
    )


@pytest.mark.parametrize(
    "view",
    [
        np.asfortranarray,
        lambda a: a[::-1, ::2, ::-1],
        lambda a: np.broadcast_to(a[0], a.shape),
        lambda a: np.frombuffer(b"\0" + a.tobytes(), a.dtype, offset=1).reshape(a.shape),
    ],
    ids=["fortran", "strided", "broadcast", "unaligned"],
)
def test_any_memory_layout(view):
    image = view(IMAGE)
    for function in diffuse, bigdiffuse.structure_tensor:
        assert_identical(function(image), function(np.array(image, order="C")))


@kinds
@pytest.mark.parametrize("time", [0, 1])
def test_inputs_are_neither_modified_nor_shared(kind, time):
    image, mask = IMAGE.copy(), holes(IMAGE.shape)
    tensors = bigdiffuse.structure_tensor(image) + np.eye(3, dtype=np.float32)
    originals = [(array, array.copy()) for array in (image, mask, tensors)]
    for result in (
        diffuse(kind(image), time=time),
        diffuse(kind(image), time=time, mask=mask),
        bigdiffuse.structure_tensor(kind(image), mask=mask),
        bigdiffuse.diffusion_tensor(kind(tensors), method=lambda v: np.sqrt(v, out=v)),
        bigdiffuse.linear_diffusion(kind(image), tensors, time=time, mask=mask),
    ):
        np.asarray(result)[...] = 7
    for array, original in originals:
        assert_identical(array, original)


@kinds
@pytest.mark.parametrize(
    ("image", "options"),
    [
        (IMAGE, {"time": 0}),
        (IMAGE, {"mask": np.zeros(IMAGE.shape)}),
        (IMAGE, {"method": np.zeros_like}),
        (np.zeros((5, 6, 7)), {}),
        (np.full((5, 6), 1e20), {"rescale_trace": False}),
        (np.full((5, 6), np.nan), {}),
        (np.ones((1, 1, 1)), {}),
        (np.ones((5, 6, 3)) * [1, 2, 3], {"channel_axis": -1}),
    ],
)
def test_where_nothing_can_flow_the_image_comes_back(kind, image, options):
    result, report = diffuse(kind(image), return_report=True, **options)
    assert_identical(result, image)
    assert report.steps == 0


def test_a_hot_voxel_does_not_hide_faint_structure():
    image = blobs((60, 60))
    options = {"rescale_trace": False, "threshold": 0.005, "time": 0.1}
    expected = diffuse(image, **options)
    image[0, 0] = 1e20
    assert_close(diffuse(image, **options)[20:, 20:], expected[20:, 20:], 1e-5)


def test_method_names_take_any_case():
    assert_identical(diffuse(IMAGE, method="CCED"), diffuse(IMAGE, method="cCED"))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(
            (name, value)
            for name in (
                *("time", "threshold", "noise_scale", "feature_scale", "exponent", "alpha"),
                *("spacing", "steps_per_update", "cfl_ratio", "threads", "halo_tolerance"),
            )
            for value in (-1, np.nan, np.inf, "1", True, 1j)
        ),
        pytest.param("threshold", 10**400, id="beyond-float"),
        ("threshold", 0),
        ("alpha", 1e-12),
        ("alpha", 2),
        ("noise_scale", 1e6),
        ("feature_scale", 1e6),
        ("feature_scale", (1, 2)),
        ("time", 1e9),
        ("steps_per_update", 10**9),
        ("steps_per_update", 2.5),
        ("cfl_ratio", 1e-9),
        ("cfl_ratio", 1.1),
        ("spacing", (1, 0, 1)),
        ("spacing", (1000, 1, 1)),
        ("spacing", {3, 1, 2}),
        ("spacing", {1: 4, 2: 1, 3: 1}),
        ("method", "cede"),
        ("channel_axis", 3),
        ("channel_axis", 0.5),
        ("mask", np.ones((9, 14))),
        ("adimensionize", "no"),
        ("rescale_trace", 1),
    ],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(InputError, match=name):
        diffuse(IMAGE, **{name: value})


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (IMAGE + 0j, "real numbers"),
        (np.array([["a", "b"]]), "real numbers"),
        (None, "real numbers"),
        ([[1, 2], [3]], "must be an array"),
        (np.ones(5), "2 or 3 spatial axes"),
        (np.ones((2, 2, 2, 2)), "2 or 3 spatial axes"),
        (np.ones((0, 4)), "empty"),
        (np.ma.masked_less(IMAGE, 0), "masked array"),
        (da.ma.masked_less(da.from_array(IMAGE), 0), "masked array"),
        (np.float32([[0, -3e38]]), "overflow"),
    ],
)
def test_a_bad_image_is_refused(image, message):
    with pytest.raises(InputError, match=message):
        diffuse(image)


@kinds
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda v: v[..., 0], "shape"),
        (lambda v: v + 0j, "real numbers"),
        (lambda v: -1 - v, "not negative"),
        (lambda v: v * np.nan, "finite"),
        (lambda v: v.missing, "AttributeError"),
        (lambda v: v + 1e12, "steps"),
        (lambda v: 0 * v + [1, 0, 0], "too anisotropic"),
    ],
)
def test_a_bad_function_is_refused(kind, function, message):
    with pytest.raises(InputError, match=message):
        diffuse(kind(IMAGE), method=function)


@kinds
def test_overflow_is_refused_rather_than_returned(kind):
    with pytest.raises(InputError, match="overflow float32"):
        diffuse(kind(IMAGE * 5e36), method=lambda v: 0 * v + 100, time=0.01)
    huge = kind(IMAGE * np.float64(1e200))
    with pytest.raises(InputError, match="overflows float64"):
        bigdiffuse.structure_tensor(huge)
    with pytest.raises(InputError, match="overflows float64"):
        diffuse(huge, method=lambda v: 1 / (1 + v), rescale_trace=False)


@pytest.mark.parametrize(
    ("tensors", "message"),
    [
        (np.eye(4), "shape"),
        (np.eye(3) * np.nan, "finite"),
        (np.triu(np.ones((3, 3))), "symmetric"),
        (np.diag([1, 1, -0.01]), "negative"),
        (-1e-30 * np.eye(3), "negative"),
        (1.6 * np.eye(3) - 0.6, "negative"),
    ],
)
def test_bad_tensors_are_refused(tensors, message):
    with pytest.raises(InputError, match=message):
        bigdiffuse.diffusion_tensor(tensors)
    with pytest.raises(InputError, match=message):
        bigdiffuse.linear_diffusion(IMAGE, tensors)


@pytest.mark.parametrize(
    ("tensors", "message"),
    [
        (np.eye(2), "shape"),
        (1e9 * np.eye(3), "steps"),
        (np.outer([1, 1e-6, 3e-6], [1, 1e-6, 3e-6]), "too anisotropic"),
    ],
)
def test_tensors_that_cannot_diffuse_the_image_are_refused(tensors, message):
    with pytest.raises(InputError, match=message):
        bigdiffuse.linear_diffusion(IMAGE, tensors)


def test_a_function_needs_no_threshold_to_rescale_the_trace():
    result = bigdiffuse.diffuse(IMAGE, method=gentle, time=1, rescale_trace=True)
    assert_identical(result, diffuse(IMAGE, method=gentle))
