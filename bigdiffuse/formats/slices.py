"""A folder, or a pattern, of TIFF or PNG files with one slice each."""

from __future__ import annotations

import fnmatch
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.errors import InputError
from bigdiffuse.formats import png
from bigdiffuse.formats.common.listing import is_litter
from bigdiffuse.formats.common.numbering import in_order
from bigdiffuse.formats.common.options import OutputPlan, ReadOptions, WriteOptions
from bigdiffuse.formats.common.stored import Axis, Stored
from bigdiffuse.formats.common.streaming import planes
from bigdiffuse.formats.common.volume import Volume
from bigdiffuse.formats.common.voxels import blaming
from bigdiffuse.formats.tiffs import calibration
from bigdiffuse.formats.tiffs import write as tiff_writer
from bigdiffuse.formats.tiffs.pages import Pages, check_codec, check_page, open_tiff
from bigdiffuse.storage import Location

_ENDINGS = (".tif", ".tiff", ".png")
_LEAST_EDGE = 128


@dataclass(frozen=True)
class _Stack:
    folder: Location
    names: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]

    def read(self, box: Box) -> np.ndarray:
        result, within = np.empty(box.shape, self.dtype), Box(box.start[1:], box.stop[1:])
        for plane, name in zip(result, self.names[box.slices[0]], strict=True):
            file = self.folder / name
            with blaming(file, "It is damaged or truncated: restore it from a copy."):
                image = _open_slice(file).array
                if (image.shape, image.dtype) != (self.shape[1:], self.dtype):
                    raise InputError(f"{file} has changed since the run began. Start it again.")
                plane[...] = image.read(within)
        return result


def _open_slice(file: Location, *, calibrated: bool = False) -> Stored:
    """Open one image. Its axes are given as in a stack, with z first."""
    if file.name.lower().endswith(".png"):
        stored = png.read(file, ReadOptions())
        stored.axes.insert(0, Axis("z"))
        return stored
    with open_tiff(file) as tiff:
        page = tiff.pages.first
        if _has_more_planes(tiff, page):
            raise InputError(
                f"{file} holds several planes, so it is no slice. Give it as input.path by "
                "itself, or pick the slices with a pattern."
            )
        check_page(page, file)
        check_codec(page, file)
        axes = [Axis(name) for name in "z" + page.axes.lower().replace("s", "c")]
        array = Pages.of((file,), [(0, page.offset)], page, page.shape)
        stored = Stored(array, axes, "slices", (file,), vector_pixels=True)
        if calibrated:
            calibration.adopt(stored, tiff, page)
    return stored


def _has_more_planes(tiff: Any, page: Any) -> bool:
    if "Z" in page.axes or any(not other.keyframe.is_reduced for other in tiff.pages[1:2]):
        return True
    # A stack can have one page header, with all its planes behind the first.
    has_room = page.is_final and tiff.filehandle.size >= 2 * page.nbytes
    return has_room and not tiff.is_ome and tiff.series[0].is_truncated


def _is_image(name: str) -> bool:
    return name.lower().endswith(_ENDINGS) and not name.startswith(".")


def _find(location: Location, notices: list[str]) -> tuple[Location, list[str]]:
    is_folder = location.is_folder()
    folder = location if is_folder else location.parent
    names = [name for name in folder.names() if _is_image(name)]
    if not is_folder:
        names = [name for name in names if fnmatch.fnmatch(name.lower(), location.name.lower())]
    if not names:
        raise InputError(
            f"{location} holds no Zarr metadata and no TIFF or PNG slices. Check the path."
            if is_folder
            else f"{location} does not exist, and matches no TIFF or PNG files. Check the path; "
            "only its last part can be a pattern."
        )
    return folder, in_order(names, location, notices)


def read(location: Location, options: ReadOptions) -> Stored:
    notices: list[str] = []
    folder, names = _find(location, notices)
    with blaming(folder / names[0]):
        first = _open_slice(folder / names[0], calibrated=True)
    image, chunks = first.array, first.array.chunks
    for name in names[1:]:
        with blaming(folder / name, "It is damaged or truncated: restore it from a copy."):
            other = _open_slice(folder / name).array
        if (other.shape, other.dtype) != (image.shape, image.dtype):
            raise InputError(
                f"The slice {folder / name} is {other.shape} {other.dtype}, but {names[0]} is "
                f"{image.shape} {image.dtype}. Replace it, or leave it out with a pattern in "
                "input.path."
            )
        chunks = tuple(map(max, chunks, other.chunks))
    # Each read opens a file and parses its header, which is too slow to do for a few rows.
    least = [
        min(length, -(-_LEAST_EDGE // chunk) * chunk)
        for chunk, length in zip(chunks, image.shape, strict=True)
    ]
    files = tuple(folder / name for name in names)
    return replace(
        first,
        array=_Stack(folder, tuple(names), (len(names), *image.shape), image.dtype, (1, *least)),
        format="slices",
        sources=(folder,) if folder == location else files,
        notices=notices + first.notices,
        metadata=first.metadata | {"voxel_sources": files},
    )


def is_volume(location: Location) -> bool:
    if not location.is_folder():
        return False
    slices = {file.name for file in read(location, ReadOptions()).metadata["voxel_sources"]}
    notices: list[str] = []
    _find(location, notices)
    # A folder of unrelated pictures can be read as a stack, but must not be removed as one.
    is_numbered = not notices and all(any(map(str.isdigit, name)) for name in slices)
    return is_numbered and all(name in slices or is_litter(name) for name in location.names())


def plan(
    volume: Volume, target: Location, options: WriteOptions, dtype: np.dtype | None
) -> OutputPlan:
    has_channels = volume.length("c") > 1 and not tiff_writer.is_rgb(volume)
    if has_channels or min(volume.length("t"), volume.length("z")) > 1:
        raise InputError(
            f"A folder of slices holds one grey or colour stack, but the input is {volume.axes} "
            f"{list(volume.shape_in(volume.axes))}. Choose an output such as .ome.zarr or .ome.tif."
        )
    planned = tiff_writer.plan(volume, target, options, dtype)
    return replace(planned, files=volume.length("t") * volume.length("z"))


def _names(volume: Volume, count: int) -> list[str]:
    if volume.format == "slices" and len(volume.metadata["voxel_sources"]) == count:
        return [f"{Path(file.name).stem}.tif" for file in volume.metadata["voxel_sources"]]
    return [f"slice_{number:0{max(4, len(str(count - 1)))}}.tif" for number in range(count)]


def write(volume: Volume, path: Path, plan: OutputPlan, memory: int) -> None:
    path.mkdir(exist_ok=True)
    axes = plan.axes[plan.axes.index("y") :]
    names = _names(volume, volume.length("t") * volume.length("z"))
    for number, plane in enumerate(planes(volume, plan.axes, memory)):
        placed = _starting_at(volume, number % volume.length("z"))
        tiff_writer.write_planes(iter([plane]), path / names[number], placed, plan, axes)


def _starting_at(volume: Volume, plane: int) -> Volume:
    (first, *others), step = volume.geometry.origin, volume.geometry.spacing[0]
    return replace(
        volume, geometry=replace(volume.geometry, origin=(first + plane * step, *others))
    )
