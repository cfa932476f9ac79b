"""Refuses a job that would write to, or remove, anything that an input is read from."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain

from bigdiffuse.config import Batch, Job
from bigdiffuse.errors import InputError
from bigdiffuse.formats import opened_places
from bigdiffuse.jobs.durable.run_folder import run_folder_of
from bigdiffuse.jobs.plan.outputs import left_by_replaced_job
from bigdiffuse.jobs.plan.series import Series
from bigdiffuse.jobs.plan.targets import Target
from bigdiffuse.storage import Location
from bigdiffuse.storage.links import Overlap, nestings, overlaps

logger = logging.getLogger("bigdiffuse")


def input_overlaps(
    places: Sequence[Location], series: Series, replaced: Sequence[Location] = ()
) -> Iterator[Overlap]:
    """Where places meet the input, its mask or its other half. See `links.overlaps`."""
    opened = _opened(series)
    for folder in set(series.sources) - set(opened):
        yield from nestings(places, folder)
    yield from overlaps(places, opened, replaced)


def obsolete_entries(series: Series, targets: tuple[Target, ...]) -> list[Location]:
    """What the job that is replaced published beside the output, and this one does not."""
    new, obsolete = {entry for target in targets for entry in target.entries}, list[Location]()
    for entries in left_by_replaced_job(targets[-1].location):
        if not new.isdisjoint(entries):
            continue
        if any(input_overlaps(entries, series, entries)):
            logger.warning(
                "%s is from the job that is replaced, but stays as an input.", entries[-1]
            )
        else:
            obsolete += entries
    return obsolete


def refuse_overlaps(series: Series, targets: tuple[Target, ...], scratch: Location | None) -> None:
    entries = [entry for target in targets for entry in target.entries]
    _refuse(entries, scratch, partial(input_overlaps, series=series, replaced=entries))


def refuse_overlaps_with(read: list[Location], output: Location, scratch: Location | None) -> None:
    """Like `refuse_overlaps`, for whole stores such as plates."""
    _refuse([output], scratch, partial(overlaps, sources=read, replaced=[output]))


def _refuse(
    entries: list[Location],
    scratch: Location | None,
    overlaps_of: Callable[[list[Location]], Iterator[Overlap]],
) -> None:
    roles = dict.fromkeys(entries, "output")
    if scratch:
        if any(entry.holds(scratch) for entry in entries):
            raise InputError(f"compute.scratch {scratch} lies in the output. Choose another.")
        roles[scratch] = "scratch"
    roles[run_folder_of(entries[-1])] = "run folder"
    for found in overlaps_of(list(roles)):
        raise InputError(
            f"The {roles[found.place]} {found.place} {_told(found)}, which is never written to or "
            "removed. Choose another place."
        )


def refuse_harm_to_other_jobs(batch: Batch) -> None:
    """Refuse to overwrite a file of another job. The configuration has compared only paths."""
    everyone = batch.jobs + batch.left_out
    if len(everyone) == 1:
        return
    writers = {
        place: job
        for job in batch.jobs
        if any(place.exists() for place in job.places)
        for place in (*job.places, *chain(*left_by_replaced_job(job.output.path)))
    }
    readers: dict[Location, list[Job]] = {}
    for job in everyone if writers else ():
        for source in _sources_of(job):
            readers.setdefault(source, []).append(job)
    for found in overlaps(list(writers), readers, list(writers)):
        writer = writers[found.place]
        if any(reader is not writer for reader in readers[found.source]):
            raise InputError(
                f"The job of {writer.input.path} would replace {found.place}, which "
                f"{_told(found)} of another job. Choose another output.path."
            )


def _opened(series: Series) -> list[Location]:
    return [place for volume in series.volumes.values() for place in opened_places(volume)]


def _sources_of(job: Job) -> Iterable[Location]:
    try:
        return _opened(Series.open(job))
    except InputError:
        # That job will be refused, and its files must survive all the same.
        return (each.path for each in (job.input, job.input.mask, job.input.other_half) if each)


def _told(found: Overlap) -> str:
    if found.part == str(found.source):
        return f"{found.relation} the input {found.source}"
    return f"{found.relation} {found.part}, and so a part of the input {found.source}"
