"""The numbers in file names: which files make a series, and where in it each belongs."""

from __future__ import annotations

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal

from bigdiffuse.errors import InputError
from bigdiffuse.formats.slices import plates

_NUMBER = re.compile(r"[+-]?[0-9]+(?:\.[0-9]+)*")
# One letter must touch its number: scan_t_001 says nothing.
_WORD = re.compile(r"([A-Z]?[a-z]+|[A-Z]+)$|([A-Z]?[a-z]{2,}|[A-Z][a-z]|[A-Z]{2,})[ _=]$")
# The letters in 2024-03-01T12, 12h30m15s and dark_field7 name no axis.
_NO_AXIS = re.compile(
    r"(\d{4}-?\d\d-?\d\dT|\dh[_ -]?\d+m|(?i:(bright|dark|flat|wide)[_ -]?field[ _]?))$"
)
_SCENE = "scene"
_MEANINGS = {
    **dict.fromkeys(("z", "slice", "plane", "section"), "z"),
    **dict.fromkeys(("c", "ch", "chn", "chan", "channel", "w"), "c"),
    **dict.fromkeys(("t", "tp", "tl", "tm", "time", "timepoint", "sk"), "t"),
    **dict.fromkeys(("s", "series", "scene", "pos", "position", "xy", "m", "tile", "well"), _SCENE),
    **dict.fromkeys(("field", "fld", "fov", "site", "row", "col", "column"), _SCENE),
}
# These may count slices. They count scenes where each of their numbers has several slices.
_SCENE_LETTERS = ("f", "p", "x", "y")
# Instruments whose letters have meanings of their own: Harmony, and Cellomics.
_OWN_WORDS = {
    plates.HARMONY: {"p": "plane"},
    re.compile(r"[A-P]\d\df\d+d\d"): {"d": "channel"},
}
# MetaXpress ends each name with an identifier of its own.
_GUID = re.compile(r"(_w\d|_thumb)[0-9A-F]{8}(-[0-9A-F]{4}){3}-[0-9A-F]{12}$", re.IGNORECASE)
# Micro-Manager 1.4 counts time points before the channel's name, and slices after it.
_MICRO_MANAGER = re.compile(r"img_\d{9}_.*_\d{3}")
_AXIS_WORDS = {"t": "time point", "c": "channel", "z": "slice"}
# More files than this, counted by c or w alone, are not channels.
_MOST_CHANNELS = 8
_PICK = "with a pattern in input.path"


@dataclass(frozen=True)
class _Column:
    """The number at one place in all the names."""

    place: int
    # An axis, _SCENE, or "" if the name does not say.
    meaning: str
    values: tuple[Decimal, ...]
    # What stands before it, in lower case.
    word: str

    @property
    def levels(self) -> list[Decimal]:
        return sorted(set(self.values))

    @property
    def is_unique(self) -> bool:
        return len(set(self.values)) == len(self.values)

    @property
    def digit(self) -> Decimal:
        """The place value of the numbers' last digit, such as 0.01."""
        return Decimal(1).scaleb(min(int(value.as_tuple().exponent) for value in self.values))

    @property
    def width(self) -> Decimal:
        return max(self.values) - min(self.values)


@dataclass(frozen=True)
class Arrangement:
    # In the order of an array with these axes, of which "" is one that the names do not name.
    names: list[str]
    axes: tuple[str, ...]
    counts: tuple[int, ...]
    # Between the numbers along the last axis.
    step: float = 1
    # A word that speaks against slices, before the one number that is taken to count them.
    overruled: str = ""


def _split(name: str) -> tuple[str, str]:
    stem, _, ending = name.rpartition(".")
    return _GUID.sub(r"\1", stem), ending.lower().replace("tiff", "tif").replace("jpeg", "jpg")


def natural_order(name: str) -> str:
    return re.sub("[0-9]+", lambda number: number[0].zfill(20), name.lower())


def sites_among(names: Sequence[str]) -> dict[str, tuple[str, ...]]:
    """The well and field of each of a plate's images."""
    stems = {name: _split(name)[0] for name in names}
    found = plates.sites(stems.values())
    return {name: found[stem] for name, stem in stems.items() if stem in found}


def series_among(names: Sequence[str], sites: Mapping[str, object]) -> dict[str, list[str]]:
    """Group a site's names that differ only in numbers, under labels such as scan_*.tif."""
    groups = defaultdict(list)
    for name in sorted(names, key=lambda name: (natural_order(name), name)):
        stem, ending = _split(name)
        groups[without_numbers(stem), ending, sites.get(name)].append(name)
    return {_label(own): own for group in groups.values() for own in _by_scene(group)}


