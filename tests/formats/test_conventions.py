"""What a file's header says of its values and axes, beyond their type and shape."""

import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from scipy.ndimage import gaussian_filter

from bigdiffuse.boxes import Box
from bigdiffuse.errors import InputError
from tests.formats.support import load, noise, save, voxels_of
from tests.formats.test_ome_zarr import image

VALUES = noise((5, 8, 11))


def said(volume_or_plan):
    return " ".join(volume_or_plan.notices)


@pytest.mark.parametrize(
    ("settings", "step"),
    [
        ({"resolution": (2540, 1270), "resolutionunit": "INCH", "metadata": None}, 1 / 2540),
        ({"imagej": True, "resolution": (4, 2), "metadata": {"axes": "ZYX", "unit": "mm"}}, 0.25),
        ({"ome": True, "metadata": {"axes": "ZYX", "PhysicalSizeX": 3, "PhysicalSizeY": 6}}, 3),
    ],
)
def test_a_missing_z_step_is_that_of_x(tmp_path, settings, step):
    tifffile.imwrite(tmp_path / "a.tif", VALUES, **settings)
    volume = load(tmp_path / "a.tif")
    assert volume.geometry.spacing == pytest.approx((step, 2 * step, step))
    assert "along z, so it is taken from x" in said(volume)


@pytest.mark.parametrize(
    ("fields", "dtype", "function"),
    [
        ({"cf": 0, "c0": -32768, "c1": 1}, "int16", lambda x: x - 32768),
        ({"cf": 0, "c0": 0, "c1": 1}, "uint16", lambda x: x),
        (
            {"cf": 0, "c0": -10, "c1": 0.5, "zeroclip": True},
            "float32",
            lambda x: (x / 2 - 10).clip(0),
        ),
        ({"cf": 1, "c0": 1, "c1": 2, "c2": 3}, "float32", lambda x: 1 + 2 * x + 3 * x**2),
        ({"cf": 12, "c0": 1}, "uint16", lambda x: x),
    ],
)
def test_imagej_calibration(tmp_path, fields, dtype, function):
    metadata = {"axes": "ZYX", "min": 30, "max": 90} | fields
    tifffile.imwrite(tmp_path / "a.tif", VALUES, imagej=True, metadata=metadata)
    volume = load(tmp_path / "a.tif")
    save(volume, tmp_path / "b.tif")
    for each in volume, load(tmp_path / "b.tif"):
        assert each.voxels.dtype == dtype
        np.testing.assert_array_equal(voxels_of(each), function(VALUES.astype(float)))
        assert each.display_ranges == (tuple(function(np.array([30, 90]))),)
    assert ("not understood" in said(volume)) == (fields["cf"] == 12)


def test_imagej_slices_are_calibrated_one_by_one(tmp_path):
    for z, plane in enumerate(VALUES):
        fields = {"cf": 0, "c0": -5, "c1": z + 1}
        tifffile.imwrite(tmp_path / f"{z}.tif", plane, imagej=True, metadata=fields)
    expected = VALUES * np.arange(1, 6)[:, None, None] - 5
    np.testing.assert_array_equal(voxels_of(load(tmp_path)), expected)


@pytest.mark.parametrize(
    ("first", "axes"),
    [("position", "tyx"), ("tilt_angle", "tyx"), ("z_position", "zyx"), ("dim_0", "zyx")],
)
def test_a_named_axis_is_z_only_if_it_can_be(tmp_path, first, axes):
    zarr.create_array(tmp_path / "a.zarr", data=VALUES, dimension_names=[first, "y", "x"])
    volume = load(tmp_path / "a.zarr")
    assert (volume.axes, "not in space" in said(volume)) == (axes, axes == "tyx")
    assert load(tmp_path / "a.zarr", axes="zyx").axes == "zyx"


def test_an_axis_for_which_no_letter_is_left(tmp_path):
    kinds = {"t": "time", "c": "channel", "n": "illumination", "y": "space", "x": "space"}
    axes = [{"name": name, "type": kind} for name, kind in kinds.items()]
    path = image(tmp_path / "a.zarr", {"axes": axes, "datasets": [{"path": "0"}]}, (2, 2, 3, 4, 5))
    with pytest.raises(InputError, match=r"axis 2 .* not in space"):
        load(path)


def test_the_wells_of_a_plate_are_scenes(tmp_path):
    plate = tmp_path / "plate.zarr"
    for path in "", "A", "A/1", "A/2":
        zarr.create_group(plate / path, zarr_format=2)
    for number in 1, 2:
        image(plate / f"A/{number}/0", {"datasets": [{"path": "0"}]}, (number, 5, 6))
    assert load(plate, scene="A/2/0").length("z") == 2
    for path, message in (plate, "A/1/0, A/2/0"), (plate / "A/1/0", "no scene 'B'"):
        with pytest.raises(InputError, match=message):
            load(path, scene="B")


def write_mrc(path, values, *, words=(), extended=None, **fields):
    """`words` are 32-bit numbers, by their place in the header."""
    with mrcfile.new(path, values) as file:
        if extended is not None:
            file.set_extended_header(extended)
        for key, value in fields.items():
            file.header[key] = value
    with path.open("r+b") as file:
        for at, word in dict(words).items():
            file.seek(at)
            file.write(np.array(word, values.dtype.str[0].replace("|", "<") + "i4").tobytes())
    return path


