"""A plan as data and as text."""

from __future__ import annotations

import math

from bigdiffuse.clusters import job_script, usable_cores
from bigdiffuse.engine.plan import costs
from bigdiffuse.errors import InputError
from bigdiffuse.jobs.durable.publishing import is_half_published
from bigdiffuse.jobs.durable.records import PLATE, Json
from bigdiffuse.jobs.durable.run_folder import RunFolder
from bigdiffuse.jobs.operations import operation_in
from bigdiffuse.jobs.plan.axes import in_file_order
from bigdiffuse.jobs.plan.outputs import refuse_existing, refuse_immovable
from bigdiffuse.jobs.plan.planning import shortages
from bigdiffuse.jobs.plan.plans import Plan
from bigdiffuse.kernels.cache_folder import is_compiled
from bigdiffuse.sizes import in_bytes, in_core_hours, in_time

PLAN_FORMAT = 1


def core_hours(plan: Plan, rounds: int) -> float:
    """A rough estimate for the whole series, if each image takes this many rounds."""
    # Reading and writing cost about as much as half a round. Without rounds, there is one sweep.
    return plan.round_seconds * (rounds + 0.5 if rounds else 1) * len(plan.series) / 3600


def _tuning_seconds(plan: Plan) -> float:
    series, block_plan = plan.series, plan.block_plan
    each = len(series) // series.groups if plan.job.diffusion.per_time_point else 1
    choices = each * sum(request.needs_choice for request in series.requests)
    voxels = math.prod(block_plan.shape) * len(series) // series.groups // each
    return choices * costs.tuning_seconds(voxels, block_plan.dimension, usable_cores())


def describe(plan: Plan, overwrite: bool = False, brief: bool = False) -> Json:
    """The plan as JSON. `brief` leaves out what a run tells in another way, or need not tell."""
    block_plan, volume, written = plan.block_plan, plan.series.volume, plan.targets[-1].plan
    rounds = max(map(costs.expected_rounds, plan.series.parameters))
    operation = plan.operation
    stored = (plan.series.as_opened or volume).voxels
    whole = tuple(stored.chunks) == tuple(stored.shape)
    given = plan.job.input
    return {
        "format": PLAN_FORMAT,
        "input": {
            "path": str(plan.job.input.path),
            "format": volume.format,
            "axes": volume.axes,
            "shape": list(volume.shape_in(volume.axes)),
            "dtype": str(volume.voxels.dtype),
            "spacing": in_file_order(volume.geometry.spacing, volume),
            "unit": volume.geometry.unit,
            "must_fit_in_memory": whole,
            **{key: value for key in ("region", "bin") if (value := getattr(given, key))},
            **({"other_half": str(given.other_half.path)} if given.other_half else {}),
        },
        "output": {
            "path": str(plan.output),
            "format": written.format,
            "dtype": str(plan.dtype),
            "snapshots": [str(each.location) for each in plan.targets if each.kind == "snapshot"],
            "must_fit_in_memory": written.whole_in_memory,
            **({"range": plan.job.output.range} if plan.job.output.range else {}),
        },
        operation.declared.section: operation.settings(),
        **operation.plan_details(plan.targets),
        "images": len(plan.series),
        "mode": plan.mode,
        "cluster": plan.compute.cluster_settings().kind,
        "workers": block_plan.workers.count,
        "memory_limit": block_plan.workers.memory,
        "memory_per_worker": plan.peak_memory
        // (1 if plan.needs_cluster else block_plan.workers.count),
        "driver_memory": plan.driver_memory,
        **plan.blocks_described(rounds),
        "scratch": str(plan.scratch_root),
        "scratch_bytes": plan.scratch_bytes,
        "output_bytes": plan.output_bytes,
        "scratch_files": plan.scratch_files,
        "output_files": plan.output_files,
        "rounds": rounds,
        "writes_directly": plan.writes_directly,
        "core_hours": core_hours(plan, rounds),
        "tuning_seconds": _tuning_seconds(plan),
        "compiling_seconds": 0 if is_compiled() else costs.COMPILING_SECONDS,
        "notices": [] if brief else list(plan.notices),
        "obstacles": [] if brief else _obstacles(plan, overwrite),
        "job_script": None if brief else job_script(plan.compute.cluster_settings()),
    }


def _obstacles(plan: Plan, overwrite: bool) -> list[str]:
    """What would keep the run from starting here and now."""
    state = (folder := RunFolder(plan.output)).unfinished()
    found = [] if state else shortages(plan)
    targets = list(plan.targets)
    if state and state.phase == "publishing":
        targets = [t for t in targets if not is_half_published(t, folder.staged(state), state)]
    for target in targets:
        try:
            refuse_existing(target, overwrite)
            refuse_immovable(target, plan.output)
        except InputError as error:
            found.append(str(error))
    return found


def _sides(values: list) -> str:
    return " x ".join(f"{value:g}" if isinstance(value, float) else str(value) for value in values)


