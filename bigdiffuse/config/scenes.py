"""`input.scene: all` becomes a job for each scene of the file."""

from __future__ import annotations

from bigdiffuse.config import scalars
from bigdiffuse.config.paths import location_at
from bigdiffuse.config.tree import Section
from bigdiffuse.formats import ALL_SCENES, ReadOptions, list_scenes
from bigdiffuse.storage import Location


def wants_all_scenes(settings: Section) -> bool:
    return settings.at("input", "scene") == ALL_SCENES


def for_each_scene(settings: Section) -> list[Section]:
    source = location_at(settings, "input", "path") if wants_all_scenes(settings) else None
    if source is None:
        return [settings]
    origin = settings.origin_of("input", "scene")
    return [
        settings.merged(Section.of(["input", "scene"], name, origin))
        for name in _names(source, settings) or [None]
    ]


def _names(source: Location, settings: Section) -> list[str | None]:
    given = {key: settings.at("input", key) for key in ("dataset", "format")}
    try:
        texts = {key: scalars.text(value) for key, value in given.items() if value is not None}
    except ValueError:
        # The schema will name the mistake.
        return []
    options = ReadOptions(dataset=texts.get("dataset"), format=texts.get("format"))
    return [*list_scenes(source, options)]
