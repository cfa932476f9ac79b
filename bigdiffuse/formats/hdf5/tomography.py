"""What tomography software keeps beside a dataset: angles, the voxel size, and scaling.

`data` is projections or sinograms if it has a `theta`, `rotation_angle` or `image_key` of its
length beside it, or `data_white` and `data_dark`.
"""

from __future__ import annotations

from typing import Any

import h5py
import numpy as np

from bigdiffuse.formats.common import nabu, scaling
from bigdiffuse.formats.common.stored import FOREIGN, UNNAMED, Axis, Stored
from bigdiffuse.formats.hdf5 import nexus
from bigdiffuse.storage import Location

# Each has an entry for every projection: in Data Exchange, and in NXtomo.
_PER_PROJECTION = ("theta", "rotation_angle", "image_key")
# Data Exchange's frames for the flat-field correction, which only projections need.
_REFERENCES = ("data_white", "data_dark")
_NABU_OPTIONS = ("configuration/processing_options/reconstruction", "configuration/reconstruction")


def adopt(stored: Stored, dataset: Any, group: Any, name: str, location: Location) -> None:
    if stored.names == UNNAMED * 3 and (axis := _angle_axis(dataset, group, name, location)) >= 0:
        stored.axes[axis].name = FOREIGN
    if FOREIGN in stored.names and not any(axis.spacing for axis in stored.axes[-2:]):
        stored.spatial_steps = stored.spatial_steps or nexus.detector_pixel(
            dataset, group, location
        )
    # nabu's master file links to its parts, and either may hold the options.
    for results in group, dataset.parent:
        for path in _NABU_OPTIONS:
            if isinstance(options := nexus.field(results.parent, path, location), h5py.Group):
                found = {key: options[key][()] for key in nabu.SIZE_KEYS if key in options}
                nabu.adopt_options(stored, found)
    if "EMAN.apix_x" in group.attrs:
        _adopt_eman(stored, group.attrs)


def _angle_axis(dataset: Any, group: Any, name: str, location: Location) -> int:
    """The axis that counts projections, which is the second in sinograms. Else -1."""
    if name in _REFERENCES:
        return 0
    if name not in ("data", "projections"):
        return -1
    for label in _PER_PROJECTION:
        shape = getattr(nexus.field(group, label, location), "shape", None)
        if shape in (lengths := [(length,) for length in dataset.shape[:2]]):
            return lengths.index(shape)
    return 0 if all(label in group for label in _REFERENCES) else -1


def _adopt_eman(stored: Stored, fields: Any) -> None:
    steps = (scaling.scalar(fields.get(f"EMAN.apix_{name}")) for name in "zyx")
    stored.spatial_steps = [Axis(spacing=step, unit="angstrom") for step in steps]
    bits, low, high = (
        scaling.scalar(fields.get(f"EMAN.stored_render{key}")) or 0
        for key in ("bits", "min", "max")
    )
    # Compressing spreads the range from `low` to `high` over this many bits.
    if bits > 0 and high > low and np.issubdtype(stored.array.dtype, np.unsignedinteger):
        scaling.unpack(stored, (high - low) / (2**bits - 1), low, "EMAN2's stored range")
