"""Units of length and time, under the names that OME-Zarr gives them."""

from __future__ import annotations

METRES = {
    "picometer": 1e-12,
    "angstrom": 1e-10,
    "nanometer": 1e-9,
    "micrometer": 1e-6,
    "millimeter": 1e-3,
    "centimeter": 1e-2,
    "decimeter": 1e-1,
    "inch": 0.0254,
    "foot": 0.3048,
    "meter": 1.0,
    "kilometer": 1e3,
}
SECONDS = {
    "nanosecond": 1e-9,
    "microsecond": 1e-6,
    "millisecond": 1e-3,
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": 86400.0,
}
# As OME-XML writes them.
SYMBOLS = {
    "picometer": "pm",
    "angstrom": "\u00c5",
    "nanometer": "nm",
    "micrometer": "\u00b5m",
    "millimeter": "mm",
    "centimeter": "cm",
    "decimeter": "dm",
    "inch": "in",
    "foot": "ft",
    "meter": "m",
    "kilometer": "km",
    "nanosecond": "ns",
    "microsecond": "\u00b5s",
    "millisecond": "ms",
    "second": "s",
    "minute": "min",
    "hour": "h",
    "day": "d",
}
_ALIASES = {symbol.lower().replace("\u00b5", "u"): name for name, symbol in SYMBOLS.items()} | {
    "a": "angstrom",
    "\u00e5ngstr\u00f6m": "angstrom",
    "micron": "micrometer",
    "inches": "inch",
    "sec": "second",
    "msec": "millisecond",
    "usec": "microsecond",
    "hr": "hour",
}
_NO_UNIT = {"", "pixel", "pixels", "px", "voxel", "voxels", "unknown", "none", "reference frame"}


def unit_name(text: str | None) -> str | None:
    """Give a unit its usual name. One that is not known stays as it is."""
    word = str(text or "").strip().lower().replace("metre", "meter").replace("\\u00c5", "a")
    for micro in ("\u00b5", "\u03bc", "\\u00b5", "\\u03bc"):
        word = word.replace(micro, "u")
    if word in _NO_UNIT:
        return None
    for form in (word, word.removesuffix("s")):
        name = _ALIASES.get(form, form)
        if name in SYMBOLS:
            return name
    return str(text).strip()


def ascii_symbol(unit: str) -> str:
    plain = {"angstrom": "angstrom", "inch": "inch"}.get(unit) or SYMBOLS.get(unit, unit)
    return "".join(c for c in plain.replace("\u00b5", "u") if c.isascii() and c.isalnum())


def factor(unit: str | None, wanted: str | None) -> float:
    """The factor that converts a number from `unit` to `wanted`: 1 if either is not known."""
    for table in (METRES, SECONDS):
        if unit in table and wanted in table:
            return float(f"{table[unit] / table[wanted]:.15g}")
    return 1.0
