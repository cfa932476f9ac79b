"""What the identities, journals and records of versions 0.1 and 0.2 need to be understood."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from bigdiffuse.config import Job
from bigdiffuse.jobs.plan.series import Series
from bigdiffuse.scheme.parameters import SCALES
from bigdiffuse.scheme.request import ParameterRequest
from bigdiffuse.storage.web import WEB_PROTOCOLS

if TYPE_CHECKING:
    from bigdiffuse.jobs.durable.records import Json

# Stored identities list these keys in one entry if they are tuned, and state the next ones even at
# their defaults. A new key joins neither.
LISTED_AS_TUNED = frozenset({"time", "threshold", *SCALES, "time_per_update", "padding"})
_STEPPING = ("steps_per_update", "cfl_ratio", "time_step", "per_time_point")
ALWAYS_STATED = {
    "volumes": {"offset"},
    "diffusion": {*LISTED_AS_TUNED, *_STEPPING, "exponent", "alpha", "adimensionize"},
    "orientation": {"stride", *SCALES, "adimensionize"},
}
# Version 0.2 took the fixed step for tuned runs unasked, and its identities lack this key.
FIXED_STEP_ASKED = "the fixed step was asked for"
# What version 0.1 took where later ones tune.
_FIRST_DEFAULTS = {"time": 2.0, "noise_scale": 0.5, "feature_scale": 2.0}
_TIME_STEP = "diffusion.time_step"


def _is_of_first_version(identity: Json) -> bool:
    return "diffusion.method" in identity and _TIME_STEP not in identity


def as_begun(identity: Json, job: Job, series: Series) -> tuple[Job, Series]:
    """The job with the fixed step, if it names none and an earlier version began it."""
    is_older = _is_of_first_version(identity) or identity.get(_TIME_STEP) == "fixed"
    is_named = job.diffusion.time_step or job.diffusion.time_per_update
    is_newer = any(p.is_chebyshev for p in series.parameters) and not is_named
    if not (is_older and is_newer) or FIXED_STEP_ASKED in identity:
        return job, series
    fixed = job.diffusion.model_copy(update={"time_step": "fixed"})
    requests = tuple(_as_in_second_version(each, fixed.cfl_ratio) for each in series.requests)
    return job.model_copy(update={"diffusion": fixed}), replace(series, requests=requests)


def as_continued(identity: Json, job: Job, series: Series) -> tuple[Job, Series]:
    """The job with the parameters that its unfinished run of this identity has used."""
    job, series = as_begun(identity, job, series)
    if _is_of_first_version(identity):
        series = replace(series, requests=tuple(map(_as_in_first_version, series.requests)))
    return job, series


def with_usual_pyramid(series: Series) -> Series:
    """The series for a run that began before outputs took their input's pyramid and labels."""
    return replace(series, volume=series.volume.without_ome_image())


def _as_in_second_version(request: ParameterRequest, cfl_ratio: float) -> ParameterRequest:
    p = request.parameters.with_values(time_step="fixed", cfl_ratio=cfl_ratio)
    return replace(request, parameters=p, free=request.free - {"time_per_update"})


def _as_in_first_version(request: ParameterRequest) -> ParameterRequest:
    p, free = request.parameters, request.free
    taken = {k: v for k, v in _FIRST_DEFAULTS.items() if k in free and getattr(p, k) != "auto"}
    return ParameterRequest(p.with_values(time_step="measured", **taken))


def comparable(before: Json, now: Json, job: Job, series: Series) -> tuple[Json, set[str]]:
    """A stored identity as this version would have it, and the keys that cannot be compared."""
    skipped = {FIXED_STEP_ASKED}
    if _is_of_first_version(before):
        # Version 0.1 measured the step, also where this one would choose the fixed one.
        skipped.add("what is tuned")
        for key in series.requests[0].free & _FIRST_DEFAULTS.keys():
            if before[name := f"diffusion.{key}"] == _FIRST_DEFAULTS[key]:
                skipped.add(name)
        before = before | {_TIME_STEP: "measured" if job.diffusion.time_step else now[_TIME_STEP]}
    for section in ("input", "input.mask", "input.other_half"):
        if saw_no_files(before, section):
            skipped |= {f"the {section}'s {key}" for key in ("files", "bytes", "file stamps")}
    return before, skipped


def saw_no_files(identity: Json, section: str) -> bool:
    """Version 0.1 saw neither sizes nor stamps on a web server."""
    is_on_web = identity.get(f"{section}.path", "").startswith(WEB_PROTOCOLS)
    return is_on_web and f"the {section}'s stamps" not in identity


def time_step_of(section: Json) -> str:
    """The time step of a record's `diffusion` section. Version 0.1 knew only one."""
    return section.get("time_step", "measured")


def stored_outcome(entry: Json | list[Json]) -> Json:
    """An image's outcome from its entry in a journal, which in format 1 has the rounds alone."""
    return entry if isinstance(entry, dict) else {"rounds": entry}
