"""From a file or mapping, and overrides, to checked jobs."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from bigdiffuse.config import batches, scalars
from bigdiffuse.config.keys import normalise
from bigdiffuse.config.operations import M
from bigdiffuse.config.paths import locate, resolve, resolve_output, template_names
from bigdiffuse.config.scenes import wants_all_scenes
from bigdiffuse.config.schema import VERSION, Compute, Job, JobTunedElsewhere
from bigdiffuse.config.tree import Origin, Section, from_python
from bigdiffuse.config.yaml_text import read_file, read_override
from bigdiffuse.errors import InputError
from bigdiffuse.scheme.declared_operations import DIFFUSION, OPERATIONS
from bigdiffuse.storage import Location


@dataclass(frozen=True)
class Batch:
    jobs: tuple[Job, ...]
    compute: Compute
    # The configuration has `inputs`, `jobs` or all scenes, even if they give a single job.
    is_batch: bool
    # The configuration's other jobs, if only some are run.
    left_out: tuple[Job, ...] = ()


def load(
    source: str | os.PathLike[str] | Mapping[str, Any], overrides: Sequence[str] = ()
) -> Batch:
    """Read a configuration. `overrides` are texts such as "diffusion.time=5"."""
    typed = _read(source)
    # Before the keys are looked at: a newer version will have some that are unknown here.
    _check_version(typed)
    shared = normalise(typed)
    last = Section(shared.origin).merged(*(normalise(read_override(text)) for text in overrides))
    whole = shared.merged(last)
    _check_version(whole)
    is_batch = whole.get("inputs") is not None or whole.get("jobs") is not None
    is_batch |= wants_all_scenes(whole)
    expanded = batches.expand(shared, last)
    jobs = tuple(_job(settings, index, is_batch) for index, settings in enumerate(expanded))
    batches.refuse_collisions(jobs)
    return Batch(_sharing_choices(jobs), _compute(whole), is_batch)


def _sharing_choices(jobs: tuple[Job, ...]) -> tuple[Job, ...]:
    first = next((job.input for job in jobs if job.diffusion.tune_once), None)
    return tuple(
        JobTunedElsewhere(**dict(job), tuned_on=first)
        if first and job.diffusion.tune_once and job.input != first
        else job
        for job in jobs
    )


def _read(source: Any) -> Section:
    if isinstance(source, Mapping):
        return from_python(source, Origin("", Path.cwd()))
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A configuration is a path or a mapping, not a {type(source).__name__}.")
    if "://" in os.fspath(source):
        raise InputError(f"The configuration must be a local file: {Location.parse(source)}")
    return read_file(Path(os.path.expanduser(source)))  # noqa: PTH111 - Path's can raise


def _check_version(settings: Section) -> None:
    if settings.get("version") is None:
        return
    origin = settings.origins["version"]
    try:
        version = scalars.integer(1)(settings["version"])
    except ValueError as error:
        raise origin.error(f"version {error}.") from None
    if version > VERSION:
        raise origin.error(
            f"This configuration has version {version}, and this bigdiffuse reads version "
            f"{VERSION}. Upgrade bigdiffuse."
        )


def _job(settings: Section, index: int, is_batch: bool) -> Job:
    resolve(settings, "input", "path")
    source = settings.at("input", "path")
    names = template_names(source, index, settings) if source and is_batch else None
    resolve(settings, "input", "mask", "path", names=names)
    resolve(settings, "input", "other_half", "path", names=names)
    names_scene = "{scene}" in str(settings.at("output", "path"))
    resolve_output(settings, names)
    method = settings.at("diffusion", "method")
    if isinstance(method, str) and ".py:" in method:
        file, _, function = method.rpartition(":")
        place = locate(file, settings.origin_of("diffusion", "method"), "diffusion.method", {})
        settings["diffusion"]["method"] = f"{place}:{function}"
    job = _validate(Job, settings)
    _refuse_mixed_operations(job, settings)
    if names_scene:
        job.output.mark_as_of_scene()
    return job


def _refuse_mixed_operations(job: Job, settings: Section) -> None:
    if job.input.has_auto_mask and not job.orientation:
        raise settings.origin_of("input", "mask").error(
            "`mask: auto` is for orientation maps. A filter finds padding by itself, and smooths "
            "the background too. Remove it, or name a mask."
        )
    if (own := job.settings.operation) is DIFFUSION:
        return
    if job.diffusion.model_fields_set:
        raise settings.origin_of("diffusion").error(
            f"A job either filters or makes {own.product}, so `diffusion` cannot go with "
            f"`{own.section}`. To do both, filter first, and give that output as the input."
        )
    for name in OPERATIONS.keys() - {DIFFUSION.section, own.section}:
        if getattr(job, name):
            raise settings.origin_of(name).error(
                f"A job has one operation, so `{name}` cannot go with `{own.section}`. Keep one."
            )
    if job.output.range:
        raise settings.origin_of("output", "range").error(
            f"output.range does not apply to {own.product}. Remove it."
        )
    if job.output.snapshots:
        raise settings.origin_of("output", "snapshots").error(
            f"output.snapshots does not apply to {own.product}. Remove it."
        )


def _compute(whole: Section) -> Compute:
    for key in ("scratch", "scheduler_file", "tls.ca_file", "tls.cert", "tls.key"):
        resolve(whole, "compute", *key.split("."))
    python = whole.at("compute", "python")
    if python is not None and "/" in str(python):
        place = locate(python, whole.origin_of("compute", "python"), "compute.python", {})
        whole["compute"]["python"] = place.url
    return _validate(Compute, whole, "compute")


def _validate(model: type[M], settings: Section, *keys: str) -> M:
    try:
        return model.model_validate(_without_nulls(settings.at(*keys) or {}))
    except ValidationError as error:
        problems = []
        for entry in error.errors(include_input=False, include_url=False):
            path = (*keys, *entry["loc"])
            reason = entry["msg"].removeprefix("Value error, ")
            reason = "is missing. Add it" if entry["type"] == "missing" else reason
            sentence = f"{'.'.join(map(str, path))} {reason}{'' if reason.endswith('?') else '.'}"
            problems.append(settings.origin_of(*path).describe(sentence))
    # Raised out here, so that pydantic's error, which holds the values, is not attached.
    raise InputError("\n".join(problems))


def _without_nulls(section: Mapping[str, Any]) -> dict[str, Any]:
    """Drop empty keys, which thus take their defaults."""
    return {
        key: _without_nulls(value)
        if isinstance(value, Section) and key != "storage_options"
        else value
        for key, value in section.items()
        if value is not None
    }
