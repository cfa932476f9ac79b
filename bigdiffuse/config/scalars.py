"""Single values as people type them. Each reader's ValueError completes "KEY ..."."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Mapping
from datetime import timedelta
from decimal import Decimal
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

from bigdiffuse.config.tree import Section, Unquoted
from bigdiffuse.storage import redact

Reader = Callable[[Any], Any]

_DECIMAL = r"(?:\d+\.?\d*|\.\d+)"
_NUMBER = re.compile(rf"[+-]?{_DECIMAL}(?:[eE][+-]?\d+)?")
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_SECONDS = {
    **dict.fromkeys(("d", "day", "days"), 86400),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1),
}
_CREDENTIAL_KEY = re.compile("key|secret|token|pass|user|name", re.IGNORECASE)


def folded(name: str) -> str:
    """Spell a name so that letter case and word separators do not matter."""
    return re.sub(r"[\s_-]", "", name).casefold()


def wrong(value: Any, expected: str) -> ValueError:
    if isinstance(value, str) and re.search(r"(?<![\w.,])\d+,\d+(?![\d.,])", value):
        expected += ", with a decimal point in place of any decimal comma"
    if isinstance(value, str | Real):
        found = repr(redact(value)[:80] if isinstance(value, str) else value)
    else:
        found = "a mapping" if isinstance(value, Mapping) else f"a {type(value).__name__}"
    return ValueError(f"must be {expected}, not {'empty' if value is None else found}")


def number(value: Any, expected: str = "a number") -> float:
    if getattr(value, "follows_decimal_comma", False):
        raise ValueError("seems to hold a decimal comma. Write 0.5, and a space after each comma")
    typed = isinstance(value, str) and _NUMBER.fullmatch(value.strip())
    if not typed and (isinstance(value, bool) or not isinstance(value, Real)):
        raise wrong(value, expected)
    if not abs(float(value) if typed else value) < 1e308:
        raise wrong(value, "a finite number")
    return float(value)


def positive_number(value: Any) -> float:
    if (result := number(value)) <= 0:
        raise wrong(value, "above 0")
    return result


def integer(least: int | None = None) -> Reader:
    expected = "a whole number" + ("" if least is None else f" of {least} or more")

    def read(value: Any) -> int:
        result = number(str(value) if isinstance(value, str) else value, expected)
        if not result.is_integer() or (least is not None and result < least):
            raise wrong(value, expected)
        return int(result)

    return read


def flag(value: Any) -> bool:
    if isinstance(value, bool):
        return value
    if isinstance(value, str) and folded(value) in _FLAGS:
        return _FLAGS[folded(value)]
    raise wrong(value, "true or false")


def text(value: Any) -> str:
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, bool) or not isinstance(value, str | Integral):
        raise wrong(value, "text")
    if not str(value).strip() or "\0" in str(value):
        raise ValueError("must not be empty or hold a null character")
    return str(value)


def ranges(value: Any) -> str:
    """Read a range of voxels for each axis, as a text or a list. Returns a text like "8:40,:"."""
    entries = value if isinstance(value, list | tuple) else str(value).strip("[]").split(",")
    typed = [":".join(map(str, e)) if isinstance(e, list | tuple) else str(e) for e in entries]
    found = [re.fullmatch(r"\s*(\d{0,18})\s*:\s*(\d{0,18})\s*", each) for each in typed]
    if not found or not all(found):
        raise ValueError("must be START:STOP for each axis, counted from 0, such as 8:40,20:60,:")
    return ",".join(f"{each[1]}:{each[2]}" for each in found if each)


def lines(value: Any) -> tuple[str, ...]:
    """Read a list of lines, or a block of text."""
    entries = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(entry, Mapping) for entry in entries):
        raise ValueError("must be lines of text. Put quotes around a line that holds `: `")
    return tuple(line for entry in entries for line in text(entry).splitlines())


def choice(*names: str, **aliases: str) -> Reader:
    known = {folded(name): name for name in names} | aliases

    def read(value: Any) -> str:
        typed = folded(str(value)) if isinstance(value, str | Real) else ""
        if typed in known:
            return known[typed]
        close = get_close_matches(typed, known, n=1, cutoff=0.7)
        hint = f". Did you mean {known[close[0]]}?" if close else ""
        raise ValueError(f"{wrong(value, 'one of ' + ', '.join(names))}{hint}")

    return read


def one_or_list(read: Reader) -> Reader:
    def read_either(value: Any) -> Any:
        return list_of(read)(value) if isinstance(value, list | tuple) else read(value)

    return read_either


def list_of(read: Reader, *, may_be_empty: bool = False) -> Reader:
    def read_all(value: Any) -> tuple[Any, ...]:
        entries = value if isinstance(value, list | tuple) else [value]
        if not entries and not may_be_empty:
            raise ValueError("must not be an empty list")
        if any(getattr(entry, "follows_decimal_comma", False) for entry in entries):
            # Name the comma, not the 0 before it. Lists of whole numbers pass this.
            read(next(e for e in entries if getattr(e, "follows_decimal_comma", False)))
        return tuple(read(entry) for entry in entries)

    return read_all


def channel(value: Any) -> int | str:
    """Read an index, or a name. Quotes make digits a name."""
    if isinstance(value, str) and not (isinstance(value, Unquoted) and _NUMBER.fullmatch(value)):
        return text(value)
    return int(integer(0)(value))


def dtype(value: Any) -> str:
    """Read a real type as NumPy names it, keeping a byte order that is not this machine's."""
    import numpy as np

    expected = "a real number type such as uint8, int16, '>u2' or float32"
    name = value.strip() if isinstance(value, str) else value
    if isinstance(name, str):
        name = name.lower() if len(name) > 3 else name
        # To NumPy, `float` has 64 bits and `u8` has 8 bytes. To other tools they do not.
        if name in ("float", "int", "uint", "long", "u8", "i8") or not re.fullmatch(
            r"[<>=|]?[uif]\d|[a-z]{4,}\d*|int\d+", name
        ):
            raise wrong(value, expected)
    try:
        result = np.dtype(name)
    except (TypeError, ValueError):
        raise wrong(value, expected) from None
    if result.kind not in "uifb":
        raise wrong(value, expected)
    return result.name if result.isnative else result.str


