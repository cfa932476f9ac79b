"""Compressed streams are read in pieces, and decoded about once."""

import bz2
import gzip
import json
import tracemalloc
import zlib

import numpy as np
import pytest

import bigdiffuse
from bigdiffuse.boxes import Box, Grid
from bigdiffuse.cli.main import main
from bigdiffuse.errors import InputError
from bigdiffuse.formats.common import unpacking
from bigdiffuse.formats.common.binary import stored_array
from tests.formats.support import load, noise, place, save, volume_of

VALUES = noise((40, 32, 48))
HEAD = b"a header"


def in_members(compress):
    return lambda data: b"".join(compress(data[n : n + 9001]) for n in range(0, len(data), 9001))


PACKINGS = [
    ("gzip", gzip.compress),
    ("gzip", in_members(gzip.compress)),
    ("zlib", zlib.compress),
    ("bzip2", bz2.compress),
    ("bzip2", in_members(bz2.compress)),
]


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(unpacking, "_PLAIN_BYTES", 1000)
    monkeypatch.setattr(unpacking, "_PACKED_BYTES", 300)


def packed_array(path, packing, data):
    path.write_bytes(data)
    return stored_array(place(path), VALUES.shape, VALUES.dtype, skip=len(HEAD), packing=packing)


@pytest.mark.parametrize(("packing", "compress"), PACKINGS)
def test_boxes_in_any_order(tmp_path, small_blocks, packing, compress):
    array = packed_array(tmp_path / "a", packing, compress(HEAD + VALUES.tobytes()))
    grid = Grid(VALUES.shape, (7, 20, 30))
    for index in np.random.default_rng(0).permutation(list(grid)).tolist():
        box = grid.box(index)
        np.testing.assert_array_equal(array.read(box), VALUES[box.slices])


@pytest.mark.parametrize(
    ("packing", "compress", "order"),
    [(*PACKINGS[0], range(39, -1, -1)), (*PACKINGS[3], [z ^ 1 for z in range(40)])],
    ids=["gzip backwards", "bzip2 by two threads"],
)
def test_a_stream_is_not_decoded_anew_for_each_piece(
    tmp_path, small_blocks, monkeypatch, packing, compress, order
):
    array = packed_array(tmp_path / "a", packing, compress(HEAD + VALUES.tobytes()))
    advance, decoded = unpacking._Cursor.advance, []

    def counted(cursor, file):
        has_more = advance(cursor, file)
        decoded.append(len(cursor.block))
        return has_more

    monkeypatch.setattr(unpacking._Cursor, "advance", counted)
    for z in order:
        array.read(Box.of_shape(VALUES.shape).with_range(0, z, z + 1))
    assert VALUES.nbytes < sum(decoded) < 3 * VALUES.nbytes


@pytest.mark.parametrize(("packing", "compress"), PACKINGS)
def test_damage_shows_with_the_last_piece(tmp_path, small_blocks, packing, compress):
    data = compress(HEAD + VALUES.tobytes())
    last = Box.of_shape(VALUES.shape).with_range(0, 39, 40)
    at = -6 if packing == "gzip" else -2
    wrong_checksum = data[:at] + bytes([data[at] ^ 255]) + data[at + 1 :]
    for damaged in wrong_checksum, data[:-20], compress(HEAD + VALUES.tobytes()[:-2]):
        with pytest.raises((InputError, EOFError, OSError, zlib.error)):
            packed_array(tmp_path / "a", packing, damaged).read(last)


@pytest.mark.parametrize("name", ["a.nii.gz", "a.mrc.gz", "a.nrrd", "a.mha"])
def test_a_piece_takes_little_memory(tmp_path, name):
    values = np.broadcast_to(np.arange(64, dtype="uint16")[:, None, None], (64, 512, 512))
    save(volume_of(values), tmp_path / name, compression="gzip")
    voxels = load(tmp_path / name).voxels
    assert voxels.chunks == (1, 1, 1, 512, 512)
    tracemalloc.start()
    try:
        plane = voxels.read(Box.of_shape(voxels.shape).with_range(2, 60, 61))
        assert tracemalloc.get_traced_memory()[1] < values.nbytes / 3
    finally:
        tracemalloc.stop()
    assert (plane == 60).all()


@pytest.mark.slow
def test_workers_stage_a_stream(tmp_path, capsys):
    values = noise((20, 700, 700), "uint8")
    save(volume_of(values), tmp_path / "a.nii.gz")
    words = [str(tmp_path / "a.nii.gz"), str(tmp_path / "b.npy"), "--time", "0.2"]
    words += ["--threshold", "0.05", "--workers", "2", "--memory", "1GiB", "--block", "20,128,128"]
    assert main(["plan", *words, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["stages_input"]
    assert main(["run", *words, "--quiet"]) == 0
    expected = bigdiffuse.diffuse(values, time=0.2, threshold=0.05)
    np.testing.assert_allclose(np.load(tmp_path / "b.npy"), expected, atol=0.51)
