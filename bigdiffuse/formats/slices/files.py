"""One image file of a folder: a slice, or a TIFF stack."""

from __future__ import annotations

from typing import Any

from bigdiffuse.formats import picture, png
from bigdiffuse.formats.common.options import ReadOptions
from bigdiffuse.formats.common.registry import READ_ONLY
from bigdiffuse.formats.common.stored import Axis, Stored
from bigdiffuse.formats.common.voxels import as_input_error
from bigdiffuse.formats.tiffs import calibration, imagej
from bigdiffuse.formats.tiffs import read as tiff_reader
from bigdiffuse.formats.tiffs.pages import Pages, check_codec, check_page, open_tiff
from bigdiffuse.storage import Location

DAMAGED = "It is damaged or truncated: restore it from a copy."
# Previews and photographs are more often among the others.
USUAL_ENDINGS = (".tif", ".tiff", ".png")
_PICTURES = READ_ONLY["picture"].endings


def is_image(name: str) -> bool:
    return name.lower().endswith(USUAL_ENDINGS + _PICTURES) and not name.startswith(".")


def open_slice(file: Location, *, calibrated: bool = False) -> Stored | None:
    """Open a file as one slice of a stack, with z first. None if it has several planes."""
    with as_input_error(file, DAMAGED):
        if file.name.lower().endswith((".png", *_PICTURES)):
            reader = png if file.name.lower().endswith(".png") else picture
            stored = reader.read(file, ReadOptions())
            stored.axes.insert(0, Axis("z"))
            return stored
        with open_tiff(file) as tiff:
            page = tiff.pages.first
            if _has_more_planes(tiff, page):
                return None
            check_page(page, file)
            check_codec(page, file)
            axes = [Axis(name) for name in "z" + page.axes.lower().replace("s", "c")]
            array = imagej.true_values(
                Pages.of((file,), [(0, page.offset)], page, page.shape), tiff
            )
            stored = Stored(array, axes, "slices", (file,), vector_pixels=True)
            if calibrated:
                calibration.adopt(stored, tiff, page)
        return stored


def open_stack(file: Location) -> Stored:
    with as_input_error(file, DAMAGED):
        return tiff_reader.read(file, ReadOptions())


def _has_more_planes(tiff: Any, page: Any) -> bool:
    if "Z" in page.axes or any(not other.keyframe.is_reduced for other in tiff.pages[1:2]):
        return True
    # A stack can have one page header, with all its planes behind the first.
    has_room = page.is_final and tiff.filehandle.size >= 2 * page.nbytes
    return has_room and not tiff.is_ome and tiff.series[0].is_truncated
