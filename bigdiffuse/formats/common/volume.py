"""A volume with its geometry, whatever file it came from."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.storage import Location
from bigdiffuse.storage.receipts import Receipts

AXES = "tczyx"
# The values that are shown darkest and brightest.
Limits = tuple[float, float]


class Voxels(Protocol):
    """A lazy array with the five axes t, c, z, y, x. It pickles small and opens its own files."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype:
        """A real number type or bool, in native byte order."""

    @property
    def chunks(self) -> tuple[int, ...]:
        """The smallest piece that is cheap to read: the whole shape if all is decoded at once."""

    def read(self, box: Box) -> np.ndarray:
        """Return the voxels of a 5D box. The caller must not write to the result."""


@dataclass(frozen=True)
class Geometry:
    """Where the voxels are. Each tuple has one entry per spatial axis, in the order (z,) y, x."""

    spacing: tuple[float, ...]
    origin: tuple[float, ...]
    unit: str | None = None
    # Column j is the unit vector of axis j in ITK's LPS space, whose coordinates are reversed
    # like everything else here. None: the file states no orientation.
    direction: tuple[tuple[float, ...], ...] | None = None
    time_step: float | None = None
    time_origin: float = 0.0
    time_unit: str | None = None


class OmeImage(NamedTuple):
    """The OME-Zarr group that a volume was read from, and the path of its level."""

    location: Location
    attributes: dict[str, Any]
    level: str


@dataclass(frozen=True)
class Volume:
    voxels: Voxels
    # The axes that the file really has, in its own order. Without z, the images are 2D.
    axes: str
    geometry: Geometry
    format: str
    # The files and folders that are read: a run must never write to them.
    sources: tuple[Location, ...] = ()
    # The channels are the samples of one colour or vector pixel, so they share a tensor.
    vector_pixels: bool = False
    channel_names: tuple[str, ...] | None = None
    # What was assumed, for the user to read.
    notices: tuple[str, ...] = ()
    # What a writer can carry over beyond the above.
    metadata: Mapping[str, Any] = field(default_factory=dict)
    # As "RRGGBB".
    channel_colours: tuple[str, ...] | None = None
    # 256 reds, greens and blues, for each channel whose table is no ramp to its colour.
    colour_tables: tuple[bytes | None, ...] | None = None
    display_ranges: tuple[Limits | None, ...] | None = None
    # Low values are shown bright. The voxels are the stored ones all the same.
    white_is_zero: bool = False
    # If not, a pyramid's levels take every other voxel in place of their mean.
    can_be_averaged: bool = True
    on_file_grid: bool = True

    @property
    def spatial_axes(self) -> str:
        """The axes that the geometry describes."""
        return "zyx" if "z" in self.axes else "yx"

    @property
    def ome_image(self) -> OmeImage | None:
        return self.metadata.get("ome_image")

    def without_ome_image(self) -> Volume:
        """The volume as one whose output takes nothing over from its file's group."""
        return replace(self, metadata={k: v for k, v in self.metadata.items() if k != "ome_image"})

    def length(self, axis: str) -> int:
        return self.voxels.shape[AXES.index(axis)]

    def shape_in(self, axes: str) -> tuple[int, ...]:
        return tuple(self.length(axis) for axis in axes)


# run_tasks(stage, tasks) calls each task, perhaps on other machines, and merges their receipts.
TaskRunner = Callable[[str, Sequence[Callable[[], Receipts]]], Receipts]


class BlockWriter(Protocol):
    def write(self, box: Box, values: np.ndarray) -> Receipts:
        """Store the voxels of a 5D box, with the coarser levels that they cover."""
