"""Automatic parameters for each image of a job, chosen once and journalled."""

from __future__ import annotations

import json
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from bigdiffuse.clusters import usable_cores
from bigdiffuse.config import Job, JobTunedElsewhere
from bigdiffuse.engine.progress import Progress
from bigdiffuse.errors import InputError
from bigdiffuse.formats import inventory, release_cache
from bigdiffuse.jobs.durable.records import diffusion_section
from bigdiffuse.jobs.operations import job_identity
from bigdiffuse.jobs.plan.plans import Plan
from bigdiffuse.jobs.plan.series import Series
from bigdiffuse.scheme.artefacts import Artefacts
from bigdiffuse.scheme.image import Image
from bigdiffuse.scheme.parameters import TUNED, Parameters
from bigdiffuse.storage.journal import Journal

if TYPE_CHECKING:
    from bigdiffuse.tuning import Choice, Chooser

logger = logging.getLogger("bigdiffuse")

_LOGGED = (*TUNED, "rescale_trace", "time_step", "cfl_ratio")
# What the first input of a batch gave. A choice depends on nothing but its key.
_shared: dict[str, Choice] = {}


def sharing_choice(job: Job, series: Series, index: int) -> range:
    """The images whose parameters are chosen together with this one's."""
    if job.diffusion.per_time_point:
        return range(index, index + 1)
    return range(index % series.groups, len(series), series.groups)


def choose_all(
    plan: Plan, journal: Journal, check: Callable[[], None], progress: Progress
) -> list[Parameters]:
    chosen: list[Parameters] = []
    for index in range(len(plan.series)):
        check()
        first = sharing_choice(plan.job, plan.series, index)[0]
        if first < index:
            chosen.append(chosen[first])
        else:
            chosen.append(_journalled(plan, index, journal, reporter(progress, check)))
    if plan.needs_cluster:
        release_cache()
    return chosen


def reporter(
    progress: Progress, check: Callable[[], None] = lambda: None
) -> Callable[[float], None]:
    """Tuning is no share of the run's work, so its own goes into the label."""

    def report(done: float) -> None:
        check()
        progress.part(0, 0, f"tuning, stage {min(int(done * 5) + 1, 5)} of up to 5").update(0)

    return report


def chooser_for(job: Job, series: Series, index: int, report: Callable[[float], None]) -> Chooser:
    from bigdiffuse.tuning import Chooser

    indices, dtype = sharing_choice(job, series, index), series.volume.voxels.dtype
    images = [series.image(each, dtype).marked for each in indices]
    differences = [series.difference(each) for each in indices if series.other_half]
    request = series.requests[index % series.groups]
    return Chooser(images, request, usable_cores(), differences, report)


def choice_for(plan: Plan, index: int, chooser: Chooser) -> Choice:
    """The chooser's own, or with its artefacts that of the input on which the batch is tuned."""
    job, series = plan.job, plan.series
    if not job.diffusion.tune_once:
        return chooser.choose()
    if not isinstance(job, JobTunedElsewhere):
        choice = _shared[_key(job, series, index)] = chooser.choose()
        return choice
    theirs = series.tuned_on(job)
    if (key := _key(job.first, theirs, index)) not in _shared:
        _shared[key] = chooser_for(job.first, theirs, index, chooser.report).choose()
    if _shared[key].findings is None and chooser.chooses_filter and chooser.noise:
        raise InputError(
            f"The batch is tuned on {job.tuned_on.path}, which shows no noise, while this input "
            "does. Put a typical volume first, or run without diffusion.tune_once."
        )
    own, first = chooser.artefacts(), _shared[key].parameters
    tuned = {name: getattr(first, name) for name in TUNED if name not in Artefacts._fields}
    return replace(own, parameters=own.parameters.with_values(**tuned))


def filtered_alike(
    plan: Plan, chosen: Sequence[Parameters]
) -> list[tuple[list[Image], Parameters]]:
    """The images of each channel group with their parameters, where the batch or job is tuned."""
    job, series = plan.job, plan.series
    if isinstance(job, JobTunedElsewhere):
        series = series.tuned_on(job)
        chosen = [_shared_parameters(job.first, series, group) for group in range(series.groups)]

    def images(group: int) -> list[Image]:
        indices, dtype = range(group, len(series), series.groups), series.volume.voxels.dtype
        marked = (series.image(index, dtype).marked for index in indices)
        return [replace(each, artefacts=chosen[group].artefacts) for each in marked]

    return [(images(group), chosen[group]) for group in range(series.groups)]


def _shared_parameters(job: Job, series: Series, group: int) -> Parameters:
    if not series.requests[group].needs_choice:
        return series.parameters[group]
    if (key := _key(job, series, group)) not in _shared:
        _shared[key] = chooser_for(job, series, group, lambda _: None).choose()
    return _shared[key].parameters


def _key(job: Job, series: Series, index: int) -> str:
    identity = job_identity(job, series)
    # A choice that was made while the input was swapped must not serve once it is back.
    marks = [inventory(volume).marks for volume in series.volumes.values()]
    return json.dumps([identity, marks, index % series.groups], sort_keys=True)


def _journalled(
    plan: Plan, index: int, journal: Journal, report: Callable[[float], None]
) -> Parameters:
    series = plan.series
    request = series.requests[index % series.groups]
    if not request.needs_choice:
        return request.parameters
    time_point, group = divmod(index, series.groups)
    which = f" for channel {group}" if series.groups > 1 else ""
    which += f" at time point {time_point}" if plan.job.diffusion.per_time_point else ""
    if (entry := journal.get(f"choice-{index}")) is None:
        made = choice_for(plan, index, chooser_for(plan.job, series, index, report))
        for notice in made.notices:
            logger.warning("%s%s", f"In choosing{which}: " if which else "", notice)
        if made.findings:
            logger.info("Noise%s: %s", which, made.findings)
        entry = {key: getattr(made.parameters, key) for key in TUNED}
        journal.put(f"choice-{index}", entry)
    chosen = request.parameters.with_values(**entry)
    section = diffusion_section([chosen], series.volume)
    pairs = (f"{key}: {str(section[key]).lower()}" for key in _LOGGED if key in section)
    logger.info("Chosen%s: {%s}", which, ", ".join(pairs))
    return chosen