def _label(names: list[str]) -> str:
    varying, places = {column.place for column in _columns(names)}, itertools.count()
    stem, ending = _split(names[0])[0], names[0].rpartition(".")[2]
    return _NUMBER.sub(lambda n: "*" if next(places) in varying else n[0], stem) + f".{ending}"


def _by_scene(names: list[str]) -> list[list[str]]:
    columns = _columns(names)
    depths = [column.values for column in columns if column.meaning == "z"]

    def has_slices(column: _Column) -> bool:
        return len(set(zip(column.values, *depths, strict=True))) > len(column.levels)

    scenes = [
        column.values
        for column in columns
        if column.meaning == _SCENE or (column.word in _SCENE_LETTERS and has_slices(column))
    ]
    groups = defaultdict(list)
    for name, *scene in zip(names, *scenes, strict=True):
        groups[tuple(scene)].append(name)
    # s001, s002, ... alone count slices.
    return [names] if len(groups) == len(names) else list(groups.values())


def _columns(names: Sequence[str]) -> list[_Column]:
    """The columns of numbers that vary among the names."""
    stems, columns = [_split(name)[0] for name in names], []
    rows = [_NUMBER.findall(stem) for stem in stems]
    for place, match in enumerate(_NUMBER.finditer(stems[0])):
        before = stems[0][: match.start()]
        found = None if _NO_AXIS.search(before) else _WORD.search(before)
        word = (found[1] or found[2]).lower() if found else ""
        if _MICRO_MANAGER.fullmatch(stems[0]):
            word = {0: "time", len(rows[0]) - 1: "slice"}.get(place, "channel")
        for scheme, words in _OWN_WORDS.items():
            word = words.get(word, word) if scheme.search(stems[0]) else word
        meaning = _MEANINGS.get(word, "")
        readings = _readings([row[place] for row in rows], may_count=meaning != "z")
        columns += [_Column(place, meaning, each, word) for each in readings if len(set(each)) > 1]
    return columns


def _readings(texts: list[str], *, may_count: bool) -> Iterator[tuple[Decimal, ...]]:
    """Each way to read one column's texts as numbers.

    A hyphen or a dot may be part of a number, or stand between two.
    """
    is_signed = len({text.startswith("-") for text in texts}) > 1
    texts = texts if is_signed else [text.lstrip("+-") for text in texts]
    parts = [text.split(".") for text in texts]
    lengths = set(map(len, parts))
    if len(lengths) == 1 and not is_signed:
        whole = [tuple(map(Decimal, column)) for column in zip(*parts, strict=True)]
        varying = [sorted(set(column)) for column in whole if len(set(column)) > 1]
        steps = {b - a for levels in varying for a, b in itertools.pairwise(levels)}
        # In 001.372, 002.904, a counter stands before a stamp.
        is_counted = may_count and len(set(whole[0])) == max(whole[0]) - min(whole[0]) + 1 == len(
            texts
        )
        is_whole = is_counted or (len(varying) == 1 and len(steps) == 1)
        # As decimals, 1.1 and 1.10 would be one.
        if lengths != {2} or is_whole or _collide(texts):
            yield from whole
            return
    if max(lengths) <= 2:
        yield tuple(map(Decimal, texts))


def _collide(texts: list[str]) -> bool:
    return len(set(map(Decimal, texts))) < len(set(texts))


def arrange(names: list[str], folder: object, notices: list[str]) -> Arrangement:
    """Put one series in order, if no file of it is missing."""
    if len(names) == 1:
        return Arrangement(names, (), ())
    columns = _counters(_columns(names), len(names))
    keys = list(zip(*(column.values for column in columns.values()), strict=True))
    if len(set(keys)) < len(names):
        raise InputError(
            f"No number in the names of {folder} counts the slices once each: {some(names)}. "
            f"Remove duplicates, or pick one channel or time point {_PICK}."
        )
    placed, step = dict(zip(keys, names, strict=True)), 1.0
    for axis, column in columns.items():
        # Channels may be numbered by their wavelengths.
        if axis != "c":
            step = _even_step(column, _AXIS_WORDS[axis or "z"], names, folder, notices)
    levels = [column.levels for column in columns.values()]
    if math.prod(map(len, levels)) > len(names):
        key = next(key for key in itertools.product(*levels) if key not in placed)
        which = (f"{_AXIS_WORDS[axis or 'z']} {n}" for axis, n in zip(columns, key, strict=True))
        raise InputError(
            f"{folder} is incomplete: the file of {', '.join(which)} is missing. Restore it, or "
            f"pick a complete part {_PICK}."
        )
    ordered = [placed[key] for key in sorted(placed)]
    lone = columns.get("") if len(columns) == 1 else None
    # Slices are often counted by s.
    overruled = lone.word if lone and lone.meaning and lone.word != "s" else ""
    return Arrangement(ordered, tuple(columns), tuple(map(len, levels)), step, overruled)


