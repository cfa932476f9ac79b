"""Typed paths and name templates become locations."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Mapping
from typing import Any

from bigdiffuse.config import scalars
from bigdiffuse.config.tree import Origin, Section
from bigdiffuse.formats import by_ending
from bigdiffuse.storage import Location
from bigdiffuse.storage.retrying import may_pass

log = logging.getLogger("bigdiffuse")

_OF_INPUTS = ("name", "stem", "parent", "index")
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


def real_output(output: Location) -> Location:
    """Where an output that is a symbolic link leads. All that goes with it lies there too."""
    try:
        end = output.followed()
    except OSError as error:
        if may_pass(error):
            raise
        # Planning says what is wrong with the place.
        return output
    # Earlier releases kept a run's folder and record beside the link, and the link stays its name.
    endings = () if end == output else (".bigdiffuse/run.json", ".bigdiffuse.json")
    beside = (output.parent / f"{output.name}{ending}" for ending in endings)
    is_known_by_link = any(each.exists() and each.followed() == each for each in beside)
    return output if is_known_by_link else end


def resolve_output(settings: Section, names: Mapping[str, Any] | None) -> None:
    """Replace output.path with its location. A folder, typed with a last slash, gets slices."""
    typed = settings.at("output", "path")
    resolve(settings, "output", "path", names=names)
    _follow_output(settings)
    is_folder = isinstance(typed, str) and typed.endswith(("/", os.sep))
    if not is_folder or settings.at("output", "format"):
        return
    output = settings.at("output", "path")
    ending = by_ending(output.name)
    if ending is None and ".zarr/" not in output.url.lower():
        settings["output"].put("format", "slices", settings.origin_of("output", "path"))
    elif ending not in (None, "zarr", "ome-zarr"):
        log.warning(
            "%s is written as %s, by its ending. For a folder of slices, leave the ending out, as "
            "{stem}/ does, or set output.format: slices.",
            output,
            ending,
        )


def is_template(path: str) -> bool:
    """Whether a path has a placeholder that tells inputs apart."""
    return any(name in _OF_INPUTS for name, _ in _PLACEHOLDER.findall(path))


def _follow_output(settings: Section) -> None:
    """Replace a link in output.path with where it leads. The link's ending chooses the format."""
    link = settings.at("output", "path")
    if link is None or (end := real_output(link)) == link:
        return
    settings["output"]["path"] = end
    wanted, found = by_ending(link.name), by_ending(end.name)
    if wanted in (None, found) or settings.at("output", "format"):
        return
    origin = settings.origin_of("output", "path")
    # Only a Zarr is known by its contents, whatever its name.
    if not {wanted, found} <= {"zarr", "ome-zarr", None}:
        raise origin.error(
            f"The output {link} is a link to {end}, whose ending does not say {wanted}. "
            "Give both the same ending."
        )
    source = settings.at("input", "path")
    is_ome = source is not None and by_ending(source.name) == "ome-zarr"
    settings["output"].put("format", "ome-zarr" if is_ome else wanted, origin)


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
