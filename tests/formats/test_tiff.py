import errno
import os
import resource

import numpy as np
import pytest
import tifffile
from PIL import Image

from bigdiffuse.boxes import Box
from bigdiffuse.errors import InputError
from bigdiffuse.formats import Geometry, inventory, is_volume
from bigdiffuse.formats.tiffs import write
from tests.formats.instruments.support import assert_notes, assert_reads, assert_refused
from tests.formats.support import load, noise, place, save, volume_of, voxels_of

VALUES = noise((12, 40, 50))


@pytest.mark.parametrize(
    ("settings", "chunks"),
    [
        ({"byteorder": ">"}, (1, 1, 50)),
        ({"bigtiff": True, "metadata": None}, (1, 1, 50)),
        ({"imagej": True, "truncate": True, "metadata": {"axes": "ZYX"}}, (1, 1, 50)),
        (
            {"compression": "lzw", "predictor": True, "rowsperstrip": 7, "byteorder": ">"},
            (1, 7, 50),
        ),
        ({"compression": "zstd", "tile": (16, 32), "metadata": None}, (1, 16, 32)),
        ({"tile": (5, 16, 16), "volumetric": True}, (5, 16, 16)),
    ],
)
def test_layouts_are_read_by_boxes(tmp_path, settings, chunks):
    tifffile.imwrite(tmp_path / "a.tif", VALUES, **settings)
    voxels = load(tmp_path / "a.tif").voxels
    assert voxels.chunks[2:] == chunks
    box = Box((0, 0, 3, 9, 17), (1, 1, 11, 40, 49))
    np.testing.assert_array_equal(voxels.read(box)[0, 0], VALUES[box.slices[2:]])
    os.truncate(tmp_path / "a.tif", (tmp_path / "a.tif").stat().st_size // 2)
    with pytest.raises(InputError, match="truncated"):
        load(tmp_path / "a.tif")


def test_one_bit_masks(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", VALUES > 60)
    np.testing.assert_array_equal(voxels_of(load(tmp_path / "a.tif")), VALUES > 60)


@pytest.mark.parametrize("count", [3, 4])
def test_three_or_four_slices_are_not_rgb(tmp_path, count):
    for settings in ({"photometric": "minisblack"}, {"photometric": "rgb", "planarconfig": 2}):
        tifffile.imwrite(tmp_path / "a.tif", VALUES[:count], **settings)
        volume = load(tmp_path / "a.tif")
        assert (volume.axes, volume.vector_pixels) == ("zyx", False)
        np.testing.assert_array_equal(voxels_of(volume), VALUES[:count])
    save(volume, tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert (tiff.series[0].axes, len(tiff.pages)) == ("ZYX", count)


def test_appended_planes_are_a_stack_but_other_series_need_a_choice(tmp_path):
    path = tmp_path / "a.tif"
    for plane in VALUES:
        tifffile.imwrite(path, plane, append=True)
    np.testing.assert_array_equal(voxels_of(load(path)), VALUES)
    tifffile.imwrite(path, VALUES[:5, :9], append=True)
    with pytest.raises(InputError, match=r"input\.dataset"):
        load(path)
    np.testing.assert_array_equal(voxels_of(load(path, dataset="12")), VALUES[:5, :9])
    assert not is_volume(place(path))


@pytest.mark.parametrize(
    "settings",
    [
        {
            "ome": True,
            "metadata": {
                "axes": "ZYX",
                "PhysicalSizeZ": 2,
                **{f"PhysicalSize{a}": size for a, size in zip("YX", (500, 250), strict=True)},
                **{f"PhysicalSize{a}Unit": "nm" for a in "YX"},
            },
        },
        {
            "imagej": True,
            "resolution": (1 / 250, 1 / 500),
            "metadata": {"axes": "ZYX", "spacing": 2, "unit": "nm", "zunit": "micron"},
        },
    ],
)
def test_axes_in_different_units(tmp_path, settings):
    tifffile.imwrite(tmp_path / "a.tif", VALUES, **settings)
    assert load(tmp_path / "a.tif").geometry == Geometry((2000, 500, 250), (0, 0, 0), "nanometer")


def test_ome_tiff_over_several_files(tmp_path):
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(3)
    )
    for z in range(3):
        xml = (
            f'<?xml version="1.0"?><OME xmlns="urn:ome" UUID="urn:uuid:{z}"><Image><Pixels '
            'DimensionOrder="XYZCT" Type="uint16" SizeX="50" SizeY="40" SizeZ="3" SizeC="1" '
            f'SizeT="1" PhysicalSizeZ="2"><Channel/>{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(tmp_path / f"{z}.ome.tif", VALUES[z], description=xml, metadata=None)
    for path in (tmp_path, tmp_path / "1.ome.tif"):
        np.testing.assert_array_equal(voxels_of(load(path)), VALUES[:3])
        assert load(path).geometry.spacing[0] == 2
    assert len(load(path).sources) == 3
    (tmp_path / "2.ome.tif").unlink()
    with pytest.raises(InputError, match="missing"):
        load(path)


@pytest.mark.parametrize("compression", ["none", "gzip", "zstd", "lzw"])
def test_a_large_output_is_bigtiff_with_its_geometry(tmp_path, monkeypatch, compression):
    monkeypatch.setattr(write, "_CLASSIC_BYTES", 1000)
    geometry = Geometry((2.0, 0.5, 0.25), (1.0, 2.0, 3.0), "angstrom")
    save(volume_of(VALUES, geometry=geometry), tmp_path / "a.tif", compression=compression)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert tiff.is_bigtiff
        np.testing.assert_array_equal(tiff.asarray(), VALUES)
    assert load(tmp_path / "a.tif").geometry == geometry


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "scan [1]").mkdir()
    for number, plane in enumerate(VALUES, 1):
        tifffile.imwrite(tmp_path / f"scan [1]/{number}.{'TIF' if number % 2 else 'tif'}", plane)
    return tmp_path / "scan [1]"


def test_slices_in_natural_order_beside_strays(folder):
    for name in ("._1.tif", "Thumbs.db"):
        (folder / name).write_text("litter")
    assert is_volume(place(folder))
    (folder / "scan.log").write_text("log")
    assert not is_volume(place(folder))
    tifffile.imwrite(folder / "preview.tif", VALUES[0, :9])
    for path in (folder, folder / "*.tif"):
        np.testing.assert_array_equal(voxels_of(load(path)), VALUES)
        assert "preview.tif" in load(path).notices[0]
    np.testing.assert_array_equal(voxels_of(load(folder / "1?.tif")), VALUES[9:])


def test_slices_come_back_under_their_names(folder, tmp_path):
    save(load(folder), tmp_path / "out", format="slices")
    for number, plane in enumerate(VALUES, 1):
        np.testing.assert_array_equal(tifffile.imread(tmp_path / f"out/{number}.tif"), plane)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda file: file.unlink(), r"slice 8 is missing, between 7\.TIF and 9\.TIF"),
        (lambda file: tifffile.imwrite(file, VALUES[0, 1:]), r"8\.tif is \(39, 50\)"),
        (lambda file: tifffile.imwrite(file, VALUES[0].astype("f4")), r"8\.tif is .* float32"),
        (lambda file: tifffile.imwrite(file, VALUES), r"8\.tif holds several planes"),
        (lambda file: tifffile.imwrite(file, VALUES, imagej=True, truncate=True), "several planes"),
        (lambda file: os.truncate(file, 2000), r"8\.tif is truncated"),
        (lambda file: os.truncate(file, 0), r"8\.tif.*truncated"),
        (lambda file: os.link(file, file.with_name("08.tif")), "duplicates"),
        (lambda file: [os.link(file, file.with_name(f"b{n}.tif")) for n in range(12)], "2 scenes"),
    ],
)
def test_a_bad_slice_is_named(folder, damage, message):
    damage(folder / "8.tif")
    with pytest.raises(InputError, match=message):
        load(folder)


