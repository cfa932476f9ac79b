"""Images that are spread over several TIFF files, from any of those or from their folder."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from xml.etree import ElementTree

from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.binary import data_file
from bigdiffuse.formats.tiffs import micromanager
from bigdiffuse.formats.tiffs.pages import open_tiff
from bigdiffuse.storage import Location

COMPANION = ".companion.ome"
_ENDINGS = (".tif", ".tiff", ".btf", ".tf8", ".tf2")


def _tiffs(folder: Location) -> list[str]:
    """The names of a folder's TIFF files, with those named as OME-TIFF first."""
    names = (name for name in folder.names() if name.lower().endswith(_ENDINGS))
    return sorted((n for n in names if n[0] != "."), key=lambda n: (".ome." not in n.lower(), n))


def entry_of(folder: Location) -> Location | None:
    """A file that opens the set in a folder. None if its files stand alone, as slices do."""
    # Version 2 of NDTiff has a folder for each resolution.
    if (folder / "Full resolution" / micromanager.INDEX).exists():
        folder = folder / "Full resolution"
    for name in _tiffs(folder)[:1]:
        if micromanager.is_named_as_stack(name):
            return folder / name
        try:
            with open_tiff(folder / name) as tiff:
                return folder / name if is_member(tiff) else None
        except (ValueError, SyntaxError):
            # The reader of slices will name the damage.
            return None
    return None


def is_member(tiff: Any) -> bool:
    """Whether a file's OME-XML lies elsewhere, or puts planes in other files."""
    if not tiff.is_ome:
        return False
    root = ElementTree.fromstring(tiff.ome_metadata)
    return root.find("{*}BinaryOnly") is not None or len(_files(root)) > 1


def _files(element: ElementTree.Element) -> list[str]:
    names = (uuid.get("FileName") for uuid in element.iterfind(".//{*}TiffData/{*}UUID"))
    return list(dict.fromkeys(filter(None, names)))


def describing_file(location: Location) -> Location:
    """The file that holds a TIFF file's OME-XML, which is usually that file itself."""
    if location.name.lower().endswith(COMPANION):
        return location
    with open_tiff(location) as tiff:
        xml = tiff.ome_metadata if tiff.is_ome else ""
    if "BinaryOnly" not in xml:
        return location
    pointer = ElementTree.fromstring(xml).find("{*}BinaryOnly")
    if pointer is None:
        return location
    described = location.parent / pointer.attrib["MetadataFile"]
    if not described.exists():
        raise InputError(
            f"{location} is part of an OME-TIFF set whose metadata file {described.name} is "
            "missing. Copy that too, or set input.axes to read this file by itself."
        )
    return described


@contextmanager
def open_described(described: Location) -> Iterator[tuple[Any, Location]]:
    """Open a TIFF file with the OME-XML in `described`. Yield it, and its location."""
    if not described.name.lower().endswith((".ome", ".xml")):
        with open_tiff(described) as tiff:
            yield tiff, described
        return
    # Written anew, since tifffile takes neither another encoding nor a comment at the end.
    root = ElementTree.fromstring(described.read())
    names = _files(root)
    if not names:
        raise InputError(f"{described} names no TIFF files. Give the image file as input.")
    present = next((name for name in names if (described.parent / name).exists()), names[0])
    first = data_file(described, present)
    xml = ElementTree.tostring(root, encoding="unicode")
    with open_tiff(first, omexml=xml, is_shaped=False) as tiff:
        yield tiff, first


def images_of(tiff: Any) -> list[ElementTree.Element]:
    """The OME-XML's images that have planes."""
    images = ElementTree.fromstring(tiff.ome_metadata).findall("{*}Image")
    return [image for image in images if image.find("{*}Pixels/{*}TiffData") is not None]


def series_of(tiff: Any, images: list[ElementTree.Element]) -> list[Any]:
    """tifffile's series for each image, or None where it has passed over one."""
    found = [series for series in tiff.series if series.kind == "ome"]
    if len(found) == len(images):
        return found
    by_file = {series.keyframe.parent.filename: series for series in found}
    homes = [next((n for n in _files(image) if n in by_file), None) for image in images]
    return [by_file[home] if home and homes.count(home) == 1 else None for home in homes]


def only_image_in(file: Location, images: list[ElementTree.Element]) -> int | None:
    """The number of the only image that has planes in a file, or None.

    A set often has a file for each position. Giving that file then chooses the position.
    """
    holding = [number for number, image in enumerate(images) if file.name in _files(image)]
    return holding[0] if len(holding) == 1 else None


def refuse_strays(folder: Location, images: list[ElementTree.Element], described: Location) -> None:
    members = {described.name, *(name for image in images for name in _files(image))}
    ending = ".ome." if any(".ome." in name.lower() for name in members) else "."
    for name in _tiffs(folder):
        if name not in members and ending in name.lower():
            raise InputError(
                f"{folder} holds the OME-TIFF set of {described.name}, but also {name}, which is "
                "no part of it. Give one file of the set that you want as input."
            )
