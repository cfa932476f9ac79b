"""TIFF files in which metadata, not the order of pages, says what is z."""

import os

import numpy as np
import pytest
import tifffile

from bigdiffuse.boxes import Box
from bigdiffuse.errors import InputError
from bigdiffuse.formats import inventory, is_volume
from tests.formats import acquisitions
from tests.formats.support import load, noise, place, save, volume_of, voxels_of

# Position, t, z, c, y, x.
VALUES = noise((2, 3, 4, 3, 9, 11))
STACK = noise((5, 9, 11))


def assert_holds(volume, values, axes):
    assert sorted(volume.axes) == sorted(axes)
    np.testing.assert_array_equal(voxels_of(volume, axes), values)


@pytest.mark.parametrize("home", ["every", "first", "companion"])
@pytest.mark.parametrize("along", "ZTC")
def test_an_ome_set_opens_from_anywhere(tmp_path, home, along):
    acquisitions.write_ome_set(tmp_path, {"a": STACK}, along, home)
    files = sorted(tmp_path.iterdir())
    for path in tmp_path, *files:
        volume = load(path)
        assert_holds(volume, STACK, f"{along.lower()}yx")
        assert volume.geometry.spacing == (5, 0.5, 0.5)[along != "Z" :]
        assert set(volume.sources) == set(map(place, files))
        assert not is_volume(place(path))


@pytest.mark.parametrize("home", ["every", "companion"])
def test_a_file_chooses_its_position_in_an_ome_set(tmp_path, home):
    acquisitions.write_ome_set(tmp_path, {"a": STACK, "b": STACK[:3] + 1}, home=home)
    with pytest.raises(InputError, match=r"input\.scene .* a, b"):
        load(tmp_path)
    assert_holds(load(tmp_path, scene="b"), STACK[:3] + 1, "zyx")
    for path in tmp_path.glob("a*"):
        path.unlink()
    volume = load(tmp_path / "b2.ome.tif")
    assert_holds(volume, STACK[:3] + 1, "zyx")
    assert volume.geometry.spacing[0] == 3
    with pytest.raises(InputError, match="missing"):
        load(tmp_path, scene="a")


def test_an_ome_set_that_cannot_be_followed(tmp_path):
    acquisitions.write_ome_set(tmp_path, {"a": STACK}, "T", "companion")
    assert any("OME-TIFF set" in notice for notice in load(tmp_path / "a*.tif").notices)
    tifffile.imwrite(tmp_path / "other.ome.tif", STACK)
    with pytest.raises(InputError, match=r"other\.ome\.tif"):
        load(tmp_path)
    (tmp_path / "a3.ome.tif").unlink()
    with pytest.raises(InputError, match="missing"):
        load(tmp_path / "a1.ome.tif")
    (tmp_path / "set.companion.ome").unlink()
    with pytest.raises(InputError, match=r"set\.companion\.ome is missing"):
        load(tmp_path / "a1.ome.tif")
    assert_holds(load(tmp_path / "a1.ome.tif", axes="yx"), STACK[4], "yx")


def mm_planes(position):
    return {(c, z, t, position): VALUES[position, t, z, c] for t, z, c in np.ndindex(3, 4, 3)}


SUMMARY = {"Frames": 3, "Slices": 4, "Channels": 3, "Positions": 2, "PixelSize_um": 0.25}
SUMMARY |= {"z-step_um": -2, "Interval_ms": 500, "ChNames": ["a", "b", "c"]}


