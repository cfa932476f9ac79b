"""One job, from its plan to its published output, starting wherever an earlier run ended."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from bigdiffuse.engine.block_store import DamagedScratch
from bigdiffuse.engine.journal import Journal
from bigdiffuse.engine.progress import Listener, Progress
from bigdiffuse.errors import InputError, Stopped
from bigdiffuse.jobs.choosing import choose_all
from bigdiffuse.jobs.filtering import ByBlocks, ByImages, Filtering, Work
from bigdiffuse.jobs.in_memory import InMemory
from bigdiffuse.jobs.lock import Lock
from bigdiffuse.jobs.plan_report import as_text, describe
from bigdiffuse.jobs.planning import Plan
from bigdiffuse.jobs.publishing import publish
from bigdiffuse.jobs.records import (
    Json,
    job_identity,
    make_record,
    refuse_changed_input,
    stored_record,
)
from bigdiffuse.jobs.resuming import History, Permissions
from bigdiffuse.jobs.run_folder import RunFolder, RunState
from bigdiffuse.jobs.series import in_file_order
from bigdiffuse.jobs.workers import SharedWorkers
from bigdiffuse.jobs.writing import write_staged

logger = logging.getLogger("bigdiffuse")

_WAYS: dict[str, Callable[[Work], Filtering]] = {
    "memory": InMemory,
    "images": ByImages,
    "blocks": ByBlocks,
}
_FILTERING_SHARE = 0.93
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
        with self._workers.pool(
            plan, [scratch / "README", self._folder.location], self._check
        ) as pool:
            work = Work(
                plan, parameters, scratch, journal, pool, progress.part(0, _FILTERING_SHARE)
            )
            filtering = _WAYS[plan.mode](work)
            try:
                rounds = filtering.run()
                refuse_changed_input(plan.job, plan.series, self._identity)
                record = make_record(
                    self._identity, plan.series, parameters, rounds, self._compute()
                )
                self._write(work, filtering, record, progress.part(_FILTERING_SHARE, 1, "writing"))
            except (Stopped, KeyboardInterrupt):
                with suppress(OSError):
                    filtering.save()
                raise

    def _compute(self) -> Json:
        """The `compute` keys that, with the parameters, repeat the result bit for bit."""
        plan = self._plan
        if plan.mode != "blocks":
            return {"halo_tolerance": 0}
        block = in_file_order(plan.layout.block, plan.series.volume)
        return {"block": block, "halo_tolerance": plan.compute.halo_tolerance}

    def _write(self, work: Work, filtering: Filtering, record: Json, progress: Progress) -> None:
        targets = self._plan.targets
        for number, target in enumerate(targets):
            part = progress.part(number / len(targets), (number + 1) / len(targets))
            arguments = (
                work,
                target,
                filtering.reader(target.result),
                record,
                self._folder.staged,
                part,
            )
            try:
                write_staged(*arguments)
            except DamagedScratch as damage:
                logger.warning("%s Computing it again.", damage)
                filtering.mend()
                write_staged(*arguments)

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
