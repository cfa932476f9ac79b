"""Checks of single values against their declarations and limits."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Mapping, Set
from typing import Any

import numpy as np

from bigdiffuse.errors import InputError
from bigdiffuse.kernels.layout import METHODS
from bigdiffuse.scheme.declarations import Declaration, in_words
from bigdiffuse.scheme.parameters import MOST_STEPS


def checked_values(
    declarations: Mapping[str, Declaration], given: Mapping[str, Any], dimension: int
) -> dict[str, Any]:
    """A checked value for each declaration: the one that was given, or the default."""
    if unknown := sorted(given.keys() - declarations.keys()):
        raise TypeError(f"There is no parameter {unknown[0]!r}.")
    return {
        name: checked_value(each, given.get(name, each.default), dimension)
        for name, each in declarations.items()
    }


def checked_value(declaration: Declaration, value: Any, dimension: int) -> Any:
    """The value in its one spelling, and as a tuple if it is one for each spatial axis."""
    name, kind = declaration.name, declaration.kind
    if value is None and (declaration.may_be_off or declaration.default is None):
        return None
    if value is False and declaration.may_be_off:
        return None
    if declaration.has_rule and is_auto(value):
        return "auto"
    if kind not in ("number", "whole number"):
        return _CHECKS[kind](declaration, value)
    limits = {"least": declaration.least, "above": declaration.above, "most": declaration.most}
    if not declaration.per_axis:
        return (number if kind == "number" else _whole_number)(name, value, **limits)
    values = per_axis(name, value, dimension, **limits)
    if kind == "number":
        return values
    if not all(each.is_integer() for each in values):
        raise InputError(f"{name} must be whole numbers, not {value}.")
    return tuple(map(int, values))


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value.lower() == "auto"


def number(
    name: str,
    value: Any,
    *,
    least: float = -math.inf,
    above: float = -math.inf,
    most: float = math.inf,
) -> float:
    if getattr(value, "ndim", None) == 0:
        value = np.asarray(value).item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not _is_finite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    for broken, rule in (
        (float(value) < least, f"at least {least:g}"),
        (float(value) <= above, f"above {above:g}"),
        (float(value) > most, f"at most {most:g}"),
    ):
        if broken:
            raise InputError(f"{name} must be {rule}, not {float(value):g}.")
    return float(value)


def step_count(name: str, value: Any) -> int:
    return _whole_number(name, value, least=1, most=MOST_STEPS)


def per_axis(name: str, value: Any, dimension: int, **limits: float) -> tuple[float, ...]:
    # Sets and mappings can be iterated too, but not in the order of the axes.
    ordered = np.iterable(value) and not isinstance(value, str | bytes | Set | Mapping)
    values = list(value) if ordered else [value] * dimension
    if len(values) != dimension:
        raise InputError(
            f"{name} has {len(values)} values, but the image has {dimension} spatial axes. "
            "Give one number, or one per axis."
        )
    return tuple(number(name, each, **limits) for each in values)


def _whole_number(name: str, value: Any, **limits: float) -> int:
    count = number(name, value, **limits)
    if not count.is_integer():
        raise InputError(f"{name} must be a whole number, not {count:g}.")
    return int(count)


def _is_finite(value: numbers.Real) -> bool:
    try:
        return math.isfinite(value)
    except OverflowError:
        return False


def _flag(declaration: Declaration, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{declaration.name} must be true or false, not {value!r}.")
    return bool(value)


def _choice(declaration: Declaration, value: Any) -> str:
    known = {each.lower(): each for each in declaration.choices} | dict(declaration.spellings)
    if isinstance(value, str) and value.lower() in known:
        return known[value.lower()]
    allowed = in_words([*declaration.choices, *["off"] * declaration.may_be_off])
    refusal = declaration.refusal or f"must be {allowed}, not {{!r}}."
    raise InputError(f"{declaration.name} {refusal.format(value)}")


def _choices(declaration: Declaration, value: Any) -> tuple[str, ...]:
    given = value if np.iterable(value) and not isinstance(value, str) else [value]
    names = [declaration.spellings.get(n, n) if isinstance(n, str) else n for n in given]
    if not names or any(name not in declaration.choices for name in names):
        allowed = ", ".join(declaration.choices)
        raise InputError(f"{declaration.name} must be some of {allowed}, not {names}.")
    return tuple(dict.fromkeys(names))


def _method(_: Declaration, method: Any) -> Any:
    if callable(method):
        return method
    names = {name.lower(): name for name in METHODS}
    if str(method).lower() in names:
        return names[str(method).lower()]
    close = difflib.get_close_matches(str(method).lower(), names, n=1)
    hint = f" Did you mean {names[close[0]]}?" if close else ""
    raise InputError(f"method must be {', '.join(METHODS)} or a function, not {method!r}.{hint}")


_CHECKS = {"flag": _flag, "choice": _choice, "choices": _choices, "method": _method}
