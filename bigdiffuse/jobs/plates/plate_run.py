"""A plate's run. Its fields are published in its staged output, and that as a whole."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from bigdiffuse.boxes import Index
from bigdiffuse.config import FieldJob
from bigdiffuse.engine.progress import Listener, Progress
from bigdiffuse.engine.stored.repair import intact_files
from bigdiffuse.errors import BigdiffuseError, InputError, RunError, Stopped
from bigdiffuse.formats.zarrs import attachments
from bigdiffuse.formats.zarrs.plates import write_groups
from bigdiffuse.jobs.durable.history import Permissions
from bigdiffuse.jobs.durable.monitor import PlateMonitor, slurm_job
from bigdiffuse.jobs.durable.publishing import extent, is_half_published, publish, withdraw
from bigdiffuse.jobs.durable.records import PLATE, RECORD_FORMAT, Json, stored_record
from bigdiffuse.jobs.durable.run_folder import Attempt, RunFolder, RunState, new_id
from bigdiffuse.jobs.failures import explained
from bigdiffuse.jobs.job_run import JobRun, report_of
from bigdiffuse.jobs.plan.description import as_text
from bigdiffuse.jobs.plan.planning import make_plan
from bigdiffuse.jobs.plan.plans import Plan
from bigdiffuse.jobs.plates.description import describe_plate
from bigdiffuse.jobs.plates.fields import with_output
from bigdiffuse.jobs.plates.planning import PlatePlan, failure_of, field_changes, some
from bigdiffuse.jobs.plates.tuning import tuned_jobs
from bigdiffuse.jobs.work.choosing import reporter
from bigdiffuse.jobs.work.workers import SharedWorkers
from bigdiffuse.storage import Location, receipts
from bigdiffuse.storage.journal import Journal
from bigdiffuse.storage.lock import Lock
from bigdiffuse.storage.receipts import Receipts
from bigdiffuse.version import __version__

logger = logging.getLogger("bigdiffuse")

# A finished field's entries in the journal.
_RECEIPTS, _INHERITED = "receipts", "inherited"


class PlateRun:
    # As it is stored, once the run holds the lock.
    _state: RunState

    def __init__(
        self,
        plan: PlatePlan,
        may: Permissions,
        listener: Listener,
        workers: SharedWorkers,
        check_stop: Callable[[], None],
    ) -> None:
        self._plan, self._may, self._listener, self._workers = plan, may, listener, workers
        self._check_stop, self._compute = check_stop, plan.first.compute
        self._folder = RunFolder(plan.output)
        self._lock = Lock(self._folder.location, plan.output, check_stop)

    def run(self) -> Json:
        """Return the plate's record, with the run's status and the output's path."""
        output = self._plan.output
        if not self._folder.location.exists() and self._is_finished():
            return report_of(output, "already finished")
        self._folder.refuse_foreign()
        with self._lock:
            if state := self._unfinished():
                logger.info("Continuing the unfinished run of %s", output)
                self._state = state
            elif self._is_finished():
                self._folder.clear(None)
                return report_of(output, "already finished")
            else:
                self._begin()
            attempt = Attempt(self._folder, self._state)
            if self._state.phase == "filtering":
                self._filter(attempt)
            if self._state.phase == "publishing":
                self._lock.confirm()
                publish(self._plan.target, attempt.staged)
                self._save(phase="published")
            self._folder.clear(self._state)
        return report_of(output, "finished")

    def _is_finished(self) -> bool:
        """Whether this job's plate is there. Raises if anything else is in the way."""
        plan, record = self._plan, stored_record(self._plan.output)
        if record and PLATE in record and not self._may.repeats(record):
            if not (changed := plan.differences_from_output(record)):
                return True
            if not self._may.overwrite:
                raise InputError(
                    f"{plan.output} exists, from a different job: {some(changed, '; ')}. "
                    "Choose another output, or add --overwrite."
                )
        plan.refuse_output_in_the_way(self._may.overwrite)
        return False

    def _unfinished(self) -> RunState | None:
        """The earlier run to continue. One that is of no use is removed."""
        plan, may = self._plan, self._may
        try:
            state = self._folder.load()
        except InputError:
            if may.restart:
                return None
            raise
        if state is None:
            return None
        changed = plan.changes_from(state.job)
        if state.halo_tolerance != self._compute.halo_tolerance:
            changed.append(f"compute.halo_tolerance was {state.halo_tolerance}")
        if changed and not state.is_over and not may.restart:
            raise InputError(
                f"{plan.output} has an unfinished run with other settings: {'; '.join(changed)}. "
                "Restore them to continue, or add --restart to discard it."
            )
        stays, staged = not changed and not may.restarts(state.begun_in), self._folder.staged(state)
        if state.phase == "filtering":
            # Before anything is discarded.
            plan.refuse_output_in_the_way(may.overwrite)
            if stays:
                return state
        elif state.phase == "published" and stays and stored_record(plan.output):
            return state
        elif state.phase == "publishing":
            if stays and self._can_publish(state):
                return state
            withdraw(plan.target, staged, state)
            if stays:
                logger.warning("The staged plate is no longer whole. Making what it lacks.")
                self._folder.save(state := replace(state, phase="filtering"))
                return state
        for path in plan.plate.fields:
            self._discard_run_of(staged / plan.output.name / path)
        self._folder.clear(state)
        return None

    def _can_publish(self, state: RunState) -> bool:
        """Whether the plate is staged or in place. Raises if another has appeared meanwhile."""
        plan, staged = self._plan, self._folder.staged(state)
        name, record = plan.output.name, stored_record(plan.output)
        is_in_place = bool(record and record["job"] == state.job) and (
            extent(plan.output) == state.staged[name]
        )
        if not (staged / name).exists():
            return is_in_place
        if extent(staged / name) != state.staged[name]:
            return False
        is_copied = is_in_place and not plan.output.is_local
        if not (is_copied or is_half_published(plan.target, staged, state)):
            plan.refuse_output_in_the_way(state.may_overwrite or self._may.overwrite)
        return True

    def _begin(self) -> None:
        plan = self._plan
        if self._compute.check_space and (lacking := plan.shortages()):
            raise InputError(" ".join(lacking))
        self._folder.clear(None)
        tolerance = self._compute.halo_tolerance
        self._state = RunState(plan.identity, PLATE, [], tolerance, new_id(), begun_in=slurm_job())
        self._save()
        for line in as_text(describe_plate(plan, brief=True)).splitlines():
            logger.info(line)
        for notice in plan.notices:
            logger.warning(notice)

    def _save(self, **changes: Any) -> None:
        self._lock.confirm()
        self._folder.save(state := replace(self._state, **changes))
        self._state = state

    def _check(self) -> None:
        self._check_stop()
        self._lock.check()

    def _filter(self, attempt: Attempt) -> None:
        plan, name = self._plan, self._plan.output.name
        # Each field's run shuts out its own late writers.
        root, journal = self._folder.staged(self._state) / name, attempt.journal / "fields"
        threads = 0 if plan.needs_cluster else plan.first.block_plan.workers.count
        with PlateMonitor(
            attempt.journal, self._listener, self._workers.health, threads
        ) as monitor:
            monitor.note_warnings(plan.notices)
            report = reporter(Progress(monitor.listen), self._check)
            jobs = tuned_jobs(plan, attempt.journal, report)
            records = self._run_fields(root, journal, jobs, monitor)
            monitor.listen("assembling the plate", 1.0)
            self._assemble(attempt.staged / name, journal, records, monitor.summary())
        plan.refuse_output_in_the_way(self._may.overwrite)
        self._save(
            phase="publishing", may_overwrite=self._may.overwrite, staged={name: extent(root)}
        )

    def _run_fields(
        self, root: Location, journal: Journal, jobs: dict[str, FieldJob], monitor: PlateMonitor
    ) -> list[Json]:
        plan, count = self._plan, len(self._plan.plans)
        records, failures = list[Json](), dict(plan.failures)
        for number, (path, planned) in enumerate(jobs.items()):
            self._check()
            label = f"field {number + 1} of {count} ({path})"
            part = Progress(monitor.listen).part(number / count, (number + 1) / count, label)
            job = with_output(planned, path=root / path)
            try:
                with explained(), self._workers.closed_on_failure(), _naming_field(path):
                    records.append(self._run_field(job, journal / path, part, monitor))
            except Exception as error:
                self._check()
                if isinstance(error, Stopped):
                    raise
                known = error if isinstance(error, BigdiffuseError) else None
                logger.error("The field %s failed: %s", path, error, exc_info=not known)
                failures[path] = known or RunError(repr(error))
        if failures:
            raise failure_of(plan.output, failures)
        return records

    def _run_field(
        self, job: FieldJob, journal: Journal, progress: Progress, monitor: PlateMonitor
    ) -> Json:
        """Make a field, or make it again if its input has changed or its files have."""
        output, resources = job.output.path, self._plan.first.resources
        plan, folder = make_plan(job, self._compute, resources), RunFolder(output)
        record, noted = stored_record(output), journal.get(_RECEIPTS)
        inherited = _inherited_digest(plan)
        try:
            state = folder.load()
            before = state.job if state else record and record["job"]
            is_outdated = bool(before and field_changes(before, plan))
        except InputError:
            is_outdated = True
        is_outdated |= bool(record) and journal.get(_INHERITED) != inherited
        if is_outdated or (noted and not (record and self._is_intact(plan, noted))):
            cause = "its input has changed" if is_outdated else "its staged output is damaged"
            logger.warning("The field is filtered again, since %s.", cause)
            self._discard_run_of(output)
            output.remove()
            journal.clear()
        elif noted and record and not folder.location.exists():
            return record

        def listener(label: str, done: float) -> None:
            progress.part(0, 1, label).update(done)

        journal.put(_INHERITED, inherited)
        run = JobRun(plan, Permissions(), listener, self._workers, self._check)
        record = run.run()
        journal.put(_RECEIPTS, receipts.of_folder(output, run.written))
        monitor.note_field(record["summary"])
        return record

    def _is_intact(self, field: Plan, noted: Receipts) -> bool:
        """Whether a field that an earlier attempt has finished still matches its checksums."""
        files = list(noted.items())
        with self._workers.pool(field, [field.output], self._check) as pool:
            tasks = min(pool.in_flight, len(files))
            groups: dict[Index, Receipts] = {(n,): dict(files[n::tasks]) for n in range(tasks)}
            return all(intact_files(field.output, groups, pool).values())

    def _discard_run_of(self, field: Location) -> None:
        """Remove a field's run folder, and any scratch that it has elsewhere."""
        folder = RunFolder(field, self._compute.scratch)
        if folder.location.exists():
            try:
                folder.clear(folder.load())
            except InputError:
                logger.warning("The state of %s is damaged, so its scratch may remain.", field)
            folder.location.remove()

    def _assemble(self, root: Location, journal: Journal, records: list[Json], used: Json) -> None:
        plan = self._plan
        for path in plan.plate.fields:
            noted = (journal / path).get(_RECEIPTS)
            if not noted or receipts.lost_files((root / path).sizes(), noted):
                raise RunError(f"The staged field {path} has lost files. Run again to mend it.")
        # Such as a field that has left the plate, or a run folder that could not be removed.
        for path in plan.plate.unlisted_in(root):
            (root / path).remove()
        copied = attachments.copy(plan.plate.location, plan.copied, root, self._run_here)
        receipts.check_listing(root, copied)
        record = {
            "format": RECORD_FORMAT,
            "version": __version__,
            "diffusion": _common([each["diffusion"] for each in records]),
            "compute": {"halo_tolerance": max(r["compute"]["halo_tolerance"] for r in records)},
            PLATE: {"fields": list(plan.plate.fields), "layout": plan.layout},
            attachments.KEY: attachments.digests(plan.copied, copied),
            "job": plan.identity,
            "summary": used,
        }
        write_groups(plan.plate, root, plan.version, record)

    def _run_here(self, _: str, tasks: Sequence[Callable[[], Receipts]]) -> Receipts:
        written: Receipts = {}
        for task in tasks:
            self._check()
            written |= task()
        return written


def _inherited_digest(field: Plan) -> str:
    """The state of the metadata, labels and tables that a field's output takes from its input."""
    if not (image := field.series.volume.ome_image):
        return ""
    files = attachments.listing(image.location, field.targets[-1].plan.inheritance.folders)
    return attachments.digest([image.attributes, files])


def _common(sections: list[Json]) -> Json:
    """The fields' `diffusion` section, with `auto` where they differ."""
    keys = dict.fromkeys(key for section in sections for key in section)
    first = sections[0]
    return {
        k: first[k] if all(s.get(k) == first.get(k) for s in sections) else "auto" for k in keys
    }


@contextmanager
def _naming_field(path: str) -> Iterator[None]:
    """Begin each warning with the field that it is about."""

    def named(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            record.msg, record.args = f"{path}: {record.getMessage()}", ()
        return True

    # Before the monitors, which note the warnings.
    logger.filters.insert(0, named)
    try:
        yield
    finally:
        logger.removeFilter(named)
