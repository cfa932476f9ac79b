"""Opening Zarr arrays and groups for reading."""

from __future__ import annotations

import json
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper

from bigdiffuse.boxes import Box
from bigdiffuse.formats.common.listing import is_litter
from bigdiffuse.formats.zarrs import chunk_names
from bigdiffuse.storage import Location

METADATA_FILES = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")


def members_of(group: Location) -> list[str]:
    """The names in a group's folder, without its metadata files and litter."""
    return [name for name in group.names() if name not in METADATA_FILES and not is_litter(name)]


def _store(location: Location) -> Any:
    if location.is_local:
        return zarr.storage.LocalStore(location.local_path, read_only=True)
    filesystem, path = location.filesystem(asynchronous=True)
    if not filesystem.async_impl:
        filesystem = AsyncFileSystemWrapper(filesystem, asynchronous=True)
    return zarr.storage.FsspecStore(filesystem, read_only=True, path=path)


def open_node(location: Location) -> Any:
    """Open the array or group at a location, or return None."""
    with warnings.catch_warnings():
        # zarr warns of types and codecs that it reads well, but that have no specification.
        warnings.simplefilter("ignore")
        if (location / "zarr.json").exists():
            version: Any = 3
            is_array = json.loads((location / "zarr.json").read())["node_type"] == "array"
        else:
            version, is_array = 2, (location / ".zarray").exists()
            if not is_array and not (location / ".zgroup").exists():
                return None
        if is_array:
            return zarr.open_array(_store(location), mode="r", zarr_format=version)
        return zarr.open_group(
            _store(location), mode="r", zarr_format=version, use_consolidated=False
        )


def store_metadata(objects: dict[str, Any], folder: Location) -> None:
    # The file that makes the folder a Zarr comes last.
    for key in sorted(objects, key=lambda key: key != ".zattrs"):
        (folder / key).write(objects[key].to_bytes())


def store_group(folder: Location, zarr_format: Any, attributes: dict[str, Any]) -> None:
    objects: dict[str, Any] = {}
    store = zarr.storage.MemoryStore(objects)
    zarr.create_group(store, zarr_format=zarr_format, attributes=attributes)
    store_metadata(objects, folder)


@dataclass(frozen=True)
class ZarrArray:
    location: Location
    zarr_format: Any
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]
    # The entries of its metadata that are overruled.
    corrections: dict[str, Any] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, array: Any, location: Location) -> ZarrArray:
        version, corrections = array.metadata.zarr_format, chunk_names.corrections(array, location)
        return cls(location, version, array.shape, array.dtype, array.chunks, corrections)

    def read(self, box: Box) -> np.ndarray:
        array = zarr.open_array(_store(self.location), mode="r", zarr_format=self.zarr_format)
        if self.corrections:
            metadata = array.metadata.to_dict() | self.corrections
            array = zarr.Array.from_dict(array.store_path, metadata)
        values = np.asarray(array[box.slices])
        # Chunks read as empty, with no error, once their file system is no longer mounted.
        marker = self.location / ("zarr.json" if self.zarr_format == 3 else ".zarray")
        if self.location.is_local and not marker.exists():
            raise FileNotFoundError(f"{marker} has vanished")
        return values
