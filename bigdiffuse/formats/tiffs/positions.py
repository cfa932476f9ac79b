"""Axes such as stage position, tile or angle, along which one entry is chosen."""

from __future__ import annotations

import numpy as np

from bigdiffuse.formats.common.scenes import choose_scene
from bigdiffuse.formats.common.stacking import Indexed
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
    return Indexed(array, fixed) if fixed else array, rest
