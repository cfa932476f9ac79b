"""Runs a job's operation, and writes its outputs into the run folder. This loads the kernels."""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from bigdiffuse.engine.report import about_stepping
from bigdiffuse.engine.verdict import about_places
from bigdiffuse.errors import Stopped
from bigdiffuse.formats import Packing
from bigdiffuse.jobs.durable.records import Json, make_record
from bigdiffuse.jobs.plan.targets import Target
from bigdiffuse.jobs.work.output_range import range_record
from bigdiffuse.jobs.work.runners import Work
from bigdiffuse.jobs.work.writing import write_staged
from bigdiffuse.storage.receipts import Receipts

logger = logging.getLogger("bigdiffuse")


def make_outputs(work: Work, identity: Json, summary: Callable[[], Json]) -> Receipts:
    """Stage all targets. Returns the receipts of the last one, which is the output itself."""
    plan, targets, operation = work.plan, work.plan.targets, work.plan.operation
    share = 0.99 if plan.writes_directly else 0.93
    runner = operation.runner(replace(work, progress=work.progress.part(0, share)))
    try:
        outcomes = runner.run()
        if packing := work.packing:
            counts = [outcome.pop("clipped") for outcome in outcomes]
            targets = tuple(_with_range(each, packing, counts) for each in targets)
        settings = {operation.declared.section: operation.settings(work.parameters)}
        record = make_record(identity, settings, plan.series, outcomes, plan.repeating_keys())
        dimension = plan.block_plan.dimension
        for warning in *about_stepping(outcomes), *about_places(record["images"], dimension):
            logger.warning(warning)
        progress = work.progress.part(share, 1, "writing")
        progress.update(0)
        for number, target in enumerate(targets):
            part = progress.part(number / len(targets), (number + 1) / len(targets))
            written = write_staged(
                work, target, runner, lambda: record | {"summary": summary()}, part
            )
        return written
    except (Stopped, KeyboardInterrupt):
        with suppress(OSError):
            runner.save()
        raise


def _with_range(target: Target, packing: Packing, counts: list[Json]) -> Target:
    own = {"output_range": range_record(packing, target, counts)}
    return replace(target, own_keys=target.own_keys | own)
