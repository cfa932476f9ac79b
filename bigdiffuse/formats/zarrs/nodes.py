"""Opening Zarr arrays and groups for reading."""

from __future__ import annotations

import json
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from bigdiffuse.boxes import Box
from bigdiffuse.storage import Location

METADATA_FILES = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")


def _store(location: Location) -> Any:
    if location.is_local:
        return zarr.storage.LocalStore(location.local_path, read_only=True)
    return zarr.storage.FsspecStore.from_url(location.url, location.options, read_only=True)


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


@dataclass(frozen=True)
class ZarrArray:
    location: Location
    zarr_format: Any
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]

    @classmethod
    def of(cls, array: Any, location: Location) -> ZarrArray:
        return cls(location, array.metadata.zarr_format, array.shape, array.dtype, array.chunks)

    def read(self, box: Box) -> np.ndarray:
        array = zarr.open_array(_store(self.location), mode="r", zarr_format=self.zarr_format)
        return np.asarray(array[box.slices])
