"""The log that SkyScan's NRecon leaves beside its slices."""

from __future__ import annotations

import re

from bigdiffuse.formats.common.sidecars import fields_in, text_of
from bigdiffuse.formats.common.stored import Stored
from bigdiffuse.formats.slices.numbering import Arrangement
from bigdiffuse.storage import Location

_NUMBER = re.compile(r"[0-9]+([.,][0-9]*)?")
# The second is the projections', which binning in the reconstruction does not change.
_PIXEL_SIZES = ("pixel size (um)", "image pixel size (um)")


def _fields(log: Location) -> dict[str, float]:
    fields = fields_in(text_of(log)).items()
    return {key: float(text.replace(",", ".")) for key, text in fields if _NUMBER.fullmatch(text)}


def _own_log(
    folder: Location, first: str, height: int, width: int
) -> tuple[str, dict[str, float]] | None:
    """The log that is named like the slices, or the only one for images of their size."""
    logs = {
        name: _fields(folder / name) for name in folder.names() if name.lower().endswith(".log")
    }
    fitting = [
        name
        for name, fields in logs.items()
        if any(map(fields.get, _PIXEL_SIZES))
        and fields.get("result image width (pixels)", width) == width
        and fields.get("result image height (pixels)", height) == height
    ]
    named = [name for name in fitting if first.lower().startswith(name[:-4].lower())]
    name = max(named or (fitting if len(fitting) == 1 else ()), key=len, default=None)
    return (name, logs[name]) if name else None


def adopt_log(stored: Stored, folder: Location, series: Arrangement) -> None:
    """Take the voxel size from the log, in place of a TIFF resolution, which may be a screen's."""
    lengths = dict(zip(stored.names, stored.array.shape, strict=True))
    if not (found := _own_log(folder, series.names[0], lengths["y"], lengths["x"])):
        return
    name, fields = found
    stored.companions.append(folder / name)
    pixel = next(filter(None, map(fields.get, _PIXEL_SIZES)))
    stated = fields.get("section to section step") or 1
    steps = {"z": pixel * max(series.step, stated), "y": pixel, "x": pixel}
    for axis in stored.axes:
        if axis.name in steps:
            axis.spacing, axis.unit = steps[axis.name], "micrometer"
    apart = f" Slices are taken to lie {steps['z']:g} um apart." * (steps["z"] != pixel)
    stored.notices.append(f"The pixel size, {pixel:g} um, is that in {name}.{apart}")
    if "rotation step (deg)" in fields and _PIXEL_SIZES[0] not in fields:
        stored.notices.append(
            f"{name} tells of no reconstruction, so these images may be projections. To filter "
            "each in 2D, set input.axes: tyx."
        )
    if (count := fields.get("sections count", 0)) > len(series.names):
        stored.notices.append(
            f"{name} counts {count:g} slices, but {len(series.names)} are read. Check that the "
            "copy is complete."
        )
