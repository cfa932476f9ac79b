"""NumPy's .npy files."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from bigdiffuse.boxes import Box
from bigdiffuse.formats.common.binary import stored_array
from bigdiffuse.formats.common.dtypes import EVERY_TYPE, real_dtype
from bigdiffuse.formats.common.options import OutputPlan, ReadOptions, WriteOptions
from bigdiffuse.formats.common.stored import Stored, unnamed_axes
from bigdiffuse.formats.common.streaming import sequential_plan, write_voxels
from bigdiffuse.formats.common.volume import Volume, Voxels
from bigdiffuse.storage import Location


@dataclass(frozen=True)
class _Transposed:
    array: Voxels

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape[::-1]

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.array.chunks[::-1]

    def read(self, box: Box) -> np.ndarray:
        return self.array.read(Box(box.start[::-1], box.stop[::-1])).T


def read(location: Location, options: ReadOptions) -> Stored:
    with location.open() as file:
        is_first_version = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, is_fortran, dtype = read_header(file)
        start = file.tell()
    real_dtype(dtype, location)
    array = stored_array(location, shape[::-1] if is_fortran else shape, dtype, start=start)
    array = _Transposed(array) if is_fortran else array
    return Stored(array, unnamed_axes(len(shape)), "npy", (location,))


def plan(
    volume: Volume, target: Location, options: WriteOptions, dtype: np.dtype | None
) -> OutputPlan:
    return sequential_plan(
        volume, options, dtype, names=[target.name], order=volume.axes, dtypes=EVERY_TYPE, keeps=()
    )


def write(volume: Volume, path: Path, plan: OutputPlan, memory: int) -> None:
    header = {"descr": plan.dtype.newbyteorder("<").str, "fortran_order": False}
    with path.open("wb") as file:
        npy.write_array_header_1_0(file, header | {"shape": volume.shape_in(plan.axes)})
        write_voxels(file, volume, plan.axes, memory)
