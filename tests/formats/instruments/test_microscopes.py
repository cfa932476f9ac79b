"""CZI, ND2 and LIF."""

import os
import shutil
import struct

import liffile
import nd2
import numpy as np
import pytest
from pylibCZIrw import czi

from tests.formats.instruments.support import assert_notes, assert_reads, assert_refused
from tests.formats.support import noise

VALUES = noise((2, 2, 3, 10, 12))
MICRONS = "micrometer"


def write_czi(path, scenes, without=(), **options):
    with czi.create_czi(str(path), **options) as file:
        for scene, values in enumerate(scenes):
            for t, c, z in set(np.ndindex(values.shape[:3])) - set(without):
                plane = {"T": t, "C": c, "Z": z}
                file.write(values[t, c, z], (100 * scene - 7, 5), plane, scene=scene)
        names = dict(enumerate(["DAPI", "GFP"][: values.shape[1]]))
        file.write_metadata(channel_names=names, scale_x=2e-7, scale_y=3e-7, scale_z=1.5e-6)
    return path


@pytest.mark.parametrize("compression", ["uncompressed:", "zstd1:"])
def test_czi(tmp_path, compression):
    path = write_czi(tmp_path / "a.czi", [VALUES], compression_options=compression)
    volume = assert_reads(path, VALUES, "tczyx", (1.5, 0.3, 0.2), MICRONS)
    assert volume.channel_names == ("DAPI", "GFP")
    os.truncate(path, path.stat().st_size // 2)
    assert_refused(path, "truncated")


def test_czi_scenes_have_their_own_sizes(tmp_path):
    path = write_czi(tmp_path / "a.czi", [VALUES, VALUES[:1, :, :2, 3:] + 1])
    assert_refused(path, "2 scenes.*scene 0, scene 1")
    assert_reads(path, VALUES[0, :, :2, 3:] + 1, "czyx", scene="1")
    assert_refused(path, "no scene '2'", scene="2")


def test_czi_colours_come_as_rgb(tmp_path):
    values = noise((1, 1, 2, 10, 12, 3), "uint8")
    path = write_czi(tmp_path / "a.czi", [values])
    assert assert_reads(path, values[0, 0, ..., ::-1], "zyxc").vector_pixels


def test_czi_with_missing_planes(tmp_path):
    assert_refused(
        write_czi(tmp_path / "a.czi", [VALUES], [(0, 1, 1)]), "channel 1, z 1 is missing"
    )
    stopped = write_czi(tmp_path / "b.czi", [VALUES], [(1, 1, 2)])
    assert_notes(assert_reads(stopped, VALUES[0], "czyx"), "last time point")


def test_czi_mosaic_with_a_hole(tmp_path):
    tile, expected = VALUES[0, 0, 0], np.zeros((20, 24), "uint16")
    with czi.create_czi(str(tmp_path / "a.czi")) as file:
        for y, x in (0, 0), (0, 12), (10, 12):
            file.write(tile, (x, y))
            expected[y : y + 10, x : x + 12] = tile
    assert_notes(assert_reads(tmp_path / "a.czi", expected, "yx"), "input.no_data: 0")


def test_czi_scenes_and_channels_have_their_own_types(tmp_path):
    small, large = VALUES[0, 0, 0].astype("uint8"), VALUES[0, 0, 0] * 400
    with czi.create_czi(str(tmp_path / "a.czi")) as file:
        for scene, planes in enumerate([(small, large), (large, small)]):
            for channel, plane in enumerate(planes, 1):
                file.write(plane, (50 * scene, 0), {"C": channel}, scene=scene)
    assert_reads(tmp_path / "a.czi", np.stack([large, small]), "cyx", scene="1")


def test_czi_tiles_that_hide_each_other(tmp_path):
    with czi.create_czi(str(tmp_path / "a.czi")) as file:
        for plane in VALUES[0, 0]:
            file.write(plane)
    assert_refused(tmp_path / "a.czi", "on each other")


def lif_image(name, values, codes, padding=0):
    """`codes` has Leica's number for each axis, and 0 for that of the channels."""
    x = codes.index(1)
    stored = np.pad(values, [(0, padding * (axis == x)) for axis in range(values.ndim)])
    channels, dimensions = [0], ""
    for code, length, stride in zip(codes, values.shape, stored.strides, strict=True):
        if code == 0:
            channels = [stride * n for n in range(length)]
            continue
        dimensions += (
            f'<DimensionDescription DimID="{code}" NumberOfElements="{length}" Origin="0" '
            f'Length="{(length - 1) * code * 1e-7}" Unit="m" BytesInc="{stride}" BitInc="0"/>'
        )
    described = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="{(3 - n) * (codes[-1] == 0)}" Min="0" '
        f'Resolution="{8 * values.itemsize}" NameOfMeasuredQuantity="" Max="255" Unit="" '
        f'LUTName="Red" IsLUTInverted="0" BytesInc="{start}" BitInc="0"/>'
        for n, start in enumerate(channels)
    )
    xml = (
        f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>{described}</Channels>'
        f"<Dimensions>{dimensions}</Dimensions></ImageDescription></Image></Data>"
        f'<Memory Size="{stored.nbytes}" MemoryBlockID="{name}"/></Element>'
    )
    head = struct.pack("<IIBQBI", 0x70, 14 + 2 * len(name), 0x2A, stored.nbytes, 0x2A, len(name))
    return xml, head + name.encode("utf-16-le") + stored.tobytes()


