"""Finding the image in a TIFF file."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import tifffile

from bigdiffuse.errors import InputError
from bigdiffuse.formats.common import nabu
from bigdiffuse.formats.common.binary import stored_array
from bigdiffuse.formats.common.options import ReadOptions
from bigdiffuse.formats.common.scenes import SeveralScenes, choose_scene
from bigdiffuse.formats.common.stacking import EndToEnd, Stacked
from bigdiffuse.formats.common.stored import UNNAMED, Axis, Stored, choose_dataset
from bigdiffuse.formats.common.volume import Voxels
from bigdiffuse.formats.tiffs import calibration, imagej, micromanager, positions, scanimage, sets
from bigdiffuse.formats.tiffs.pages import Pages, check_codec, check_page, open_tiff, place_of
from bigdiffuse.storage import Location

_NAMES = {"T": "t", "C": "c", "S": "c", "Z": "z", "Y": "y", "X": "x"}


def read(location: Location, options: ReadOptions) -> Stored:
    file = sets.entry_of(location) if _is_folder(location) else location
    if file is None:
        raise InputError(f"{location} is a folder, but no set of TIFF files. Remove input.format.")
    if not file.name.lower().endswith(sets.COMPANION):
        # tifffile would extrapolate the pages of an old ScanImage file, and can miss the last.
        with open_tiff(file, is_scanimage=False) as tiff:
            if stored := _read_acquisition(tiff, file, location, options):
                return stored
    try:
        described = sets.describing_file(file)
    except InputError:
        if options.axes is None or file != location:
            raise
        described = file
    with sets.open_described(described) as (tiff, opened):
        _check_complete(tiff, opened)
        images = sets.images_of(tiff) if tiff.is_ome else []
        if file != location:
            sets.refuse_strays(location, images, described)
        stored = _read_ome(tiff, images, opened, location, options) if images else None
        stored = stored or _read_series(tiff, opened, options)
    if described not in stored.sources:
        stored.sources += (described,)
    stored.companions += (file, opened)
    nabu.adopt_infos(stored, file.parent, file.name.rpartition(".")[0])
    return stored


def _is_folder(location: Location) -> bool:
    # A web server answers for a file as it does for a folder.
    return (location.is_local or "." not in location.name) and location.is_folder()


def is_volume(location: Location) -> bool:
    """Whether a TIFF file stands alone. Other files may depend on a member of a set."""
    if _is_folder(location) or read(location, ReadOptions()).sources != (location,):
        return False
    with open_tiff(location) as tiff:
        return not sets.is_member(tiff)


def _read_acquisition(
    tiff: Any, file: Location, given: Location, options: ReadOptions
) -> Stored | None:
    """Read a file whose software has its own way to say where each plane belongs."""
    if not tiff.pages:
        return None
    number, tiff.is_scanimage = 0, tiff.pages.first.is_scanimage
    if micromanager.is_stack(tiff):
        stored, number = micromanager.read_stack(tiff, file, given, options.scene)
    elif micromanager.is_ndtiff(tiff):
        stored = micromanager.read_ndtiff(tiff, file, options.scene)
    elif tiff.is_scanimage and not (tiff.is_imagej or tiff.is_ome or tiff.is_shaped):
        _check_complete(tiff, file)
        choose_scene(file, [None], options.scene)
        stored = scanimage.read(tiff, file, has_axes=options.axes is not None)
    elif options.axes is None and micromanager.has_lost_index(tiff):
        raise InputError(
            f"{file} lacks Micro-Manager's index, as after a crash, so the order of its planes is "
            "not known. Save it anew from Micro-Manager, or set input.axes."
        )
    else:
        return None
    choose_dataset(given, ["0"], options.dataset)
    stored.format = "ome-tiff" if tiff.is_ome else "tiff"
    calibration.adopt(stored, tiff, tiff.pages.first, number)
    if tiff.is_micromanager:
        micromanager.adopt_summary(stored, tiff)
    return stored


def _read_ome(
    tiff: Any, images: list[Any], file: Location, given: Location, options: ReadOptions
) -> Stored | None:
    """Read one of the images in the OME-XML. None if the file is to be read without that."""
    found = sets.series_of(tiff, images)
    number = sets.only_image_in(given, images) if options.scene is None else None
    if options.dataset is not None:
        number = int(choose_dataset(given, [*map(str, range(len(images)))], options.dataset))
    elif len(images) == 1:
        number = 0
    elif number is None:
        try:
            number = choose_scene(given, [image.get("Name") for image in images], options.scene)
        except SeveralScenes as error:
            error.args = (f"{error} input.dataset takes their numbers too.",)
            raise
        options = replace(options, scene=None)
    if found[number] is not None:
        return _stored(tiff, found[number], number, file, options)
    is_alone = len(images) == 1 and not sets.is_member(tiff)
    sizes = images[0].find("{*}Pixels").attrib
    is_stack = is_alone and sizes.get("SizeT") == sizes.get("SizeC") == "1"
    if is_stack or (is_alone and tiff.series[0].kind in ("imagej", "shaped")) or options.axes:
        return None
    raise InputError(
        f"The planes that the OME-XML of {given} describes are missing, or do not fit it. Copy all "
        "files of the set to one local folder under their own names, or set input.axes to read "
        "this file by itself."
    )


def _read_series(tiff: Any, file: Location, options: ReadOptions) -> Stored:
    images = {str(n): s for n, s in enumerate(tiff.series) if n == 0 or not s.keyframe.is_reduced}
    if options.dataset is None and _is_appended_stack(list(images.values())):
        return _stored(tiff, images["0"], 0, file, options, [s.keyframe for s in images.values()])
    if options.dataset is None and options.scene is None and _are_slabs(list(images.values())):
        return _of_slabs(tiff, list(images.values()), file, options)
    if options.dataset is None and options.scene is not None and len(images) > 1:
        number = list(images)[choose_scene(file, list(images), options.scene)]
        options = replace(options, scene=None)
    else:
        number = choose_dataset(file, list(images), options.dataset)
    return _stored(tiff, images[number], int(number), file, options)


def _stored(
    tiff: Any,
    series: Any,
    number: int,
    file: Location,
    options: ReadOptions,
    pages: list[Any] | None = None,
) -> Stored:
    page, shape, letters = series.keyframe, series.shape, series.axes
    if pages:
        shape, letters = (len(pages), *page.shape), f"I{page.axes}"
    if tiff.is_lsm:
        letters = letters.replace("P", "R")
    if not set("CS") & set(letters):
        letters = letters.replace("E", "C")
    check_codec(page, file)
    array, sources = _array(series, pages, shape, file)
    # Naming every axis overrides what the file calls them.
    if options.scene is not None or len(options.axes or "") != len(letters):
        array, letters = positions.one_scene(array, letters, file, options.scene)
    name = "ome-tiff" if tiff.is_ome else "tiff"
    stored = Stored(imagej.true_values(array, tiff), [], name, sources)
    stored.metadata["dataset"] = str(number)
    _name_axes(stored, letters, series, options)
    calibration.adopt(stored, tiff, page, number)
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
    """Whether the series are single planes of one stack.

    tifffile makes a series of each plane that was appended to a file by itself.
    """
    kinds = {(image.kind, image.shape, image.dtype, len(image)) for image in images}
    first = images[0]
    return len(images) > 1 and kinds == {("shaped", first.keyframe.shape, first.dtype, 1)}


def _are_slabs(images: list[Any]) -> bool:
    """Whether the series are slabs of one stack.

    A loop appends such slabs, of like planes and one name. The last is often thinner.
    """
    kinds = {(i.kind, i.name, i.dtype, _plane_shape(i), _slab_axis(i)) for i in images}
    model = max(images, key=lambda image: image.ndim)
    is_stack = _slab_axis(model) in "QZT" and model.axes[1:] in ("YX", "YXS")
    return len(images) > 1 and len(kinds) == 1 and model.kind == "shaped" and is_stack


def _plane_shape(series: Any) -> tuple[int, ...]:
    return series.shape[series.axes[0] != "Y" :]


def _slab_axis(series: Any) -> str:
    """The letter of the axis along which a slab's planes lie.

    tifffile stores an unlabelled slab of 3 or 4 planes as colours, and one plane as it is.
    """
    is_unlabelled = '"axes"' not in (series.keyframe.shaped_description or "")
    return "Q" if is_unlabelled and series.axes[0] in "SY" else series.axes[0]


def _of_slabs(tiff: Any, slabs: list[Any], file: Location, options: ReadOptions) -> Stored:
    parts = []
    for slab in slabs:
        check_codec(slab.keyframe, file)
        array = _array(slab, None, slab.shape, file)[0]
        parts.append(Stacked.of([array], (1,)) if slab.axes[0] == "Y" else array)
    model = max(slabs, key=lambda slab: (slab.ndim, slab.size))
    stored = _stored(tiff, model, 0, file, options)
    stored.array = EndToEnd(tuple(parts))
    stored.notices.append(
        f"The {len(slabs)} stacks in {file} are joined end to end. If they are images of their "
        "own, pick one with input.dataset, or all with input.scene."
    )
    return stored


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
        file = location if page.parent is tiff else Location.parse(page.parent.filehandle.path)
        number = files.setdefault(file, len(files))
        if tiff.is_lsm:
            # tifffile has mended their sizes when compressed, and their offsets beyond 4 GiB.
            places.append(place_of(page, file, number))
            continue
        if not page.offset:
            raise InputError(f"{location} has planes without a header. Save it as OME-TIFF.")
        check_page(page, file)
        places.append((number, page.offset))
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
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE and not page.parent.is_lsm:
        stored.notices.append("The file has a colour table; its indices are taken as grey values.")
