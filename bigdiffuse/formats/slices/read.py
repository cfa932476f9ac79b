"""Putting a folder's slices or stacks together."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bigdiffuse.boxes import Box, Index
from bigdiffuse.errors import InputError
from bigdiffuse.formats.common import nabu
from bigdiffuse.formats.common.listing import is_litter
from bigdiffuse.formats.common.options import ReadOptions
from bigdiffuse.formats.common.stacking import LEAST_EDGE, gathered
from bigdiffuse.formats.common.stored import Axis, Stored
from bigdiffuse.formats.common.voxels import as_input_error
from bigdiffuse.formats.slices import stacks
from bigdiffuse.formats.slices.files import DAMAGED, USUAL_ENDINGS, open_slice, open_stack
from bigdiffuse.formats.slices.numbering import Arrangement, follows_digits
from bigdiffuse.formats.slices.scans import read_scans
from bigdiffuse.formats.slices.series import find
from bigdiffuse.formats.slices.skyscan import adopt_log
from bigdiffuse.formats.tiffs import microscopes
from bigdiffuse.storage import Location


@dataclass(frozen=True)
class _Slices:
    folder: Location
    names: tuple[str, ...]
    # The lengths of the axes that count files.
    counts: Index
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]

    def read(self, box: Box) -> np.ndarray:
        return gathered(box, len(self.counts), self.dtype, self._read_slice)

    def _read_slice(self, index: Index, within: Box) -> np.ndarray:
        file = self.folder / self.names[np.ravel_multi_index(index, self.counts) if index else 0]
        image = _slice(file).array
        if (image.shape, image.dtype) != (self.shape[len(index) :], self.dtype):
            raise InputError(f"{file} has changed since the run began. Start it again.")
        with as_input_error(file, DAMAGED):
            return image.read(within)


def _slice(file: Location, *, calibrated: bool = False) -> Stored:
    if stored := open_slice(file, calibrated=calibrated):
        return stored
    raise InputError(
        f"{file} holds several planes, so it is no slice. Give it as input.path by itself, or pick "
        "the slices with a pattern."
    )


def read(location: Location, options: ReadOptions) -> Stored:
    return read_scans(location, options, _read_scan) or _read_scan(location, options)


def _read_scan(location: Location, options: ReadOptions) -> Stored:
    notices: list[str] = []
    folder, series = find(location, options, notices)
    files = tuple(folder / name for name in series.names)
    if not series.axes and not open_slice(files[0]):
        stored = open_stack(files[0])
    elif len(files) > 1 and not any(map(open_slice, files[:2])):
        stored = stacks.join(files, series, location, options)
    else:
        stored = _of_slices(folder, series, location)
        if "z" in stored.names:
            adopt_log(stored, folder, series)
            nabu.adopt_infos(stored, folder, series.names[0].rpartition("_")[0])
    if (
        options.axes is None
        and series.axes in (("t",), ("c",))
        and not set("z?") & set(stored.names)
    ):
        notices.append(
            f"By their names, the files of {location} lie along {series.axes[0]}, and are filtered "
            f"in 2D. If they are slices, set input.axes: z{stored.names[1:]}."
        )
    if options.axes is None and series.overruled:
        notices.append(
            f"The files of {location} are counted by {series.overruled!r}, and are taken as slices "
            f"all the same. To filter each in 2D, set input.axes: t{stored.names[1:]}."
        )
    metadata = stored.metadata | {"voxel_sources": files}
    if len(series.axes) == 1 and not follows_digits(series.names):
        # Version 0.1 stacked these files otherwise, so its runs must not be continued.
        metadata["slice order"] = "by signs, decimals or z"
    return replace(
        stored,
        format="slices",
        sources=(folder,) if folder == location else files,
        notices=notices + stored.notices,
        metadata=metadata,
    )


def _of_slices(folder: Location, series: Arrangement, location: Location) -> Stored:
    names = series.names
    first = _slice(folder / names[0], calibrated=True)
    image, chunks = first.array, first.array.chunks
    for name in names[1:]:
        other = _slice(folder / name).array
        if (other.shape, other.dtype) != (image.shape, image.dtype):
            raise InputError(
                f"The slice {folder / name} is {other.shape} {other.dtype}, but {names[0]} is "
                f"{image.shape} {image.dtype}. Replace it, or leave it out with a pattern in "
                "input.path."
            )
        chunks = tuple(map(max, chunks, other.chunks))
    least = [
        min(length, -(-LEAST_EDGE // chunk) * chunk)
        for chunk, length in zip(chunks, image.shape, strict=True)
    ]
    shape, ones = (*series.counts, *image.shape), (1,) * len(series.counts)
    array = _Slices(folder, tuple(names), series.counts, shape, image.dtype, (*ones, *least))
    z, *inner = first.axes
    stored = replace(
        first, array=array, axes=[*(Axis(a) if a in ("t", "c") else z for a in series.axes), *inner]
    )
    if first.metadata.get(microscopes.DEPTH) is not None and "z" in stored.names:
        column = np.moveaxis(np.reshape(names, series.counts), stored.names.index("z"), 0)
        slices = (_slice(folder / str(row.flat[0]), calibrated=True) for row in column[..., None])
        depths = [each.metadata.get(microscopes.DEPTH) for each in slices]
        microscopes.adopt_depths(z, depths, stored)
    if "c" in series.axes:
        stacks.refuse_second(stored, "c", location)
        stored.vector_pixels = False
    return stored


def is_volume(location: Location) -> bool:
    """Whether a folder holds one numbered series of slices and nothing else.

    A folder of photographs or stacks can be read as a volume, but must not be removed as one.
    """
    if not location.is_folder():
        return False
    notices: list[str] = []
    _, series = find(location, ReadOptions(), notices)
    _of_slices(location, series, location)
    slices = set(series.names)
    is_plain = series.axes in (("",), ("z",), ("t",)) and not notices
    is_numbered = all(
        any(map(str.isdigit, n)) and n.lower().endswith(USUAL_ENDINGS) for n in slices
    )
    return is_plain and is_numbered and all(n in slices or is_litter(n) for n in location.names())
