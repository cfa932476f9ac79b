"""The automatic values that a plate's fields share: the filter's, and the output's range."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

from bigdiffuse.clusters import usable_cores
from bigdiffuse.config import FieldJob
from bigdiffuse.errors import InputError
from bigdiffuse.formats import release_cache
from bigdiffuse.jobs.durable.input_watch import InputWatch
from bigdiffuse.jobs.durable.records import Json
from bigdiffuse.jobs.operations import operation_of
from bigdiffuse.jobs.plan.plans import Plan
from bigdiffuse.jobs.plates.planning import PlatePlan, field_changes
from bigdiffuse.jobs.work.choosing import (
    choice_for,
    chooser_for,
    filtered_alike,
    log_choice,
    log_findings,
    shared_part,
)
from bigdiffuse.scheme.image import Image
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.storage.journal import Journal

logger = logging.getLogger("bigdiffuse")

SAMPLED_FIELDS = 8
_ENTRY, _RANGE = "choices", "output-range"
# Unlike a whole number, this step does not fall in with the plate's rows.
_GOLDEN = 0.6180339887498949

Report = Callable[[float], None]


def fields_tuned_together(plan: PlatePlan) -> dict[str, list[str]]:
    """The fields that share their automatic values: those of one acquisition and one kind."""
    found: dict[str, list[str]] = {}
    for path, field in plan.plans.items():
        series, volume = field.series, field.series.volume
        if field.job.diffusion.tune_once and any(r.needs_choice for r in series.requests):
            spacing = [f"{side:.3g}" for side in volume.geometry.spacing]
            kind = volume.length("c"), volume.channel_names, volume.voxels.dtype.name, spacing
            found.setdefault(repr((plan.plate.fields[path], *kind)), []).append(path)
    return found


def tuned_jobs(plan: PlatePlan, journal: Journal, report: Report) -> dict[str, FieldJob]:
    """The fields' jobs, with all that they share."""
    choices, jobs = _shared_choices(plan, journal, report), dict[str, FieldJob]()
    for path, field in plan.plans.items():
        assert isinstance(field.job, FieldJob)
        jobs[path] = field.job.model_copy(update={"shared": tuple(choices.get(path, ()))})
    if plan.job.output.range != "auto" or not plan.first.job.diffusion.tune_once:
        return jobs
    if (ends := journal.get(_RANGE)) is None:
        from bigdiffuse.tuning.value_range import filtered_range

        ends = filtered_range(_as_filtered(plan, jobs, report), usable_cores())
        journal.put(_RANGE, ends)
        release_cache()
    return {p: job.model_copy(update={"shared_range": tuple(ends)}) for p, job in jobs.items()}


def first_field_as_tuned(plan: PlatePlan, report: Report) -> Plan:
    """The plan of the first field, with the values that it would share in a run."""
    for paths in fields_tuned_together(plan).values():
        if plan.plans[paths[0]] is plan.first:
            shared = _chosen({path: plan.plans[path] for path in paths}, report)["groups"]
            job = plan.first.job.model_copy(update={"shared": tuple(shared)})
            return replace(plan.first, operation=operation_of(job, plan.first.series))
    return plan.first


def _as_filtered(
    plan: PlatePlan, jobs: dict[str, FieldJob], report: Report
) -> Iterator[tuple[list[Image], Parameters]]:
    """The images of every field, since a few wells can be far brighter than the others.

    Blank ones are left out.
    """
    for path, job in jobs.items():
        report(1)
        series = plan.plans[path].series
        field = replace(plan.plans[path], operation=operation_of(job, series))
        # A field that cannot be read is named when its own job fails.
        with suppress(InputError):
            choosers = [chooser_for(job, series, group, report) for group in range(series.groups)]
            chosen = list(series.parameters)
            for group, each in enumerate(choosers):
                if each.request.needs_choice:
                    chosen[group] = choice_for(field, group, each).parameters
            groups = zip(filtered_alike(field, chosen), choosers, strict=True)
            yield from [images for images, each in groups if each.sample.patches]


def _shared_choices(plan: PlatePlan, journal: Journal, report: Report) -> dict[str, list[Json]]:
    """For each field, the values of its channel groups. They are chosen once, and journalled."""
    stored, found = journal.get(_ENTRY) or {}, dict[str, list[Json]]()
    for kind, paths in fields_tuned_together(plan).items():
        if kind not in stored:
            stored[kind] = _chosen({path: plan.plans[path] for path in paths}, report)
            journal.put(_ENTRY, stored)
        for path, identity in stored[kind]["sample"].items():
            if path in plan.plans and (changed := field_changes(identity, plan.plans[path])):
                raise InputError(
                    f"{plan.output} was tuned on the field {path}, which has changed since: "
                    f"{changed[0]}. Restore it to continue, or add --restart."
                )
        found |= dict.fromkeys(paths, stored[kind]["groups"])
    return found


def _chosen(plans: dict[str, Plan], report: Report) -> Json:
    first = next(iter(plans.values()))
    groups, watches, identities = list[Json](), dict[str, InputWatch](), dict[str, Json]()
    for group, request in enumerate(first.series.requests):
        if not request.needs_choice:
            groups.append({})
            continue
        paths = _sample(plans, group, report)
        for path in (path for path in paths if path not in watches):
            identities[path] = plans[path].operation.identity()
            watches[path] = InputWatch(plans[path], identities[path])
        one, *others = (plans[path] for path in paths)
        choice = chooser_for(
            one.job, one.series, group, report, [p.series for p in others]
        ).choose()
        which = f" for channel {group}" if first.series.groups > 1 else ""
        logger.info("Tuned%s on the fields %s.", which, ", ".join(paths))
        log_findings(choice, which)
        log_choice(choice.parameters, one.series, which)
        groups.append(shared_part(choice))
    release_cache()
    for refusal in filter(None, (watch.verdict() for watch in watches.values())):
        raise refusal
    return {"groups": groups, "sample": identities}


def _sample(plans: dict[str, Plan], group: int, report: Report) -> list[str]:
    """Some fields from all over the plate that can be read and are not blank in this channel."""
    found, blank, errors = list[str](), list[str](), list[InputError]()
    for path in _spread(list(plans)):
        report(0)
        try:
            is_flat = chooser_for(plans[path].job, plans[path].series, group, report).sample.flat
        except InputError as error:
            # Its own job will fail, and name it.
            errors.append(error)
            continue
        (blank if is_flat else found).append(path)
        if len(found) == SAMPLED_FIELDS:
            break
    if not (found or blank):
        raise errors[0]
    return sorted(found or blank[:SAMPLED_FIELDS])


def _spread(paths: list[str]) -> Iterator[str]:
    """All paths, in an order of which every beginning covers them evenly."""
    even = (paths[int((0.5 + n * _GOLDEN) % 1 * len(paths))] for n in range(len(paths)))
    return iter(dict.fromkeys([*even, *paths]))
