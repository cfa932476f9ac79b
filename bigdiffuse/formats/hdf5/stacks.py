"""A volume that an HDF5 file holds as a dataset for each time point and channel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdiffuse.boxes import Box, Index
from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.binary import row_chunks
from bigdiffuse.formats.common.stacking import gathered
from bigdiffuse.formats.common.stored import Axis, Stored
from bigdiffuse.formats.hdf5.files import checked_sources, follow, opened, unwritten_share
from bigdiffuse.storage import Location


@dataclass(frozen=True)
class _Stacks:
    location: Location
    # For each time point, the dataset of each channel.
    names: Sequence[Sequence[str]]
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]

    def read(self, box: Box) -> np.ndarray:
        def read_stack(index: Index, within: Box) -> np.ndarray:
            return file[self.names[index[0]][index[1]]][within.slices]

        with opened(self.location) as file:
            return gathered(box, 2, self.dtype, read_stack)


def stacked(
    file: Any, location: Location, names: Sequence[Sequence[str]], size: Index | None, format: str
) -> Stored:
    """Join the datasets `names[t][c]` along t, c, z, y, x. What lies beyond `size` is padding."""
    sources, notices, dtypes, unwritten = [location], list[str](), set(), {}
    for name in (name for row in names for name in row):
        dataset = follow(file, name, location)
        if dataset is None:
            raise InputError(f"{location} is incomplete: it lacks {name}. Copy or export it again.")
        size = size or dataset.shape
        if dataset.ndim != 3 or any(np.less(dataset.shape, size)):
            raise InputError(
                f"{name} in {location} has the shape {dataset.shape}, where {size} is needed. "
                "Export it again, or pick one stack with input.dataset."
            )
        sources += checked_sources(location, dataset, notices)
        dtypes.add(dataset.dtype)
        chunks = dataset.chunks or row_chunks(size, is_local=location.is_local)
        unwritten[name] = unwritten_share(dataset, size)
    if min(unwritten.values()) == 1:
        raise InputError(f"{location} has metadata but no voxels. Copy or export it again.")
    if partial := next(filter(unwritten.get, unwritten), None):
        notices.append(
            f"Parts of {partial} in {location} were never written, and read as 0. Unless "
            "they are empty background, export it again."
        )
    shape = (len(names), len(names[0]), *(size or ()))
    array = _Stacks(location, names, shape, np.result_type(*dtypes), (1, 1, *chunks))
    axes = [Axis(name) for name in "tczyx"]
    return Stored(array, axes, format, tuple(dict.fromkeys(sources)), notices=notices)
