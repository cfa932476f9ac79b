"""Automatic parameters for each image of a job, chosen once and journalled."""

from __future__ import annotations

import json
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from bigdiffuse.boxes import Box
from bigdiffuse.clusters import usable_cores
from bigdiffuse.config import FieldJob, Job, JobTunedElsewhere
from bigdiffuse.engine.progress import Progress
from bigdiffuse.errors import InputError
from bigdiffuse.formats import inventory, release_cache
from bigdiffuse.jobs.durable.records import Json, diffusion_section
from bigdiffuse.jobs.operations import job_identity
from bigdiffuse.jobs.plan.plans import Plan
from bigdiffuse.jobs.plan.series import Series
from bigdiffuse.scheme.artefacts import Artefacts
from bigdiffuse.scheme.image import Cropped, Image
from bigdiffuse.scheme.parameters import TUNED, Parameters
from bigdiffuse.storage.journal import Journal

if TYPE_CHECKING:
    from bigdiffuse.tuning import Choice, Chooser

logger = logging.getLogger("bigdiffuse")

_LOGGED = (*TUNED, "rescale_trace", "time_step", "cfl_ratio")
_BLANK_PLATE = (
    "The fields that the plate is tuned on show no noise, while this one does. "
    "Set diffusion.tune_once: false, and add --restart."
)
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


def chooser_for(
    job: Job,
    series: Series,
    index: int,
    report: Callable[[float], None],
    others: Sequence[Series] = (),
) -> Chooser:
    """The chooser for an image. Its sample is drawn from any `others` of its kind too."""
    from bigdiffuse.tuning import Chooser

    every, dtype = (series, *others), series.volume.voxels.dtype
    members = [(each, i) for each in every for i in sharing_choice(job, each, index)]
    images: Sequence[Image] = [each.image(i, dtype).marked for each, i in members]
    differences: Sequence[Image] = [each.difference(i) for each, i in members if each.other_half]
    if len(shapes := {each.shape for each in every}) > 1:
        common = Box.of_shape(tuple(map(min, *shapes)))
        images, differences = ([Cropped(i, common) for i in of] for of in (images, differences))
    request = series.requests[index % series.groups]
    return Chooser(images, request, usable_cores(), differences, report)


def choice_for(plan: Plan, index: int, chooser: Chooser) -> Choice:
    """The chooser's own, or with its artefacts that of the batch or the plate."""
    job, series = plan.job, plan.series
    if not (job.diffusion.tune_once and chooser.request.needs_choice):
        return chooser.choose()
    if isinstance(job, FieldJob):
        return _adopting(job.shared[index % series.groups], chooser, _BLANK_PLATE)
    if not isinstance(job, JobTunedElsewhere):
        choice = _shared[_key(job, series, index)] = chooser.choose()
        return choice
    theirs = series.tuned_on(job)
    if (key := _key(job.first, theirs, index)) not in _shared:
        _shared[key] = chooser_for(job.first, theirs, index, chooser.report).choose()
    refusal = (
        f"The batch is tuned on {job.tuned_on.path}, which shows no noise, while this input "
        "does. Put a typical volume first, or run without diffusion.tune_once."
    )
    return _adopting(shared_part(_shared[key]), chooser, refusal)


def shared_part(choice: Choice) -> Json:
    """What other volumes take of a choice. Each finds its own artefacts."""
    values = {key: getattr(choice.parameters, key) for key in TUNED if key not in Artefacts._fields}
    return {"values": values, "saw_noise": choice.findings is not None}


def _adopting(shared: Json, chooser: Chooser, refusal: str) -> Choice:
    if not shared["saw_noise"] and chooser.chooses_filter and chooser.noise:
        raise InputError(refusal)
    own = chooser.artefacts()
    return replace(own, parameters=own.parameters.with_values(**shared["values"]))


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
        log_findings(made, which)
        entry = {key: getattr(made.parameters, key) for key in TUNED}
        journal.put(f"choice-{index}", entry)
    chosen = request.parameters.with_values(**entry)
    if not (isinstance(plan.job, FieldJob) and plan.job.shared):
        log_choice(chosen, series, which)
    return chosen


def log_findings(choice: Choice, which: str) -> None:
    for notice in choice.notices:
        logger.warning("%s%s", f"In choosing{which}: " if which else "", notice)
    if choice.findings:
        logger.info("Noise%s: %s", which, choice.findings)


def log_choice(chosen: Parameters, series: Series, which: str) -> None:
    section = diffusion_section([chosen], series.volume)
    pairs = (f"{key}: {str(section[key]).lower()}" for key in _LOGGED if key in section)
    logger.info("Chosen%s: {%s}", which, ", ".join(pairs))
