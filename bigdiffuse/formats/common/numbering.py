"""Which of a folder's image files are the slices, and in what order."""

from __future__ import annotations

import itertools
import re
from collections import defaultdict
from collections.abc import Sequence

from bigdiffuse.errors import InputError

_NUMBER = re.compile(r"[0-9]+")


def _pattern(name: str) -> str:
    return _NUMBER.sub("#", name.lower().replace(".tiff", ".tif"))


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + (", ..." if len(names) > 3 else "")


def in_order(names: Sequence[str], folder: object, notices: list[str]) -> list[str]:
    """Return the one numbered series among the names, if it has no gap."""
    groups = defaultdict(list)
    for name in sorted(names, key=lambda name: (name.lower(), name)):
        groups[_pattern(name)].append(name)
    series = [pattern for pattern, members in groups.items() if len(members) > 1]
    if not series:
        if len(names) > 1:
            notices.append(
                f"The slices of {folder} are not one numbered series; check their order."
            )
        return sorted(names, key=lambda name: _NUMBER.sub(lambda n: n[0].zfill(20), name.lower()))
    if len(series) > 1:
        raise InputError(
            f"{folder} holds several series of slices: {_some(series)}. "
            f"Pick one with a pattern in input.path, such as {series[0].replace('#', '*')}"
        )
    if strays := [members[0] for members in groups.values() if len(members) == 1]:
        notices.append(f"Left out, since they are not named like {series[0]}: {_some(strays)}.")
    numbered = sorted(zip(_counter(groups[series[0]], folder), groups[series[0]], strict=True))
    _check_steps(numbered, folder, notices)
    return [name for _, name in numbered]


def _counter(names: Sequence[str], folder: object) -> Sequence[int]:
    """Find the number in the names that counts the slices."""
    columns = zip(*([int(n) for n in _NUMBER.findall(name)] for name in names), strict=True)
    varying = [column for column in columns if len(set(column)) > 1]
    unique = [column for column in varying if len(set(column)) == len(names)]
    if unique:
        # Another number that never repeats, such as a time stamp, has wider steps.
        return min(unique, key=lambda column: max(column) - min(column))
    raise InputError(
        f"No number in the names of {folder} counts the slices once each: {_some(names)}. "
        "Remove duplicates, or pick one channel or time point with a pattern in input.path."
    )


def _check_steps(numbered: list[tuple[int, str]], folder: object, notices: list[str]) -> None:
    pairs = list(itertools.pairwise(numbered))
    step = min(after[0] - before[0] for before, after in pairs)
    for (number, name), (following, next_name) in pairs:
        if following - number != step:
            raise InputError(
                f"{folder} has a gap: slice {number + step} is missing, between {name} and "
                f"{next_name}. Restore it, or pick an unbroken run with a pattern in input.path."
            )
    if step > 1:
        notices.append(f"The slices of {folder} are numbered in steps of {step}.")