def write_lif(path, *images):
    children = "".join(xml for xml, _ in images)
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project">'
        f"<Children>{children}</Children></Element></LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 5 + 2 * len(xml), 0x2A, len(xml))
    path.write_bytes(head + xml.encode("utf-16-le") + b"".join(block for _, block in images))
    return path


@pytest.mark.parametrize(
    ("codes", "axes"),
    [([4, 0, 3, 2, 1], "tczyx"), ([4, 3, 0, 2, 1], "tzcyx"), ([4, 5, 3, 2, 1], "tczyx")],
)
def test_lif(tmp_path, codes, axes):
    path = write_lif(tmp_path / "a.lif", lif_image("cell", VALUES, codes))
    assert_reads(path, liffile.imread(path), axes, (0.3, 0.2, 0.1), MICRONS)
    os.truncate(path, path.stat().st_size - 1)
    assert_refused(path, "truncated")


def test_lif_tiles_are_scenes_and_colours_rgb(tmp_path):
    colours = noise((10, 13, 3), "uint8")
    images = lif_image("map", VALUES, [10, 0, 3, 2, 1]), lif_image("photo", colours, [2, 1, 0], 3)
    path = write_lif(tmp_path / "a.lif", *images)
    assert_refused(path, "map tile 0, map tile 1, photo")
    assert_reads(path, VALUES[1], "czyx", scene="map tile 1")
    with liffile.LifFile(path) as file:
        assert file.images[1].shape == colours.shape
        np.testing.assert_array_equal(file.images[1].asarray(), colours[..., ::-1])
    assert assert_reads(path, colours[..., ::-1], "yxc", scene="photo").vector_pixels


@pytest.fixture
def nikon(shared, tmp_path):
    """No library writes ND2, so the other kinds are made from a real file."""
    path = shutil.copyfile(shared / "samples/instruments/cluster.nd2", tmp_path / "a.nd2")
    return path, nd2.imread(path)


def test_nd2_positions_are_scenes(nikon, monkeypatch):
    path, values = nikon
    monkeypatch.setitem(nd2.AXIS._MAP, "TimeLoop", "P")
    assert_refused(path, "3 scenes")
    assert_reads(path, values[2], "zcyx", scene="2")
    monkeypatch.setitem(nd2.AXIS._MAP, "TimeLoop", "U")
    assert_refused(path, "only one each of time, position and z")


def test_nd2_with_missing_frames(nikon):
    path, values = nikon
    data = path.read_bytes()
    path.write_bytes(data.replace(b"ImageDataSeq|29!", b"ImageDataOld|29!"))
    assert_notes(assert_reads(path, values[:2], "tzcyx"), "2 of its 3 time points")
    path.write_bytes(data.replace(b"ImageDataSeq|12!", b"ImageDataOld|12!"))
    assert_refused(path, "1 of 30 frames are missing")
    path.write_bytes(data[: len(data) // 2])
    assert_refused(path, "truncated")
