"""Finding the image in a TIFF file."""

from __future__ import annotations

import math
from typing import Any

import tifffile

from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.binary import stored_array
from bigdiffuse.formats.common.options import ReadOptions
from bigdiffuse.formats.common.stored import UNNAMED, Axis, Stored, choose_dataset
from bigdiffuse.formats.common.volume import Voxels
from bigdiffuse.formats.tiffs import calibration
from bigdiffuse.formats.tiffs.pages import Pages, check_codec, check_page, open_tiff
from bigdiffuse.storage import Location

_NAMES = {"T": "t", "C": "c", "S": "c", "Z": "z", "Y": "y", "X": "x"}


def read(location: Location, options: ReadOptions) -> Stored:
    with open_tiff(location) as tiff:
        _check_complete(tiff, location)
        images = {
            str(n): s for n, s in enumerate(tiff.series) if n == 0 or not s.keyframe.is_reduced
        }
        if options.dataset is None and _is_appended_stack(list(images.values())):
            number, series = "0", images["0"]
            pages = [image.keyframe for image in images.values()]
            shape, letters = (len(pages), *series.keyframe.shape), f"I{series.keyframe.axes}"
        else:
            number = choose_dataset(location, list(images), options.dataset)
            series, pages = images[number], None
            shape, letters = series.shape, series.axes
        check_codec(series.keyframe, location)
        array, sources = _array(series, pages, shape, location)
        name = "ome-tiff" if tiff.is_ome else "tiff"
        stored = Stored(array, [], name, sources, metadata={"dataset": number})
        _name_axes(stored, letters, series, options)
        calibration.adopt(stored, tiff, series.keyframe, int(number))
    return stored


def _check_complete(tiff: Any, location: Location) -> None:
    """Refuse a file that tifffile would read as a shorter stack."""
    is_whole = len(tiff.pages) > 0
    if is_whole:
        tiff.filehandle.seek(tiff.pages.next_page_offset)
        is_whole = tiff.filehandle.read(tiff.tiff.offsetsize) == bytes(tiff.tiff.offsetsize)
    if is_whole and tiff.is_imagej and not tiff.is_ome:
        present = sum(series.size // series.keyframe.size for series in tiff.series)
        is_whole = present * tiff.pages.first.shaped[0] >= tiff.imagej_metadata.get("images", 1)
    if not is_whole:
        raise InputError(f"{location} is truncated or damaged: pages are missing. Copy it again.")


def _is_appended_stack(images: list[Any]) -> bool:
    """tifffile makes a series of each plane that was appended to a file by itself."""
    kinds = {(image.kind, image.shape, image.dtype, len(image)) for image in images}
    first = images[0]
    return len(images) > 1 and kinds == {("shaped", first.keyframe.shape, first.dtype, 1)}


def _array(
    series: Any, pages: list[Any] | None, shape: tuple[int, ...], location: Location
) -> tuple[Voxels, tuple[Location, ...]]:
    tiff = series.parent
    if pages is None and not series.is_multifile and series.dataoffset is not None:
        dtype = series.dtype.newbyteorder(tiff.byteorder)
        is_here = series.keyframe.parent is tiff
        if is_here and (
            series.is_truncated or len(series) * series.keyframe.size == math.prod(shape)
        ):
            return stored_array(location, shape, dtype, start=series.dataoffset), (location,)
    files, places = {location: 0}, []
    for page in pages or series:
        if page is None:
            raise InputError(
                f"{location} is incomplete: its metadata names planes that are missing. "
                "Copy it again, with all the files that belong to it."
            )
        if not page.offset:
            raise InputError(f"{location} has planes without a header. Save it as OME-TIFF.")
        file = location if page.parent is tiff else Location.parse(page.parent.filehandle.path)
        check_page(page, file)
        places.append((files.setdefault(file, len(files)), page.offset))
    return Pages.of(tuple(files), places, series.keyframe, shape), tuple(files)


def _name_axes(stored: Stored, letters: str, series: Any, options: ReadOptions) -> None:
    page = series.keyframe
    is_unlabelled = series.kind == "shaped" and '"axes"' not in page.shaped_description
    if letters == "SYX" and is_unlabelled:
        # Unless told otherwise, tifffile stores a stack of 3 or 4 planes as one colour image.
        letters = "QYX"
        if options.axes is None:
            stored.notices.append(
                "The planes are taken as slices. If colours, set input.axes: cyx."
            )
    if letters.endswith("YXQ") and stored.array.shape[-1] == 1:
        letters = "Q" * len(letters)
    stored.axes = [Axis(_NAMES.get(letter, UNNAMED)) for letter in letters]
    stored.vector_pixels = "S" in letters
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE:
        stored.notices.append("The file has a colour table; its indices are taken as grey values.")
