"""Writing a folder of TIFF slices."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.options import OutputPlan, WriteOptions
from bigdiffuse.formats.common.streaming import planes
from bigdiffuse.formats.common.volume import Volume
from bigdiffuse.formats.tiffs import write as tiff_writer
from bigdiffuse.storage import Location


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
    files = volume.metadata.get("voxel_sources", ()) if volume.format == "slices" else ()
    names = [f"{Path(file.name).stem}.tif" for file in files]
    # The slices of several scans can have the same names.
    if len(names) == len(set(names)) == count:
        return names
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