def test_micro_manager_positions_in_their_own_files(tmp_path):
    first, second = mm_planes(0), list(mm_planes(1).items())
    acquisitions.write_mmstack(tmp_path / "r_MMStack_Pos0.ome.tif", first, **SUMMARY)
    acquisitions.write_mmstack(tmp_path / "r_MMStack_Pos1.ome.tif", dict(second[:17]), **SUMMARY)
    rest = tmp_path / "r_MMStack_Pos1_1.ome.tif"
    acquisitions.write_mmstack(rest, dict(second[17:]), **SUMMARY)
    for volume in load(rest), load(tmp_path, scene="Pos1"):
        assert_holds(volume, VALUES[1], "tzcyx")
        assert (volume.geometry.spacing, volume.geometry.time_step) == ((2, 0.25, 0.25), 0.5)
        assert (volume.channel_names, len(volume.sources)) == (("a", "b", "c"), 3)
        assert inventory(volume).fingerprint["files"] == "2"
    with pytest.raises(InputError, match="Pos0, Pos1"):
        load(tmp_path)
    rest.unlink()
    short = load(tmp_path / "r_MMStack_Pos1.ome.tif")
    assert_holds(short, VALUES[1, 0], "zcyx")
    assert "17 of the 36 planes" in short.notices[1]


def test_micro_manager_positions_in_one_file(tmp_path):
    path, planes = tmp_path / "renamed.tif", mm_planes(0) | mm_planes(1)
    del planes[1, 2, 1, 0]
    labels = [{"Label": "A1"}, {"Label": "B2"}]
    acquisitions.write_mmstack(path, planes, **SUMMARY, StagePositions=labels)
    assert_holds(load(path, scene="B2"), VALUES[1], "tzcyx")
    with pytest.raises(InputError, match="A1, B2"):
        load(path)
    with pytest.raises(InputError, match="t 1, z 2, channel 1 is missing"):
        load(path, scene="A1")


def test_micro_manager_after_a_crash(tmp_path):
    acquisitions.write_mmstack(tmp_path / "a.tif", mm_planes(0), **SUMMARY)
    with (tmp_path / "a.tif").open("r+b") as file:
        file.seek(12)
        file.write(bytes(4))
    with pytest.raises(InputError, match="lacks Micro-Manager's index"):
        load(tmp_path / "a.tif")


@pytest.mark.parametrize("inner", ["", "Full resolution"])
def test_ndtiff(tmp_path, inner):
    entries = [
        (
            {"channel": "gra"[c], "z": z - 2, "position": p, "time": t},
            VALUES[p, t, z, c],
            {"ZPosition_um_Intended": 1.5 * z},
        )
        for p, t, z, c in np.ndindex(VALUES.shape[:4])
    ]
    folder = tmp_path / "set" / inner
    acquisitions.write_ndtiff(folder, entries, files=2, PixelSize_um=0.5)
    for path in tmp_path / "set", folder / "a_NDTiffStack_1.tif":
        volume = load(path, scene="position1")
        order = ["gra".index(name) for name in volume.channel_names]
        assert_holds(volume, VALUES[1][:, :, order], "tzcyx")
        assert volume.geometry.spacing == (1.5, 0.5, 0.5)
    with pytest.raises(InputError, match="position0, position1"):
        load(path)
    os.truncate(folder / "a_NDTiffStack.tif", 9000)
    with pytest.raises(InputError, match="truncated"):
        load(path, scene="1")
    (folder / "NDTiff.index").unlink()
    with pytest.raises(InputError, match=r"NDTiff\.index"):
        load(path)


def scan(tmp_path, frames, first=1, rois=None, **settings):
    own = {"hChannels.channelSave": "[1;2;4]", "hStackManager.enable": "true"}
    own |= {"hStackManager.numSlices": 4, "hStackManager.stackZStepSize": 5}
    own |= {key.replace("_", "."): value for key, value in settings.items()}
    acquisitions.write_scanimage(tmp_path / "a.tif", frames.reshape(-1, 9, 11), own, first, rois)
    return tmp_path / "a.tif"


