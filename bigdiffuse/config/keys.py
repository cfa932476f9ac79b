"""Keys as people spell them become the schema's keys, and shorthands become sections."""

from __future__ import annotations

from difflib import get_close_matches
from typing import Any

from bigdiffuse.config import schema
from bigdiffuse.config.scalars import folded
from bigdiffuse.config.tree import Origin, Section
from bigdiffuse.scheme.declared_operations import DIFFUSION, OPERATIONS

# Keyword arguments of `diffuse` that describe the input.
MOVED_TO_INPUT = ("spacing", "mask")

KEYS: dict[str, tuple[str, ...]] = {
    "": ("version", "input", "inputs", "output", *OPERATIONS, "compute", "jobs"),
    "jobs": tuple(schema.Job.model_fields),
    "input": tuple(schema.Input.model_fields),
    "mask": tuple(schema.Mask.model_fields),
    "other_half": (*schema.Mask.model_fields, "replace"),
    "output": tuple(schema.Output.model_fields),
    **{name: tuple(each.keys) for name, each in OPERATIONS.items()},
    "compute": tuple(schema.Compute.model_fields),
    "tls": tuple(schema.Tls.model_fields),
}
KEYS[DIFFUSION.section] += MOVED_TO_INPUT
_PATH_SHORTHANDS = ("input", "output", "mask", "other_half")
# Other tools' words, which are suggested and not accepted.
_NEAR_MEANINGS = {
    "partition": "queue",
    "project": "account",
    "mem": "memory",
    "memorylimit": "memory",
    "threads": "workers",
    "voxelsize": "spacing",
    "pixelsize": "spacing",
    "file": "path",
    "url": "path",
    "time": "walltime",
    "iterations": "time",
    "scheduler": "cluster",
    "address": "cluster",
}


def normalise(section: Section, name: str = "") -> Section:
    """Spell the keys of the section with this name as the schema does, or refuse them."""
    spellings = _spellings(name)
    result = Section(section.origin)
    for typed, value in section.items():
        origin = section.origins[typed]
        key = spellings.get(folded(typed))
        if key is None:
            raise origin.error(_unknown(typed, name))
        if key in result:
            first = next(other for other in section if spellings[folded(other)] == key)
            raise origin.error(f"`{typed}` and `{first}` both set {key}. Keep one.")
        if key == "jobs" and not name:
            result.put(key, _jobs(value, origin), origin)
        elif key in OPERATIONS and key != DIFFUSION.section and value is None:
            # Were it dropped like other empty keys, the job would filter instead.
            result.put(key, Section(origin), origin)
        elif key in KEYS and key != "jobs" and value is not None:
            result.put(key, _subsection(key, value, origin), origin)
        elif value is not None or key not in KEYS["jobs"]:
            result.put(key, value, origin)
    return _with_one_source(result) if name == "other_half" else _move_to_input(result)


def _spellings(name: str) -> dict[str, str]:
    declarations = OPERATIONS[name].declarations if name in OPERATIONS else ()
    aliases = {alias: each.name for each in declarations for alias in each.aliases}
    return {folded(typed): key for typed, key in ({k: k for k in KEYS[name]} | aliases).items()}


def _subsection(name: str, value: Any, origin: Origin) -> Section:
    if isinstance(value, Section):
        return normalise(value, name)
    if name == "input" and isinstance(value, list):
        raise origin.error("`input` is one volume. List several under `inputs`.")
    if name == "other_half" and isinstance(value, list):
        raise origin.error("`other_half` is a path, or two words as in {replace: [EVN, ODD]}.")
    if name in _PATH_SHORTHANDS:
        return normalise(Section.of(["path"], value, origin), name)
    raise origin.error(f"`{name}` must hold indented `key: value` lines, with a space after `:`.")


def _jobs(value: Any, origin: Origin) -> list[Section] | None:
    if value is None:
        return None
    if not value or not isinstance(value, list) or not all(isinstance(v, Section) for v in value):
        raise origin.error(
            "`jobs` must be a list of mappings with `input`, `output` or `diffusion`. "
            "The number of a batch system's jobs is compute.jobs."
        )
    return [normalise(entry, "jobs") for entry in value]


def _with_one_source(half: Section) -> Section:
    """Let `path` override an earlier `replace`, and the reverse."""
    given = [key for key in ("path", "replace") if half.get(key) is not None]
    if len(given) > 1:
        raise half.origins["replace"].error("`other_half` has both `path` and `replace`. Keep one.")
    for key in given:
        half.put("replace" if key == "path" else "path", None, half.origins[key])
    return half


def _move_to_input(job: Section) -> Section:
    diffusion = job.get("diffusion") or Section(job.origin)
    for key in [key for key in MOVED_TO_INPUT if key in diffusion]:
        value, origin = diffusion.pop(key), diffusion.origins[key]
        if job.at("input", key) is None:
            job = job.merged(Section.of(["input", key], value, origin))
            job["diffusion"] = diffusion
        elif value is not None and value != job.at("input", key):
            raise origin.error(f"diffusion.{key} and input.{key} differ. Keep one.")
    return job


def _unknown(typed: str, name: str) -> str:
    where = f"in `{name}`" if name else "at the top level"
    if typed.isdigit():
        return f"There is a stray number {where}. Write a decimal point, not a decimal comma."
    if not typed.replace("-", "_").replace(" ", "_").isidentifier():
        # Such a "key" may be a key and its secret value run together.
        return f"There is no valid key here {where}. Write `key: value`, with the space."
    problem = f"Unknown key `{typed}` {where}."
    spellings = _spellings(name)
    if (meant := _NEAR_MEANINGS.get(folded(typed))) in KEYS[name]:
        return f"{problem} Did you mean `{meant}`?"
    homes = [other for other in KEYS if folded(typed) in _spellings(other) and other != "jobs"]
    if homes:
        home = f"under `{homes[0]}`" if homes[0] else "at the top level"
        return f"{problem} It belongs {home}: check the indentation."
    if close := get_close_matches(folded(typed), spellings, n=1):
        return f"{problem} Did you mean `{spellings[close[0]]}`?"
    return f"{problem} The keys are {', '.join(KEYS[name])}."
