"""The wells and fields in the names of a plate's images."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable

# Such as B02, or IN Cell's B - 02.
_WELL = re.compile(r"(?<![A-Za-z0-9])([A-P])(?: - )?(\d+)(?!\d|\.\d)")
_FIELD = re.compile(r"(?<![a-z])(?:s|f|fld|field|fov|site)[ _]?(\d+)", re.IGNORECASE)
_CHANNEL = re.compile(r"(?<![a-z])(?:w|c|ch|channel|f\d+d)\d", re.IGNORECASE)
_SLICE_OR_TIME = re.compile(r"(?<![a-z])[zt]\d", re.IGNORECASE)
# Operetta and Opera Phenix count row, column, field and plane.
HARMONY = re.compile(r"(r\d+c\d+f\d+)p\d+")
# Of a plate with 384 wells, and with 1536.
_COLUMNS, _MOST_COLUMNS = 24, 48


def sites(stems: Iterable[str]) -> dict[str, tuple[str, ...]]:
    """The well and field of each name that has namesakes in other wells or fields."""
    families: dict[tuple[str, str], dict[str, re.Match]] = defaultdict(dict)
    for stem in stems:
        for well in [match] if (match := HARMONY.search(stem)) else _WELL.finditer(stem):
            before, after = stem[: well.start()], stem[well.end() :]
            families[re.sub(r"\d+", "0", before), re.sub(r"\d+", "0", after)][stem] = well
    found: dict[str, tuple[str, ...]] = {}
    for around, wells in families.items():
        own = _sites_in(wells, "_".join(around))
        if len(set(own.values())) > 1:
            found |= {stem: found.get(stem, ()) + site for stem, site in own.items()}
    return found


def _sites_in(wells: dict[str, re.Match], rest: str) -> dict[str, tuple[str, ...]]:
    """The well and field of each name in one family of names.

    Nothing if what looks like wells more likely counts slices or channels.
    """
    if all(well.re is HARMONY for well in wells.values()):
        return {stem: (well[1],) for stem, well in wells.items()}
    if any(well.re is HARMONY for well in wells.values()):
        return {}
    rows, columns = ({well[n] for well in wells.values()} for n in (1, 2))
    numbers, is_padded = [*map(int, columns)], {*map(len, columns)} == {2}
    has_channels = bool(_CHANNEL.search(rest))
    if min(numbers) < 1 or max(numbers) > (_MOST_COLUMNS if len(rows) > 1 else _COLUMNS):
        return {}
    if len(rows) == 1:
        if rows == {"C"} and not (is_padded and has_channels):
            return {}
        is_told = has_channels or _FIELD.search(rest) or _SLICE_OR_TIME.search(rest)
        # Slices are counted from 0 or 1, while a plate's edge is often left empty.
        is_row = len(columns) > 1 and (is_told or (is_padded and min(numbers) > 1))
        if not (is_row or (is_padded and has_channels)):
            return {}
    return {
        stem: (well[0], *_FIELD.findall(stem[well.end() :])[:1]) for stem, well in wells.items()
    }
