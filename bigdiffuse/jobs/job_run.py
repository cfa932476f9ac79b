"""One job, from its plan to its published output, starting wherever an earlier run ended."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace

from bigdiffuse.engine.progress import Listener, Progress
from bigdiffuse.errors import InputError
from bigdiffuse.jobs.durable.chronicle import Chronicle, summary_text
from bigdiffuse.jobs.durable.history import History, Permissions
from bigdiffuse.jobs.durable.publishing import extent, publish
from bigdiffuse.jobs.durable.records import (
    Json,
    job_identity,
    stored_record,
    undetectable_changes,
)
from bigdiffuse.jobs.durable.run_folder import Attempt, RunFolder, RunState
from bigdiffuse.jobs.plan.description import as_text, describe
from bigdiffuse.jobs.plan.planning import Plan
from bigdiffuse.jobs.work.choosing import choose_all
from bigdiffuse.jobs.work.workers import SharedWorkers
from bigdiffuse.storage.journal import Journal
from bigdiffuse.storage.lock import Lock

logger = logging.getLogger("bigdiffuse")


class JobRun:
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
        self._folder = RunFolder(plan.output, plan.compute.scratch)
        self._lock = Lock(self._folder.location, plan.output, check_stop)
        self._identity = job_identity(plan.job, plan.series)
        self._history = History(plan, self._identity, self._folder, may)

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
                self._plan, state = unfinished
                attempt = Attempt(self._folder, state)
                if state.phase == "filtering":
                    state = self._filter(state, attempt)
            elif self._history.is_finished():
                self._folder.clear(None)
                return self._report("already finished")
            else:
                attempt = Attempt(self._folder, state := self._history.begin())
                state = self._filter_anew(state, attempt)
            self._publish(state, attempt)
        return self._report("finished")

    def _report(self, status: str) -> Json:
        record = stored_record(self._plan.output) or {}
        if status == "finished" and "summary" in record:
            logger.info("Summary: %s.", summary_text(record["summary"]))
        logger.info("%s is %s.", self._plan.output, status)
        return {"status": status, "output": str(self._plan.output)} | record

    def _check(self) -> None:
        self._check_stop()
        self._lock.check()

    def _filter_anew(self, state: RunState, attempt: Attempt) -> RunState:
        try:
            for line in as_text(describe(self._plan, brief=True)).splitlines():
                logger.info(line)
            for notice in self._plan.notices:
                logger.warning(notice)
            return self._filter(state, attempt)
        except InputError:
            # With nothing worth keeping, the corrected job should not need --restart.
            if not _has_results(attempt.journal):
                self._workers.close(keep_logs=False)
                self._lock.confirm()
                self._folder.clear(state)
            raise

    def _filter(self, state: RunState, attempt: Attempt) -> RunState:
        plan, in_memory = self._plan, self._plan.mode == "memory"
        threads = plan.layout.workers.count if in_memory else 0
        with Chronicle(attempt.journal, self._listener, self._workers.health, threads) as chronicle:
            chronicle.note_warnings([*undetectable_changes(self._identity), *plan.notices])
            progress = Progress(chronicle.listen)
            parameters = choose_all(plan, attempt.journal, self._check, progress)
            self._plan = plan = plan.having_chosen(parameters, keep_blocks=not state.provisional)
            if state.provisional:
                state = self._history.settled(plan, state)
            written = [attempt.root, *([attempt.scratch] if plan.scratch_bytes else [])]
            with self._workers.pool(plan, written, self._check) as pool:
                # Only now, so that starting the workers has not had to wait for these imports.
                from bigdiffuse.jobs.work.filtering import Work
                from bigdiffuse.jobs.work.making import make_outputs

                pool = replace(pool, note=chronicle.usage.add)
                work = Work(plan, parameters, attempt, pool, progress)
                make_outputs(work, state.job, chronicle.summary)
        return state

    def _publish(self, state: RunState, attempt: Attempt) -> None:
        self._lock.confirm()
        targets, staged = self._plan.targets, attempt.staged
        if state.phase == "filtering":
            self._history.refuse_outputs_in_the_way()
            state = replace(
                state,
                phase="publishing",
                may_overwrite=self._history.may.overwrite,
                staged={e.name: extent(staged / e.name) for each in targets for e in each.entries},
            )
            self._folder.save(state)
        if state.phase == "publishing":
            for target in targets:
                publish(target, staged)
            self._lock.confirm()
            self._folder.save(state := replace(state, phase="published"))
        self._folder.clear(state)


def _has_results(journal: Journal) -> bool:
    first = journal / "image-0"
    entries = (first.get(name) for name in ("round-1", "rounds", "checkpoint"))
    # In one pass, each finished block is a result.
    sweeps = first / "sweeps-1"
    final = [sweeps / name for name in sweeps.location.names() if name.startswith("final")]
    found = (each.results() for each in (journal / "images", *final))
    return any(entry is not None for entry in entries) or any(found)
