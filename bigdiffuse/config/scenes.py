"""`input.scene: all` becomes a job for each scene of the file."""

from __future__ import annotations

from bigdiffuse.config import scalars
from bigdiffuse.config.paths import location_at
from bigdiffuse.config.tree import Section
from bigdiffuse.formats import ALL_SCENES, ReadOptions, by_ending, is_plate, list_scenes
from bigdiffuse.storage import Location
from bigdiffuse.system.paths import with_slashes


def wants_all_scenes(settings: Section) -> bool:
    scene = settings.at("input", "scene")
    is_implied = scene is None and "{scene}" in str(settings.at("output", "path"))
    return scene == ALL_SCENES or (is_implied and _is_plate(settings))


def for_each_scene(settings: Section) -> list[Section]:
    source = location_at(settings, "input", "path") if wants_all_scenes(settings) else None
    if source is None or _gives_plate(settings):
        return [settings]
    origin = settings.origin_of("input", "scene")
    return [
        settings.merged(Section.of(["input", "scene"], name, origin))
        for name in _names(source, settings) or [None]
    ]


def _gives_plate(settings: Section) -> bool:
    """Whether the scenes are the fields of a plate, and all have one Zarr as their output."""
    output = with_slashes(str(settings.at("output", "path")))
    is_zarr = by_ending(output.rstrip("/")) in ("zarr", "ome-zarr")
    return is_zarr and "{scene}" not in output and "{index" not in output and _is_plate(settings)


def _is_plate(settings: Section) -> bool:
    source = location_at(settings, "input", "path")
    return bool(source and not settings.at("input", "dataset") and is_plate(source))


def _names(source: Location, settings: Section) -> list[str | None]:
    given = {key: settings.at("input", key) for key in ("dataset", "format")}
    try:
        texts = {key: scalars.text(value) for key, value in given.items() if value is not None}
    except ValueError:
        # The schema will name the mistake.
        return []
    options = ReadOptions(dataset=texts.get("dataset"), format=texts.get("format"))
    return [*list_scenes(source, options)]
