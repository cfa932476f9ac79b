"""A job's identity: all that shapes its output, by which two runs are known as the same job."""

from __future__ import annotations

import hashlib
import json

from bigdiffuse.config import Job, JobTunedElsewhere, Mask, Output
from bigdiffuse.formats import Volume, changed_file, inventory
from bigdiffuse.jobs.durable import older_versions
from bigdiffuse.jobs.durable.older_versions import ALWAYS_STATED, LISTED_AS_TUNED
from bigdiffuse.jobs.durable.records import PLATE, Json, diffusion_section
from bigdiffuse.jobs.plan.methods import method_digest
from bigdiffuse.jobs.plan.series import Series
from bigdiffuse.scheme.declared_operations import DIFFUSION, OPERATIONS, DeclaredOperation
from bigdiffuse.scheme.parameters import TUNED

_NOT_COMPARED = ("path", "mask", "other_half", "storage_options")
_VOLUMES = ("input", "input.mask", "input.other_half")
_UNSEEN = "changes can go unseen"


def identity_with(own: Json, job: Job, series: Series) -> Json:
    """An operation's keys and the volumes'. Defaults are left out, so new keys change nothing."""
    identity: Json = {}
    for section, given in job.input.volumes.items():
        identity |= _volume_identity(section, given, series.volumes[section])
    identity["input.spacing"] = series.file_spacing
    identity["input.share_tensor"] = series.channels > 1
    return _as_stored(identity | given_keys("output", job.output) | own)


def section_identity(section: str, settings: Json) -> Json:
    """An operation's part of an identity, from the checked values of its section."""
    declared, always = OPERATIONS[section].keys, ALWAYS_STATED.get(section, ())
    stated = [k for k, v in settings.items() if k in always or not declared[k].is_default(v)]
    # The first key tells the operation, also where all have their defaults.
    return {f"{section}.{key}": settings[key] for key in (next(iter(declared)), *stated)}


def _as_stored(identity: Json) -> Json:
    return json.loads(json.dumps({k: v for k, v in identity.items() if v not in (None, "", ())}))


def given_keys(section: str, given: Mask | Output) -> Json:
    fields, always = type(given).model_fields, ALWAYS_STATED["volumes"]
    return {
        f"{section}.{key}": value if key in always or value != fields[key].default else None
        for key, value in given
        if key not in _NOT_COMPARED
    }


def _volume_identity(section: str, given: Mask, volume: Volume) -> Json:
    keys, files = given_keys(section, given), inventory(volume)
    keys |= {f"{section}.path": str(given.path), f"{section}.axes": volume.axes}
    found = {**files.fingerprint, "stamps": files.stamps, _UNSEEN: not files.is_certain or None}
    return keys | {f"the {section}'s {key}": value for key, value in found.items()}


def filter_identity(job: Job, series: Series) -> Json:
    settings = diffusion_section(list(series.parameters), series.volume)
    for key, values in settings.items():
        if isinstance(values, list) and DIFFUSION.keys[key].may_be_off:
            # False equals 0.
            settings[key] = ["none" if each is False else each for each in values]
    settings |= {"per_time_point": job.diffusion.per_time_point, "strength": job.diffusion.strength}
    identity = section_identity("diffusion", settings)
    free = [request.free for request in series.requests]
    for key in (key for key in TUNED if key not in LISTED_AS_TUNED):
        # Such a key is tuned along with the threshold, unless the job says otherwise.
        if (is_tuned := [key in each for each in free]) != ["threshold" in each for each in free]:
            identity[f"whether {key} is tuned"] = is_tuned
    tuned = [", ".join(sorted(each & LISTED_AS_TUNED)) for each in free]
    identity["what is tuned"] = tuned if len(set(tuned)) > 1 else tuned[0]
    identity[older_versions.FIXED_STEP_ASKED] = settings["time_step"] == "fixed" or None
    if isinstance(job, JobTunedElsewhere):
        tuned_on = job.first, series.tuned_on(job)
        theirs = identity_with(filter_identity(*tuned_on), *tuned_on)
        theirs.pop(older_versions.FIXED_STEP_ASKED, None)
        digest = hashlib.sha256(json.dumps(theirs, sort_keys=True).encode()).hexdigest()[:12]
        identity["the input that is tuned on"] = f"{job.tuned_on.path} in the state {digest}"
    first = series.parameters[0]
    return identity | {"the method's code": method_digest(first.method, first.dimension)}


def undetectable_changes(identity: Json) -> list[str]:
    return [
        f"The server of {identity[f'{section}.path']} does not list all its files with ETags, so "
        "a change to it cannot always be detected. After a change, add --overwrite --restart."
        for section in _VOLUMES
        if f"the {section}'s {_UNSEEN}" in identity
    ]


def differences(before: Json, now: Json) -> list[str]:
    return [
        f"{key} was {before.get(key, 'not set')} and is now {now.get(key, 'not set')}"
        for key in before | now
        if before.get(key) != now.get(key)
    ]


def _operation(identity: Json) -> DeclaredOperation:
    sections = (key.partition(".")[0] for key in identity)
    return next((OPERATIONS[each] for each in sections if each in OPERATIONS), DIFFUSION)


def job_differences(before: Json, now: Json, job: Job, series: Series) -> list[str]:
    """How two identities differ, with the name of a file that has changed."""
    if PLATE in before:
        return ["it made a whole plate"]
    if (was := _operation(before)) is not _operation(now):
        return ["it filtered the volume" if was is DIFFUSION else f"it made {was.product}"]
    if (begun := older_versions.as_begun(before, job, series))[0] is not job:
        kept = {key: value for key, value in now.items() if key != "diffusion.time_per_update"}
        now = _as_stored(kept | filter_identity(*begun))
    before, skipped = older_versions.comparable(before, now, job, series)
    files = []
    for section in _VOLUMES:
        stamps, path = f"the {section}'s stamps", f"{section}.path"
        skipped |= {stamps, f"the {section}'s {_UNSEEN}"}
        volume = series.volumes.get(section)
        if volume and before.get(stamps, now[stamps]) != now[stamps] and before[path] == now[path]:
            files.append(changed_file(volume, before[stamps]))
    compared = ({k: v for k, v in keys.items() if k not in skipped} for keys in (before, now))
    return [*filter(None, files), *differences(*compared)]
