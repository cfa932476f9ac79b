"""A plan as data and as text."""

from __future__ import annotations

import math
from dataclasses import replace

from bigdiffuse.clusters import job_script, usable_cores
from bigdiffuse.engine.plan import costs
from bigdiffuse.errors import InputError
from bigdiffuse.jobs.durable.publishing import is_half_published
from bigdiffuse.jobs.durable.records import (
    Json,
    filter_text,
    orientation_section,
    orientation_text,
    requested_section,
)
from bigdiffuse.jobs.durable.run_folder import RunFolder
from bigdiffuse.jobs.plan.outputs import refuse_existing, refuse_immovable
from bigdiffuse.jobs.plan.planning import Plan
from bigdiffuse.jobs.plan.series import in_file_order
from bigdiffuse.kernels.cache_folder import is_compiled
from bigdiffuse.sizes import in_bytes, in_core_hours, in_time

PLAN_FORMAT = 1
_IF_TIME_IS_2 = " if the time is 2; tuning mostly chooses 1 to 16, and the work grows with it"


def core_hours(plan: Plan, rounds: int) -> float:
    """A rough estimate for the whole series, if each image takes this many rounds."""
    layout = plan.layout
    if plan.mode == "blocks":
        alone = replace(layout, workers=replace(layout.workers, count=1, slots=1))
        seconds = alone.seconds() / layout.rounds
        if plan.series.maps:
            return seconds * len(plan.series) / 3600
    else:
        seconds = math.prod(layout.shape) * costs.round_seconds(layout.parameters)
    # Reading and writing cost about as much as half a round.
    return seconds * (rounds + 0.5) * len(plan.series) / 3600


def _tuning_seconds(plan: Plan) -> float:
    series, layout = plan.series, plan.layout
    each = len(series) // series.groups if plan.job.diffusion.per_time_point else 1
    choices = each * sum(request.needs_choice for request in series.requests) * (not series.maps)
    voxels = math.prod(layout.shape) * len(series) // series.groups // each
    return choices * costs.tuning_seconds(voxels, layout.parameters.dimension, usable_cores())


def describe(plan: Plan, overwrite: bool = False, brief: bool = False) -> Json:
    """`brief` leaves out what a run tells in another way, or need not tell."""
    layout, volume, written = plan.layout, plan.series.volume, plan.targets[-1].plan
    rounds = max(map(costs.expected_rounds, plan.series.parameters))
    fit = plan.widest_fit if plan.mode == "blocks" else None
    whole = tuple(volume.voxels.chunks) == tuple(volume.voxels.shape)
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
        },
        "output": {
            "path": str(plan.output),
            "format": written.format,
            "dtype": str(plan.dtype),
            "snapshots": [
                str(target.location) for target in plan.targets if target.time is not None
            ],
            "must_fit_in_memory": written.whole_in_memory,
        },
        **(
            _about_maps(plan) if plan.series.maps else {"diffusion": requested_section(plan.series)}
        ),
        "images": len(plan.series),
        "mode": plan.mode,
        "cluster": plan.compute.cluster_settings().kind,
        "workers": layout.workers.count,
        "memory_limit": layout.workers.memory,
        "memory_per_worker": plan.peak_memory
        // (layout.workers.count if plan.mode == "memory" else 1),
        "driver_memory": plan.driver_memory,
        "block": in_file_order(layout.block if fit else layout.shape, volume),
        "blocks": len(layout.grid) if fit else 1,
        "halo": in_file_order(fit.halo if fit else (0, 0, 0), volume),
        "window": in_file_order(fit.window if fit else (1, 1, 1), volume),
        "scratch": str(plan.scratch_root),
        "scratch_bytes": plan.scratch_bytes,
        "output_bytes": plan.output_bytes,
        "scratch_files": plan.scratch_files,
        "output_files": plan.output_files,
        "rounds": rounds,
        "sweeps": layout.sweeps if fit else 1,
        "rounds_per_sweep": min(layout.rounds_per_sweep, layout.rounds) if fit else rounds,
        "stages_input": bool(plan.staged_sources),
        "writes_directly": plan.writes_directly,
        "core_hours": core_hours(plan, rounds),
        "tuning_seconds": _tuning_seconds(plan),
        "compiling_seconds": 0 if is_compiled() else costs.COMPILING_SECONDS,
        "notices": [] if brief else list(plan.notices),
        "obstacles": [] if brief else _obstacles(plan, overwrite),
        "job_script": None if brief else job_script(plan.compute.cluster_settings()),
    }


def _about_maps(plan: Plan) -> Json:
    main = plan.targets[-1]
    beside = [*(target.location for target in plan.targets[:-1]), *main.statistics]
    return {
        "orientation": orientation_section(plan.series),
        "channels": list(main.volume.channel_names or main.maps),
        "beside_output": list(map(str, beside)),
    }


def _obstacles(plan: Plan, overwrite: bool) -> list[str]:
    """What would keep the run from starting here and now."""
    state = (folder := RunFolder(plan.output)).unfinished()
    found = [] if state else plan.shortages()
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


def _filter_rows(plan: Json) -> dict[str, str]:
    return {
        "Snapshots": ", ".join(plan["output"]["snapshots"]),
        "Filter": filter_text(plan["diffusion"]),
        "Rounds": f"about {plan['rounds']}"
        + (f", for each of {plan['images']} images" if plan["images"] > 1 else "")
        + (_IF_TIME_IS_2 if plan["diffusion"]["time"] == "auto" else ""),
    }


def _map_rows(plan: Json) -> dict[str, str]:
    return {
        "Maps": orientation_text(plan["orientation"]),
        "Channels": ", ".join(plan["channels"]),
        "Beside it": ", ".join(place.rpartition("/")[2] for place in plan["beside_output"]),
    }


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


def as_text(plan: Json) -> str:
    given, written, workers = plan["input"], plan["output"], plan["workers"]
    whole = "; it is held in memory whole"
    rows = {
        "Input": f"{given['path']} ({given['format']}{whole * given['must_fit_in_memory']})",
        "Voxels": f"{_sides(given['shape'])} ({given['axes']}), {given['dtype']}, spacing "
        f"{_sides(given['spacing'])} {given['unit'] or ''}",
        "Output": f"{written['path']} ({written['format']}, {written['dtype']}"
        f"{whole * written['must_fit_in_memory']}), up to {in_bytes(plan['output_bytes'])}",
    }
    rows |= _map_rows(plan) if "orientation" in plan else _filter_rows(plan)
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
