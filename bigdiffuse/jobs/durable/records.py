"""What an output says about the run that made it, and whether two runs are the same job."""

from __future__ import annotations

import hashlib
import json
import math
from dataclasses import asdict, replace
from typing import Any

from bigdiffuse.config import Job, JobTunedElsewhere, Mask
from bigdiffuse.engine.report import Report
from bigdiffuse.engine.verdict import compare_time_points, flagged_share, without_details
from bigdiffuse.formats import Volume, changed_file, inventory, read_record
from bigdiffuse.jobs.plan.methods import method_digest, method_name
from bigdiffuse.jobs.plan.series import Series, in_file_order
from bigdiffuse.scheme.parameters import DEFAULTS, OPTIONAL, SCALES, Parameters
from bigdiffuse.storage import Location
from bigdiffuse.storage.web import WEB_PROTOCOLS
from bigdiffuse.version import __version__

RECORD_FORMAT = 1
Json = dict[str, Any]


def sidecar_of(output: Location) -> Location:
    """Where the record lies, for formats that have no room for it."""
    return output.parent / f"{output.name}.bigdiffuse.json"


def stored_record(output: Location) -> Json | None:
    if not output.exists():
        return None
    try:
        record = read_record(output) or json.loads(sidecar_of(output).read())
    except (FileNotFoundError, ValueError):
        return None
    if not isinstance(record, dict) or "job" not in record:
        return None
    # A record beside a file says nothing once that file has been replaced.
    return record if record.get("bytes") in (None, size_of(output)) else None


def size_of(file: Location) -> int | None:
    return None if file.is_folder() else file.size()


def job_identity(job: Job, series: Series) -> Json:
    """Everything that shapes the output, under the keys that the user knows."""
    identity = _described("input", job.input, series.volume)
    identity["input.spacing"] = in_file_order(series.volume.geometry.spacing, series.volume)
    identity["input.share_tensor"] = series.channels > 1
    for section, given in (
        ("input.mask", job.input.mask),
        ("input.other_half", job.input.other_half),
    ):
        identity |= _described(section, given, series.volumes[section]) if given else {}
    identity |= {f"output.{key}": value for key, value in job.output if key not in _NOT_COMPARED}
    if series.maps:
        identity |= {
            f"orientation.{key}": value for key, value in orientation_section(series).items()
        }
    else:
        identity |= _filter_identity(job, series)
    return _as_stored(identity)


def _as_stored(identity: Json) -> Json:
    # Empty keys are left out, so that a later version can add keys of its own.
    return json.loads(json.dumps({k: v for k, v in identity.items() if v not in (None, "", ())}))


def _filter_identity(job: Job, series: Series) -> Json:
    settings = diffusion_section(list(series.parameters), series.volume)
    identity = {f"diffusion.{key}": value for key, value in settings.items()}
    identity["diffusion.per_time_point"] = job.diffusion.per_time_point
    identity["diffusion.strength"] = None if job.diffusion.strength == 1 else job.diffusion.strength
    for key in OPTIONAL:
        if isinstance(values := settings.get(key), list):
            # False equals 0.
            identity[f"diffusion.{key}"] = ["none" if each is False else each for each in values]
    for key in _SINCE_THIRD_VERSION:
        identity[f"whether {key} is tuned"] = _unless_usual(key, series)
    tuned = [", ".join(sorted(request.free - _SINCE_THIRD_VERSION)) for request in series.requests]
    identity[_TUNED] = tuned if len(set(tuned)) > 1 else tuned[0]
    identity[_ASKED] = settings["time_step"] == "fixed" or None
    if isinstance(job, JobTunedElsewhere):
        theirs = job_identity(job.first, series.tuned_on(job))
        theirs.pop(_ASKED, None)
        digest = hashlib.sha256(json.dumps(theirs, sort_keys=True).encode()).hexdigest()[:12]
        identity["the input that is tuned on"] = f"{job.tuned_on.path} in the state {digest}"
    first = series.parameters[0]
    identity["the method's code"] = method_digest(first.method, first.dimension)
    return identity


def _unless_usual(key: str, series: Series) -> list[bool] | None:
    """These keys are tuned along with the threshold, unless the job says otherwise."""
    tuned = [key in request.free for request in series.requests]
    return None if tuned == ["threshold" in request.free for request in series.requests] else tuned


def is_of_first_version(identity: Json) -> bool:
    return _TIME_STEP not in identity and _MAPS not in identity


