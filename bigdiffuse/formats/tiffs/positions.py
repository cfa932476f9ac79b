"""Axes such as stage position, tile or angle, along which one entry is chosen."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.formats.common.scenes import choose_scene
from bigdiffuse.formats.common.volume import Voxels
from bigdiffuse.storage import Location

# By tifffile's letters.
_WORDS = {
    "R": "position",
    "M": "tile",
    "P": "phase",
    "A": "angle",
    "H": "lifetime",
    "E": "wavelength",
    "L": "exposure",
    "V": "event",
    "J": "column",
    "K": "row",
}


@dataclass(frozen=True)
class _Picked:
    array: Voxels
    # The index along each axis that is left out.
    fixed: dict[int, int]

    def _kept(self, values: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(value for axis, value in enumerate(values) if axis not in self.fixed)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._kept(self.array.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        return self._kept(self.array.chunks)

    def read(self, box: Box) -> np.ndarray:
        start, stop = list(box.start), list(box.stop)
        for axis, index in sorted(self.fixed.items()):
            start.insert(axis, index)
            stop.insert(axis, index + 1)
        return self.array.read(Box(tuple(start), tuple(stop))).reshape(box.shape)


def one_scene(
    array: Voxels, letters: str, location: Location, scene: str | None
) -> tuple[Voxels, str]:
    """The chosen part of an array, and the letters of its axes."""
    axes = [axis for axis, letter in enumerate(letters) if letter in _WORDS]
    indices = list(np.ndindex(*(array.shape[axis] for axis in axes)))
    names = [
        "_".join(f"{_WORDS[letters[axis]]}{i}" for axis, i in zip(axes, index, strict=True))
        for index in indices
    ]
    fixed = dict(zip(axes, indices[choose_scene(location, names, scene)], strict=True))
    rest = "".join(letter for letter in letters if letter not in _WORDS)
    return _Picked(array, fixed) if fixed else array, rest
