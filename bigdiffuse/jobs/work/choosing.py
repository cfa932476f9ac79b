"""Automatic parameters for each image of a job, chosen once and journalled."""

from __future__ import annotations

import logging
from collections.abc import Callable

from bigdiffuse.clusters import usable_cores
from bigdiffuse.formats import release_cache
from bigdiffuse.jobs.plan.planning import Plan
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.storage.journal import Journal

logger = logging.getLogger("bigdiffuse")


def sharing_choice(plan: Plan, index: int) -> range:
    """The images whose parameters are chosen together with this one's."""
    series = plan.series
    if plan.job.diffusion.per_time_point:
        return range(index, index + 1)
    return range(index % series.groups, len(series), series.groups)


def choose_all(plan: Plan, journal: Journal, check: Callable[[], None]) -> list[Parameters]:
    chosen: list[Parameters] = []
    for index in range(len(plan.series)):
        check()
        first = sharing_choice(plan, index)[0]
        chosen.append(chosen[first] if first < index else _choose(plan, index, journal))
    if plan.mode != "memory":
        release_cache()
    return chosen


def _choose(plan: Plan, index: int, journal: Journal) -> Parameters:
    series = plan.series
    given = series.parameters[index % series.groups]
    if not given.needs_choice:
        return given
    time_point, group = divmod(index, series.groups)
    which = f" for channel {group}" if series.groups > 1 else ""
    which += f" at time point {time_point}" if plan.job.diffusion.per_time_point else ""
    if (choice := journal.get(f"choice-{index}")) is None:
        from bigdiffuse.tuning import choose_parameters

        images = [series.image(each, plan.dtype).marked for each in sharing_choice(plan, index)]
        made = choose_parameters(images, given, usable_cores())
        for notice in made.notices:
            logger.warning("%s%s", f"In choosing{which}: " if which else "", notice)
        choice = {"time": made.parameters.time, "threshold": made.parameters.threshold}
        journal.put(f"choice-{index}", choice)
    logger.info(
        "Chosen%s: {time: %s, threshold: %s, rescale_trace: %s, time_step: %s}",
        which,
        choice["time"],
        choice["threshold"],
        str(given.rescale_trace).lower(),
        given.time_step,
    )
    return given.with_values(**choice)