def as_begun(identity: Json, job: Job, series: Series) -> tuple[Job, Series]:
    """The job with the time step that an earlier version took for it, if none was named."""
    is_older = is_of_first_version(identity) or identity.get(_TIME_STEP) == "fixed"
    is_named = job.diffusion.time_step or job.diffusion.time_per_update
    is_newer = any(p.is_chebyshev for p in series.parameters) and not is_named
    if not (is_older and is_newer) or _ASKED in identity:
        return job, series
    fixed = job.diffusion.model_copy(update={"time_step": "fixed"})
    requests = tuple(request.as_in_second_version(fixed.cfl_ratio) for request in series.requests)
    return job.model_copy(update={"diffusion": fixed}), replace(series, requests=requests)


_NOT_COMPARED = ("path", "mask", "other_half", "storage_options")
_TIME_STEP, _TUNED, _MAPS = "diffusion.time_step", "what is tuned", "orientation.maps"
# Version 0.2 took the fixed step for tuned runs unasked, and its identities lack this key.
_ASKED = "the fixed step was asked for"
_SINCE_THIRD_VERSION = frozenset(OPTIONAL) - {"padding"}
_SECTIONS = ("input", "input.mask", "input.other_half")
_EACH, _UNSEEN = "stamps", "changes can go unseen"


def _described(section: str, given: Mask, volume: Volume) -> Json:
    keys = {f"{section}.{key}": value for key, value in given if key not in _NOT_COMPARED}
    keys |= {f"{section}.path": str(given.path), f"{section}.axes": volume.axes}
    files = inventory(volume)
    keys |= {f"the {section}'s {key}": value for key, value in files.fingerprint.items()}
    keys[f"the {section}'s {_EACH}"] = files.stamps
    return keys | {f"the {section}'s {_UNSEEN}": not files.is_certain or None}


def undetectable_changes(identity: Json) -> list[str]:
    return [
        f"The server of {identity[f'{section}.path']} does not list all its files with ETags, so "
        "a change to it cannot always be detected. After a change, add --overwrite --restart."
        for section in _SECTIONS
        if f"the {section}'s {_UNSEEN}" in identity
    ]


def differences(before: Json, now: Json) -> list[str]:
    return [
        f"{key} was {before.get(key, 'not set')} and is now {now.get(key, 'not set')}"
        for key in before | now
        if before.get(key) != now.get(key)
    ]


def job_differences(before: Json, now: Json, job: Job, series: Series) -> list[str]:
    """How two identities differ, with the name of a file that has changed."""
    skipped, files = {_ASKED}, []
    if (_MAPS in before) != (_MAPS in now):
        return ["it made orientation maps" if _MAPS in before else "it filtered the volume"]
    if (begun := as_begun(before, job, series))[0] is not job:
        kept = {key: value for key, value in now.items() if key != "diffusion.time_per_update"}
        now = _as_stored(kept | _filter_identity(*begun))
    if is_of_first_version(before):
        # Version 0.1 measured the step, also where this one would choose the fixed one.
        skipped.add(_TUNED)
        for key in series.requests[0].free & DEFAULTS.keys():
            if before[name := f"diffusion.{key}"] == DEFAULTS[key]:
                skipped.add(name)
        before = before | {_TIME_STEP: "measured" if job.diffusion.time_step else now[_TIME_STEP]}
    for section in _SECTIONS:
        volume = series.volumes.get(section)
        each, path = f"the {section}'s {_EACH}", f"{section}.path"
        skipped |= {each, f"the {section}'s {_UNSEEN}"}
        if each not in before and before.get(path, "").startswith(WEB_PROTOCOLS):
            # Version 0.1 saw neither sizes nor stamps on a web server.
            skipped |= {f"the {section}'s {key}" for key in ("files", "bytes", "file stamps")}
        elif volume and before.get(each, now[each]) != now[each] and before[path] == now[path]:
            files.append(changed_file(volume, before[each]))
    compared = ({k: v for k, v in keys.items() if k not in skipped} for keys in (before, now))
    return [*filter(None, files), *differences(*compared)]