def test_fingerprint_follows_the_slices_alone(folder):
    os.utime(folder / "8.tif", (1, 1))
    before = inventory(load(folder)).fingerprint
    (folder / "scan.log").write_text("log")
    assert inventory(load(folder)).fingerprint == before
    tifffile.imwrite(folder / "8.tif", VALUES[0])
    assert inventory(load(folder)).fingerprint != before


def test_png_slices_and_unrelated_pictures(tmp_path):
    for name, plane in zip("abc", VALUES, strict=False):
        Image.fromarray(plane).save(tmp_path / f"{name}1.png")
    np.testing.assert_array_equal(voxels_of(load(tmp_path)), VALUES[:3])
    assert not is_volume(place(tmp_path))


@pytest.mark.filterwarnings("ignore:.*stored as RGB:DeprecationWarning")
@pytest.mark.parametrize("ends", [(5, 10), (6, 9), (3, 6), (5, 11)])
@pytest.mark.parametrize("more", [{}, {"compression": "zlib"}, {"metadata": {"axes": "ZYX"}}])
def test_appended_slabs_are_one_stack(tmp_path, ends, more):
    values, path = noise((12, 9, 7)), tmp_path / "a.tif"
    grey = {"photometric": "minisblack"} if "metadata" in more else {}
    for slab in np.split(values, ends):
        tifffile.imwrite(path, slab, append=True, **more, **grey)
    assert_notes(assert_reads(path, values, "zyx"), "joined end to end")
    assert_reads(path, values[ends[0] : ends[1]], "zyx", dataset="1")


def test_named_stacks_are_not_joined(tmp_path):
    for name in "raw", "labels":
        tifffile.imwrite(tmp_path / "a.tif", noise((5, 9, 7)), append=True, metadata={"name": name})
    assert_refused(tmp_path / "a.tif", "several images")


def test_a_short_write_is_a_full_disk(tmp_path):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, before[1]))
    try:
        with pytest.raises(OSError, match="No space left") as caught:
            save(volume_of(noise((4, 256, 256))), tmp_path / "a.tif")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert caught.value.errno == errno.ENOSPC