def _sweeps(plan: Json) -> str:
    filter_ = plan["diffusion"]
    if filter_["time_step"] == "measured" or filter_["rescale_trace"]:
        is_measured = filter_["time_step"] == "measured"
        cause = "a measured time step" if is_measured else "a relative threshold"
        return f"up to about {plan['sweeps']}: {cause} needs the whole image in each round"
    if plan["sweeps"] == 1:
        return "one pass does all rounds"
    return (
        f"{plan['sweeps']}, of {plan['rounds_per_sweep']} rounds each: the halo for one pass would "
        "cost too much time or memory"
    )


def _scratch(plan: Json) -> str:
    if not plan["scratch_bytes"]:
        return "none"
    notes = ["the input is copied, since its chunks do not suit the blocks"] * plan["stages_input"]
    notes += ["each block's histogram waits there"] * ("orientation" in plan)
    notes += ["blocks cannot write this output themselves"] * (not plan["writes_directly"])
    return "; ".join([f"{in_bytes(plan['scratch_bytes'])} in {plan['scratch']}", *notes])


def _work(plan: Json) -> str:
    first = {
        "to compile the kernels, which later runs skip": plan["compiling_seconds"],
        "to tune": plan["tuning_seconds"],
    }
    seconds = plan["core_hours"] * 3600 / plan["workers"] + sum(first.values())
    parts = ", and ".join(f"{in_time(each)} {why}" for why, each in first.items() if each >= 1)
    return (
        f"roughly {in_core_hours(plan['core_hours'])}, or {in_time(max(1, seconds))} if storage "
        f"keeps up{f'; that includes {parts}' * bool(parts)}"
    )


def _plate(plate: Json) -> str:
    tuning = f", tuned once on up to {plate['tuned_on']} of them" * bool(plate["tuned_on"])
    return (
        f"{plate['wells']} wells with {plate['fields']} fields{tuning}; voxels, rounds, blocks and "
        f"memory are those of {plate['shown']}"
    )


def as_text(plan: Json) -> str:
    given, written, workers = plan["input"], plan["output"], plan["workers"]
    whole = "; it is held in memory whole"
    rows = {
        "Input": f"{given['path']} ({given['format']}{whole * given['must_fit_in_memory']})",
        "Halves": given.get("other_half") and f"filters the mean with {given['other_half']}",
        "Plate": _plate(plan[PLATE]) if PLATE in plan else "",
        "Voxels": f"{_sides(given['shape'])} ({given['axes']}), {given['dtype']}, spacing "
        f"{_sides(given['spacing'])} {given['unit'] or ''}",
        "Region": given.get("region") and f"{given['region']} of the file's voxels",
        "Bins": given.get("bin") and f"means of {given['bin']} of the file's voxels",
        "Output": f"{written['path']} ({written['format']}, {written['dtype']}"
        f"{whole * written['must_fit_in_memory']}), up to {in_bytes(plan['output_bytes'])}",
    }
    if ends := written.get("range"):
        spans = "from a sample of the result" if ends == "auto" else "{:g} to {:g}".format(*ends)
        rows["Range"] = f"{spans}, onto all of {written['dtype']}"
    rows |= operation_in(plan).plan_rows(plan)
    if plan["mode"] == "memory":
        rows["Workers"] = f"{workers} threads of this process"
        rows["Blocks"] = "1, with no halo: the volume fits in memory"
        rows["Memory"] = f"up to {in_bytes(plan['memory_per_worker'] * workers)} in all"
        rows["Scratch"] = "none"
    else:
        rows["Workers"] = f"{workers} ({plan['cluster']})"
        rows["Blocks"] = (
            f"{plan['blocks']:,} of {_sides(plan['block'])}, halo up to about "
            f"{_sides(plan['halo'])}, windows of {_sides(plan['window'])} blocks"
            if plan["mode"] == "blocks"
            else "one for each image, with no halo"
        )
        rows["Memory"] = (
            f"up to {in_bytes(plan['memory_per_worker'])} per worker, "
            f"of {in_bytes(plan['memory_limit'])}; {in_bytes(plan['driver_memory'])} in the driver"
        )
        rows["Sweeps"] = _sweeps(plan) if plan["mode"] == "blocks" and "diffusion" in plan else ""
        rows["Scratch"] = _scratch(plan)
    rows["Files"] = (
        f"up to {plan['output_files']:,} in the output and {plan['scratch_files']:,} more while it "
        "runs, folders included"
    )
    rows["Work"] = _work(plan)
    lines = [f"{name:<10}{text}".rstrip() for name, text in rows.items() if text]
    lines += [f"Note      {notice}" for notice in plan["notices"]]
    lines += [f"Obstacle  {obstacle}" for obstacle in plan["obstacles"]]
    if plan["job_script"]:
        lines += ["", "Each worker job runs this script:", "", plan["job_script"]]
    return "\n".join(lines)
