"""What the user can say about an input or an output, and the plan for writing one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np


@dataclass(frozen=True)
class ReadOptions:
    """The `input.*` keys. Axes, shape and spacing are in the file's own array order."""

    dataset: str | None = None
    scene: str | None = None
    axes: str | None = None
    spacing: Sequence[float] | None = None
    unit: str | None = None
    shape: Sequence[int] | None = None
    dtype: str | None = None
    offset: int = 0
    format: str | None = None


@dataclass(frozen=True)
class WriteOptions:
    """The `output.*` keys. Chunks and shards are per spatial axis, in the output's order."""

    format: str | None = None
    chunks: Sequence[int] | None = None
    shards: Sequence[int] | None = None
    zarr_format: int | None = None
    ome_version: str | None = None
    levels: int | None = None
    compression: str | None = None


class Reduction(NamedTuple):
    """A level of a pyramid along t, c, z, y, x: its shape, and how many voxels become one."""

    shape: tuple[int, ...]
    factors: tuple[int, ...]


@dataclass(frozen=True)
class Inheritance:
    """What an OME-Zarr output takes over from an OME-Zarr input."""

    pyramid: tuple[Reduction, ...] = ()
    # Those of the image's group that are neither OME's nor ours.
    attributes: Mapping[str, Any] = field(default_factory=dict)
    # The folders of labels and tables, with their bytes and files.
    folders: tuple[str, ...] = ()
    size: int = 0
    files: int = 0


@dataclass(frozen=True)
class OutputPlan:
    format: str
    dtype: np.dtype
    # Written by tasks, not by one process.
    parallel: bool
    # The least bytes that one task, or the one writer, needs.
    memory: int
    whole_in_memory: bool
    # Uncompressed bytes, with the pyramid.
    size: int
    # The entries created beside each other, the main one last.
    names: tuple[str, ...]
    notices: tuple[str, ...]
    # The output's axes, in its own order.
    axes: str
    # The options with their defaults filled in.
    options: WriteOptions
    # Inside the main entry, if that is a folder.
    files: int = 0
    # Along z, y and x. Blocks that are multiples of it can write the output themselves.
    block_unit: tuple[int, ...] = (32, 32, 32)
    # The options of each level that blocks do write themselves.
    covered: tuple[WriteOptions, ...] = ()
    inheritance: Inheritance = field(default_factory=Inheritance)
