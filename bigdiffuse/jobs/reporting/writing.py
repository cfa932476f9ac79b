"""Writes the page of an output, or the pages of a batch and their index."""

from __future__ import annotations

import logging
from dataclasses import replace

from bigdiffuse.config import Batch, Job, real_output
from bigdiffuse.errors import InputError, RunError
from bigdiffuse.formats import release_cache
from bigdiffuse.jobs.durable.identity import job_differences
from bigdiffuse.jobs.durable.records import PLATE, stored_record
from bigdiffuse.jobs.durable.run_folder import run_folder_of
from bigdiffuse.jobs.durable.status import status_of, status_text
from bigdiffuse.jobs.failures import explained
from bigdiffuse.jobs.operations import job_identity
from bigdiffuse.jobs.plan.series import Series
from bigdiffuse.jobs.plates.fields import plate_of
from bigdiffuse.jobs.reporting import facts, places, recorded
from bigdiffuse.jobs.reporting.concerns import outlier_reasons, section_concerns
from bigdiffuse.jobs.reporting.finished import FinishedRun, open_finished
from bigdiffuse.jobs.reporting.sections import section_of
from bigdiffuse.jobs.reporting.verdicts import verdict_of
from bigdiffuse.jobs.reporting.views import about_omissions, views_of
from bigdiffuse.pictures.pages import IndexEntry, Page, index_html, page_html
from bigdiffuse.storage import Location, redact

logger = logging.getLogger("bigdiffuse")


def write_report(subject: Batch | Location, page: str | None) -> Location:
    """Return where the page is, or for a batch or a folder of outputs the index."""
    if isinstance(subject, Location):
        subject = real_output(subject)
        jobs: dict[Location, Job | None] = dict.fromkeys(_outputs_in(subject))
        if not jobs:
            return _write_one(subject, None, page)
        return _write_batch(jobs, _parsed(page, subject) or subject / places.INDEX)
    first = subject.jobs[0]
    if not subject.is_batch:
        return _write_one(first.output.path, first, page)
    jobs = {job.output.path: job for job in subject.jobs}
    return _write_batch(jobs, _parsed(page, first.output.path) or places.index_of(list(jobs)))


def _parsed(page: str | None, output: Location) -> Location | None:
    return None if page is None else Location.parse(page, storage_options=output.storage_options)


def _outputs_in(subject: Location) -> list[Location]:
    if stored_record(subject) or run_folder_of(subject).exists() or not subject.is_folder():
        return []
    records = {output: stored_record(output) for output in places.outputs_in(subject)}
    # Orientation maps have no report, and are no failed runs either.
    return [output for output, record in records.items() if not record or "diffusion" in record]


def _write_one(output: Location, job: Job | None, page: str | None) -> Location:
    place = _parsed(page, output) or places.page_of(output)
    if _fields_of(output):
        return _write_batch({output: job}, place, output.name)
    written = _write_page(open_finished(output, job), place)
    for concern in *written.verdict.faults, *written.concerns:
        logger.warning(concern)
    return place


def _write_page(run: FinishedRun, place: Location) -> Page:
    series = run.original.series
    read = (*run.result.sources, *(series.sources if series else ()))
    places.refuse_harm(place, [*_volumes_of(run.output, run.given), *read])
    try:
        page = _page(run)
    finally:
        release_cache()
    place.followed().write(page_html(page))
    return page


def _volumes_of(output: Location, job: Job | None) -> list[Location]:
    """All that an output's run read or wrote, whether or not they still open."""
    found = [output, run_folder_of(output)]
    if record := stored_record(output):
        found += recorded.all_outputs(output, record)
        found += map(Location, recorded.input_paths(record["job"]))
    return found + ([each.path for each in job.input.volumes.values()] if job else [])


