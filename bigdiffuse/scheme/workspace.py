"""Reusable buffers: fresh pages cost as much as a kernel."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

_CACHE_LINE = 64


class Workspace:
    """Named buffers that one thread uses. They start on a cache line and only grow."""

    def __init__(self, headroom: float = 1.0) -> None:
        """Headroom lets a buffer grow in place. It takes no memory until it is written."""
        self._headroom = headroom
        self._buffers: dict[str, np.ndarray] = {}
        self._used: Counter[str] = Counter()

    @property
    def nbytes(self) -> int:
        return self._used.total()

    def array(self, name: str, shape: Sequence[int], dtype: Any = np.float32) -> np.ndarray:
        """An array with arbitrary content, valid until the next call with this name."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if name not in self._buffers or len(self._buffers[name]) < size:
            self._buffers.pop(name, None)
            buffer = np.empty(int(size * self._headroom) + _CACHE_LINE, np.uint8)
            self._buffers[name] = buffer[-buffer.ctypes.data % _CACHE_LINE :]
        self._used[name] = max(self._used[name], size)
        return self._buffers[name][:size].view(dtype).reshape(shape)
