"""Filters a job's images and writes its outputs into the run folder. This loads the kernels."""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from bigdiffuse.engine.report import about_stepping
from bigdiffuse.engine.verdict import about_places
from bigdiffuse.errors import Stopped
from bigdiffuse.jobs.durable.records import Json, make_record
from bigdiffuse.jobs.plan.planning import Plan
from bigdiffuse.jobs.plan.series import in_file_order
from bigdiffuse.jobs.work.filtering import ByBlocks, ByImages, Filtering, Work
from bigdiffuse.jobs.work.in_process import InProcess
from bigdiffuse.jobs.work.orienting import MapsByBlocks
from bigdiffuse.jobs.work.writing import write_staged

logger = logging.getLogger("bigdiffuse")

_WAYS: dict[str, Callable[[Work], Filtering]] = {
    "memory": InProcess,
    "images": ByImages,
    "blocks": ByBlocks,
}


def make_outputs(work: Work, identity: Json, summary: Callable[[], Json]) -> None:
    plan, targets = work.plan, work.plan.targets
    share = 0.99 if plan.writes_directly else 0.93
    way = MapsByBlocks if plan.series.maps else _WAYS[plan.mode]
    filtering = way(replace(work, progress=work.progress.part(0, share)))
    try:
        outcomes = filtering.run()
        record = make_record(identity, plan.series, work.parameters, outcomes, _compute_keys(plan))
        dimension = work.parameters[0].dimension
        for warning in *about_stepping(outcomes), *about_places(record["images"], dimension):
            logger.warning(warning)
        progress = work.progress.part(share, 1, "writing")
        progress.update(0)
        for number, target in enumerate(targets):
            part = progress.part(number / len(targets), (number + 1) / len(targets))
            write_staged(work, target, filtering, lambda: record | {"summary": summary()}, part)
    except (Stopped, KeyboardInterrupt):
        with suppress(OSError):
            filtering.save()
        raise


def _compute_keys(plan: Plan) -> Json:
    """The `compute` keys that, with the parameters, repeat the result bit for bit."""
    if plan.mode != "blocks" or plan.series.maps:
        return {"halo_tolerance": 0}
    layout = plan.layout
    keys: Json = {"block": in_file_order(layout.block, plan.series.volume)}
    keys |= {"rounds_per_sweep": layout.rounds_per_sweep} if layout.parameters.is_local else {}
    return keys | {"halo_tolerance": plan.compute.halo_tolerance}