def _counters(columns: list[_Column], count: int) -> dict[str, _Column]:
    """The column that counts along each axis, slowest first."""
    # Of two that count the same thing, such as a time point and its stamp, one has wider steps.
    columns = sorted(
        columns, key=lambda c: (len(c.levels), c.digit != 1, c.width, c.meaning != "z")
    )
    named = {a: c for a in "tcz" for c in reversed(columns) if c.meaning == a}
    repeating = {axis: column for axis, column in named.items() if not column.is_unique}
    if not repeating:
        unique = [column for column in columns if column.is_unique]
        if not unique:
            return {}
        only = unique[0]
        if "z" in named:
            return {"z": only}
        is_vague = only.word in ("c", "w") and count > _MOST_CHANNELS
        is_named = only.meaning in named and not is_vague
        return {only.meaning if is_named else "": only}
    if "z" in named and named["z"].is_unique and set(repeating) == {"t"}:
        # The time at which each slice was taken.
        return {"z": named["z"]}
    for rest in [None, *(column for column in columns if column.meaning not in named)]:
        for chosen in (repeating, named):
            chosen = chosen | ({"": rest} if rest and "z" not in named else {})
            if len(set(zip(*(column.values for column in chosen.values()), strict=True))) == count:
                return chosen
    return {}


def _even_step(
    column: _Column, word: str, names: list[str], folder: object, notices: list[str]
) -> float:
    pairs = list(itertools.pairwise(column.levels))
    named = dict(zip(column.values, names, strict=True))
    step = min(after - before for before, after in pairs)
    digit = column.digit
    # Positions such as 0.33, 0.67, 1.00 are rounded.
    slack = digit if digit < 1 and step >= 2 * digit else 0
    for before, after in pairs:
        if after - before > step + slack:
            raise InputError(
                f"{folder} has a gap: {word} {before + step} is missing, between {named[before]} "
                f"and {named[after]}. Restore it, or pick an unbroken run {_PICK}."
            )
    if step > 1 and digit == 1:
        notices.append(f"The {word}s of {folder} are numbered in steps of {step}.")
    return float(step) if digit == 1 else 1.0


def by_value(names: Sequence[str]) -> dict[str, tuple[Decimal, ...]]:
    """Names that differ only in numbers, in the order of those, with the numbers that vary."""
    columns: list[tuple[Decimal, ...]] = []
    for texts in map(list, zip(*map(_NUMBER.findall, names), strict=False)):
        readings = list(_readings(texts, may_count=False))
        # A dot is a decimal point, unless 1.1 and 1.10 both occur.
        if len(readings) == 2 and not _collide(unsigned := [text.lstrip("+-") for text in texts]):
            readings = [tuple(map(Decimal, unsigned))]
        columns += [each for each in readings if len(set(each)) > 1]
    rows = {name: tuple(column[n] for column in columns) for n, name in enumerate(names)}
    return dict(sorted(rows.items(), key=lambda row: row[1]))


def counter_of(rows: Iterable[tuple[Decimal, ...]]) -> tuple[Decimal, ...]:
    """The narrowest column of numbers that never repeats."""
    unique = [column for column in zip(*rows, strict=False) if len(set(column)) == len(column)]
    return min(unique, key=lambda column: max(column) - min(column), default=())


def follows_digits(names: Sequence[str]) -> bool:
    """Whether the names are in the order of their narrowest run of digits that never repeats."""
    if len({re.sub("[0-9]+", "#", name) for name in names}) == len(names):
        # The names are no numbered series, and go by their letters.
        return True
    counter = counter_of(tuple(map(Decimal, re.findall("[0-9]+", name))) for name in names)
    return list(counter) == sorted(counter)


def without_numbers(text: str) -> str:
    return _NUMBER.sub("#", text.lower())


def some(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + (", ..." if len(names) > 3 else "")