def memory(value: Any) -> int:
    """Read bytes. GB is 10^9, and both GiB and G are 2^30, as for batch systems."""
    typed = folded(str(value)) if isinstance(value, str | Real) else ""
    match = re.fullmatch(rf"({_DECIMAL}(?:e\+?\d\d?)?)(?:([kmgt])(i?b|i)?|b)?", typed)
    if match and "-" not in str(value):
        base = 1000 if match[3] == "b" else 1024
        size = math.ceil(Decimal(match[1]) * base ** " kmgt".index(match[2] or " "))
        if size >= 10**6:
            return size
    raise wrong(value, "a size of 1MB or more with its unit, such as 2GiB or 8 GB")


def duration(value: Any) -> int:
    """Read seconds. `30` and `12:00` are refused: batch systems disagree on what they mean."""
    seconds = value.total_seconds() if isinstance(value, timedelta) else 0.0
    typed = value.strip().lower() if isinstance(value, str) else ""
    part = rf"({_DECIMAL})\s*({'|'.join(_SECONDS)})(?![a-z])\s*"
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]?\d):([0-5]?\d)", typed):
        counts = zip(clock.groups("0"), (86400, 3600, 60, 1), strict=True)
        seconds = sum(int(count) * unit for count, unit in counts)
    elif re.fullmatch(f"(?:{part})+", typed):
        seconds = sum(float(count) * _SECONDS[unit] for count, unit in re.findall(part, typed))
    if seconds <= 0:
        raise wrong(value, "a duration such as 12:00:00, 2-00:00:00, 90min or 12h")
    return math.ceil(seconds)


def storage_options(value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise ValueError("must be a mapping, such as {anon: true}")
    return {key: _option(key, entry) for key, entry in value.items()}


def _option(key: str, value: Any) -> Any:
    if isinstance(value, Section):
        return storage_options(value)
    if isinstance(value, list):
        return [_option(key, entry) for entry in value]
    if not isinstance(value, Unquoted):
        return value
    if value.lower() in _FLAGS:
        return _FLAGS[value.lower()]
    if _NUMBER.fullmatch(value) and not _CREDENTIAL_KEY.search(key):
        return int(value) if value.lstrip("+-").isdigit() else float(value)
    return str(value)
