"""Folders of slices and of stacks, by what their names say."""

import os

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from bigdiffuse.formats import inventory, is_volume
from tests.formats.instruments.support import assert_notes, assert_reads, assert_refused
from tests.formats.support import load, noise, place

VALUES = noise((12, 16, 24), "uint8")


def write(folder, names, values=VALUES):
    for name, image in zip(names, values, strict=False):
        if name.endswith(".tif"):
            tifffile.imwrite(folder / name, image, photometric="minisblack", metadata=None)
        else:
            Image.fromarray(image).save(folder / name)
    return folder


def named(pattern, *counts):
    return [pattern.format(*index) for index in np.ndindex(counts)]


@pytest.mark.parametrize("ending", ["bmp", "JPG", "jp2", "j2k"])
@pytest.mark.parametrize("values", [VALUES, noise((4, 16, 24, 3), "uint8")])
def test_pictures(tmp_path, ending, values):
    names = named(f"a{{}}.{ending}", len(values))
    write(tmp_path, names, values)
    expected = np.stack([np.asarray(Image.open(tmp_path / name)) for name in names])
    assert_reads(tmp_path, expected, "zyxc"[: values.ndim])
    assert_reads(tmp_path / names[1], expected[1], "zyxc"[1 : values.ndim])
    assert not is_volume(place(tmp_path))
    os.truncate(tmp_path / names[2], (tmp_path / names[2]).stat().st_size - 20)
    assert_refused(tmp_path, "a2.*truncated")


@pytest.mark.parametrize(("dtype", "shift"), [("uint16", 0), ("int16", -60)])
def test_jpeg_2000_keeps_its_values(tmp_path, dtype, shift):
    values = VALUES.astype(dtype) + shift
    for z, plane in enumerate(values):
        (tmp_path / f"{z}.jp2").write_bytes(imagecodecs.jpeg2k_encode(plane, bitspersample=12))
    assert_reads(tmp_path, values, "zyx")


def test_a_bmp_with_a_reversed_grey_palette(tmp_path):
    image = Image.fromarray(VALUES[0])
    image.putpalette(np.repeat(np.arange(256)[::-1], 3).tolist())
    image.save(tmp_path / "a.bmp")
    assert_reads(tmp_path / "a.bmp", 255 - VALUES[0], "yx")


@pytest.mark.parametrize(
    "names",
    [
        [f"z{0.4 * n:.1f}.tif" for n in range(5)],
        [f"z{n / 3:.2f}um.tif" for n in range(12)],
        [f"z{0.25 * n:g}.tif" for n in range(12)],
        [f"z{n - 5}.tif" for n in range(12)],
        [f"a_{0.5 * n - 2:+.1f}.tif" for n in range(12)],
        named("scan-{}.tif", 12),
        named("v1.{}.tif", 12),
        named("1.2.840.{}.tif", 12),
        named("microCT{:03}.tif", 12),
        named("s{:03}.tif", 12),
        named("c{:03}.tif", 12),
        [f"a_t00_z{n}_ch00.tif" for n in range(12)],
        [f"a{n}_2024-03-01T{9 + n // 7}h{n // 3}m{n % 2}s.tif" for n in range(12)],
        [f"a{n}_z{1 - n / 100:.2f}.tif" for n in range(12)],
        [f"a{n}_t{n * n + 7}.tif" for n in range(12)],
        [f"a_t{n // 5}_z{n}.tif" for n in range(12)],
    ],
    ids=lambda names: names[1],
)
def test_names_that_count_slices(tmp_path, names):
    assert_reads(write(tmp_path, names), VALUES[: len(names)], "zyx")
    (tmp_path / names[2]).unlink()
    assert_refused(tmp_path, "gap")


@pytest.mark.parametrize(
    ("pattern", "counts", "axes"),
    [
        ("Series004_z{1:02}_ch{0:02}.tif", (2, 6), "czyx"),
        ("s_C{1:03}Z{2:03}T{0:03}.tif", (2, 2, 3), "tczyx"),
        ("C{}-stack{:04}.tif", (3, 4), "czyx"),
        ("cell_time_{}_{}.tif", (3, 4), "tzyx"),
        ("a_w4{1}8_t{0}.tif", (6, 2), "tcyx"),
        ("movie_t{}.tif", (12,), "tyx"),
    ],
)
def test_names_with_channels_and_time_points(tmp_path, pattern, counts, axes):
    names = named(pattern, *counts)
    volume = assert_reads(write(tmp_path, names), VALUES.reshape(*counts, 16, 24), axes)
    assert not volume.vector_pixels
    (tmp_path / names[4]).unlink()
    assert_refused(tmp_path, "is missing")


def test_names_that_cannot_be_followed(tmp_path):
    assert_refused(write(tmp_path, named("a{}_{}.tif", 3, 4)), "counts the slices once each")


def test_positions_are_scenes(tmp_path):
    assert_refused(write(tmp_path, named("a_pos{}_z{}.tif", 2, 6)), r"a_pos0_z\*.tif, a_pos1_z")
    assert_reads(tmp_path, VALUES[6:], "zyx", scene="1")


