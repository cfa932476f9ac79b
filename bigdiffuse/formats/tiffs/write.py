"""Writing TIFF: an ImageJ hyperstack where that can hold the volume, and else OME-TIFF."""

from __future__ import annotations

import errno
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from bigdiffuse.errors import InputError
from bigdiffuse.formats.common import attributes, display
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
from bigdiffuse.formats.tiffs import calibration, imagej, sets
from bigdiffuse.storage import Location

_IMAGEJ_TYPES = ("uint8", "uint16", "int16", "float32")
_OME_TYPES = (*INTEGERS[:6], "float32", "float64")
_CODECS = {"none": None, "gzip": "zlib", "zstd": "zstd", "lzw": "lzw"}
_CLASSIC_BYTES = 2**32 - 2**26
_BYTES_A_DIRECTORY = 512
_EVERYWHERE = (display.NAMES, display.COLOURS, display.POLARITY)
# The name of each flavour, and what it keeps of how a volume is shown.
_DISPLAY_KEPT = {
    "imagej": ("TIFF", (*_EVERYWHERE, display.RANGES, display.TABLES)),
    "ome": ("OME-TIFF", _EVERYWHERE),
    "plain": ("TIFF of this type", (*_EVERYWHERE, display.RANGES)),
}


def is_rgb(volume: Volume) -> bool:
    return volume.vector_pixels and volume.length("c") in (3, 4)


def plan(
    volume: Volume, target: Location, options: WriteOptions, dtype: np.dtype | None
) -> OutputPlan:
    if target.name.lower().endswith((".lsm", sets.COMPANION)):
        raise InputError(f"{target} is of a kind that is only read. Name it .ome.tif or .tif.")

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
    notices = (*result.notices, *_notices(volume, result))
    return with_plane_memory(replace(result, notices=notices), volume)


def _notices(volume: Volume, plan: OutputPlan) -> Iterator[str]:
    flavour, unit = _flavour(volume, plan), volume.geometry.unit
    yield from display.losses(volume, *_DISPLAY_KEPT[flavour])
    if unit is None and "resolutionunit" in _settings(volume, plan, plan.axes):
        yield "The voxel size has no unit, and other programs will take it as millimetres."
    keeps_unit = flavour == "imagej" and volume.metadata.get("imagej_unit")
    if keeps_unit and unit not in (None, "micrometer"):
        yield (
            f"The output keeps the input's ImageJ unit, {unit}, which Bio-Formats can mistake for "
            "micrometres. For Bio-Formats, write .ome.tif."
        )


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
        settings = calibration.imagej_settings(volume)
        if not is_rgb(volume):
            imagej.add_display(settings, volume, plan.dtype, _pages(volume, axes))
        return settings
    if flavour == "ome":
        return calibration.ome_settings(volume, _pages(volume, axes), is_rgb=is_rgb(volume))
    metadata = {attributes.KEY: attributes.describe(volume, plan.axes)}
    return calibration.resolution_tags(volume) | {"ome": False, "metadata": metadata}


@contextmanager
def _naming_a_full_disk(path: Path) -> Iterator[None]:
    """Turn a short write into the error of a full disk.

    tifffile writes through NumPy, which reports a short write without the system's reason.
    """
    try:
        yield
    except OSError as error:
        if error.errno is None and re.search(r"\d+ requested and \d+ written", str(error)):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path)) from error
        raise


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
    grey = "miniswhite" if volume.white_is_zero else "minisblack"
    with _naming_a_full_disk(path):
        tifffile.imwrite(
            path,
            images,
            shape=shape,
            dtype=plan.dtype,
            bigtiff=_is_big(volume, plan, axes),
            photometric="rgb" if is_rgb(volume) else grey,
            planarconfig="contig" if is_rgb(volume) else None,
            compression=_CODECS[str(plan.options.compression)],
            **settings,
        )


def write(volume: Volume, path: Path, plan: OutputPlan, memory: int) -> None:
    if _flavour(volume, plan) == "imagej":
        volume = display.with_contrast_limits(volume, plan)
    write_planes(planes(volume, plan.axes, memory), path, volume, plan, plan.axes)
