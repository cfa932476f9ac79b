"""An array that no file of ours holds, as a volume; and a copy of it that a run can read."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdiffuse.boxes import Box, Grid, Index
from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.dtypes import real_dtype
from bigdiffuse.formats.common.opening import open_volume
from bigdiffuse.formats.common.options import WriteOptions
from bigdiffuse.formats.common.saving import plan_output, write_volume
from bigdiffuse.formats.common.volume import Geometry, Volume
from bigdiffuse.formats.common.voxels import box_in, in_five_axes, to_five
from bigdiffuse.storage import Location
from bigdiffuse.storage.receipts import Receipts

_COMPARED = (1, 1, 64, 512, 512)

# Gets the share that is done, and may raise to give up.
OnProgress = Callable[[float], None]


@dataclass(frozen=True, eq=False)
class _ArrayVoxels:
    array: Any
    axes: str
    leading: Index
    dtype: np.dtype

    @property
    def shape(self) -> Index:
        return to_five(self.array.shape[len(self.leading) :], self.axes)

    @property
    def chunks(self) -> Index:
        return (1, 1, 1, 1, self.shape[-1])

    def read(self, box: Box) -> np.ndarray:
        own = box_in(box & Box.of_shape(self.shape), self.axes)
        values = np.asarray(self.array[(*self.leading, *own.slices)])
        return in_five_axes(values.astype(self.dtype, copy=False), self.axes)


def wrap_array(
    array: Any, axes: str, geometry: Geometry, vector_pixels: bool, leading: Index = ()
) -> Volume:
    """A volume of `array[leading]`, which has these axes. The array need only allow slicing."""
    dtype = real_dtype(np.dtype(getattr(array.dtype, "numpy_dtype", array.dtype)), "The image")
    voxels = _ArrayVoxels(array, axes, leading, dtype)
    return Volume(voxels, axes, geometry, "array", vector_pixels=vector_pixels)


def save_copy(volume: Volume, target: Location, report: OnProgress) -> None:
    """Write a Zarr array to a free place. Nothing stays of one that is not finished."""

    def run_tasks(_: str, tasks: Sequence[Callable[[], Receipts]]) -> Receipts:
        receipts: Receipts = {}
        for number, task in enumerate(tasks):
            report(number / len(tasks))
            receipts |= task()
        return receipts

    if target.exists():
        raise InputError(f"{target} exists. Choose another place.")
    plan = plan_output(volume, target, WriteOptions(), volume.voxels.dtype)
    try:
        write_volume(volume, target, plan, run_tasks=run_tasks)
    except BaseException:
        target.discard()
        raise


def is_copy(volume: Volume, target: Location, report: OnProgress) -> bool:
    """Whether the target has the same voxels, with the same meaning for the filter."""
    try:
        other = open_volume(target)
    except InputError:
        return False
    ours, theirs = volume.voxels, other.voxels
    kinds = {
        (v.voxels.shape, v.voxels.dtype, v.spatial_axes, v.geometry.spacing, v.vector_pixels)
        for v in (volume, other)
    }
    if len(kinds) > 1:
        return False
    grid = Grid(ours.shape, _COMPARED)
    for number, box in enumerate(map(grid.box, grid)):
        report(number / len(grid))
        if not np.array_equal(ours.read(box), theirs.read(box), equal_nan=True):
            return False
    return True
