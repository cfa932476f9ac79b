"""Wells and fields in the names of a folder's images."""

import uuid

import pytest
import tifffile

from bigdiffuse.formats import ReadOptions, list_scenes
from tests.formats.instruments.support import assert_reads, assert_refused
from tests.formats.instruments.test_folders import VALUES, named, write
from tests.formats.support import noise, place


@pytest.mark.parametrize(
    ("pattern", "counts", "axes"),
    [
        ("p_B0{}_w{}.tif", (3, 2), "cyx"),
        ("p_C0{}_w{}.tif", (3, 2), "cyx"),
        ("p_A{}_ch{}.tif", (3, 2), "cyx"),
        ("p_A0{}_z{}.tif", (3, 4), "zyx"),
        ("p_A0{}_s1_w1.tif", (3,), "yx"),
        ("p_B02_s{}_w1.tif", (3,), "yx"),
        ("p_D1{}_DAPI.png", (3,), "yx"),
        ("p_E05f0{}d{}.tif", (3, 2), "cyx"),
        ("r01c0{0}f01p0{2}-ch{1}sk1fk1fl1.tif", (2, 2, 3), "czyx"),
        ("r0{}c01f01p0{}-ch1sk1fk1fl1.tif", (3, 4), "zyx"),
        ("r01c01f0{}p01-ch1sk{}fk1fl1.tif", (3, 4), "tyx"),
        ("p_C03_T0001F00{0}L01A0{1}Z0{2}C0{1}.tif", (2, 2, 3), "czyx"),
        ("B2--W00014--P0000{}--Z0000{}--T00000--DAPI.tif", (3, 4), "zyx"),
        ("A - 0{}(fld 1 wv DAPI - DAPI z {}).tif", (3, 4), "zyx"),
        ("a_field{}_z{}.tif", (3, 4), "zyx"),
        ("a_x{}_y0_z{}.tif", (3, 4), "zyx"),
    ],
)
def test_wells_and_fields_are_scenes(tmp_path, pattern, counts, axes):
    names = [
        pattern.format(*(int(n) + 1 for n in key)) for key in named("{}" * len(counts), *counts)
    ]
    values = VALUES[: len(names)].reshape(*counts, 16, 24)
    assert_refused(write(tmp_path, names), f"holds {counts[0]} scenes")
    for number, expected in enumerate(values):
        assert_reads(tmp_path, expected, axes, scene=str(number))


def test_rows_with_one_image_or_stack_in_each_well(tmp_path):
    names = [f"p_{well}.tif" for well in ("A01", "A02", "B01", "C01", "C02")]
    write(tmp_path, names)
    assert list(list_scenes(place(tmp_path), ReadOptions())) == names
    assert_reads(tmp_path, VALUES[4], "yx", scene="p_C02.tif")
    tifffile.imwrite(tmp_path / names[2], VALUES)
    assert_reads(tmp_path, VALUES, "zyx", scene="p_B01.tif")


def test_metaxpress_names_with_identifiers_and_thumbnails(tmp_path):
    stems = [f"p_B0{well}_s1_w{channel}" for well in (2, 3) for channel in (1, 2)]
    write(tmp_path, [f"{stem}{str(uuid.uuid4()).upper()}.tif" for stem in stems])
    write(tmp_path, [f"{stem}_thumb{uuid.uuid4()}.tif" for stem in stems], noise((4, 2, 2)))
    assert_refused(tmp_path, "scenes")
    assert_reads(tmp_path, VALUES[2:4], "cyx", scene="p_B03_s1_w*.tif")


@pytest.mark.parametrize(
    "pattern",
    ["scan_I{:02}.tif", "A{:03}.tif", "rat_B02_{:04}.tif", "rat_A1_s{:03}.tif", "f{:03}_ch1.tif"],
)
def test_slices_that_only_look_like_wells(tmp_path, pattern):
    assert_reads(write(tmp_path, [pattern.format(n + 1) for n in range(12)]), VALUES, "zyx")


@pytest.mark.parametrize("pattern", ["C{}-cell_w1_{}.tif", "ch{}_bright_field_{}.tif"])
def test_channels_that_only_look_like_a_plate(tmp_path, pattern):
    names = [pattern.format(c + 1, z) for c in range(2) for z in range(6)]
    assert_reads(write(tmp_path, names), VALUES.reshape(2, 6, 16, 24), "czyx")


def test_axes_overrule_the_wells(tmp_path):
    write(tmp_path, [f"p_B{n + 2:02}_w1.tif" for n in range(12)])
    assert_reads(tmp_path, VALUES, "zyx", axes="zyx")
