"""Finding the image in an HDF5 file."""

from __future__ import annotations

import json
import posixpath
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.formats.common import attributes, scaling
from bigdiffuse.formats.common.binary import row_chunks
from bigdiffuse.formats.common.options import ReadOptions
from bigdiffuse.formats.common.space import ItkGeometry
from bigdiffuse.formats.common.stored import Axis, Stored, choose_dataset, unnamed_axes
from bigdiffuse.formats.hdf5 import nexus, tomography
from bigdiffuse.formats.hdf5.files import (
    BrokenLink,
    checked_sources,
    contents,
    follow,
    opened,
    owner_of,
    unwritten_share,
)
from bigdiffuse.storage import Location

ITK_GROUP = "ITKImage/"
# Where Data Exchange keeps its main array.
_EXCHANGE = "exchange/data"
_ITK_VERSIONS = ("HDFVersion", "ITKVersion")


@dataclass(frozen=True)
class _Dataset:
    location: Location
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]
    # The files behind a virtual dataset.
    parts: tuple[Location, ...]

    def read(self, box: Box) -> np.ndarray:
        with opened(self.location) as file:
            values = follow(file, self.name, self.location)[box.slices]
        # HDF5 gives fill values, with no error, for one that has gone since the run began.
        for part in self.parts:
            if not part.exists():
                raise FileNotFoundError(f"{part} has vanished")
        return values


def _is_image(name: str, node: Any) -> bool:
    is_array = isinstance(node, h5py.Dataset) and node.ndim > 1
    return is_array and (not name.startswith(ITK_GROUP) or name.endswith("/VoxelData"))


def _images(found: Mapping[str, Any]) -> list[str]:
    return [name for name, node in found.items() if _is_image(name, node)]


def _choose(file: Any, location: Location, asked: str | None) -> str:
    """The dataset that the user names, or else NeXus's signal, or else the only image."""
    name = str(asked or "").strip("/")
    if isinstance(follow(file, name, location), h5py.Dataset):
        return name
    default = nexus.default_signal(file, name, location)
    if default and _is_image(default, follow(file, default, location)):
        return default
    found = contents(file, location)
    if asked is None:
        signals = {}
        for path in filter(None, [default, *nexus.signals(found, location)]):
            node = follow(file, path, location)
            if node is None:
                raise BrokenLink(f"{location} lacks its signal {path}. Set input.dataset.")
            if _is_image(path, node):
                signals[node.id] = path
        if signals:
            return choose_dataset(location, list(signals.values()), None)
        if _is_image(_EXCHANGE, found.get(_EXCHANGE)):
            return _EXCHANGE
        # What is out of reach may be the volume, and what is left a mask or a preview.
        for broken in (node for node in found.values() if isinstance(node, BrokenLink)):
            raise BrokenLink(f"{broken} If the image lies elsewhere, set input.dataset.")
    return choose_dataset(location, _images(found), asked)


def read(location: Location, options: ReadOptions) -> Stored:
    with opened(location) as file:
        name, notices = _choose(file, location, options.dataset), list[str]()
        dataset = follow(file, name, location)
        files = checked_sources(location, dataset, notices)
        if unwritten_share(dataset, dataset.shape):
            notices.append(
                f"Parts of {name} in {location} were never written, and read as "
                f"{dataset.fillvalue}. Unless they are empty background, export it again."
            )
        chunks = dataset.chunks or row_chunks(dataset.shape, is_local=location.is_local)
        parts = tuple(files[1:]) if dataset.is_virtual else ()
        stored = Stored(
            _Dataset(location, name, dataset.shape, dataset.dtype, chunks, parts),
            unnamed_axes(dataset.ndim),
            "hdf5",
            tuple(dict.fromkeys([location, *files])),
            notices=notices,
            metadata={"dataset": name},
        )
        _adopt_geometry(stored, dataset)
        path, own_name = posixpath.split(name)
        group = follow(file, path, location)
        stored.companions.append(owner_of(group, location))
        nexus.adopt_axes(stored, group, own_name, location)
        tomography.adopt(stored, dataset, group, own_name, location)
        if dataset.dtype.kind in "iuf":
            scaling.unpack_cf(stored, dataset.attrs)
            nexus.adopt_scaling(stored, group, own_name, location)
    return stored


def _adopt_geometry(stored: Stored, dataset: Any) -> None:
    own, group = dataset.attrs, dataset.parent
    if attributes.KEY in own and attributes.restore(stored, json.loads(own[attributes.KEY])):
        return
    if dataset.name.endswith("/VoxelData") and {"Spacing", "Origin", "Directions"} <= set(group):
        itk_geometry = ItkGeometry(
            group["Spacing"][()], group["Origin"][()], group["Directions"][()].T
        )
        names = "xyzt"[: len(itk_geometry.spacing)]
        stored.vector_pixels = dataset.ndim > len(names)
        stored.axes = itk_geometry.axes(names, [None] * 4) + [Axis("c")] * stored.vector_pixels
        stored.direction = itk_geometry.orientation(names)
        return
    labels = [dimension.label for dimension in dataset.dims]
    coordinates = [_scale(dimension) for dimension in dataset.dims]
    scales = ["" if each is None else posixpath.basename(each.name or "") for each in coordinates]
    # The axes of a cube can share one scale, whose name then says nothing.
    labels = [
        label or scale * (scales.count(scale) == 1)
        for label, scale in zip(labels, scales, strict=True)
    ]
    if "axistags" in own:
        # ilastik's convention.
        labels = [axis["key"] for axis in json.loads(own["axistags"])["axes"]]
    attributes.adopt_conventions(stored, own, labels if any(labels) else None)
    for number, scale in enumerate(coordinates):
        if scale is not None and scale.shape == (dataset.shape[number],):
            attributes.adopt_dimension(stored, number, labels[number], scale[()], scale.attrs)


def _scale(dimension: Any) -> Any:
    """The dimension scale that is attached to an axis, by which netCDF names it, or None."""
    try:
        return dimension[0] if len(dimension) else None
    except (RuntimeError, KeyError, OSError, TypeError):
        # A dataset that was copied to another file keeps references that lead nowhere.
        return None


def is_volume(location: Location) -> bool:
    with opened(location) as file:
        found = contents(file, location)
        images = _images(found)
        if len(images) != 1 or found[images[0]].dtype.kind not in "biuf":
            return False
        if found[images[0]].file != file:
            return False
        is_itk = images[0].startswith(ITK_GROUP)
        others = [n for n, node in found.items() if not isinstance(node, h5py.Group)]
        others.remove(images[0])
        return all(is_itk and name.startswith((ITK_GROUP, *_ITK_VERSIONS)) for name in others)
