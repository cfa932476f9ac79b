"""Opens a run's input again from its record, but only if it is as the run found it."""

from __future__ import annotations

from dataclasses import dataclass

from bigdiffuse.config import Diffusion, Input, Job, Output
from bigdiffuse.errors import InputError, RunError
from bigdiffuse.jobs.durable.identity import job_differences, undetectable_changes
from bigdiffuse.jobs.durable.older_versions import saw_no_files
from bigdiffuse.jobs.durable.records import Json
from bigdiffuse.jobs.failures import explained
from bigdiffuse.jobs.operations import job_identity
from bigdiffuse.jobs.plan.series import Series
from bigdiffuse.jobs.reporting.recorded import COMPANION_VOLUMES, input_section
from bigdiffuse.storage import Location

_FINGERPRINTS = ("the input's", *(f"the input.{name}'s" for name in COMPANION_VOLUMES))
_UNSEEN = (
    "The input lies on a web server whose files could not all be compared with the record, so a "
    "change since the run can have gone unseen."
)


@dataclass(frozen=True)
class OriginalInput:
    # The `input` section that opens it.
    section: Json
    series: Series | None = None
    # Why there is no series.
    problem: str | None = None
    doubt: str | None = None


def reopen_input(identity: Json, output: Location, given: Job | None) -> OriginalInput:
    """The input as the record says that it was read. A configuration adds only credentials."""
    section = input_section(identity)
    try:
        with explained():
            section, job, series = _opened(section, output, given)
            now = job_identity(job, series)
            changes = job_differences(_fingerprint(identity), _fingerprint(now), job, series)
    except (InputError, RunError) as error:
        return OriginalInput(section, problem=f"The input is gone or cannot be read: {error}")
    if changes:
        # The stamps' digests tell a reader nothing.
        told = [each for each in changes if "file stamps was" not in each]
        details = "; ".join(told) or "a file's size or time of modification differs"
        return OriginalInput(section, problem=f"The input has changed since the run: {details}.")
    doubt = _UNSEEN if saw_no_files(identity, "input") or undetectable_changes(now) else None
    return OriginalInput(section, series, doubt=doubt)


def _opened(section: Json, output: Location, given: Job | None) -> tuple[Json, Job, Series]:
    """The input and what opens it. The file's own spacing is not given: it can bring in a unit."""
    plain = {key: value for key, value in section.items() if key != "spacing"}
    try:
        series = Series.open(job := _job(plain, output, given))
        if series.file_spacing == section["spacing"]:
            return plain, job, series
    except InputError:
        pass
    return section, (job := _job(section, output, given)), Series.open(job)


def _job(section: Json, output: Location, given: Job | None) -> Job:
    sources = given.input.volumes.values() if given else ()
    with_credentials = {str(each.path): each.path for each in sources}

    def located(keys: Json) -> Json:
        return keys | {"path": with_credentials.get(keys["path"]) or Location(keys["path"])}

    companions = {name: located(section[name]) for name in COMPANION_VOLUMES if name in section}
    # Not the run's method: that can name a Python file, which opening a report must never run.
    nothing = Diffusion.model_validate({"method": "isotropic", "time": 0, "threshold": 1})
    source = Input.model_validate(located(section) | companions)
    return Job(input=source, output=Output(path=output), diffusion=nothing)


def _fingerprint(identity: Json) -> Json:
    """The part of an identity that tells the state of the files."""
    return {k: v for k, v in identity.items() if k.startswith(_FINGERPRINTS) or k.endswith(".path")}
