"""Diffusion as an operation."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bigdiffuse.config import FieldJob, snapshot_location
from bigdiffuse.engine.plan import costs
from bigdiffuse.engine.plan.blocks import BlockPlan
from bigdiffuse.engine.plan.diffusion_blocks import DiffusionBlockPlan
from bigdiffuse.engine.rounds import FINAL, result_name
from bigdiffuse.errors import InputError
from bigdiffuse.jobs.durable.identity import filter_identity, identity_with
from bigdiffuse.jobs.durable.older_versions import time_step_of
from bigdiffuse.jobs.durable.records import Json, diffusion_section
from bigdiffuse.jobs.operations.operation import Operation
from bigdiffuse.jobs.plan.targets import Target
from bigdiffuse.jobs.plan.value_types import ValueSample
from bigdiffuse.scheme.declared_operations import DIFFUSION
from bigdiffuse.scheme.parameters import Parameters
from bigdiffuse.storage import Location

if TYPE_CHECKING:
    from bigdiffuse.jobs.work.runners import OperationRunner, Work

_IF_TIME_IS_2 = " if the time is 2; tuning mostly chooses 1 to 16, and the work grows with it"
_ABOVE_ONE = (
    "A relative threshold of 1 or more lies above every edge. If it is an absolute one, as from a "
    "preview or an automatic run, add --no-rescale-trace (rescale_trace: false)."
)


class DiffusionOperation(Operation):
    declared, takes_whole_images = DIFFUSION, True

    def settings(self, chosen: Sequence[Parameters] = ()) -> Json:
        series, groups = self.series, list(chosen[: self.series.groups])
        if chosen and all(p == groups[i % series.groups] for i, p in enumerate(chosen)):
            return diffusion_section(groups, series.volume)
        free: Json = {key: "auto" for request in series.requests for key in sorted(request.free)}
        if (strength := series.requests[0].strength) != 1:
            free["strength"] = strength
        return diffusion_section(list(series.parameters), series.volume) | free

    def identity(self) -> Json:
        return identity_with(filter_identity(self.job, self.series), self.job, self.series)

    def targets(self, widened: bool | None = None) -> tuple[Target, ...]:
        """The default type is widened to float32 where the input's is too coarse for the result.

        An unfinished run has decided that already.
        """
        output, series = self.job.output, self.series
        main, sample = self._target(output.path, output.dtype), ValueSample(series)
        try:
            notices = sample.check_range(main.plan.dtype, output.range)
        except InputError as error:
            if not (isinstance(self.job, FieldJob) and self.job.is_outlier):
                raise
            notices = (str(error),)
        rounds = main.plan.dtype.kind in "iu" and series.volume.voxels.dtype != bool
        drift = sample.rounding_drift if rounds and not output.range else 0.0
        if widened is None:
            widened = bool(drift) and output.dtype is None and self._holds_floats()
        if drift:
            remedy = ". To keep it, set output.dtype: float32, in a format that holds that."
            notices += (
                f"The values are so low that rounding the result to {main.plan.dtype} can change "
                f"their total by {drift:.0%}{', so the output is float32.' if widened else remedy}",
            )
        relative = (p for p in series.parameters if p.rescale_trace and isinstance(p.method, str))
        notices += (_ABOVE_ONE,) * any(float(p.threshold) >= 1 for p in relative)
        dtype = "float32" if widened else output.dtype
        main = replace(self._target(output.path, dtype), is_widened=True) if widened else main
        main = replace(main, plan=replace(main.plan, notices=main.plan.notices + notices))
        return *(self._snapshot(time, dtype) for time in sorted(set(output.snapshots))), main

    def _target(self, place: Location, dtype: str | None, result: str = FINAL) -> Target:
        volume, channels = self.series.volume, self.series.channels
        wanted = None if dtype is None else np.dtype(dtype)
        return Target.planned(place, result, volume, channels, self.job.output, wanted)

    def _snapshot(self, time: float, dtype: str | None) -> Target:
        ends = (math.inf if "time" in r.free else r.parameters.time for r in self.series.requests)
        if any(end == "auto" or not 0 <= time <= end for end in ends):
            raise InputError(
                f"output.snapshots has {time:g}, but each must lie between 0 and diffusion.time, "
                "which must be a number."
            )
        target = self._target(
            snapshot_location(self.job.output.path, time), dtype, result_name(time)
        )
        return replace(target, kind="snapshot", own_keys={"snapshot": time})

    def _holds_floats(self) -> bool:
        try:
            return bool(self._target(self.job.output.path, "float32"))
        except InputError:
            return False

    def block_plan(self, **fields: Any) -> BlockPlan:
        longest = max(self.series.parameters, key=costs.expected_rounds)
        return DiffusionBlockPlan(parameters=longest, **fields)

    def runner(self, work: Work) -> OperationRunner:
        from bigdiffuse.jobs.work import in_process, runners

        by_mode: dict[str, Callable[[Work], OperationRunner]] = {
            "memory": in_process.InProcessRunner,
            "images": runners.ImageRunner,
            "blocks": runners.RoundsRunner,
        }
        return by_mode[work.plan.mode](work)

    @classmethod
    def text(cls, settings: Json) -> str:
        """A threshold means nothing without its kind."""
        kind = "relative to the strongest edge" if settings["rescale_trace"] else "absolute"
        text = "{method}, time {time}, threshold {threshold} ({kind}), {step} time step"
        text += ", time per update {time_per_update}" * ("time_per_update" in settings)
        return text.format(**settings, kind=kind, step=time_step_of(settings))

    @classmethod
    def label(cls, record: Json) -> str:
        settings = record["diffusion"]
        settings = settings | {"time": record.get("snapshot", settings["time"])}
        short = {k: f"{v:.4g}" if isinstance(v, float) else v for k, v in settings.items()}
        text = (
            "{name} time {time} lambda {threshold} {kind} sigma {noise_scale} rho {feature_scale}"
        )
        kind = "rel" if settings["rescale_trace"] else "abs"
        return text.format(**short, kind=kind, name=settings["method"].rpartition(":")[2])

    @classmethod
    def plan_rows(cls, plan: Json) -> dict[str, str]:
        return {
            "Snapshots": ", ".join(plan["output"]["snapshots"]),
            "Filter": cls.text(plan["diffusion"]),
            "Rounds": f"about {plan['rounds']}"
            + (f", for each of {plan['images']} images" if plan["images"] > 1 else "")
            + (_IF_TIME_IS_2 if plan["diffusion"]["time"] == "auto" else ""),
        }

    @classmethod
    def published_beside(cls, output: Location, identity: Json) -> tuple[list[Location], ...]:
        return [snapshot_location(output, t) for t in identity.get("output.snapshots", ())], []
