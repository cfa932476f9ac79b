"""A plate's plan as data, in the form of any other plan."""

from __future__ import annotations

from bigdiffuse.errors import InputError
from bigdiffuse.jobs.durable.records import PLATE, Json
from bigdiffuse.jobs.durable.run_folder import RunFolder
from bigdiffuse.jobs.plan.description import describe
from bigdiffuse.jobs.plates.planning import PlatePlan, failure_of
from bigdiffuse.jobs.plates.tuning import SAMPLED_FIELDS, fields_tuned_together


def describe_plate(plan: PlatePlan, overwrite: bool = False, brief: bool = False) -> Json:
    """The plan of the field that needs the most memory, with the whole plate's sums."""
    fields = {path: describe(each, brief=True) for path, each in plan.plans.items()}
    shown = max(fields, key=lambda path: fields[path]["memory_per_worker"])
    whole = describe(plan.plans[shown], overwrite=True, brief=brief)
    whole |= {key: sum(f[key] for f in fields.values()) for key in ("output_files", "core_hours")}
    together = fields_tuned_together(plan).values()
    tuning = [fields[path]["tuning_seconds"] for path in [p[0] for p in together] or fields]
    half = plan.job.input.other_half
    paths = {"path": str(plan.plate.location)} | ({"other_half": str(half.path)} if half else {})
    return whole | {
        "input": whole["input"] | paths,
        "output": whole["output"] | {"path": str(plan.output)},
        PLATE: {
            "wells": len({path.rpartition("/")[0] for path in plan.plate.fields}),
            "fields": len(plan.plate.fields),
            "shown": shown,
            "tuned_on": sum(min(len(paths), SAMPLED_FIELDS) for paths in together),
            "failures": {path: str(error) for path, error in plan.failures.items()},
        },
        "scratch": str(plan.scratch_root),
        "output_bytes": plan.output_bytes,
        "tuning_seconds": sum(tuning),
        "notices": [] if brief else list(plan.notices),
        "obstacles": [] if brief else _obstacles(plan, overwrite),
    }


def _obstacles(plan: PlatePlan, overwrite: bool) -> list[str]:
    state = RunFolder(plan.output).unfinished()
    found = [] if state else plan.shortages()
    found += [str(failure_of(plan.output, plan.failures))] if plan.failures else []
    try:
        if not state or state.phase == "filtering":
            plan.refuse_output_in_the_way(overwrite)
    except InputError as error:
        found.append(str(error))
    return found
