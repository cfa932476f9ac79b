"""Imaris and BigDataViewer."""

import h5py
import hdf5plugin
import numpy as np
import pytest

from bigdiffuse.formats import is_volume
from tests.formats.instruments.support import assert_notes, assert_reads, assert_refused
from tests.formats.instruments.test_stores import write_n5
from tests.formats.support import load, noise, place

VALUES = noise((2, 2, 5, 10, 12)) * 500
MICRONS = "micrometer"


def describe(group, **texts):
    for key, text in texts.items():
        group.attrs[key] = np.frombuffer(str(text).encode(), "S1")


@pytest.fixture
def imaris(tmp_path):
    with h5py.File(tmp_path / "a.ims", "w") as file:
        for level, t, c in np.ndindex(2, 2, 2):
            values = VALUES[t, c, :, :: level + 1, :: level + 1]
            group = file.create_group(f"DataSet/ResolutionLevel {level}/TimePoint {t}/Channel {c}")
            data = group.create_dataset(
                "Data", (8, 16, 16), "u2", chunks=(4, 8, 8), **hdf5plugin.LZ4()
            )
            data[tuple(map(slice, values.shape))] = values
            describe(
                group, **{f"ImageSize{a}": n for a, n in zip("ZYX", values.shape, strict=True)}
            )
        info = file.create_group("DataSetInfo")
        ends = {"ExtMin0": 1, "ExtMax0": 7, "ExtMin1": 0, "ExtMax1": 4, "ExtMin2": -5, "ExtMax2": 5}
        describe(info.create_group("Image"), Unit="µm", **ends)
        describe(info.create_group("Channel 0"), Name="DAPI", Color="0 0 1", ColorRange="5 90")
        describe(info.create_group("Channel 1"), Name="GFP", Color="0.000 1.000 0.200")
        times = {f"TimePoint{n}": f"2020-01-01 00:0{n}:00.000" for n in (1, 2)}
        describe(info.create_group("TimeInfo"), FileTimePoints=2, **times)
    return tmp_path / "a.ims"


def test_imaris(imaris):
    volume = assert_reads(imaris, VALUES, "tczyx", (2, 0.4, 0.5), MICRONS)
    assert (volume.channel_names, volume.channel_colours) == (("DAPI", "GFP"), ("0000FF", "00FF33"))
    assert (volume.display_ranges, volume.geometry.time_step) == (((5, 90), None), 60)
    assert (volume.geometry.origin, volume.notices) == ((-4, 0.2, 1.25), ())


def test_imaris_as_hdf5_has_no_padding_either(imaris):
    assert_reads(imaris, VALUES, "tczyx", format="hdf5")
    one = "DataSet/ResolutionLevel 1/TimePoint 1/Channel 0/Data"
    renamed = imaris.rename(imaris.with_suffix(".h5"))
    assert_reads(renamed, VALUES[1, 0, :, ::2, ::2], "zyx", (2, 0.8, 1), MICRONS, dataset=one)
    assert not is_volume(place(renamed))


def test_imaris_that_is_incomplete(imaris):
    name = "DataSet/ResolutionLevel 0/TimePoint 1"
    with h5py.File(imaris, "r+") as file:
        del file[f"{name}/Channel 1/Data"]
        file.create_dataset(f"{name}/Channel 1/Data", (8, 16, 16), "u2", chunks=(4, 8, 8))[0] = 0
    expected = VALUES.copy()
    expected[1, 1] = 0
    assert_notes(assert_reads(imaris, expected, "tczyx"), "never written")
    with h5py.File(imaris, "r+") as file:
        del file[name]
    assert_refused(imaris, "lacks DataSet/ResolutionLevel 0/TimePoint 1")


def write_xml(path, kind="hdf5", data="a.h5", times="<integerpattern>3-5:2</integerpattern>"):
    setups = "".join(
        f"<ViewSetup><id>{n}</id><size>12 10 5</size><voxelSize><unit>µm</unit><size>0.5 0.4 2"
        f"</size></voxelSize><attributes><channel>{n % 2}</channel><tile>{n // 2}</tile>"
        "<angle>0</angle></attributes></ViewSetup>"
        for n in range(4)
    )
    names = "".join(f"<Channel><id>{n}</id><name>{c}</name></Channel>" for n, c in enumerate("ab"))
    path.write_text(
        f'<SpimData><SequenceDescription><ImageLoader format="bdv.{kind}"><{kind}>{data}</{kind}>'
        f'</ImageLoader><ViewSetups>{setups}<Attributes name="channel">{names}</Attributes>'
        f'</ViewSetups><Timepoints type="pattern">{times}</Timepoints></SequenceDescription>'
        "</SpimData>",
        encoding="utf-8",
    )
    return path


