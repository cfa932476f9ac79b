"""Headers that are MRC only in part: Priism's, and those that declare what is not there."""

import gzip
import struct

import numpy as np
import pytest
from mrcfile.dtypes import HEADER_DTYPE

from tests.formats.instruments.support import assert_notes, assert_reads, assert_refused
from tests.formats.support import noise, save

VALUES = noise((12, 8, 10))


def contents(order="<", words=None, **fields):
    header = np.zeros((), HEADER_DTYPE.newbyteorder(order))
    usual = {"nx": 10, "ny": 8, "nz": 12, "mode": 6, "mx": 10, "my": 8, "mz": 12, "ispg": 1}
    for key, value in (usual | {"cella": (20, 16, 36)} | fields).items():
        header[key] = value
    block = bytearray(header.tobytes())
    for at, word in (words or {}).items():
        struct.pack_into(f"{order}h", block, at, word)
    return bytes(block) + VALUES.astype(f"{order}u2").tobytes()


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    ("words", "axes", "counts"),
    [
        ({180: 2, 182: 0, 196: 3}, "ctzyx", (3, 2, 2)),
        ({180: 2, 182: 1, 196: 3}, "tzcyx", (2, 2, 3)),
        ({180: 2, 182: 2, 196: 3}, "tczyx", (2, 3, 2)),
        ({180: 1, 196: 1, 198: 528}, "zyx", (12,)),
    ],
)
def test_priism(tmp_path, order, words, axes, counts):
    (path := tmp_path / "a.mrc").write_bytes(contents(order, words | {96: -16224}))
    expected = VALUES.reshape(*counts, 8, 10)
    volume = assert_reads(path, expected, axes, (3, 2, 2), "micrometer")
    if axes == "zyx":
        save(volume, tmp_path / "b.mrc")
        assert_reads(tmp_path / "b.mrc", expected, axes, (3e4, 2e4, 2e4), "angstrom")


def test_priism_sections_that_do_not_add_up(tmp_path):
    (path := tmp_path / "a.mrc").write_bytes(contents(words={96: -16224, 196: 5}))
    assert_refused(path, "12 sections into 5 channels")


@pytest.mark.parametrize("fields", [{}, {"map": b"MAP ", "origin": (1.2345, 0, 0)}])
def test_a_tomogram_with_priisms_id(tmp_path, fields):
    (path := tmp_path / "a.mrc").write_bytes(contents(words={96: -16224, 180: 1}, **fields))
    assert_reads(path, VALUES, "zyx", (3, 2, 2), "angstrom")


@pytest.mark.parametrize(("name", "pack"), [("a.mrc", bytes), ("a.mrc.gz", gzip.compress)])
def test_an_extended_header_that_is_only_declared(tmp_path, name, pack):
    data = contents(">", nsymbt=64)
    (path := tmp_path / name).write_bytes(pack(data))
    volume = assert_reads(path, VALUES, "zyx")
    assert_notes(volume, "64 bytes of the extended header")
    save(volume, tmp_path / "b.mrc")
    assert not assert_reads(tmp_path / "b.mrc", VALUES, "zyx").notices
    path.write_bytes(pack(data + bytes(2)))
    assert_refused(path, "truncated")
