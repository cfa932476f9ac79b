"""NeXus: which dataset a file calls its signal, and what lies along its axes."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import h5py
import numpy as np

from bigdiffuse.formats.common import attributes, scaling
from bigdiffuse.formats.common.stored import Axis, Stored
from bigdiffuse.formats.hdf5.files import BrokenLink, follow, owner_of
from bigdiffuse.storage import Location


def _words(value: Any) -> list[str]:
    """The strings in an attribute, which can be text, bytes or an array of either."""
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
        scale = field(group, label, location)
        unit = _word(scale, "units") if scale is not None else None
        attributes.name_by_coordinate(stored, number, label, unit)
        if isinstance(scale, h5py.Dataset) and scale.ndim == 1:
            attributes.adopt_coordinate(stored, number, scale[()], unit)
            stored.companions.append(owner_of(scale, location))


def adopt_scaling(stored: Stored, group: Any, name: str, location: Location) -> None:
    """Apply NXdata's scaling factor and offset to a dataset.

    NXdata adds the offset before it multiplies. Its unprefixed fields are about the signal.
    """
    is_signal = _signal_name(group, location) == name
    if not is_signal and _word(group, "NX_class") != "NXdata":
        return

    def stated(key: str, default: float) -> float | None:
        for label in (f"{name}_{key}", key)[: 1 + (is_signal or name == "data")]:
            if isinstance(node := follow(group, label, location), h5py.Dataset):
                stored.companions.append(owner_of(node, location))
                return scaling.scalar(node[()])
        return default

    slope, offset = stated("scaling_factor", 1), stated("offset", 0)
    intercept = None if slope is None or offset is None else slope * offset
    scaling.unpack(stored, slope, intercept, "NeXus's scaling_factor and offset")


def detector_pixel(dataset: Any, group: Any, location: Location) -> list[Axis]:
    """The size of a projection's pixels along y and x: at the sample, or else at the detector."""
    entry = group.parent.parent if group.name.endswith("/detector") else group.parent
    places = (field(entry, path, location) for path in ("sample", "instrument/detector"))
    for place in (*places, dataset.parent):
        sizes = [field(place, f"{name}_pixel_size", location) for name in "yx"]
        if all(isinstance(size, h5py.Dataset) for size in sizes):
            return [Axis(spacing=scaling.scalar(s[()]), unit=_word(s, "units")) for s in sizes]
    return []


def field(group: Any, label: str, location: Location) -> Any:
    """An optional member of a group. None if it is absent or behind a broken link."""
    try:
        return None if label == "." or group is None else follow(group, label, location)
    except BrokenLink:
        return None


def _axis_names(group: Any, signal: Any, location: Location) -> list[str]:
    """The name of each of a signal's axes, with a dot for none.

    Many files name only the axis that was scanned.
    """
    listed = _words(group.attrs.get("axes", signal.attrs.get("axes", ())))
    given = [part.strip() for word in listed for part in re.split("[:,]", word)]
    if len(given) == signal.ndim:
        return given
    names = ["."] * signal.ndim
    # NXtomo puts its angles beside the projections, and needs no attribute for them.
    for label in "rotation_angle", *given[:1]:
        if getattr(field(group, label, location), "shape", None) == signal.shape[:1]:
            names[0] = label
    for key in (key for key in group.attrs if key.endswith("_indices")):
        if (own := _words(group.attrs[key])) in ([str(n)] for n in range(signal.ndim)):
            names[int(own[0])] = key.removesuffix("_indices")
    return names
