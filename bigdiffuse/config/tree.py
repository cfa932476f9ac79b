"""Settings before they are checked, each with the place where it was written."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bigdiffuse.errors import InputError


@dataclass(frozen=True)
class Origin:
    # Such as "job.yaml, line 3". Empty for a mapping.
    label: str
    # Where relative paths start.
    folder: Path

    def describe(self, problem: str) -> str:
        return f"{self.label}: {problem}" if self.label else problem

    def error(self, problem: str) -> InputError:
        return InputError(self.describe(problem))


class Unquoted(str):
    """Text whose type its key decides, so that `account: 0012` and `12:00:00` stay as typed."""

    # It is the 5 of `[0,5, 2]`.
    follows_decimal_comma = False


class Section(dict[str, Any]):
    """A mapping that knows the origin of each key."""

    def __init__(self, origin: Origin) -> None:
        super().__init__()
        self.origin = origin
        self.origins: dict[str, Origin] = {}

    @classmethod
    def of(cls, keys: Sequence[str], value: Any, origin: Origin) -> Section:
        """Nest one value under the keys."""
        section = cls(origin)
        section.put(keys[0], cls.of(keys[1:], value, origin) if keys[1:] else value, origin)
        return section

    def put(self, key: str, value: Any, origin: Origin) -> None:
        self[key] = value
        self.origins[key] = origin

    def at(self, *keys: str) -> Any:
        value: Any = self
        for key in keys:
            value = value.get(key) if isinstance(value, Section) else None
        return value

    def origin_of(self, *keys: str | int) -> Origin:
        """Return the origin of the deepest of these nested keys that is present."""
        origin, value = self.origin, self
        for key in keys:
            if not isinstance(value, Section) or key not in value:
                break
            origin, value = value.origins[str(key)], value[str(key)]
        return origin

    def merged(self, *others: Section) -> Section:
        """Return a deep copy in which later sections win, key by key."""
        result = Section(self.origin)
        for section in (self, *others):
            for key, value in section.items():
                if isinstance(value, Section):
                    below = result.get(key)
                    value = below.merged(value) if isinstance(below, Section) else value.merged()
                result.put(key, value, section.origins[key])
        return result


def from_python(value: Any, origin: Origin) -> Any:
    """Copy a caller's mappings into sections, and tuples and NumPy values into plain ones."""
    if isinstance(value, Mapping):
        section = Section(origin)
        for key, entry in value.items():
            opaque = key == "storage_options"
            section.put(str(key), entry if opaque else from_python(entry, origin), origin)
        return section
    if isinstance(value, list | tuple | range):
        return [from_python(entry, origin) for entry in value]
    if type(value).__module__ == "numpy" and hasattr(value, "tolist"):
        return value.tolist()
    return value