def test_the_largest_series_is_the_volume(tmp_path):
    write(tmp_path, named("rec{}.bmp", 6))
    write(tmp_path, named("thumb{}.tif", 12), VALUES[:, :4, :4])
    write(tmp_path, ["rec_spr.tif"], noise((1, 99, 99)))
    assert_notes(assert_reads(tmp_path, VALUES[:6], "zyx"), "thumb*.tif")
    assert_reads(tmp_path, VALUES[:, :4, :4], "zyx", scene="thumb*.tif")
    write(tmp_path, named("copy{}.tif", 6), VALUES[6:])
    assert_reads(tmp_path, VALUES[6:], "zyx")
    write(tmp_path, ["whole.tif"], [VALUES])
    assert_refused(tmp_path, "stack whole.tif, which is larger")


def test_stacks(tmp_path):
    values = noise((2, 3, 5, 8, 9))
    write(tmp_path, named("a_t{}_ch{}.tif", 2, 3), values.reshape(6, 5, 8, 9))
    assert_reads(tmp_path, values, "tczyx")
    assert_reads(tmp_path / "*ch1.tif", values[:, 1], "tzyx")
    assert not is_volume(place(tmp_path))
    write(tmp_path, ["a_t1_ch1.tif"], [values[0, 0, 1:]])
    assert_refused(tmp_path, r"a_t1_ch1.tif is \(4, 8, 9\)")


def test_stacks_whose_names_say_nothing(tmp_path):
    write(tmp_path, named("part{}.tif", 2), VALUES.reshape(2, 6, 16, 24))
    assert_refused(tmp_path, "tzyx for time points, czyx for channels, or zyx")
    assert load(tmp_path, axes="czyx").voxels.shape == (1, 2, 6, 16, 24)
    write(tmp_path, ["part2.tif"], [VALUES[:2]])
    assert_reads(tmp_path, np.concatenate([VALUES, VALUES[:2]]), "zyx", axes="zyx")


def test_a_skyscan_log(tmp_path):
    write(tmp_path, [f"bone_rec{2 * n:04}.bmp" for n in range(12)])
    (tmp_path / "bone_.log").write_text("[Acquisition]\nImage Pixel Size (um)=  3.5\n")
    (tmp_path / "bone_rec.log").write_text(
        "[Acquisition]\nCamera Pixel Size (um)=9\nImage Pixel Size (um)=3.5\n[Reconstruction]\n"
        "Section to Section Step=2\nSections Count=13\nResult Image Width (pixels)=24\n"
        "Pixel Size (um)=7.00082\n",
        newline="\r\n",
    )
    volume = assert_reads(tmp_path, VALUES, "zyx", (14.00164, 7.00082, 7.00082), "micrometer")
    assert_notes(volume, "counts 13 slices, but 12")


@pytest.mark.parametrize(
    ("pattern", "counts", "axes"),
    [
        ("lambda_ch{:02}.tif", (12,), "cyx"),
        ("img_{:09}_Default_000.tif", (12,), "tyx"),
        ("img_000000000_Default_{:03}.tif", (12,), "zyx"),
        ("img_{:09}_GFP_{:03}.tif", (3, 4), "tzyx"),
        ("r01c01f01p01-ch1sk{}fk1fl1.tif", (12,), "tyx"),
    ],
)
def test_names_that_instruments_give(tmp_path, pattern, counts, axes):
    assert_reads(write(tmp_path, named(pattern, *counts)), VALUES.reshape(*counts, 16, 24), axes)


@pytest.mark.parametrize("word", ["pos", "tile_", "well", "c", "w"])
def test_a_word_that_is_overruled_gets_a_notice(tmp_path, word):
    write(tmp_path, named(f"a_{word}{{}}.tif", 12))
    assert_notes(assert_reads(tmp_path, VALUES, "zyx"), "input.axes: tyx")
    assert not any("tyx" in notice for notice in load(tmp_path, axes="zyx").notices)


def test_a_counter_before_a_dot_and_a_stamp(tmp_path):
    names = [f"a_{n:03}.{n * n * 37 % 1000:03}.tif" for n in range(12)]
    assert_reads(write(tmp_path, names), VALUES, "zyx")


def test_the_fingerprint_shows_an_order_that_plain_digits_would_not_give(tmp_path):
    """Version 0.1 went by digits alone, and copies of files can all have one size and date."""
    write(tmp_path, [f"z{0.35 * n:.2f}.tif" for n in range(12)])
    write(tmp_path, named("a{}.tif", 12))
    assert "slice order" in inventory(load(tmp_path / "z*")).fingerprint
    write(tmp_path, ["ba2.tif", "bb1.tif"])
    for pattern in "a*", "b*":
        assert "slice order" not in inventory(load(tmp_path / pattern)).fingerprint


def test_skyscan_projections_get_a_notice(tmp_path):
    write(tmp_path, named("bone_{:04}.tif", 12))
    log = "Image Pixel Size (um)=3.5\nRotation Step (deg)=0.4\n"
    (tmp_path / "bone_.log").write_text(log)
    assert_notes(load(tmp_path), "projections")
    (tmp_path / "bone_.log").write_text(f"{log}Pixel Size (um)=7\n")
    assert not any("projections" in notice for notice in load(tmp_path).notices)


def test_a_log_is_a_source_of_the_slices_that_a_pattern_picks(tmp_path):
    write(tmp_path, named("bone_{:04}.tif", 12))
    (tmp_path / "bone_.log").write_text("Pixel Size (um)=7\n")
    volume = load(tmp_path / "*.tif")
    assert place(tmp_path / "bone_.log") in volume.sources
    assert inventory(volume).fingerprint["files"] == "12"
