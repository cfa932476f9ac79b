"""One job, from its plan to its published output, starting wherever an earlier run ended."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from dataclasses import replace

from bigdiffuse.engine.progress import Listener, Progress
from bigdiffuse.errors import InputError
from bigdiffuse.jobs.choosing import choose_all
from bigdiffuse.jobs.plan_report import as_text, describe
from bigdiffuse.jobs.planning import Plan
from bigdiffuse.jobs.publishing import publish
from bigdiffuse.jobs.records import (
    Json,
    job_identity,
    stored_record,
)
from bigdiffuse.jobs.resuming import History, Permissions
from bigdiffuse.jobs.run_folder import RunFolder, RunState
from bigdiffuse.jobs.workers import SharedWorkers
from bigdiffuse.storage.journal import Journal
from bigdiffuse.storage.lock import Lock

logger = logging.getLogger("bigdiffuse")

_STATUS_SECONDS = 2.0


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
        # Without the lock if possible: a refusal or a finished job then writes nothing at all.
        if not self._folder.location.exists() and self._history.is_finished():
            return self._report("already finished")
        self._folder.refuse_foreign()
        with self._lock:
            if unfinished := self._history.unfinished():
                self._plan, state = unfinished
                if state.phase == "filtering":
                    self._filter(state)
            elif self._history.is_finished():
                self._folder.clear(None)
                return self._report("already finished")
            else:
                self._filter_anew(state := self._history.begin())
            self._publish(state)
        return self._report("finished")

    def _report(self, status: str) -> Json:
        logger.info("%s is %s.", self._plan.output, status)
        record = stored_record(self._plan.output) or {}
        return {"status": status, "output": str(self._plan.output)} | record

    def _check(self) -> None:
        self._check_stop()
        self._lock.check()

    def _filter_anew(self, state: RunState) -> None:
        try:
            for line in as_text(describe(self._plan, brief=True)).splitlines():
                logger.info(line)
            for notice in self._plan.notices:
                logger.warning(notice)
            self._filter(state)
        except InputError:
            # With nothing worth keeping, the corrected job should not need --restart.
            if not self._has_results():
                self._workers.close(keep_logs=False)
                self._folder.clear(state)
            raise

    def _has_results(self) -> bool:
        journal = self._folder.journal
        first = journal / "image-0"
        entries = (first.get(name) for name in ("round-1", "rounds", "checkpoint"))
        return any(entry is not None for entry in entries) or bool((journal / "images").results())

    def _filter(self, state: RunState) -> None:
        plan, journal, scratch = self._plan, self._folder.journal, self._folder.scratch(state)
        parameters = choose_all(plan, journal, self._check)
        if plan.mode != "memory":
            (scratch / "README").write(f"Scratch of the unfinished run of {plan.output}\n".encode())
        progress = Progress(_also_journalled(self._listener, journal))
        written = [scratch / "README", self._folder.location]
        with self._workers.pool(plan, written, self._check) as pool:
            # Only now, so that starting the workers has not had to wait for these imports.
            from bigdiffuse.jobs.filtering import Work
            from bigdiffuse.jobs.making import make_outputs

            work = Work(plan, parameters, scratch, journal, pool, progress)
            make_outputs(work, self._identity, self._folder.staged)

    def _publish(self, state: RunState) -> None:
        self._lock.confirm()
        if state.phase == "filtering":
            self._history.refuse_outputs_in_the_way()
            state = replace(state, phase="publishing", may_overwrite=self._history.may.overwrite)
            self._folder.save(state)
        if state.phase == "publishing":
            for target in self._plan.targets:
                publish(target, self._folder)
            self._folder.save(replace(state, phase="published"))
        self._folder.clear(state)


def _also_journalled(listener: Listener, journal: Journal) -> Listener:
    """Keep the progress where `bigdiffuse status` finds it."""
    saved_at, saved_label = 0.0, ""

    def listen(label: str, done: float) -> None:
        nonlocal saved_at, saved_label
        listener(label, done)
        wait = _STATUS_SECONDS if label == saved_label else _STATUS_SECONDS / 8
        if time.monotonic() - saved_at > wait:
            journal.put("progress", {"doing": label, "done": done})
            saved_at, saved_label = time.monotonic(), label

    return listen
