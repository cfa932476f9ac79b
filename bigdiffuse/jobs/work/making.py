"""Filters a job's images and writes its outputs into the run folder. This loads the kernels."""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from bigdiffuse.errors import Stopped
from bigdiffuse.jobs.durable.records import Json, make_record, refuse_changed_input
from bigdiffuse.jobs.plan.planning import Plan
from bigdiffuse.jobs.plan.series import in_file_order
from bigdiffuse.jobs.work.filtering import ByBlocks, ByImages, Filtering, Work
from bigdiffuse.jobs.work.in_process import InMemory
from bigdiffuse.jobs.work.writing import write_staged
from bigdiffuse.storage.block_store import DamagedScratch

logger = logging.getLogger("bigdiffuse")

_WAYS: dict[str, Callable[[Work], Filtering]] = {
    "memory": InMemory,
    "images": ByImages,
    "blocks": ByBlocks,
}
_FILTERING_SHARE = 0.93


def make_outputs(work: Work, identity: Json, summary: Callable[[], Json]) -> None:
    plan = work.plan
    filtering = _WAYS[plan.mode](replace(work, progress=work.progress.part(0, _FILTERING_SHARE)))
    try:
        rounds = filtering.run()
        refuse_changed_input(plan.job, plan.series, identity)
        record = make_record(identity, plan.series, work.parameters, rounds, _compute_keys(plan))
        _write(work, filtering, lambda: record | {"summary": summary()})
    except (Stopped, KeyboardInterrupt):
        with suppress(OSError):
            filtering.save()
        raise


def _compute_keys(plan: Plan) -> Json:
    """The `compute` keys that, with the parameters, repeat the result bit for bit."""
    if plan.mode != "blocks":
        return {"halo_tolerance": 0}
    block = in_file_order(plan.layout.block, plan.series.volume)
    return {"block": block, "halo_tolerance": plan.compute.halo_tolerance}


def _write(work: Work, filtering: Filtering, record: Callable[[], Json]) -> None:
    targets, progress = work.plan.targets, work.progress.part(_FILTERING_SHARE, 1, "writing")
    for number, target in enumerate(targets):
        part = progress.part(number / len(targets), (number + 1) / len(targets))
        arguments = work, target, filtering.reader(target.result), record, work.attempt.staged, part
        try:
            write_staged(*arguments)
        except DamagedScratch as damage:
            logger.warning("%s Computing it again.", damage)
            filtering.mend()
            write_staged(*arguments)