def test_scanimage_fast_stacks_lose_their_flyback_frames(tmp_path):
    frames = np.concatenate([VALUES[0], VALUES[1, :, :2]], axis=1).reshape(-1, 3, 9, 11)
    fast = {"hFastZ_enable": "true", "hFastZ_numDiscardFlybackFrames": 2}
    volume = load(scan(tmp_path, frames, **fast, hRoiManager_scanFramePeriod=0.5))
    assert_holds(volume, VALUES[0], "tzcyx")
    assert (volume.geometry.spacing, volume.geometry.time_step) == ((5, 2, 2), 3)
    assert not volume.notices
    later = load(scan(tmp_path, frames[2:-3], first=3, **fast))
    assert_holds(later, VALUES[0, 1], "zcyx")
    assert "within a volume" in later.notices[0]
    with pytest.raises(InputError, match="averaged"):
        load(scan(tmp_path, frames, **fast, hScan2D_logAverageFactor=2))


def test_scanimage_slow_stacks_and_movies(tmp_path):
    by_slice = VALUES[0].swapaxes(0, 1)
    repeated = {"hStackManager_framesPerSlice": 6, "hScan2D_logAverageFactor": 2}
    assert_holds(load(scan(tmp_path, by_slice, **repeated)), VALUES[0], "tzcyx")
    assert_holds(load(scan(tmp_path, by_slice[:3], **repeated)), VALUES[0, :, :3], "tzcyx")
    uneven = load(scan(tmp_path, VALUES[0, 0], hStackManager_zs="[0 1 2 9]"))
    assert "not evenly spaced" in uneven.notices[0]
    movie = scan(tmp_path, by_slice[0], hStackManager_enable="false", **repeated)
    assert_holds(load(movie), by_slice[0], "tcyx")
    regions = scan(tmp_path, VALUES[0], rois=[{}, {}], hRoiManager_mroiEnable="true")
    with pytest.raises(InputError, match="2 regions"):
        load(regions)


def test_scanimage_3(tmp_path):
    lines = "acq.numberOfChannelsSave=3", "acq.numberOfZSlices=4", "acq.zStepSize=2"
    text = "\r".join(f"state.{line}" for line in lines)
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        for frame in VALUES[0, 0].reshape(-1, 9, 11):
            writer.write(frame, description=text, metadata=None)
    assert_holds(load(tmp_path / "a.tif"), VALUES[0, 0], "zcyx")


@pytest.mark.parametrize("compression", [None, "lzw"])
def test_lsm(tmp_path, compression):
    values, path = VALUES // 30, tmp_path / "a.lsm"
    acquisitions.write_lsm(path, values, compression)
    volume = load(path, scene="1")
    assert_holds(volume, values[1], "tzcyx")
    box = Box((1, 1, 1, 2, 3), (3, 3, 3, 8, 9))
    np.testing.assert_array_equal(volume.voxels.read(box), values[1].swapaxes(1, 2)[box.slices])
    assert (volume.geometry.spacing, volume.geometry.time_step) == ((1.5, 0.2, 0.2), 3)
    assert not volume.vector_pixels
    with pytest.raises(InputError, match="position0, position1"):
        load(path)
    with pytest.raises(InputError, match="only read"):
        save(volume_of(STACK), tmp_path / "b.lsm")


def test_other_named_axes_are_never_z(tmp_path):
    tifffile.imwrite(tmp_path / "a.ome.tif", STACK, metadata={"axes": "AYX"})
    with pytest.raises(InputError, match="angle0, angle1"):
        load(tmp_path / "a.ome.tif")
    assert_holds(load(tmp_path / "a.ome.tif", scene="angle2"), STACK[2], "yx")
    assert_holds(load(tmp_path / "a.ome.tif", axes="zyx"), STACK, "zyx")
    tifffile.imwrite(tmp_path / "b.tif", STACK, metadata={"axes": "EYX"})
    assert_holds(load(tmp_path / "b.tif"), STACK, "cyx")
    with pytest.raises(InputError, match="no scene '3'"):
        load(tmp_path / "b.tif", scene="3")
