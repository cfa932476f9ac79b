"""A configuration's jobs, one after the other on one cluster."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from bigdiffuse.clusters import Resources, size_cluster
from bigdiffuse.config import Batch, Compute, Job, JobTunedElsewhere, load
from bigdiffuse.engine.progress import Listener, Progress
from bigdiffuse.errors import BigdiffuseError, InputError, Stopped
from bigdiffuse.jobs.durable.history import Permissions
from bigdiffuse.jobs.durable.records import Json
from bigdiffuse.jobs.failures import explained
from bigdiffuse.jobs.job_run import JobRun
from bigdiffuse.jobs.plan.overlaps import refuse_harm_to_other_jobs
from bigdiffuse.jobs.plan.planning import make_plan
from bigdiffuse.jobs.plan.plans import Plan
from bigdiffuse.jobs.plates.fields import plate_of
from bigdiffuse.jobs.stopping import stop_at_once, stop_when_safe
from bigdiffuse.jobs.work.workers import HeadStart, SharedWorkers
from bigdiffuse.storage import redact

if TYPE_CHECKING:
    from bigdiffuse.jobs.plates.planning import PlatePlan

logger = logging.getLogger("bigdiffuse")


def run(
    config: str | os.PathLike[str] | Mapping[str, Any],
    *,
    overwrite: bool = False,
    restart: bool = False,
    overrides: Sequence[str] = (),
    index: int | None = None,
) -> dict[str, Any]:
    """Do what `bigdiffuse run` does: filter the configuration's volumes, or continue doing so.

    Args:
        config: The path of a YAML file, or a mapping with the same keys.
        overwrite: Replace an existing output, once the new one is whole.
        restart: Discard an unfinished run instead of continuing it.
        overrides: Settings such as "diffusion.time=5", which win over the configuration.
        index: Run only this job of a batch, counted from 0.

    Returns:
        The output's record, with `status` and `output`. For a batch: `status`, and `jobs` with
        one such report each. A job of a batch that fails raises nothing: its status is "failed"
        and its `error` says why, and the batch's status is "failed" too.

    Raises:
        InputError: The configuration or the input is at fault.
        RunError: The storage or the cluster failed. The same call continues the run.
        Stopped: SIGTERM or SIGUSR1 came. The same call continues the run.
    """
    return run_batch(selected(load(config, overrides), index), overwrite, restart)


def selected(batch: Batch, index: int | None) -> Batch:
    if index is None:
        return batch
    if not 0 <= index < len(batch.jobs):
        raise InputError(f"--index is {index}, but the jobs are 0 to {len(batch.jobs) - 1}.")
    others = batch.jobs[:index] + batch.jobs[index + 1 :]
    return replace(batch, jobs=(batch.jobs[index],), is_batch=False, left_out=others)


def run_batch(
    batch: Batch, overwrite: bool, restart: bool, listener: Listener = Progress.listener
) -> Json:
    with stop_at_once():
        resources = size_cluster(settings := batch.compute.cluster_settings())
    with closing(HeadStart(resources if settings.kind == "local" else None)) as head_start:
        return _run_jobs(
            batch, resources, Permissions(overwrite, restart, batch.is_batch), listener, head_start
        )


def plan_of(job: Job, compute: Compute, resources: Resources) -> Plan | PlatePlan:
    if (plate := plate_of(job)) is None:
        return make_plan(job, compute, resources)
    # Only now, since it loads zarr.
    from bigdiffuse.jobs.plates.planning import PlatePlan

    plan = PlatePlan.of(job, plate, compute, resources)
    if isinstance(job, JobTunedElsewhere):
        notice = f"A plate is tuned on its own fields, and not on {job.tuned_on.path}."
        plan = replace(plan, own_notices=(*plan.own_notices, notice))
    return plan


def _run(plan: Plan | PlatePlan, *shared: Any) -> Json:
    if isinstance(plan, Plan):
        return JobRun(plan, *shared).run()
    from bigdiffuse.jobs.plates.plate_run import PlateRun

    return PlateRun(plan, *shared).run()


def _run_jobs(
    batch: Batch, resources: Resources, may: Permissions, listener: Listener, head_start: HeadStart
) -> Json:
    reports: dict[int, Json] = {}
    with stop_at_once():
        if may.overwrite:
            with explained():
                refuse_harm_to_other_jobs(batch)
        needs_cluster = False
        # Every input is looked at first, so that a bad one is known in the evening.
        for number, job in enumerate(batch.jobs):
            with _outcome(batch, job, reports, number):
                plan = plan_of(job, batch.compute, resources)
                needs_cluster |= plan.needs_cluster
                for path, error in {}.items() if isinstance(plan, Plan) else plan.failures.items():
                    logger.error("The field %s of %s failed: %s", path, job.input.path, error)
        if not needs_cluster:
            head_start.close()

    with stop_when_safe() as check_stop, SharedWorkers(check_stop, head_start) as workers:
        for number, job in enumerate(batch.jobs):
            if number in reports:
                continue
            check_stop()
            with _outcome(batch, job, reports, number, check_stop), workers.closed_on_failure():
                if batch.is_batch:
                    logger.info("Job %d of %d: %s", number + 1, len(batch.jobs), job.input.path)
                    plan = plan_of(job, batch.compute, resources)
                reports[number] = _run(plan, may, listener, workers, check_stop)
    return _summary([reports[n] for n in sorted(reports)]) if batch.is_batch else reports[0]


@contextmanager
def _outcome(
    batch: Batch,
    job: Job,
    reports: dict[int, Json],
    number: int,
    check_stop: Callable[[], None] = lambda: None,
) -> Iterator[None]:
    """In a batch, note a job's failure and go on."""
    try:
        with explained():
            yield
    except Exception as error:
        check_stop()
        if isinstance(error, Stopped) or not batch.is_batch:
            raise
        known = isinstance(error, BigdiffuseError)
        logger.error("%s failed: %s", job.input.path, error, exc_info=not known)
        reports[number] = {
            "status": "failed",
            "output": str(job.output.path),
            "error": redact(str(error)),
            "exit_status": getattr(error, "exit_status", 1),
        }


def _summary(reports: list[Json]) -> Json:
    failed = [report for report in reports if report["status"] == "failed"]
    logger.info("%d of %d jobs are finished.", len(reports) - len(failed), len(reports))
    for report in failed:
        logger.error("Not made: %s: %s", report["output"], report["error"])
    return {"status": "failed" if failed else "finished", "jobs": reports}