@pytest.fixture
def bdv(tmp_path):
    """The second time point lies in a partition of its own."""
    with h5py.File(tmp_path / "a.h5", "w") as file, h5py.File(tmp_path / "a-1.h5", "w") as part:
        for setup in range(4):
            file[f"s{setup:02}/resolutions"] = [[1.0, 1, 1], [2, 2, 1]]
            for owner, time, values in zip((file, part), (3, 5), VALUES, strict=True):
                cells = (values[setup % 2] + setup // 2).view("int16")
                owner[f"t{time:05}/s{setup:02}/0/cells"] = cells
                owner[f"t{time:05}/s{setup:02}/1/cells"] = cells[:, ::2, ::2]
        file["t00005"] = h5py.ExternalLink("a-1.h5", "t00005")
    return write_xml(tmp_path / "a.xml")


@pytest.mark.parametrize("ending", [".xml", ".h5"])
def test_bigdataviewer_is_unsigned_and_its_tiles_are_scenes(bdv, ending):
    path = bdv.with_suffix(ending)
    assert VALUES.max() > 2**15
    assert_refused(path, "tile 0, tile 1")
    volume = assert_reads(path, VALUES + 1, "tczyx", (2, 0.4, 0.5), MICRONS, scene="tile 1")
    assert volume.channel_names == ("a", "b")
    assert {source.name for source in volume.sources} == {"a.xml", "a.h5", "a-1.h5"}
    coarse = VALUES[0, 1, :, ::2, ::2]
    assert_reads(path, coarse, "zyx", (2, 0.8, 1), MICRONS, dataset="t00003/s01/1/cells")


def test_bigdataviewer_with_files_missing(bdv):
    assert_refused(write_xml(bdv, times="<id>3</id><id>4</id>"), "lacks t00004", scene="0")
    bdv.unlink()
    assert_reads(bdv.with_suffix(".h5"), VALUES[:, 1], "tzyx", scene="s01")
    bdv.with_name("a-1.h5").unlink()
    assert_refused(write_xml(bdv), "a-1.h5", scene="0")


def test_bigdataviewer_with_other_loaders(tmp_path):
    for t, c in np.ndindex(2, 2):
        write_n5(tmp_path / f"a.n5/setup{c}/timepoint{3 + 2 * t}/s0", VALUES[t, c])
    path = write_xml(tmp_path / "a.xml", "n5", "a.n5")
    assert_reads(path, VALUES, "tczyx", (2, 0.4, 0.5), MICRONS, scene="0")
    assert_refused(path, "lacks .*setup2", scene="1")
    assert_refused(write_xml(path, "czi"), "resave it")
    path.write_text("<other/>")
    assert_refused(path, "not BigDataViewer's")


def test_stacks_without_any_data_are_refused(imaris):
    with h5py.File(imaris, "r+") as file:
        for t, c in np.ndindex(2, 2):
            group = file[f"DataSet/ResolutionLevel 0/TimePoint {t}/Channel {c}"]
            del group["Data"]
            group.create_dataset("Data", (8, 16, 16), "u2", chunks=(4, 8, 8) if c else None)
    assert_refused(imaris, "no voxels")


def test_chunks_of_padding_do_not_hide_a_missing_one(imaris):
    with h5py.File(imaris, "r+") as file:
        group = file["DataSet/ResolutionLevel 0/TimePoint 0/Channel 0"]
        del group["Data"]
        group.create_dataset("Data", (16, 16, 16), "u2", chunks=(4, 8, 8))[4:] = 1
    assert_notes(load(imaris), "never written")


@pytest.mark.parametrize(
    ("affines", "is_told"),
    [
        (["1.25 0 0 9 0 1 0 9 0 0 5 9"], False),
        (["0 0 1 0 0 1 0 0 -1 0 0 0", "1.25 0 0 0 0 1 0 0 0 0 5 0"], False),
        (["1 0 0 0 0 1 0 0 0 0 1 0"], False),
        (["1.25 0 0 0 0 1 0 0 0 0 15 0"], True),
        (["1 0 0 0 0 1 0.4 0 0 0 1 0", "1.25 0 0 0 0 1 0 0 0 0 5 0"], True),
    ],
)
def test_bigdataviewer_tells_of_a_registration_that_reshapes_voxels(bdv, affines, is_told):
    steps = "".join(f"<ViewTransform><affine>{each}</affine></ViewTransform>" for each in affines)
    own = f'<ViewRegistration timepoint="3" setup="0">{steps}</ViewRegistration>'
    text = bdv.read_text("utf-8").replace(
        "</SpimData>", f"<ViewRegistrations>{own}</ViewRegistrations></SpimData>"
    )
    bdv.write_text(text, "utf-8")
    volume = assert_reads(bdv, VALUES, "tczyx", (2, 0.4, 0.5), MICRONS, scene="0")
    assert any("registration" in notice for notice in volume.notices) == is_told
