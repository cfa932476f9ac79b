"""Which of a file's scenes, stage positions, wells or series is read."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from bigdiffuse.errors import InputError

ALL_SCENES = "all"
_LISTED = 20


class SeveralScenes(InputError):
    """No scene was chosen. A batch catches this, and makes a job of each of the `names`."""

    names: tuple[str, ...] = ()


def choose_scene(source: object, names: Sequence[str | None], asked: str | None) -> int:
    """Return the index of the scene that the user named or counted, or of the only one."""
    labels = _distinct(names)
    if not labels:
        raise InputError(f"{source} holds no image.")
    if asked in (None, ALL_SCENES) and len(labels) == 1:
        return 0
    if asked in labels:
        return labels.index(str(asked))
    # Where scenes are named 1, 2, 3, a number that counts from 0 would be a trap.
    may_count = all(label == str(i) for i, label in enumerate(labels) if label.isdecimal())
    if may_count and asked is not None and asked.isdecimal() and int(asked) < len(labels):
        return int(asked)
    listed = _listed(labels)
    is_open = asked in (None, ALL_SCENES)
    problem = f"holds {len(labels)} scenes" if is_open else f"has no scene {asked!r}"
    counted = " A number counts them from 0." if may_count else ""
    message = f"{source} {problem}. Set input.scene to `all`, or to one of: {listed}.{counted}"
    if not is_open:
        raise InputError(message)
    error = SeveralScenes(message)
    error.names = tuple(labels)
    raise error


def choose_largest(
    source: object, sizes: Sequence[tuple[str, int]], asked: str | None, notices: list[str]
) -> int:
    """The index of the series that the user named, or else of the folder's largest."""
    labels = _distinct([name for name, _ in sizes])
    most = max(size for _, size in sizes)
    largest = [index for index, (_, size) in enumerate(sizes) if size == most]
    if asked is not None or len(largest) > 1 or len(sizes) == 1:
        return choose_scene(source, labels, asked)
    chosen = labels.pop(largest[0])
    notices.append(
        f"{source} holds several series, and the largest is read: {chosen}. "
        f"input.scene picks another: {_listed(labels)}."
    )
    return largest[0]


def _listed(labels: Sequence[str]) -> str:
    return ", ".join(labels[:_LISTED]) + (", ..." if len(labels) > _LISTED else "")


def _distinct(names: Sequence[str | None]) -> list[str]:
    labels = [str(name or "").strip() or str(index) for index, name in enumerate(names)]
    # `all` is no name that could be asked for.
    counts = Counter([*labels, ALL_SCENES])
    return [label if counts[label] == 1 else f"{label}-{i}" for i, label in enumerate(labels)]
