"""A job's preview: the picture, and the configuration for its recommended tile."""

from __future__ import annotations

import io
import logging
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from bigdiffuse.boxes import Box
from bigdiffuse.clusters import size_cluster, usable_cores
from bigdiffuse.config import Batch, Compute, FieldJob, Job
from bigdiffuse.config.scalars import ranges
from bigdiffuse.config.writing import job_text
from bigdiffuse.engine.progress import Listener, Progress
from bigdiffuse.errors import InputError
from bigdiffuse.jobs.durable.records import diffusion_section
from bigdiffuse.jobs.plan.description import core_hours
from bigdiffuse.jobs.plan.methods import load_method
from bigdiffuse.jobs.plan.overlaps import input_overlaps
from bigdiffuse.jobs.plan.planning import make_plan
from bigdiffuse.jobs.plan.plans import Plan
from bigdiffuse.jobs.plan.regions import box_of
from bigdiffuse.jobs.plan.series import Series
from bigdiffuse.jobs.plates.fields import plate_of
from bigdiffuse.jobs.plates.planning import PlatePlan
from bigdiffuse.jobs.plates.tuning import fields_tuned_together, first_field_as_tuned
from bigdiffuse.jobs.work.choosing import choice_for, chooser_for, reporter
from bigdiffuse.pictures.previews import preview
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.sizes import in_core_hours
from bigdiffuse.storage import Location
from bigdiffuse.storage.links import overlaps

logger = logging.getLogger("bigdiffuse")


class PreviewOptions(NamedTuple):
    """The flags of `bigdiffuse preview`, as they were typed."""

    picture: str
    region: str | None
    methods: str | None
    thresholds: str | None
    times: str | None
    time_point: int
    channel: int


def write_preview(batch: Batch, options: PreviewOptions, listener: Listener) -> str:
    """Write the contact sheet, and return the recommended configuration."""
    job = batch.jobs[0]
    if len(batch.jobs) > 1:
        logger.info("Previewing %s. Choose another job with --index.", job.input.path)
    plan, plate = _shown(job, batch.compute)
    series, report = plan.series, reporter(Progress(listener))
    picture = _checked_picture(options.picture, job, plan)
    index = _image_index(series, options)
    region = _region(options.region, series) if options.region else None
    methods = [load_method(name) for name in _items(options.methods)]
    thresholds = _numbers("--thresholds", options.thresholds)
    times = _numbers("--times", options.times)
    plan = first_field_as_tuned(plate, report) if plate else plan
    notes = _about_other_channels(series, options)
    for notice in series.notices:
        logger.warning(notice)
    made = preview(
        series.image(index, plan.dtype).marked,
        chooser_for(plan.job, series, index, report),
        choose=partial(choice_for, plan, index),
        region=region,
        methods=methods,
        thresholds=thresholds,
        times=times,
        threads=usable_cores(),
        axes=series.volume.axes,
        notes=notes,
    )
    for notice in made.notices:
        logger.warning(notice)
    if made.findings:
        logger.info("Noise: %s", made.findings)
    encoded = io.BytesIO()
    made.picture.save(encoded, "png")
    picture.write(encoded.getvalue())
    logger.info("Wrote %s", picture)
    if notes:
        logger.warning(" ".join(notes))
    groups = _for_all_channels(plan, index, made.recommended, report)
    hours = core_hours(plan, made.rounds) * (len(plate.plans) if plate else 1)
    return (
        "# The recommended tile. Save this as job.yaml, and start with: bigdiffuse run job.yaml\n"
        f"# The full run takes roughly {in_core_hours(hours)}.\n"
        + job_text(job, diffusion_section(groups, series.volume), plan.compute)
    )


def _shown(job: Job, compute: Compute) -> tuple[Plan, PlatePlan | None]:
    """The plan of the job, or those of a plate's first field and of the plate."""
    resources = size_cluster(compute.cluster_settings())
    if (plate := plate_of(job)) is None or len(plate.fields) == 1:
        return make_plan(job, compute, resources), None
    plan = PlatePlan.of(job, plate, compute, resources)
    first = next(iter(plan.plans))
    logger.info("The sheet shows the field %s alone, with the settings that a run gives it.", first)
    if len(fields_tuned_together(plan)) > 1:
        logger.warning(
            "This plate's fields are of several kinds, which a run tunes apart. The configuration "
            "gives all the settings of %s.",
            first,
        )
    return plan.first, plan


def _about_other_channels(series: Series, options: PreviewOptions) -> list[str]:
    if series.groups == 1:
        return []
    return [
        f"The sheet shows channel {options.channel} alone. --channel picks another.",
        "A tile's flags would replace the settings of all channels.",
        "To change one channel, edit its entries in the configuration.",
    ]


def _for_all_channels(
    plan: Plan, index: int, best: Parameters, report: Callable[[float], None]
) -> list[Parameters]:
    """The settings of all channels. Each has its own noise, and so its own choice."""

    def chosen(other: int) -> Parameters:
        return choice_for(plan, other, chooser_for(plan.job, plan.series, other, report)).parameters

    first = index - index % plan.series.groups
    return [best if i == index else chosen(i) for i in range(first, first + plan.series.groups)]


def _checked_picture(path: str, job: Job, plan: Plan) -> Location:
    picture = Location.parse(path)
    if not picture.name.lower().endswith(".png") or picture.is_folder():
        raise InputError(f"--picture is {picture}, but must name a .png file.")
    # Of a plate, the plan knows only one field.
    is_field = isinstance(plan.job, FieldJob)
    plates = [each.path for each in job.input.volumes.values() if is_field]
    if any(input_overlaps([picture], plan.series)) or any(overlaps([picture], plates)):
        raise InputError(f"--picture {picture} is, or lies inside, the input. Choose another name.")
    return picture.followed()


def _image_index(series: Series, options: PreviewOptions) -> int:
    for flag, value, axis in (
        ("time-point", options.time_point, "t"),
        ("channel", options.channel, "c"),
    ):
        if not 0 <= value < (count := series.volume.length(axis)):
            raise InputError(f"--{flag} is {value}, but must be from 0 to {count - 1}.")
    return options.time_point * series.groups + options.channel // series.channels


def _items(text: str | None) -> list[str]:
    return [item.strip() for item in text.strip("[]").split(",")] if text else []


def _numbers(flag: str, text: str | None) -> list[float]:
    try:
        return [float(item) for item in _items(text)]
    except ValueError:
        raise InputError(f"{flag} is {text!r}, but must be numbers such as 1,2,4.") from None


def _region(text: str, series: Series) -> Box:
    try:
        return box_of(ranges(text), series.volume, "--region")
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"--region is {text!r}, but {error}") from None