def test_imod_signed_bytes(tmp_path):
    stored = (VALUES.astype(int) * 2 - 128).astype("int8")
    path = write_mrc(tmp_path / "a.mrc", stored, words={152: 1146047817, 156: 1})
    np.testing.assert_array_equal(voxels_of(load(path)), VALUES * 2)
    np.testing.assert_array_equal(voxels_of(load(path, dtype="int8")), stored)
    for dtype in None, "int8":
        volume = load(path, dtype=dtype)
        save(volume, tmp_path / "b.mrc")
        np.testing.assert_array_equal(voxels_of(load(tmp_path / "b.mrc")), voxels_of(volume))
        with mrcfile.open(tmp_path / "b.mrc") as file:
            np.testing.assert_array_equal(file.data, stored)
            assert (file.header.dmin, file.header.dmax) == (stored.min(), stored.max())


@pytest.mark.parametrize(
    ("name", "fields", "axes"),
    [
        ("a.mrc", {"ispg": 0, "mz": 1}, "tyx"),
        ("a.st", {"ispg": 0}, "tyx"),
        ("a.rec", {"ispg": 0}, "zyx"),
        ("a.ali", {}, "zyx"),
    ],
)
def test_an_image_stack_is_honoured_or_warned_of(tmp_path, name, fields, axes):
    path = write_mrc(tmp_path / name, VALUES, **fields)
    assert load(path).axes == axes
    assert "image stack" in said(load(path))
    assert "image stack" not in said(load(path, axes="zyx"))


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("name", ["b.st", "b.mrc.gz"])
def test_the_extended_header_is_kept(tmp_path, order, name):
    angles = np.arange(-2, 3).astype(f"{order}i2")
    header = {"extended": angles, "exttyp": b"SERI", "ispg": 0, "words": {128: 65538}}
    path = write_mrc(tmp_path / "a.st", VALUES.astype(f"{order}u2"), **header)
    save(load(path), tmp_path / name)
    with mrcfile.open(path) as old, mrcfile.open(tmp_path / name) as new:
        np.testing.assert_array_equal(new.data, VALUES)
        assert new.extended_header.tobytes() == angles.tobytes()
        for key in "exttyp", "extra2", "machst":
            assert new.header[key].tobytes() == old.header[key].tobytes()
    assert load(tmp_path / name).axes == "tyx"
    save(load(path, spacing=[2.5, 2.5]), tmp_path / "c.st")
    assert load(tmp_path / "c.st", axes="zyx").geometry.spacing == (2.5, 2.5, 2.5)
    assert "extended header" in said(save(load(path), tmp_path / "b.tif"))


@pytest.mark.parametrize("width", [10, 11])
def test_mrc_with_four_bits(tmp_path, width):
    values = (VALUES[..., :width] % 16).astype("uint8")
    padded = np.pad(values, ((0, 0), (0, 0), (0, width % 2)))
    pairs = (padded[..., ::2] | padded[..., 1::2] << 4).view("int8")
    volume = load(write_mrc(tmp_path / "a.mrc", pairs, words={0: width, 12: 101}))
    np.testing.assert_array_equal(voxels_of(volume), values)
    box = Box((0, 0, 1, 2, 3), (1, 1, 4, 7, 8))
    np.testing.assert_array_equal(volume.voxels.read(box)[0, 0], values[box.slices[2:]])


@pytest.mark.parametrize("output", ["own", {"name": "own"}])
def test_ome_zarr_0_6_is_read_in_the_system_of_its_levels(tmp_path, output):
    def system(name, unit):
        return {"name": name, "axes": [{"name": a, "type": "space", "unit": unit} for a in "zyx"]}

    own = {"type": "scale", "scale": [3, 2, 1], "output": output}
    multiscale = {
        "coordinateSystems": [system("atlas", "millimeter"), system("own", "nanometer")],
        "datasets": [{"path": "0", "coordinateTransformations": [own]}],
        "coordinateTransformations": [{"type": "scale", "scale": [7, 7, 7], "output": "atlas"}],
    }
    volume = load(image(tmp_path / "a.zarr", multiscale))
    assert (volume.geometry.spacing, volume.geometry.unit) == ((3, 2, 1), "nanometer")
    assert "other coordinate systems" in said(volume)


@pytest.mark.parametrize("shape", [(20, 48, 64), (64, 48, 20), (30, 40, 40), (6, 90, 120)])
@pytest.mark.parametrize("noisiness", [0.05, 1])
def test_a_raw_shape_is_checked_against_the_content(tmp_path, shape, noisiness):
    random = np.random.default_rng(0)
    smooth = gaussian_filter(random.normal(size=shape), 2)
    values = 9000 + 500 * (smooth / smooth.std() + noisiness * random.normal(size=shape))
    values.astype("<u2").tofile(tmp_path / "a.raw")

    def doubts(given, dtype="<u2"):
        return said(load(tmp_path / "a.raw", shape=given, dtype=dtype, spacing=1))

    assert not doubts(shape)
    assert f"perhaps {list(shape)}" in doubts(shape[::-1])
    assert "not its content" in doubts((shape[1], shape[0], shape[2]))
    assert "byte order" in doubts(shape, ">u2")


def test_raw_data_without_structure_raises_no_doubt(tmp_path):
    for values in noise((20, 30, 40)), np.zeros((20, 30, 40), "u2"):
        values.tofile(tmp_path / "a.raw")
        assert not load(tmp_path / "a.raw", shape=(40, 30, 20), dtype="u2", spacing=1).notices