def diffusion_section(groups: list[Parameters], volume: Volume) -> Json:
    """The parameters of the channel groups, as the `diffusion` section that repeats them."""
    section: Json = dict(vars(groups[0]), method=method_name(groups[0].method))
    del section["spacing"]
    if not groups[0].is_chebyshev:
        del section["time_per_update"]
    for key in section.keys() & {"time", "threshold", *OPTIONAL, *SCALES, "time_per_update"}:
        values = [getattr(parameters, key) for parameters in groups]
        values = [in_file_order(each, volume) for each in values] if key in SCALES else values
        # A channel with time 0 never gets a threshold, and any number will do for it.
        number = next((each for each in values if each != "auto"), "auto")
        values = [number if each == "auto" else each for each in values]
        if any(each != values[0] for each in values):
            section[key] = [False if each is None else each for each in values]
        else:
            is_even = key in SCALES and len(set(values[0])) == 1
            section[key] = values[0][0] if is_even else values[0]
    return {key: value for key, value in section.items() if value is not None}


def requested_section(series: Series) -> Json:
    """The `diffusion` section before anything is chosen."""
    free: Json = {key: "auto" for request in series.requests for key in sorted(request.free)}
    if (strength := series.requests[0].strength) != 1:
        free["strength"] = strength
    return diffusion_section(list(series.parameters), series.volume) | free


def orientation_section(series: Series) -> Json:
    assert series.maps
    lengths = diffusion_section(list(series.parameters), series.volume)
    stride = in_file_order(series.maps.stride, series.volume)
    own = {"maps": list(series.maps.names), "stride": stride if len(set(stride)) > 1 else stride[0]}
    return own | {key: lengths[key] for key in (*SCALES, "adimensionize")}


def orientation_text(section: Json) -> str:
    text = "{names}; noise scale {noise_scale}, feature scale {feature_scale}, stride {stride}"
    return text.format(**section, names=", ".join(section["maps"]))


def filter_text(section: Json) -> str:
    """A `diffusion` section in a line. A threshold means nothing without its kind."""
    kind = "relative to the strongest edge" if section["rescale_trace"] else "absolute"
    text = "{method}, time {time}, threshold {threshold} ({kind}), {time_step} time step"
    text += ", time per update {time_per_update}" * ("time_per_update" in section)
    return text.format(**{"time_step": "measured"} | section, kind=kind)


def outcome_of(report: Report, inspection: Json | None, seam_error: float | None = None) -> Json:
    """What the record says of the filtering of one image."""
    # JSON has no infinity, which the factor for extremely small float64 values is.
    rounds = [
        asdict(each) | {"scale": each.scale if math.isfinite(each.scale) else None}
        for each in report.rounds
    ]
    checks = {
        "largest_strain": report.largest_strain,
        "limited_share": report.limited_share,
        "overshoot": report.overshoot,
        "seam_error": seam_error,
        "inspection": inspection,
    }
    return {"rounds": rounds} | {key: value for key, value in checks.items() if value is not None}


def stored_outcome(entry: Json | list[Json]) -> Json:
    """A journal of format 1 has the rounds alone."""
    return entry if isinstance(entry, dict) else {"rounds": entry}


def shown_time_points(images: list[Json]) -> list[int]:
    """Those whose details a record keeps for its report, the most telling first."""
    last, worst = images[-1]["time_point"], max(images, key=flagged_share)
    ends = [worst["time_point"], 0, last] if flagged_share(worst) else [0, last]
    return list(dict.fromkeys([*ends, round(last / 2)]))[:3]


def make_record(
    identity: Json,
    series: Series,
    chosen: list[Parameters],
    outcomes: list[Json],
    compute: Json,
) -> Json:
    images: list[Json] = [
        {"time_point": index // series.groups, "channel_group": index % series.groups}
        | ({} if series.maps else {"parameters": diffusion_section([parameters], series.volume)})
        | outcomes[index]
        for index, parameters in enumerate(chosen)
    ]
    for group in range(series.groups):
        own = [
            each["inspection"] for each in images[group :: series.groups] if "inspection" in each
        ]
        if own:
            compare_time_points(own, series.shape)
    shown = shown_time_points(images)
    for image in images:
        if "inspection" in image and image["time_point"] not in shown:
            image["inspection"] = without_details(image["inspection"])
    groups = chosen[: series.groups]
    if series.maps:
        settings = {"orientation": orientation_section(series)}
    elif all(p == groups[i % series.groups] for i, p in enumerate(chosen)):
        settings = {"diffusion": diffusion_section(groups, series.volume)}
    else:
        settings = {"diffusion": requested_section(series)}
    return {
        "format": RECORD_FORMAT,
        "version": __version__,
        **settings,
        "compute": compute,
        "images": images,
        "job": identity,
    }
