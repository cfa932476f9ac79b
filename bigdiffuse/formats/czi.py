"""Zeiss CZI, through pylibCZIrw, which also stitches mosaics."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

import numpy as np
from pylibCZIrw import czi

from bigdiffuse.boxes import Box, Index
from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.options import ReadOptions
from bigdiffuse.formats.common.scenes import choose_scene
from bigdiffuse.formats.common.stacking import gathered, squeezed
from bigdiffuse.formats.common.stored import Axis, Stored
from bigdiffuse.storage import Location

_DTYPES = {"Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4"}
_COLOUR_DTYPES = {"Bgr24": "u1", "Bgr48": "u2", "Bgr96Float": "f4"}
# Each of these makes scenes of its own.
_WORDS = {"S": "scene", "V": "view", "I": "illumination", "R": "rotation", "H": "phase"}
_IMAGE = "Metadata/Information/Image"

# The coordinates other than T, C and Z.
_Scene = tuple[tuple[str, int], ...]
# The tiles, in y and x, of each plane (t, c, z).
_Planes = dict[Index, list[Box]]
# Each channel with each type of pixel that it has.
_Types = set[tuple[int, str]]


@dataclass(frozen=True)
class _CziArray:
    location: Location
    scene: _Scene
    # The file's coordinates of the first voxel.
    corner: Index
    # t, c, z, y, x, and then the colours of a colour image.
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]
    # For each channel. The library would convert all scenes to the type of the first.
    pixel_types: tuple[str, ...]

    def read(self, box: Box) -> np.ndarray:
        others = dict(self.scene)
        scene = others.pop("S", None)

        def read_plane(index: Index, within: Box) -> np.ndarray:
            t, c, z, y, x = map(int, np.add(self.corner, (*index, *within.start[:2])))
            region = (x, y, within.shape[1], within.shape[0])
            plane = others | {"T": t, "C": c, "Z": z}
            values = file.read(region, plane, scene, pixel_type=self.pixel_types[index[1]])
            return values[..., ::-1][..., within.slices[2]] if within.start[2:] else values[..., 0]

        with czi.open_czi(str(self.location.local_path)) as file:
            return gathered(box, 3, self.dtype, read_plane)


def _survey(file: Any) -> tuple[dict[_Scene, _Planes], dict[_Scene, _Types]]:
    """The planes and pixel types of each scene, without the coarser levels."""
    scenes: dict[_Scene, _Planes] = defaultdict(lambda: defaultdict(list))
    types = defaultdict(set)

    def note(_: int, block: Any) -> bool:
        place, area = block.coordinate.to_dict(), block.logicalRect
        plane = tuple(place.pop(name, 0) for name in "TCZ")
        scene = tuple(sorted(place.items(), key=lambda pair: (pair[0] != "S", pair[0])))
        scenes[scene][plane].append(Box((area.y, area.x), (area.y + area.h, area.x + area.w)))
        types[scene].add((plane[1], block.pixelType.name))
        return True

    file.enumerate_subblocks_subset(note, only_layer0=True)
    return dict(sorted(scenes.items())), types


def read(location: Location, options: ReadOptions) -> Stored:
    with czi.open_czi(str(location.local_path)) as file:
        scenes, types = _survey(file)
        xml = ElementTree.fromstring(file.raw_metadata)
    _check_depth(scenes, xml, location)
    scene = list(scenes)[choose_scene(location, _names(list(scenes), xml), options.scene)]
    planes, notices = scenes[scene], list[str]()
    outer = _complete_range(planes, location, notices)
    tiles = next(iter(planes.values()))
    area = _stitched_area(tiles, location, notices)
    kinds = tuple(name for _, name in sorted(types[scene]))
    dtype, samples = _pixel_type(kinds, outer.shape[1], location)
    tile = tuple(map(max, zip(*(each.shape for each in tiles), strict=True)))
    shape, chunks = (*outer.shape, *area.shape, *samples), (1, 1, 1, *tile, *samples)
    array = _CziArray(location, scene, (*outer.start, *area.start), shape, dtype, chunks, kinds)
    axes = _axes(xml) + [Axis("c")] * len(samples)
    stored = Stored(array, axes, "czi", (location,), vector_pixels=bool(samples), notices=notices)
    if not samples:
        _adopt_channels(stored, xml, outer.slices[1])
    return squeezed(stored)


def _names(scenes: list[_Scene], xml: ElementTree.Element) -> list[str]:
    named = {
        int(each.get("Index", -1)): each.get("Name")
        for each in xml.iterfind(f"{_IMAGE}/Dimensions/S/Scenes/Scene")
    }
    shared = set.intersection(*map(set, scenes)) if len(scenes) > 1 else set()
    return [
        " ".join(
            (key == "S" and named.get(number)) or f"{_WORDS.get(key, 'block')} {number}"
            for key, number in scene
            if (key, number) not in shared
        )
        for scene in scenes
    ]


def _check_depth(scenes: dict[_Scene, _Planes], xml: ElementTree.Element, file: Location) -> None:
    found = len({z for planes in scenes.values() for _, _, z in planes})
    if found < (stated := int(xml.findtext(f"{_IMAGE}/SizeZ") or 0)):
        raise InputError(
            f"{file} is incomplete: it has {found} of its {stated} slices. Copy it again. If the "
            "acquisition was stopped, save a subset of it in ZEN."
        )


def _complete_range(planes: _Planes, location: Location, notices: list[str]) -> Box:
    """The range of t, c and z in which no plane or tile is missing.

    The library would give zeros for a missing one.
    """
    indices = np.array(list(planes))
    whole = Box(tuple(indices.min(axis=0).tolist()), tuple((indices.max(axis=0) + 1).tolist()))
    fullest = max(map(set, planes.values()), key=len)
    for index in np.ndindex(whole.shape):
        t, c, z = np.add(index, whole.start).tolist()
        if set(planes.get((t, c, z), ())) == fullest:
            continue
        if whole.start[0] < t == whole.stop[0] - 1:
            notices.append(f"The last time point of {location} is incomplete, and is left out.")
            whole = whole.with_range(0, whole.start[0], t)
            break
        problem = "has other tiles than the rest" if (t, c, z) in planes else "is missing"
        raise InputError(
            f"In {location}, the plane at t {t}, channel {c}, z {z} {problem}. "
            "Save a complete subset of it in ZEN, stitched if it is a mosaic."
        )
    for index in [index for index in planes if index[0] >= whole.stop[0]]:
        del planes[index]
    return whole


def _stitched_area(tiles: list[Box], location: Location, notices: list[str]) -> Box:
    if len(set(tiles)) < len(tiles):
        raise InputError(
            f"{location} has tiles that lie exactly on each other, so they make no mosaic. "
            "Split its tiles into files in ZEN."
        )
    corners = np.array([(tile.start, tile.stop) for tile in tiles])
    rows, columns = np.unique(corners[..., 0]), np.unique(corners[..., 1])
    covered = np.zeros((len(rows) - 1, len(columns) - 1), bool)
    for ys, xs in corners.transpose(0, 2, 1):
        covered[slice(*rows.searchsorted(ys)), slice(*columns.searchsorted(xs))] = True
    if len(tiles) > 1:
        gaps = " Between them it is 0: input.no_data: 0 leaves that out." * (not covered.all())
        notices.append(
            f"{location} is a mosaic of {len(tiles)} tiles, which are put where it says, without "
            f"blending.{gaps}"
        )
    return Box((int(rows[0]), int(columns[0])), (int(rows[-1]), int(columns[-1])))


def _pixel_type(
    kinds: tuple[str, ...], channels: int, location: Location
) -> tuple[np.dtype, Index]:
    """The channels' number type, and the length of an axis of colours if there is one."""
    names = set(kinds)
    if len(kinds) == channels and names <= _DTYPES.keys():
        return np.result_type(*(_DTYPES[name] for name in names)), ()
    if channels == 1 and len(names) == 1 and names <= _COLOUR_DTYPES.keys():
        return np.dtype(_COLOUR_DTYPES[min(names)]), (3,)
    raise InputError(
        f"{location} has {channels} channel(s) of {', '.join(sorted(names))} pixels, but only grey "
        "channels of one type each, or one in colour, are read. Split or convert them in ZEN."
    )


def _axes(xml: ElementTree.Element) -> list[Axis]:
    interval = xml.findtext(f"{_IMAGE}/Dimensions/T/Positions/Interval/Increment")
    axes = [Axis("t", float(interval), unit="second") if interval else Axis("t"), Axis("c")]
    for name in "zyx":
        metres = xml.findtext(f"Metadata/Scaling/Items/Distance[@Id='{name.upper()}']/Value")
        axes.append(Axis(name, float(f"{float(metres or 0) * 1e6:.12g}"), unit="micrometer"))
    return axes


def _adopt_channels(stored: Stored, xml: ElementTree.Element, used: slice) -> None:
    acquired = xml.findall(f"{_IMAGE}/Dimensions/Channels/Channel")[used]
    if all(names := [channel.get("Name", "") for channel in acquired]):
        stored.channel_names = names
    for channels in acquired, xml.findall("Metadata/DisplaySetting/Channels/Channel")[used]:
        # As #AARRGGBB.
        colours = [(channel.findtext("Color") or "")[-6:].upper() for channel in channels]
        if colours and all(len(colour) == 6 for colour in colours):
            stored.channel_colours = colours
