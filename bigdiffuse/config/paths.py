"""Typed paths and name templates become locations."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from typing import Any

from bigdiffuse.config import scalars
from bigdiffuse.config.tree import Origin, Section
from bigdiffuse.storage import Location

_PLACEHOLDER = re.compile(r"\{(\w*)(?::([^{}]*))?\}")
_ENDING = re.compile(r"(?<=.)(\.ome)?\.[a-z][a-z0-9]{0,4}(\.(gz|bz2|zip))?$", re.IGNORECASE)


def locate(value: Any, origin: Origin, key: str, options: Mapping[str, Any]) -> Location:
    if isinstance(value, Location):
        return value
    try:
        return Location.parse(scalars.text(value), origin.folder, options)
    except ValueError as error:
        raise origin.error(f"{key} {error}.") from None
    except (OSError, RuntimeError) as error:
        raise origin.error(f"{key} cannot be followed: {error}") from None


def options_of(settings: Section, *keys: str) -> dict[str, Any]:
    """Return the storage options of a section, or else of the nearest one around it."""
    options = settings.at(*keys, "storage_options")
    if options is None:
        return options_of(settings, *keys[:-1]) if keys else {}
    try:
        return scalars.storage_options(options)
    except ValueError as error:
        origin = settings.origin_of(*keys, "storage_options")
        raise origin.error(f"{'.'.join(keys)}.storage_options {error}.") from None


def location_at(
    settings: Section, *keys: str, names: Mapping[str, Any] | None = None
) -> Location | None:
    """Read the path under these keys, filling in `names` if it is a template."""
    value, origin = settings.at(*keys), settings.origin_of(*keys)
    if value is None:
        return None
    if names and isinstance(value, str | os.PathLike):
        value = _fill(os.fspath(value), names, origin)
    return locate(value, origin, ".".join(keys), options_of(settings, *keys[:-1]))


def resolve(settings: Section, *keys: str, names: Mapping[str, Any] | None = None) -> None:
    """Replace the path under these keys with its location."""
    if location := location_at(settings, *keys, names=names):
        settings.at(*keys[:-1])[keys[-1]] = location


def template_names(source: Location, index: int | str, settings: Section) -> dict[str, Any]:
    # A stack of slices is named after its folder.
    if "*" in source.name and not source.exists():
        source = source.parent
    stem = _ENDING.sub("", source.name)
    scene = re.sub(r"[^\w.+-]+", "_", str(settings.at("input", "scene") or 0)).strip("._") or "0"
    names = {"name": source.name, "stem": stem, "parent": source.parent.name}
    return names | {"scene": scene, "index": index}


def _fill(template: str, names: Mapping[str, Any], origin: Origin) -> str:
    def fill(match: re.Match[str]) -> str:
        name, width = match[1], match[2] or ""
        if name in names and (not width or (name == "index" and re.fullmatch(r"0\dd?", width))):
            return names[name] if isinstance(names[name], str) else format(names[name], width)
        raise origin.error(
            f"{match[0]} is no placeholder. Use {{name}}, {{stem}}, {{parent}}, {{scene}}, "
            "{index} or {index:03}."
        )

    return _PLACEHOLDER.sub(fill, template)
