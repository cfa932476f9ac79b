"""Xradia, VGStudio and Analyze, and the formats that are only named."""

import os
import struct
import sys
import zipfile

import nibabel
import numpy as np
import olefile
import pytest

from tests.formats.instruments.support import assert_notes, assert_reads, assert_refused
from tests.formats.support import load, noise, save, voxels_of

VALUES = noise((3, 40, 64))
MM = "millimeter"
SECTOR, END, NONE = 4096, 0xFFFFFFFE, 0xFFFFFFFF


def write_ole(path, folders):
    """A container of version 4, in which the sectors of each stream lie backwards."""
    sectors, table, entries = [b""], [0xFFFFFFFD], []

    def store(data):
        after = END
        for start in reversed(range(0, len(data), SECTOR)):
            sectors.append(data[start : start + SECTOR])
            table.append(after)
            after = len(sectors) - 1
        return after

    def enter(items):
        following = NONE
        for name, content in items.items():
            if isinstance(content, dict):
                kind, child, start, size = 5 if name == "Root Entry" else 1, enter(content), END, 0
            else:
                data = content.ljust(SECTOR, b"\0")
                kind, child, start, size = 2, NONE, store(data), len(data)
            fields = (2 * len(name) + 2, kind, 1, NONE, following, child, start, size)
            entries.append(struct.pack("<64sHBB3I36xIQ", name.encode("utf-16-le"), *fields))
            following = len(entries)
        return following

    enter({"Root Entry": folders})
    directory = store(b"".join([entries[-1], *entries[:-1]]))
    sectors[0] = struct.pack("<1024I", *table, *[NONE] * (1024 - len(table)))
    fields = (0x3E, 4, 0xFFFE, 12, 6, 0, 1, directory, 0, SECTOR, END, 0, END, 0, 0, *[NONE] * 108)
    head = struct.pack("<8s16x5H6x118I", olefile.MAGIC, *fields)
    path.write_bytes(b"".join(each.ljust(SECTOR, b"\0") for each in (head, *sectors)))
    return path


def write_xradia(path, values, count=None):
    numbers = {"NoOfImages": count or len(values), "DataType": {2: 5, 4: 10}[values.itemsize]}
    numbers |= {"ImageHeight": values.shape[1], "ImageWidth": values.shape[2]}
    info = {key: struct.pack("<i", number) for key, number in numbers.items()}
    folders = {"ImageInfo": info | {"PixelSize": struct.pack("<f", 0.7)}}
    for number, image in enumerate(values):
        folder = folders.setdefault(f"ImageData{number // 100 + 1}", {})
        folder[f"Image{number + 1}"] = image.tobytes()
    return write_ole(path, folders)


@pytest.mark.parametrize("values", [VALUES, noise((102, 33, 40), "float32")])
def test_an_xradia_volume(tmp_path, values):
    path = write_xradia(tmp_path / "a.txm", values)
    with olefile.OleFileIO(path) as file:
        assert file.openstream("ImageData1/Image2").read() == values[1].tobytes()
    assert_reads(path, values, "zyx", (0.7,) * 3, "micrometer")
    os.truncate(path, path.stat().st_size // 2)
    assert_refused(path, "truncated")


def test_xradia_projections_and_missing_images(tmp_path):
    assert_notes(assert_reads(write_xradia(tmp_path / "a.txrm", VALUES), VALUES, "tyx"), "2D")
    assert_refused(write_xradia(tmp_path / "a.txm", VALUES, count=4), "image 4 is missing")


VGI = """{volume1}
[representation]
size = 64 40 3
datatype = unsigned integer
bitsperelement = 16
[file1]
SkipHeader = 8
FileFormat = raw
Size = 64 40 3
Name = D:\\scans\\a.vol
Datatype = float
BitsPerElement = 32
{volumeprimitive1}
[geometry]
resolution = 0.01 0.02 0.03
unit = mm
[volume]
volume = volume1
"""


def test_vgi(tmp_path):
    values, data = VALUES.astype("float32"), tmp_path / "a.vol"
    (tmp_path / "a.vgi").write_text(VGI, newline="\r\n")
    assert_refused(tmp_path / "a.vgi", "missing")
    data.write_bytes(bytes(8) + values.tobytes())
    for path in tmp_path / "a.vgi", data:
        assert_reads(path, values, "zyx", (0.03, 0.02, 0.01), MM)
    assert load(data, shape=(120, 64), dtype="float32", offset=8).format == "raw"
    os.truncate(data, 1000)
    assert_refused(data, "holds 1000 bytes, but a.vgi describes 30728")


@pytest.mark.parametrize("kind", [nibabel.AnalyzeImage, nibabel.Nifti1Pair, nibabel.Nifti2Pair])
@pytest.mark.parametrize("packed", ["", ".gz"])
def test_hdr_with_img(tmp_path, kind, packed):
    values = VALUES.astype("int16")
    image = kind(values.T, np.diag([1, 2, 3, 1]), kind.header_class(endianness=">"), dtype="int16")
    image.to_filename(tmp_path / f"a.img{packed}")
    for ending in "hdr", "img":
        volume = assert_reads(tmp_path / f"a.{ending}{packed}", values, "zyx", (3, 2, 1), MM)
    save(volume, tmp_path / "b.nii")
    np.testing.assert_array_equal(nibabel.load(tmp_path / "b.nii").dataobj, values.T)
    np.testing.assert_array_equal(voxels_of(load(tmp_path / "b.nii")), values)
    os.truncate(tmp_path / f"a.img{packed}", 500)
    assert_refused(tmp_path / f"a.hdr{packed}", "truncated")


def test_analyze_with_a_scale_factor_and_other_headers(tmp_path):
    image = nibabel.Spm2AnalyzeImage(VALUES.T[..., None] / 7, np.eye(4), dtype="int16")
    image.to_filename(tmp_path / "a.img")
    expected = nibabel.load(tmp_path / "a.img").get_fdata()[..., 0].T
    np.testing.assert_allclose(voxels_of(load(tmp_path / "a.hdr")), expected, rtol=1e-6)
    (tmp_path / "a.hdr").write_text("ENVI\nsamples = 64\n")
    assert_refused(tmp_path / "a.hdr", "ENVI")
    (tmp_path / "a.hdr").unlink()
    assert_refused(tmp_path / "a.img", "needs a.hdr")
    assert load(tmp_path / "a.img", shape=VALUES.shape, dtype="int16").format == "raw"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("a.OIR", "Olympus.*bioformats2raw"),
        ("a.dm4", "dm2mrc"),
        ("a.zip", "Unpack"),
        ("a.xyz", "czi"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, name, message):
    zipfile.ZipFile(tmp_path / name, "w").close()
    assert_refused(tmp_path / name, message)


@pytest.mark.parametrize(
    ("name", "package"), [("a.czi", "pylibCZIrw"), ("a.dcm", "pydicom"), ("a.txm", "olefile")]
)
def test_a_missing_package_is_named(tmp_path, monkeypatch, name, package):
    monkeypatch.setitem(sys.modules, package, None)
    (tmp_path / name).touch()
    assert_refused(tmp_path / name, f"pip install {package}$")
