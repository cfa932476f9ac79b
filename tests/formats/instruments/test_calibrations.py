"""Pixel sizes in makers' own tags and files, and resolutions that are none."""

import struct

import numpy as np
import pytest
import tifffile

from bigdiffuse.formats import inventory
from tests.formats.instruments.support import assert_notes, assert_reads, assert_refused
from tests.formats.support import load, noise

VALUES = noise((4, 16, 32))
NM, UM = "nanometer", "micrometer"
JEOL_TEXT = "$CM_MAG 5000\r\n$$SM_MICRON_BAR 125\r\n$$SM_MICRON_MARKER 1\u00b5m\r\n"
ZEISS_NUMBERS = "0\r\n0\r\n0\r\n2.5e-010\r\n"


def write(path, values=VALUES[0], tags=None, dpi=65.5, **more):
    extra = [(code, "B", len(data), data, True) for code, data in (tags or {}).items()]
    more = {"resolution": (dpi, dpi), "resolutionunit": "INCH", "extratags": extra} | more
    tifffile.imwrite(path, values, photometric="minisblack", metadata=None, **more)
    return path


@pytest.mark.parametrize(
    ("code", "text", "size"),
    [
        (34682, "[Scan]\r\nPixelWidth=8e-009\r\nPixelHeight=1e-008\r\n", (10, 8)),
        (34118, "AP_IMAGE_PIXEL_SIZE\r\nImage Pixel Size = 1.5 \u00b5m\r\n", (1500, 1500)),
        (34118, "AP_PIXEL_SIZE\r\nPixel Size = 8.000 nm\r\n", (8, 8)),
        (34118, f"{ZEISS_NUMBERS}AP_WD\r\nWD = 5 mm\r\n", (8, 8)),
        (50431, "\0\1[MAIN]\r\nPixelSizeX=8.0e-09\r\nPixelSizeY=9.0e-09\r\n", (9, 8)),
        (51023, '<Fibics><Scan><FOV_X units="um">0.256</FOV_X></Scan></Fibics>', (8, 8)),
        (37500, JEOL_TEXT, (8, 8)),
    ],
)
def test_an_electron_microscopes_tag(tmp_path, code, text, size):
    path = write(tmp_path / "a.tif", tags={code: text.encode("latin-1")})
    assert_reads(path, VALUES[0], "yx", size, NM)


def test_an_electron_microscopes_resolution_is_never_its_pixel_size(tmp_path):
    path = write(tmp_path / "a.tif", tags={34682: b"[User]\r\nUser=a\r\n"})
    assert_notes(assert_reads(path, VALUES[0], "yx", (1, 1), None), "no voxel size")


def test_a_jeol_tem_states_its_cameras_pixels(tmp_path):
    text = "<EosMode>eosTEM</EosMode><ModeString>{}</ModeString><SelectorValue>2000</SelectorValue>"
    for mode, size, unit in ("MAG", 5, NM), ("DIFF", 1, None):
        make = [(271, "s", 0, "JEOL Ltd.", True)]
        path = write(tmp_path / "a.tif", dpi=2540, description=text.format(mode), extratags=make)
        assert_reads(path, VALUES[0], "yx", (size, size), unit)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [(JEOL_TEXT, "latin-1"), (JEOL_TEXT, "utf-8"), ("[SemImageFile]\r\nPixelSize=8.0", "utf-16")],
)
def test_a_text_file_beside_the_slices(tmp_path, text, encoding):
    for z, plane in enumerate(VALUES):
        write(tmp_path / f"a{z}.tif", plane)
    before = inventory(load(tmp_path / "a0.tif")).fingerprint
    (tmp_path / "a0.txt").write_bytes(text.encode(encoding))
    volume = assert_reads(tmp_path / "a*.tif", VALUES, "zyx", (8, 8, 8), NM)
    assert volume.sources[-1].name == "a0.txt"
    assert inventory(load(tmp_path / "a0.tif")).fingerprint == before


@pytest.mark.parametrize(
    ("dots", "unit"),
    [*((dpi, "INCH") for dpi in (64, 72.009, 150, 300, 1200)), (118.11, "CENTIMETER")],
)
def test_a_printers_resolution_is_no_pixel_size(tmp_path, dots, unit):
    path = write(tmp_path / "a.tif", dpi=dots, resolutionunit=unit)
    assert_reads(path, VALUES[0], "yx", (1, 1), None)


@pytest.mark.parametrize("millimetres", [1, 0.2, 0.1, 0.0185, 0.001])
def test_a_size_that_itk_states_by_the_inch_is_kept(tmp_path, millimetres):
    # As a fraction, since older tifffile rounds a large float.
    path = write(tmp_path / "a.tif", dpi=(254_000, round(millimetres * 10_000)))
    assert_reads(path, VALUES[0], "yx", (millimetres / 25.4,) * 2, "inch")