def _page(run: FinishedRun) -> Page:
    views, original = views_of(run), run.original
    sections = [section_of(v, 1 / len(views), v.time_point == views[0].time_point) for v in views]
    concerns = [original.problem, original.doubt, _about_other_job(run)]
    concerns += facts.run_concerns(run.record)
    concerns += [text for section in sections for text in section_concerns(section)]
    return Page(
        name=places.title_of(run.output),
        headline=facts.headline(run),
        verdict=verdict_of(run),
        has_input=original.series is not None,
        concerns=[redact(text) for text in concerns if text],
        omissions=about_omissions(run, views),
        sections=sections,
        facts=facts.run_facts(run),
        warnings=(run.record.get("summary") or {}).get("warnings"),
        configuration=recorded.repeating_configuration(run.output, run.record, original.section),
        is_chosen_anew=recorded.is_chosen_anew(run.record),
        methods=facts.methods_paragraph(run),
        citation=facts.CITATION,
    )


def _about_other_job(run: FinishedRun) -> str | None:
    """A concern if the configuration was edited after its run, and so describes another job."""
    if not (run.given and run.original.series):
        return None
    try:
        series = Series.open(run.given)
        now = job_identity(run.given, series)
        changes = "; ".join(job_differences(run.identity, now, run.given, series))
    except InputError as error:
        changes = str(error).rstrip(".")
    return changes and f"This output is from another job than the configuration's: {changes}."


def _fields_of(output: Location) -> list[str]:
    """The paths of a finished plate's fields. Any other output has none."""
    fields = (stored_record(output) or {}).get(PLATE, {}).get("fields", [])
    return fields if fields and status_of(output)["status"] == "finished" else []


def _write_batch(
    jobs: dict[Location, Job | None], index: Location, title: str | None = None
) -> Location:
    volumes = [volume for output, job in jobs.items() for volume in _volumes_of(output, job)]
    places.refuse_harm(index, volumes)
    pages = {output: places.page_of(output) for output in jobs}
    for plate in jobs:
        if fields := _fields_of(plate):
            del pages[plate]
            pages |= {plate / path: places.page_of_field(plate, path) for path in fields}
    if any(page.holds(index) for page in pages.values()):
        raise InputError(f"--page {index} is the page of one of the outputs. Choose another name.")
    entries = []
    for number, (output, page) in enumerate(pages.items()):
        logger.info("Report %d of %d: %s", number + 1, len(pages), output)
        entries.append(_entry(output, jobs.get(output), page, index))
    pairs = zip(entries, outlier_reasons(entries), strict=True)
    entries = [replace(entry, reasons=[*entry.reasons, *more]) for entry, more in pairs]
    entries.sort(key=lambda entry: (not entry.failure, not entry.reasons))
    index.followed().write(index_html(title or index.parent.name, entries))
    return index


def _entry(output: Location, job: Job | None, place: Location, index: Location) -> IndexEntry:
    name = str(output).removeprefix(f"{index.parent}/")
    try:
        with explained():
            if failure := _failure(output, job):
                logger.warning(failure[1])
                return IndexEntry(name, failure[0], [redact(failure[1])])
            run = open_finished(output, job)
            page = _write_page(run, place)
    except (InputError, RunError) as error:
        logger.warning("%s gets no report: %s", output, error)
        return IndexEntry(name, "No report", [redact(str(error))])
    link = places.link(index, place)
    return IndexEntry.of(page, name, link, is_snapshot="snapshot" in run.record)


def _failure(output: Location, job: Job | None) -> tuple[str, str] | None:
    """The job's status in a word and its reason, or None if the job is finished."""
    status = status_of(output, may_be_missing=not output.exists())
    if status["status"] == "finished":
        return None
    if status["status"] != "not started":
        stopped = "Failed" if status["last_error"] else "Stopped"
        return "Running" if status["status"] == "running" else stopped, status_text(status)
    try:
        # A job whose input is refused leaves nothing behind.
        if job and not plate_of(job):
            Series.open(job)
    except InputError as error:
        return "Failed", str(error)
    return (
        "Missing",
        f"{output} does not exist. Its job has not run or was refused, or it was moved.",
    )
