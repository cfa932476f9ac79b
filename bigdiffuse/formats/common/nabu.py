"""The voxel size in the options that ESRF's nabu and PyHST keep with a reconstruction."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from bigdiffuse.formats.common import sidecars
from bigdiffuse.formats.common.stored import Axis, Stored
from bigdiffuse.storage import Location

# Keys of the voxel size, with the micrometres in their unit. Three numbers are z, y and x.
SIZE_KEYS = {"voxel_size_cm": 1e4, "pixel_size_cm": 1e4, "voxelsize": 1.0}
_NUMBER = re.compile(r"\d+\.?\d*(?:[eE][+-]?\d+)?")


def adopt_options(stored: Stored, options: Mapping[str, Any]) -> bool:
    """Take the voxel size from the options, as numbers or in text. Return whether they have one."""
    for key, micrometres in SIZE_KEYS.items():
        # A tuple may have been printed with the type of each number.
        text = re.sub(r"float\d+", "", str(options.get(key, "")))
        steps = [float(f"{float(word) * micrometres:.9g}") for word in _NUMBER.findall(text)]
        if len(steps) in (1, 3) and all(steps):
            stored.spatial_steps = [Axis(spacing=s, unit="micrometer") for s in (steps * 3)[:3]]
            return True
    return False


def adopt_sidecar(stored: Stored, file: Location) -> None:
    if adopt_options(stored, sidecars.fields_in(sidecars.text_of(file))):
        stored.companions.append(file)


def adopt_infos(stored: Stored, folder: Location, prefix: str) -> None:
    """Take the voxel size of a stack, or of slices, whose names begin with `prefix`."""
    if not any(axis.spacing for axis in stored.axes):
        adopt_sidecar(stored, folder / f"{prefix}_infos.txt")
