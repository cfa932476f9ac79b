"""NeXus: which dataset a file calls its signal, and what lies along its axes."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import h5py
import numpy as np

from bigdiffuse.formats.common import attributes, units
from bigdiffuse.formats.common.stored import FOREIGN, UNNAMED, Axis, Stored, even_step
from bigdiffuse.formats.hdf5.files import BrokenLink, follow
from bigdiffuse.storage import Location


def _words(value: Any) -> list[str]:
    """An attribute can be text, bytes or an array of either."""
    return [word.decode() if isinstance(word, bytes) else str(word) for word in np.ravel(value)]


def _word(node: Any, key: str) -> str:
    return "".join(_words(node.attrs.get(key, ()))[:1])


def _signal_name(group: Any, location: Location) -> str | None:
    if name := _word(group, "signal"):
        return name
    # Before 2014, the dataset itself was marked.
    for name in group if _word(group, "NX_class") == "NXdata" else ():
        with suppress(BrokenLink):
            node = follow(group, name, location)
            if node is not None and _word(node, "signal") == "1":
                return name
    return None


def default_signal(file: Any, path: str, location: Location) -> str | None:
    """Follow the `default` attributes from a group to the path of a signal."""
    visited = set()
    while isinstance(group := follow(file, path, location), h5py.Group) and group.id not in visited:
        visited.add(group.id)
        if name := _signal_name(group, location):
            return f"{path}/{name}".strip("/")
        path = f"{path}/{_word(group, 'default')}".strip("/")
    return None


def signals(contents: Mapping[str, Any], location: Location) -> list[str]:
    groups = {path: node for path, node in contents.items() if isinstance(node, h5py.Group)}
    names = {path: _signal_name(group, location) for path, group in groups.items()}
    return [f"{path}/{name}" for path, name in names.items() if name]


def adopt_axes(stored: Stored, group: Any, name: str, location: Location) -> None:
    """Take over the axes of a group's signal, where the dataset's own attributes gave none."""
    if _signal_name(group, location) != name:
        return
    names = _axis_names(group, follow(group, name, location), location)
    for number, label in enumerate(names):
        scale = _scale(group, label, location)
        axis = stored.axes[number]
        unit = units.unit_name(_word(scale, "units")) if scale is not None else None
        letter = attributes.axis_letter(label)
        if letter == UNNAMED and str(unit).startswith(("deg", "rad", "eV", "keV")):
            letter = FOREIGN
        elif letter in (UNNAMED, FOREIGN) and unit in units.SECONDS:
            letter = "t"
        is_length = unit in units.METRES and "wavelength" not in label.lower()
        if letter == FOREIGN and (is_length or number >= len(names) - 2):
            letter = UNNAMED
        axis.name = letter if axis.name == UNNAMED else axis.name
        if axis.spacing is None and letter != FOREIGN and isinstance(scale, h5py.Dataset):
            _adopt_scale(axis, scale, unit, stored)


def _scale(group: Any, label: str, location: Location) -> Any:
    try:
        return None if label == "." else follow(group, label, location)
    except BrokenLink:
        return None


def _axis_names(group: Any, signal: Any, location: Location) -> list[str]:
    """One for each axis, with a dot for none. Many files name only the axis that was scanned."""
    listed = _words(group.attrs.get("axes", signal.attrs.get("axes", ())))
    given = [part.strip() for word in listed for part in re.split("[:,]", word)]
    if len(given) == signal.ndim:
        return given
    names = ["."] * signal.ndim
    # NXtomo puts its angles beside the projections, and needs no attribute for them.
    for label in "rotation_angle", *given[:1]:
        if getattr(_scale(group, label, location), "shape", None) == signal.shape[:1]:
            names[0] = label
    for key in (key for key in group.attrs if key.endswith("_indices")):
        if (own := _words(group.attrs[key])) in ([str(n)] for n in range(signal.ndim)):
            names[int(own[0])] = key.removesuffix("_indices")
    return names


def _adopt_scale(axis: Axis, scale: Any, unit: str | None, stored: Stored) -> None:
    if scale.ndim != 1 or scale.size < 2 or scale.dtype.kind not in "iuf":
        return
    if unit not in (units.SECONDS if axis.name == "t" else (None, *units.METRES)):
        return
    places = scale[()].astype(float)
    axis.spacing, axis.unit = even_step(places, stored.notices), unit
    # The filter knows no reversed axes, and an origin at the far end would misplace the volume.
    axis.origin = float(places[0]) if places[-1] > places[0] else 0.0
