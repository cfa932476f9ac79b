"""Chunked arrays that tensorstore reads. Their formats put x first, and we put it last."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.errors import InputError
from bigdiffuse.storage import Location


def _open(spec: Mapping[str, Any], folder: Location) -> Any:
    import tensorstore

    place = {"kvstore": {"driver": "file", "path": f"{folder.local_path}/"}}
    return tensorstore.open({**spec, **place}, open=True, read=True).result().translate_to[0].T


@dataclass(frozen=True)
class _TensorStoreArray:
    spec: Mapping[str, Any]
    folder: Location
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]

    def read(self, box: Box) -> np.ndarray:
        return _open(self.spec, self.folder)[box.slices].read().result()


def open_array(spec: Mapping[str, Any], folder: Location) -> _TensorStoreArray:
    store = _open(spec, folder)
    chunks = tuple(store.chunk_layout.read_chunk.shape)
    return _TensorStoreArray(spec, folder, tuple(store.shape), store.dtype.numpy_dtype, chunks)


def check_chunks(folder: Location, found: int, expected: int, notices: list[str]) -> None:
    """Refuse an array without chunks, and give notice if some are missing.

    A chunk that is missing reads as zeros, and writers do leave out those that are all zero.
    """
    if not found:
        raise InputError(
            f"{folder} has metadata but no chunks. Copy it again. If its chunk files end in .gz or "
            ".br, as CloudVolume's do, unpack them."
        )
    if found < expected:
        notices.append(
            f"{expected - found} of the {expected} files of {folder} are missing, and read as 0. "
            "Unless they are empty background, copy it again."
        )


def json_in(file: Location) -> dict[str, Any]:
    """The mapping in a file, or an empty one if there is no such file."""
    if not file.exists() or file.is_folder():
        return {}
    try:
        content = json.loads(file.read())
    except ValueError:
        return {}
    return content if isinstance(content, dict) else {}
