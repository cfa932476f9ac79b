"""One job, from its plan to its published output, starting wherever an earlier run ended."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from bigdiffuse.config import FieldJob
from bigdiffuse.engine.progress import Listener, Progress
from bigdiffuse.errors import InputError, Stopped
from bigdiffuse.jobs.durable.history import History, Permissions
from bigdiffuse.jobs.durable.identity import undetectable_changes
from bigdiffuse.jobs.durable.input_watch import InputWatch
from bigdiffuse.jobs.durable.monitor import RunMonitor, summary_text
from bigdiffuse.jobs.durable.publishing import extent, publish, remove_obsolete
from bigdiffuse.jobs.durable.records import Json, stored_record
from bigdiffuse.jobs.durable.run_folder import Attempt, RunFolder, RunState
from bigdiffuse.jobs.plan.description import as_text, describe
from bigdiffuse.jobs.plan.overlaps import obsolete_entries
from bigdiffuse.jobs.plan.planning import having_chosen
from bigdiffuse.jobs.plan.plans import Plan
from bigdiffuse.jobs.work.choosing import choose_all
from bigdiffuse.jobs.work.output_range import packing_of
from bigdiffuse.jobs.work.workers import SharedWorkers
from bigdiffuse.storage import Location
from bigdiffuse.storage.journal import Journal
from bigdiffuse.storage.lock import Lock
from bigdiffuse.storage.receipts import Receipts

logger = logging.getLogger("bigdiffuse")


class JobRun:
    # As it is stored, once the run holds the lock.
    _state: RunState

    def __init__(
        self,
        plan: Plan,
        may: Permissions,
        listener: Listener,
        workers: SharedWorkers,
        check_stop: Callable[[], None],
    ) -> None:
        self._plan, self._listener, self._workers = plan, listener, workers
        self._check_stop = check_stop
        # Its plate tells the plan, the notices and the summary, once for all fields.
        self._is_field = isinstance(plan.job, FieldJob)
        self._folder = RunFolder(plan.output, plan.compute.scratch)
        self._lock = Lock(self._folder.location, plan.output, check_stop)
        self._identity = plan.operation.identity()
        self._history = History(plan, self._identity, self._folder, may)
        # The receipts of the output's files, if this attempt has completed it.
        self.written: Receipts = {}

    def run(self) -> Json:
        """Return the output's record, with the run's status and the output's path."""
        for warning in undetectable_changes(self._identity):
            logger.warning(warning)
        # Without the lock if possible: a refusal or a finished job then writes nothing at all.
        if not self._folder.location.exists() and self._history.is_finished():
            return self._report("already finished")
        self._folder.refuse_foreign()
        with self._lock:
            if unfinished := self._history.unfinished():
                self._plan, self._state = unfinished
                attempt = Attempt(self._folder, self._state)
                if self._state.phase == "filtering":
                    self._filter(attempt)
            elif self._history.is_finished():
                self._folder.clear(None)
                return self._report("already finished")
            else:
                self._state = self._history.begin()
                attempt = Attempt(self._folder, self._state)
                self._filter_anew(attempt)
            self._publish(attempt)
        return self._report("finished")

    def _report(self, status: str) -> Json:
        output = self._plan.output
        return stored_record(output) or {} if self._is_field else report_of(output, status)

    def _save(self, **changes: Any) -> None:
        self._lock.confirm()
        self._folder.save(state := replace(self._state, **changes))
        self._state = state

    def _filter_anew(self, attempt: Attempt) -> None:
        try:
            if not self._is_field:
                for line in as_text(describe(self._plan, brief=True)).splitlines():
                    logger.info(line)
                for notice in self._plan.notices:
                    logger.warning(notice)
            self._filter(attempt)
        except InputError:
            # With nothing worth keeping, the corrected job should not need --restart.
            if not _has_results(attempt.journal):
                self._workers.close(keep_logs=False)
                self._lock.confirm()
                self._folder.clear(self._state)
            raise

    def _filter(self, attempt: Attempt) -> None:
        plan = self._plan
        threads = 0 if plan.needs_cluster else plan.block_plan.workers.count
        with (
            RunMonitor(attempt.journal, self._listener, self._workers.health, threads) as monitor,
            self._watching_input(attempt) as check,
        ):
            monitor.note_warnings([*undetectable_changes(self._identity), *plan.notices])
            progress, provisional = Progress(monitor.listen), self._state.provisional
            parameters = choose_all(plan, attempt.journal, check, progress)
            self._plan = plan = having_chosen(plan, parameters, keep_blocks=not provisional)
            if provisional:
                self._state = self._history.settled(plan, self._state)
            packing = packing_of(plan, parameters, attempt.journal)
            written = [attempt.root, *([attempt.scratch] if plan.scratch_bytes else [])]
            with self._workers.pool(plan, written, check) as pool:
                # Only now, so that starting the workers has not had to wait for these imports.
                from bigdiffuse.jobs.work.outputs import make_outputs
                from bigdiffuse.jobs.work.runners import Work

                pool = replace(pool, note=monitor.usage.add)
                work = Work(plan, parameters, attempt, pool, progress, packing)
                self.written = make_outputs(work, self._state.job, monitor.summary)

    @contextmanager
    def _watching_input(self, attempt: Attempt) -> Iterator[Callable[[], None]]:
        """Yield the check that the work calls. However that ends, the state notes the verdict.

        After a kill the marks stay in the state, and the next attempt compares them.
        """
        watch = InputWatch(self._plan, self._state.job)
        self._save(input_marks=watch.marks)

        def check() -> None:
            self._check_stop()
            self._lock.check()
            watch.check()

        def verdict() -> InputError | None:
            self._lock.confirm()
            attempt.end_all_writers()
            refusal = watch.verdict()
            self._save(input_marks={}, input_changed=refusal is not None)
            return refusal

        try:
            yield check
        except (Exception, KeyboardInterrupt) as error:
            refusal = None
            # Without a verdict the marks stay, as after a kill.
            with suppress(Exception):
                refusal = verdict()
            if refusal and not isinstance(error, Stopped | KeyboardInterrupt):
                raise refusal from None
            if refusal:
                logger.warning("%s", refusal)
            raise
        if refusal := verdict():
            raise refusal

    def _publish(self, attempt: Attempt) -> None:
        self._lock.confirm()
        targets, staged = self._plan.targets, attempt.staged
        if self._state.phase == "filtering":
            self._history.refuse_outputs_in_the_way()
            entries = [entry for target in targets for entry in target.entries]
            beside = [target.location for target in targets[:-1]]
            obsolete = obsolete_entries(self._plan.series, targets)
            self._save(
                phase="publishing",
                may_overwrite=self._history.may.overwrite,
                staged={entry.name: extent(staged / entry.name) for entry in entries},
                replaced={place.name: extent(place) for place in beside if place.exists()},
                obsolete={place.name: extent(place) for place in obsolete},
            )
        if self._state.phase == "publishing":
            remove_obsolete(self._plan.output, staged, self._state)
            for target in targets:
                publish(target, staged)
            self._save(phase="published")
        self._folder.clear(self._state)


def report_of(output: Location, status: str) -> Json:
    """Log that an output is finished, and return its record with the status and its path."""
    record = stored_record(output) or {}
    if status == "finished" and "summary" in record:
        logger.info("Summary: %s.", summary_text(record["summary"]))
    logger.info("%s is %s.", output, status)
    return {"status": status, "output": str(output)} | record


def _has_results(journal: Journal) -> bool:
    first = journal / "image-0"
    entries = (first.get(name) for name in ("round-1", "rounds", "checkpoint"))
    # In one pass, each finished block is a result.
    sweeps = first / "sweeps-1"
    final = [sweeps / name for name in sweeps.location.names() if name.startswith("final")]
    found = (each.results() for each in (journal / "images", *final))
    return any(entry is not None for entry in entries) or any(found)