def metamorph(depth, state="on"):
    fields = {"state": state, "x": 160, "y": 170, "units": "nm"}
    fields = {f"spatial-calibration-{key}": v for key, v in fields.items()} | {"z-position": depth}
    props = "".join(f'<prop id="{key}" type="string" value="{v}"/>' for key, v in fields.items())
    text = f"<MetaData><PlaneInfo>{props}</PlaneInfo></MetaData>"
    return {"description": text, "software": "MetaSeries", "dpi": 72}


def test_metamorph_stacks_and_slices(tmp_path):
    for z, plane in enumerate(VALUES):
        write(tmp_path / "stack.tif", plane, append=True, **metamorph(9 - 0.3 * z))
        for c in range(2):
            write(tmp_path / f"a_w{c}_z{z}.tif", plane, **metamorph(2 * z + c))
    assert_reads(tmp_path / "stack.tif", VALUES, "zyx", (0.3, 0.17, 0.16), UM)
    assert_reads(tmp_path / "a*", np.stack([VALUES] * 2), "czyx", (2, 0.17, 0.16), UM)
    assert_reads(write(tmp_path / "b.tif", **metamorph(0, "off")), VALUES[0], "yx", (1, 1), None)


def test_a_metamorph_stack_of_the_older_kind(tmp_path):
    """Its tags point to values elsewhere in the file, and its planes follow the first."""
    count, height, width = VALUES.shape
    planes = b"".join(struct.pack("<6I", 3, 2, 2451545, z, 2451545, z) for z in range(count))
    at = 8 + VALUES.nbytes + len(planes)
    values = struct.pack("<5I4s", 1, 4, 1, 2, 3, b"um")
    settings = struct.pack("<8I", 3, 1, 4, at, 5, at + 8, 6, at + 16)
    tags = {256: width, 257: height, 258: 16, 262: 1, 273: 8, 278: height, 279: VALUES[0].nbytes}
    entries = [(code, 4, 1, value) for code, value in tags.items()]
    entries += [(33628, 4, 4, at + len(values)), (33629, 5, count, 8 + VALUES.nbytes)]
    body = VALUES.tobytes() + planes + values + settings
    directory = b"".join(struct.pack("<HHII", *entry) for entry in entries)
    head = struct.pack("<2sHI", b"II", 42, 8 + len(body))
    (path := tmp_path / "a.tif").write_bytes(
        head + body + struct.pack("<H", len(entries)) + directory + bytes(4)
    )
    assert_reads(path, VALUES, "zyx", (1.5, 0.5, 0.25), UM)


@pytest.mark.parametrize(("order", "dtype"), [("LOW", "<f4"), ("HIGH", ">f4")])
def test_a_vol_with_pyhsts_info(tmp_path, order, dtype):
    VALUES.astype(dtype).tofile(tmp_path / "a.vol")
    (tmp_path / "a.vol.info").write_text(
        "! PyHST_SLAVE VOLUME INFO FILE\nNUM_X =  32\nNUM_Y =  16\nNUM_Z =  4\n"
        f"voxelSize = 6.5\nBYTEORDER = {order}BYTEFIRST\n"
    )
    volume = assert_reads(tmp_path / "a.vol", VALUES.astype("f4"), "zyx", (6.5,) * 3, UM)
    assert [source.name for source in volume.sources] == ["a.vol", "a.vol.info"]


@pytest.mark.parametrize(("code", "dtype"), [(1, "u1"), (5, "u2"), (10, "f4")])
def test_a_vol_with_ges_header(tmp_path, code, dtype):
    VALUES.astype(dtype).tofile(tmp_path / "a.vol")
    text = (
        "[VolumeData]\r\nVolume_SizeX=32\r\nVolume_SizeY=16\r\nVolume_SizeZ=4\r\n"
        f"VoxelSizeRec=0,02\r\nFormat={code}\r\nVOL_File=D:\\old.vol\r\n[Other]\r\nFormat=2\r\n"
    )
    (tmp_path / "a.pcr").write_text(text)
    for name in "a.vol", "a.pcr":
        assert_reads(tmp_path / name, VALUES.astype(dtype), "zyx", (0.02,) * 3, "millimeter")
    (tmp_path / "a.pcr").write_text(text.replace("Z=4", "Z=5"))
    assert_refused(tmp_path / "a.vol", "a.pcr describes .* truncated")
    (tmp_path / "a.pcr").write_text(text.replace(f"Format={code}", "Format=77"))
    assert_refused(tmp_path / "a.vol", "no known type")
