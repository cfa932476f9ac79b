"""A volume from planes that acquisition software has numbered by time, slice and channel."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.stored import Axis, Stored
from bigdiffuse.formats.tiffs.pages import Pages, check_codec
from bigdiffuse.storage import Location

# Maps (t, z, c) to a row of `Pages.places`.
Planes = Mapping[tuple[int, int, int], Sequence[int]]


def stack(planes: Planes, files: Sequence[Location], page: Any, order: str = "tzc") -> Stored:
    """Lay out planes like `page`. Axes of length 1 are left out, as tifffile does."""
    check_codec(page, files[0])
    keys, rows, notices = np.array(list(planes)), np.array(list(planes.values())), []
    keys -= keys.min(axis=0)
    counts = keys.max(axis=0) + 1
    present = np.zeros(counts, bool)
    table = np.zeros((*counts, rows.shape[1]), np.int64)
    present[tuple(keys.T)], table[tuple(keys.T)] = True, rows
    whole = np.flatnonzero(present.all(axis=(1, 2)))
    if not whole.size or whole[0] > 1 or whole[-1] < counts[0] - 2 or (np.diff(whole) > 1).any():
        t, z, c = np.argwhere(~present)[0]
        raise InputError(
            f"{files[0]} is incomplete: the plane at t {t}, z {z}, channel {c} is missing. Copy "
            "all files of the acquisition. If it skipped planes, export a full stack as OME-TIFF."
        )
    if left_out := counts[0] - len(whole):
        notices.append(
            f"{left_out} incomplete time point(s) at the ends of {files[0]} are left out."
        )
    table = table[whole].transpose(*map("tzc".index, order), 3)
    outer = {name: n for name, n in zip(order, table.shape, strict=False) if n > 1}
    shape = (*outer.values(), *page.shape)
    array = Pages.of(tuple(files), table.reshape(-1, rows.shape[1]), page, shape)
    axes = [Axis(name) for name in (*outer, *page.axes.lower().replace("s", "c"))]
    sources = tuple(files[number] for number in np.unique(rows[:, 0]))
    stored = Stored(array, axes, "tiff", sources, vector_pixels="S" in page.axes, notices=notices)
    stored.metadata["dataset"] = "0"
    return stored


def set_steps(stored: Stored, **steps: Any) -> None:
    """Give axes their steps in micrometres and seconds. Zero or None changes nothing."""
    for axis in stored.axes:
        if isinstance(step := steps.get(axis.name), int | float) and step:
            axis.spacing = float(f"{abs(step):.12g}")
            axis.unit = "second" if axis.name == "t" else "micrometer"
