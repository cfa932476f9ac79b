"""What each command does with its arguments. Each returns its exit status."""

from __future__ import annotations

import json
import os
import re
import sys
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bigdiffuse.cli.display import Display
from bigdiffuse.cli.options import operation_of, options_of
from bigdiffuse.clusters import size_cluster
from bigdiffuse.config import Batch, is_template, load
from bigdiffuse.errors import InputError
from bigdiffuse.jobs.batch import plan_of, run_batch, selected
from bigdiffuse.jobs.durable.records import PLATE, Json
from bigdiffuse.jobs.durable.run_folder import RunFolder
from bigdiffuse.jobs.durable.status import status_of, status_text
from bigdiffuse.jobs.plan.description import as_text, describe
from bigdiffuse.jobs.plan.overlaps import refuse_harm_to_other_jobs
from bigdiffuse.jobs.plan.planning import resuming
from bigdiffuse.jobs.plan.plans import Plan
from bigdiffuse.scheme.declared_operations import DIFFUSION, OPERATIONS
from bigdiffuse.storage import Location
from bigdiffuse.system.consoles import is_broken_pipe

if TYPE_CHECKING:
    from bigdiffuse.jobs.plates.planning import PlatePlan

_MAKES_JOBS = re.compile(r"""\s*(input\.scene\s*=\s*["']?all["']?\s*$|jobs\s*=)""")


def _is_configuration(path: str) -> bool:
    return path.lower().endswith((".yaml", ".yml"))


def _batch(arguments: Namespace) -> Batch:
    operation = operation_of(arguments.command)
    overrides = [] if operation is DIFFUSION else [f"{operation.section}=null"]
    for option in options_of(arguments.command):
        if (value := getattr(arguments, option.key)) is not None:
            overrides.append(option.override(value))
    source, output = arguments.source, arguments.output
    if output is not None and _is_configuration(source):
        raise InputError(f"Give a configuration or an output, not both. Use --set output={output}")
    if output is None and not _is_configuration(source):
        if arguments.command == "preview":
            output = "smooth.ome.zarr"
        elif Path(source).is_dir() or Path(source).suffix not in ("", ".json", ".txt"):
            raise InputError(
                f"{Location.parse(source)} is no .yaml file, so OUTPUT must follow it."
            )
    overrides += arguments.set
    settings = source if output is None else _direct_settings(source, output, overrides)
    return selected(load(settings, overrides), arguments.index)


def _direct_settings(source: str, output: str, overrides: list[str]) -> dict[str, Any]:
    """INPUT and OUTPUT as a configuration. With a template, each match of INPUT is a job."""
    if not any(map(_MAKES_JOBS.match, overrides)):
        return {"inputs" if is_template(output) else "input": source, "output": output}
    # The template is for those jobs, so a pattern stays one stack. Releases gave it slices here.
    slices = {"format": "slices"} if output.endswith("{name}/") and ".zarr/" not in output else {}
    return {"input": source, "output": {"path": output} | slices}


def _print(text: str) -> None:
    """Print a result. A reader such as `head` may leave early, which is no fault of ours."""
    try:
        print(text, flush=True)
    except OSError as error:
        if not is_broken_pipe(error):
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _run(arguments: Namespace, display: Display) -> int:
    report = run_batch(_batch(arguments), arguments.overwrite, arguments.restart, display.progress)
    # A failure that is not the input's fault is the more serious.
    return min((job["exit_status"] for job in report.get("jobs", ()) if "error" in job), default=0)


def _plan(arguments: Namespace, _: Display) -> int:
    batch = _batch(arguments)
    resources = size_cluster(batch.compute.cluster_settings())
    if arguments.overwrite:
        refuse_harm_to_other_jobs(batch)
    plans = []
    for job in batch.jobs:
        try:
            plans.append(_described(plan_of(job, batch.compute, resources), arguments))
        except InputError as error:
            if not batch.is_batch:
                raise
            plans.append({"input": {"path": str(job.input.path)}, "error": str(error)})
    if getattr(arguments, "json", False):
        _print(json.dumps({"jobs": plans} if batch.is_batch else plans[0], indent=1))
    else:
        _print(
            "\n\n".join(f"Error     {p['error']}" if "error" in p else as_text(p) for p in plans)
        )
    failed = ("error" in plan or plan.get(PLATE, {}).get("failures") for plan in plans)
    return InputError.exit_status if any(failed) else 0


def _described(plan: Plan | PlatePlan, arguments: Namespace) -> Json:
    if not isinstance(plan, Plan):
        from bigdiffuse.jobs.plates.description import describe_plate

        return describe_plate(plan, overwrite=arguments.overwrite)
    state = None if arguments.restart else RunFolder(plan.output).unfinished()
    if state and state.mode != PLATE:
        plan = resuming(plan, state)
    return describe(plan, overwrite=arguments.overwrite)


def _run_or_plan(arguments: Namespace, display: Display) -> int:
    return (_plan if getattr(arguments, "plan", False) else _run)(arguments, display)


def _preview(arguments: Namespace, display: Display) -> int:
    from bigdiffuse.jobs.previewing import PreviewOptions, write_preview

    batch = _batch(arguments)
    if (operation := batch.jobs[0].settings.operation) is not DIFFUSION:
        raise InputError(f"A preview compares filters, but this job makes {operation.product}.")
    options = PreviewOptions(**{key: getattr(arguments, key) for key in PreviewOptions._fields})
    _print(write_preview(batch, options, display.progress))
    return 0


def _status(arguments: Namespace, _: Display) -> int:
    batch = load(arguments.output) if _is_configuration(arguments.output) else None
    if batch and batch.is_batch:
        found = [status_of(job.output.path, may_be_missing=True) for job in batch.jobs]
        whole = {"jobs": found}
    else:
        found = [
            status_of(batch.jobs[0].output.path if batch else Location.parse(arguments.output))
        ]
        whole = found[0]
    _print(json.dumps(whole, indent=1) if arguments.json else "\n".join(map(status_text, found)))
    return 0


def _report(arguments: Namespace, _: Display) -> int:
    from bigdiffuse.jobs.reporting import write_report

    given = arguments.output
    subject = load(given) if _is_configuration(given) else Location.parse(given)
    _print(str(write_report(subject, arguments.page)))
    return 0


COMMANDS = {
    **{each.command: _run_or_plan for each in OPERATIONS.values()},
    "plan": _plan,
    "preview": _preview,
    "status": _status,
    "report": _report,
}
