"""Writing TIFF: an ImageJ hyperstack where that can hold the volume, and else OME-TIFF."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from bigdiffuse.formats.common import attributes
from bigdiffuse.formats.common.dtypes import INTEGERS, NUMBERS
from bigdiffuse.formats.common.options import OutputPlan, WriteOptions
from bigdiffuse.formats.common.registry import require
from bigdiffuse.formats.common.streaming import (
    WHOLE_GEOMETRY,
    planes,
    sequential_plan,
    with_plane_memory,
)
from bigdiffuse.formats.common.volume import Volume
from bigdiffuse.formats.tiffs import calibration
from bigdiffuse.storage import Location

_IMAGEJ_TYPES = ("uint8", "uint16", "int16", "float32")
_OME_TYPES = (*INTEGERS[:6], "float32", "float64")
_CODECS = {"none": None, "gzip": "zlib", "zstd": "zstd", "lzw": "lzw"}
_CLASSIC_BYTES = 2**32 - 2**26
_BYTES_A_DIRECTORY = 512


def is_rgb(volume: Volume) -> bool:
    return volume.vector_pixels and volume.length("c") in (3, 4)


def plan(
    volume: Volume, target: Location, options: WriteOptions, dtype: np.dtype | None
) -> OutputPlan:
    def planned(keeps: tuple[str, ...]) -> OutputPlan:
        return sequential_plan(
            volume,
            options,
            dtype,
            names=[target.name],
            order="tzyxc" if is_rgb(volume) else "tzcyx",
            dtypes=_OME_TYPES if options.format == "ome-tiff" else (*NUMBERS, "float16"),
            keeps=keeps,
            compressions=tuple(_CODECS),
        )

    result = planned(WHOLE_GEOMETRY)
    if _flavour(volume, result) == "ome":
        result = planned(("spacing", "unit", "origin"))
    if result.options.compression in ("zstd", "lzw"):
        require("imagecodecs", f"TIFF with {result.options.compression}")
    settings = _settings(volume, result, result.axes) if volume.geometry.unit is None else {}
    if "resolutionunit" in settings:
        notice = "The voxel size has no unit, and other programs will take it as millimetres."
        result = replace(result, notices=(*result.notices, notice))
    return with_plane_memory(result, volume)


def _pages(volume: Volume, axes: str) -> int:
    return math.prod(volume.shape_in(axes[: axes.index("y")]))


def _is_big(volume: Volume, plan: OutputPlan, axes: str) -> bool:
    size = math.prod(volume.shape_in(axes)) * plan.dtype.itemsize
    # Compressing noise can make it larger.
    growth = 1 if plan.options.compression == "none" else 1.5
    return size * growth + _pages(volume, axes) * _BYTES_A_DIRECTORY > _CLASSIC_BYTES


def _flavour(volume: Volume, plan: OutputPlan, axes: str | None = None) -> str:
    held = ("uint8",) if is_rgb(volume) else _IMAGEJ_TYPES
    fits_imagej = plan.dtype.name in held and not _is_big(volume, plan, axes or plan.axes)
    if plan.format != "ome-tiff" and fits_imagej:
        return "imagej"
    return "ome" if plan.dtype.name in _OME_TYPES else "plain"


def _settings(volume: Volume, plan: OutputPlan, axes: str) -> dict[str, Any]:
    flavour = _flavour(volume, plan, axes)
    if flavour == "imagej":
        return calibration.imagej_settings(volume)
    if flavour == "ome":
        return calibration.ome_settings(volume, _pages(volume, axes), is_rgb=is_rgb(volume))
    metadata = {attributes.KEY: attributes.describe(volume, plan.axes)}
    return calibration.resolution_tags(volume) | {"ome": False, "metadata": metadata}


def write_planes(
    images: Iterator[np.ndarray], path: Path, volume: Volume, plan: OutputPlan, axes: str
) -> None:
    """Write one file with the given axes of a volume."""
    settings = _settings(volume, plan, axes)
    shape, letters = volume.shape_in(axes), axes.upper().replace("XC", "XS")
    if "imagej" in settings and not is_rgb(volume):
        # tifffile would take a last axis of length 1 for the samples.
        shape, letters = (*shape, 1), f"{letters}S"
    settings["metadata"]["axes"] = letters
    tifffile.imwrite(
        path,
        images,
        shape=shape,
        dtype=plan.dtype,
        bigtiff=_is_big(volume, plan, axes),
        photometric="rgb" if is_rgb(volume) else "minisblack",
        planarconfig="contig" if is_rgb(volume) else None,
        compression=_CODECS[str(plan.options.compression)],
        **settings,
    )


def write(volume: Volume, path: Path, plan: OutputPlan, memory: int) -> None:
    write_planes(planes(volume, plan.axes, memory), path, volume, plan, plan.axes)
