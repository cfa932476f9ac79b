"""The configuration that a record describes. A record holds no credentials, so nor does this."""

from __future__ import annotations

import re

from bigdiffuse.config import snapshot_location
from bigdiffuse.config.writing import as_yaml
from bigdiffuse.jobs.durable.older_versions import time_step_of
from bigdiffuse.jobs.durable.records import Json
from bigdiffuse.jobs.reporting.places import repetition_of
from bigdiffuse.scheme.parameters import OPTIONAL
from bigdiffuse.storage import Location

COMPANION_VOLUMES = ("mask", "other_half")


def section_of(identity: Json, name: str) -> Json:
    """The section of this name, such as "input.mask", with its path first."""
    own = re.compile(rf"{re.escape(name)}\.(\w+)")
    keys = {match[1]: value for key, value in identity.items() if (match := own.fullmatch(key))}
    # An offset of 0 was seldom typed, and the other half would not take the input's with it.
    return {
        key: keys[key]
        for key in sorted(keys, key=lambda key: key != "path")
        if (key, keys[key]) != ("offset", 0)
    }


def input_section(identity: Json) -> Json:
    companions = {name: section_of(identity, f"input.{name}") for name in COMPANION_VOLUMES}
    return section_of(identity, "input") | {name: keys for name, keys in companions.items() if keys}


def input_paths(identity: Json) -> list[str]:
    keys = ("input.path", *(f"input.{name}.path" for name in COMPANION_VOLUMES))
    return [identity[key] for key in keys if key in identity]


def filtered_lengths(identity: Json) -> dict[str, int]:
    """The length of each axis that the input had, with the channels that were wanted."""
    pairs = (each.split("=") for each in identity["the input's shape"].split())
    return {axis: int(length) for axis, length in pairs}


def main_output(output: Location, record: Json) -> Location:
    """The output itself, or for a snapshot that of its run."""
    if "snapshot" not in record:
        return output
    label = snapshot_location(Location("/x"), record["snapshot"]).name.removeprefix("x")
    return output.parent / "".join(output.name.rsplit(label, 1))


def all_outputs(output: Location, record: Json) -> list[Location]:
    main, times = main_output(output, record), record["job"].get("output.snapshots", ())
    return [output, main, *(snapshot_location(main, time) for time in times)]


def is_chosen_anew(record: Json) -> bool:
    """Whether time points had automatic values of their own, which no section can list."""
    each = [image["parameters"] for image in record["images"]]
    groups = 1 + max(image["channel_group"] for image in record["images"])
    return any(parameters != each[index % groups] for index, parameters in enumerate(each))


def repeating_configuration(output: Location, record: Json, source: Json) -> str:
    """The YAML that repeats a run, into a new output. `source` is its `input` section."""
    path = str(repetition_of(main_output(output, record)))
    sections = {
        "input": source,
        "output": {"path": path} | section_of(record["job"], "output"),
        "diffusion": _diffusion(record),
        "compute": record["compute"],
    }
    if packed := record.get("output_range"):
        sections["output"]["range"] = [packed["low"], packed["high"]]
    return as_yaml(sections, lists_in_a_line=True)


def _diffusion(record: Json) -> Json:
    section = record["diffusion"] | {"time_step": time_step_of(record["diffusion"])}
    if is_chosen_anew(record):
        # With an automatic threshold, those that are left out would be tuned.
        section |= {key: section.get(key, False) for key in OPTIONAL} | {"per_time_point": True}
    return section
