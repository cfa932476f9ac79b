"""The pixel size that makers of microscopes keep in tags, or text files, of their own."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from bigdiffuse.formats.common import sidecars, units
from bigdiffuse.formats.common.scaling import scalar
from bigdiffuse.formats.common.stored import Axis, Stored, even_step

# The width and height of a pixel, and their unit.
_Size = tuple[Any, Any, str | None]
# A plane's place along z in micrometres, among `Stored.metadata`.
DEPTH = "z position"
_TESCAN_TAG, _FIBICS_TAG, _JEOL_TAG = 50431, 51023, 37500
# The unnamed numbers in Zeiss's tag are for an image of this width.
_ZEISS_WIDTH = 1024
_PROPERTY = re.compile(r'<prop id="([^"]*)"[^>]*? value="([^"]*)"')


def adopt(stored: Stored, tiff: Any, page: Any, space: tuple[Axis, Axis, Axis]) -> bool:
    """Take the pixel size that a microscope's maker states. Return whether that settles it.

    If not, the resolution tags count. An electron microscope's never do: they are for print.
    """
    x, y, z = space
    if page.is_metaseries:
        _adopt_depths(stored, tiff, page, z)
    for width, height, unit in _sizes(stored, tiff, page):
        if (unit := units.unit_name(unit)) in units.METRES and scalar(width):
            wanted = "micrometer" if page.is_metaseries or page.is_stk else "nanometer"
            for axis, step in (x, scalar(width)), (y, scalar(height) or scalar(width)):
                axis.spacing = float(f"{(step or 0) * units.factor(unit, wanted):.9g}")
                axis.unit = wanted
            if page.is_stk and "z" in stored.names:
                z.spacing, z.unit = abs(float(np.median(tiff.stk_metadata["ZDistance"]))), unit
            return True
    return page.is_fei or page.is_sem or _is_jeol(page)


def _sizes(stored: Stored, tiff: Any, page: Any) -> Iterator[_Size]:
    if page.is_metaseries:
        own = _properties(page)
        if own.get("spatial-calibration-state") == "on":
            width, height, unit = (own.get(f"spatial-calibration-{k}") for k in ("x", "y", "units"))
            yield width, height, unit
    if page.is_stk and (own := tiff.stk_metadata).get("SpatialCalibration"):
        yield own.get("XCalibration"), own.get("YCalibration"), own.get("CalibrationUnits")
    if page.is_fei:
        scan = tiff.fei_metadata.get("Scan") or tiff.fei_metadata.get("EScan") or {}
        yield scan.get("PixelWidth"), scan.get("PixelHeight"), "meter"
    if page.is_sem:
        yield from _zeiss(tiff.sem_metadata, page.imagewidth)
    if page.is_sis and (own := tiff.sis_metadata):
        yield own.get("pixelsizex"), own.get("pixelsizey"), "meter"
    texts = (_text(page.tags.valueof(code)) for code in (_TESCAN_TAG, _FIBICS_TAG, _JEOL_TAG))
    yield from _in_text("\n".join((page.description, *texts)), page)
    if not (tiff.is_imagej or tiff.is_ome or page.is_micromanager or page.is_lsm):
        file = sidecars.beside(stored.sources[0], "txt")
        for size in _in_text(sidecars.text_of(file), page):
            stored.companions.append(file)
            yield size


def _text(value: Any) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else str(value or "")


def _is_jeol(page: Any) -> bool:
    return "JEOL" in str(page.tags.valueof("Make")).upper()


def _zeiss(fields: dict[str, Any], width: int) -> Iterator[_Size]:
    def named(key: str) -> Iterable[_Size]:
        entry = fields.get(key, ())
        return [(entry[1], None, entry[2])] if len(entry) == 3 else []

    yield from named("ap_image_pixel_size")
    for step in fields.get("", ())[3:4]:
        if isinstance(step, float):
            yield step * _ZEISS_WIDTH / width, None, "meter"
    yield from named("ap_pixel_size")


def _in_text(text: str, page: Any) -> Iterator[_Size]:
    def found(pattern: str) -> tuple[str, ...]:
        match = re.search(pattern, text)
        return match.groups() if match else ()

    # Tescan.
    if width := found(r"PixelSizeX=([\d.eE+-]+)"):
        yield width[0], found(r"PixelSizeY=([\d.eE+-]+)"), "meter"
    # Hitachi.
    if "[SemImageFile]" in text:
        yield found(r"(?m)^PixelSize=([\d.]+)"), None, "nanometer"
    # Fibics Atlas, on Zeiss's FIB-SEMs.
    if "<Fibics" in text and (field := found(r'<FOV_X units="(.+?)">([\d.eE+-]+)<')):
        yield float(field[1]) / page.imagewidth, None, field[0]
    # JEOL's SEMs give their scale bar's length in pixels, and its label.
    bar, label = found(r"SM_MICRON_BAR +(\d+)"), found(r"SM_MICRON_MARKER +([\d.]+) *(\S+)")
    if bar and label and int(bar[0]):
        yield float(label[0]) / int(bar[0]), None, label[1].removeprefix("\u00c2")
    # JEOL's TEMs give their magnification, and their camera's pixels in the resolution tags.
    if _is_jeol(page) and "eosTEM" in text and found(r"<ModeString>(MAG)<"):
        times, camera = scalar(found(r"<SelectorValue>(.+?)<")), page.get_resolution("CENTIMETER")
        if times and all(camera):
            yield 1 / camera[0] / times, 1 / camera[1] / times, "centimeter"


def _properties(page: Any) -> dict[str, str]:
    """The properties in MetaMorph's description of one plane."""
    return dict(_PROPERTY.findall(page.aspage().description))


def _adopt_depths(stored: Stored, tiff: Any, page: Any, z: Axis) -> None:
    stored.metadata[DEPTH] = scalar(_properties(page).get("z-position"))
    if stored.format != "slices":
        adopt_depths(z, [scalar(_properties(p).get("z-position")) for p in tiff.pages], stored)


def adopt_depths(z: Axis, depths: list[Any], stored: Stored) -> None:
    """Take the z step from the places of the planes, if all are known."""
    if None not in depths and (step := even_step(depths, stored.notices)):
        z.spacing, z.unit = step, "micrometer"
