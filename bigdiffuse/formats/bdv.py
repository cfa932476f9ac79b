"""BigDataViewer: an XML file that describes views, whose stacks lie in HDF5 or N5."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any
from xml.etree import ElementTree

import numpy as np

from bigdiffuse.errors import InputError
from bigdiffuse.formats import hdf5, n5
from bigdiffuse.formats.common.binary import data_file
from bigdiffuse.formats.common.options import ReadOptions
from bigdiffuse.formats.common.registry import require
from bigdiffuse.formats.common.scenes import choose_scene
from bigdiffuse.formats.common.stacking import Stacked, squeezed
from bigdiffuse.formats.common.stored import Axis, Stored
from bigdiffuse.formats.common.voxels import Mapped
from bigdiffuse.formats.hdf5.stacks import stacked
from bigdiffuse.storage import Location

_CELLS = re.compile(r"t(\d+)/s(\d+)/(\d+)/cells")
_SEQUENCE = "SequenceDescription"
# Registering views to each other stretches them a little.
_MOST_STRETCH = 1.1


@dataclass(frozen=True)
class _Setup:
    number: int
    # The setup's tile, angle and so on. Setups that differ only in their channel make one scene.
    scene: str
    channel: str = ""
    # Along z, y and x.
    size: tuple[int, ...] = ()
    steps: tuple[float, ...] = ()
    unit: str | None = field(default=None, compare=False)


def recognises(location: Location) -> bool:
    with hdf5.opened(location) as file:
        return bool(_numbered(file, "t")) and any(
            f"s{number:02}/resolutions" in file for number in _numbered(file, "s")[:1]
        )


def _numbered(file: Any, letter: str) -> list[int]:
    return sorted(int(name[1:]) for name in file if re.fullmatch(rf"{letter}\d+", name))


def read(location: Location, options: ReadOptions) -> Stored:
    is_xml = location.name.lower().endswith(".xml")
    header = location if is_xml else _header_of(location)
    xml = _parse(header) if header else None
    data = _data_of(header, xml) if header and is_xml else location
    cells = _CELLS.fullmatch(str(options.dataset).strip("/"))
    if options.dataset is not None and not cells:
        return hdf5.read(data, options)
    setups, times = (_setups(xml), _times(xml)) if xml is not None else _undescribed(data)
    if cells:
        times, setups = [int(cells[1])], [s for s in setups if s.number == int(cells[2])]
    chosen = _choose(setups, location, options.scene)
    if xml is not None and _loader(xml).get("format") == "bdv.n5":
        stored = _from_n5(data, times, chosen)
    else:
        stored = _from_hdf5(data, times, chosen, int(cells[3]) if cells else 0)
    if xml is not None and _is_reshaped(xml, times[0], chosen[0]):
        stored.notices.append(
            f"The registration in {header} stretches or shears the voxels, and is not applied. If "
            "it holds their true size, state that in input.spacing."
        )
    stored.sources += (header,) if header else ()
    stored.metadata |= {"voxel_sources": stored.sources[: -1 if header else None]}
    stored.metadata["dataset"] = cells[0] if cells else ""
    if all(setup.channel and not setup.channel.isdecimal() for setup in chosen):
        stored.channel_names = [setup.channel for setup in chosen]
    return squeezed(stored)


def _parse(header: Location) -> Any:
    xml = ElementTree.fromstring(header.read())
    if xml.tag != "SpimData":
        raise InputError(f"{header} is XML, but not BigDataViewer's. Give the image file as input.")
    return xml


def _loader(xml: Any) -> Any:
    return xml.find(f"{_SEQUENCE}/ImageLoader")


def _data_of(header: Location, xml: Any) -> Location:
    loader = _loader(xml)
    if loader.get("format") not in ("bdv.hdf5", "bdv.n5"):
        raise InputError(
            f"{header} loads its images with {loader.get('format')}, which is not read. Give "
            "their own files as input, or resave it as HDF5 or N5 in BigStitcher."
        )
    name = loader.findtext(loader.get("format").removeprefix("bdv.")).strip()
    base = (xml.findtext("BasePath") or ".").strip()
    return data_file(header, name if base == "." or name.startswith("/") else f"{base}/{name}")


def _header_of(data: Location) -> Location | None:
    """The XML file of the same name, if it is about this file."""
    header = data.parent / f"{data.name.rsplit('.', 1)[0]}.xml"
    try:
        return header if header.exists() and _data_of(header, _parse(header)) == data else None
    except (InputError, ElementTree.ParseError):
        return None


def _undescribed(data: Location) -> tuple[list[_Setup], list[int]]:
    """The setups and time points of an HDF5 file that has no XML.

    Without the XML, nothing says that two setups are channels of one view.
    """
    with hdf5.opened(data) as file:
        return [_Setup(n, f"s{n:02}") for n in _numbered(file, "s")], _numbered(file, "t")


def _setups(xml: Any) -> list[_Setup]:
    views = xml.find(f"{_SEQUENCE}/ViewSetups")
    channels = {c.findtext("id"): c.findtext("name") for c in views.iterfind("Attributes/Channel")}
    elements = views.findall("ViewSetup")
    labels = [{a.tag: a.text for a in each.iterfind("attributes/*")} for each in elements]
    keys = {key for own in labels for key in own} - {"channel"}
    varying = sorted(key for key in keys if len({own.get(key) for own in labels}) > 1)
    setups = [
        _Setup(
            int(each.findtext("id")),
            " ".join(f"{key} {own.get(key)}" for key in varying),
            channels.get(own.get("channel")) or own.get("channel") or "",
            tuple(map(int, each.findtext("size", "").split()))[::-1],
            tuple(map(float, each.findtext("voxelSize/size", "").split()))[::-1],
            each.findtext("voxelSize/unit"),
        )
        for each, own in zip(elements, labels, strict=True)
    ]
    return sorted(setups, key=lambda setup: setup.number)


def _times(xml: Any) -> list[int]:
    times = xml.find(f"{_SEQUENCE}/Timepoints")
    if times.get("type") == "range":
        return list(range(int(times.findtext("first")), int(times.findtext("last")) + 1))
    # Such as "0, 2, 10-20:5".
    text = times.findtext("integerpattern") or ",".join(e.text for e in times.iter("id"))
    runs = re.findall(r"(\d+)(?:\s*-\s*(\d+)(?::(\d+))?)?", text)
    return sorted(
        {t for a, b, step in runs for t in range(int(a), int(b or a) + 1, int(step or 1))}
    )


def _is_reshaped(xml: Any, time: int, setup: _Setup) -> bool:
    """Whether a view's transform stretches or skews its voxels.

    Some writers state the voxels' proportions, or a light sheet's skew, only as a transform.
    """
    view = f"ViewRegistration[@timepoint='{time}'][@setup='{setup.number}']"
    matrix = np.eye(3)
    for affine in xml.iterfind(f"ViewRegistrations/{view}/ViewTransform/affine"):
        matrix = matrix @ np.array(affine.text.split(), float).reshape(3, 4)[:, :3]
    steps = [step or 1.0 for step in setup.steps[::-1]] or 1.0
    # What is left beyond the voxel size must be a rotation and an even scaling.
    return not np.allclose(matrix, np.eye(3)) and np.linalg.cond(matrix / steps) > _MOST_STRETCH


def _choose(setups: list[_Setup], location: Location, asked: str | None) -> list[_Setup]:
    views, scenes = defaultdict(list), {}
    for setup in setups:
        views[setup.scene].append(setup)
    for name, own in views.items():
        fit_together = len({(setup.size, setup.steps) for setup in own}) == 1
        if fit_together and len({setup.channel for setup in own}) == len(own):
            scenes[name] = own
        else:
            scenes |= {f"s{setup.number:02}": [setup] for setup in own}
    return list(scenes.values())[choose_scene(location, list(scenes), asked)]


def _unsigned(values: np.ndarray) -> np.ndarray:
    return values.astype("int16", copy=False).view("uint16")


def _from_hdf5(data: Location, times: list[int], setups: list[_Setup], level: int) -> Stored:
    names = [[f"t{t:05}/s{setup.number:02}/{level}/cells" for setup in setups] for t in times]
    with hdf5.opened(data) as file:
        stored = stacked(file, data, names, None, "bdv")
        _check_size({file[name].shape for row in names for name in row}, setups[0], level, data)
        group = file[f"s{setups[0].number:02}"]
        factors = group["resolutions"][level][::-1] if level else (1, 1, 1)
        stated = np.ravel(group.attrs.get("dataType", "")).astype(str)[0]
    # Java has no unsigned types. Only newer files can hold others, and they say so.
    if stored.array.dtype.name == "int16" and stated != "int16":
        stored.array = Mapped(stored.array, np.dtype("uint16"), _unsigned)
    return _placed(
        stored, replace(setups[0], steps=tuple(map(np.multiply, setups[0].steps, factors)))
    )


def _from_n5(data: Location, times: list[int], setups: list[_Setup]) -> Stored:
    require("tensorstore", "BigDataViewer with N5")
    folders = [data / f"setup{s.number}/timepoint{t}/s0" for t in times for s in setups]
    if missing := [folder for folder in folders if not (folder / "attributes.json").exists()]:
        raise InputError(f"{data} is incomplete: it lacks {missing[0]}. Copy or export it again.")
    notices: list[str] = []
    parts = [n5.array_in(folder, notices) for folder in folders]
    _check_size({part.shape for part in parts}, setups[0], 0, data)
    array = Stacked.of(parts, (len(times), len(setups)))
    axes = [Axis(name) for name in "tczyx"]
    return _placed(Stored(array, axes, "bdv", (data,), notices=notices[:1]), setups[0])


def _check_size(shapes: set[tuple[int, ...]], setup: _Setup, level: int, data: Location) -> None:
    shapes |= {setup.size} if setup.size and not level else set()
    if len(shapes) > 1:
        raise InputError(
            f"The stacks of {data} and its XML differ in size: {sorted(shapes)}. Export it again."
        )


def _placed(stored: Stored, setup: _Setup) -> Stored:
    for axis, step in zip(stored.axes[2:], setup.steps, strict=False):
        axis.spacing, axis.unit = float(step), setup.unit
    return stored
