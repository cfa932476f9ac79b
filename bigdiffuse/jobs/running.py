"""One job, from its plan to its published output, starting wherever an earlier run ended."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

from bigdiffuse.engine.block_store import DamagedScratch
from bigdiffuse.engine.journal import Journal
from bigdiffuse.engine.progress import Listener, Progress
from bigdiffuse.errors import InputError, Stopped
from bigdiffuse.jobs.choosing import choose_all
from bigdiffuse.jobs.filtering import ByBlocks, ByImages, Filtering, Work
from bigdiffuse.jobs.in_memory import InMemory
from bigdiffuse.jobs.lock import Lock
from bigdiffuse.jobs.outputs import refuse_existing
from bigdiffuse.jobs.plan_report import as_text, describe
from bigdiffuse.jobs.planning import Plan
from bigdiffuse.jobs.publishing import publish
from bigdiffuse.jobs.records import (
    Json,
    differences,
    job_identity,
    make_record,
    refuse_changed_input,
    stored_record,
)
from bigdiffuse.jobs.run_folder import RunFolder, RunState, scratch_of
from bigdiffuse.jobs.series import in_file_order
from bigdiffuse.jobs.workers import SharedWorkers
from bigdiffuse.jobs.writing import write_staged
from bigdiffuse.locations import Location

logger = logging.getLogger("bigdiffuse")

_WAYS: dict[str, Callable[[Work], Filtering]] = {
    "memory": InMemory,
    "images": ByImages,
    "blocks": ByBlocks,
}
_FILTERING_SHARE = 0.93
_STATUS_SECONDS = 2.0


@dataclass(frozen=True)
class RunOptions:
    overwrite: bool = False
    restart: bool = False
    listener: Listener = Progress.listener


class JobRun:
    def __init__(
        self,
        plan: Plan,
        options: RunOptions,
        workers: SharedWorkers,
        check_stop: Callable[[], None],
    ) -> None:
        self._plan, self._options, self._workers = plan, options, workers
        self._check_stop = check_stop
        self._folder = RunFolder(plan.output)
        self._lock = Lock(self._folder.location, plan.output, check_stop)
        self._identity = job_identity(plan.job, plan.series)

    def run(self) -> Json:
        """Return the output's record, with the run's status and the output's path."""
        if not self._folder.location.exists() and (finished := self._finished_before()):
            return finished
        self._folder.refuse_foreign()
        with self._lock:
            state = self._unfinished()
            if state is None:
                if finished := self._finished_before():
                    return finished
                state = self._begin()
            if state.phase == "filtering":
                self._filter_or_discard(state)
                self._lock.confirm()
                for target in self._plan.targets:
                    refuse_existing(target, self._options.overwrite)
                self._folder.save(state := replace(state, phase="publishing"))
            self._publish(state)
        logger.info("Finished %s", self._plan.output)
        return self._report("finished")

    def _report(self, status: str) -> Json:
        record = stored_record(self._plan.output) or {}
        return {"status": status, "output": str(self._plan.output)} | record

    def _finished_before(self) -> Json | None:
        """The report, if this job's outputs are there. Raises if anything else is in the way."""
        if not self._options.overwrite:
            records = [stored_record(target.location) for target in self._plan.targets]
            if all(record and record["job"] == self._identity for record in records):
                logger.info("%s is already finished. Nothing to do.", self._plan.output)
                return self._report("already finished")
            if records[-1] and (changed := differences(records[-1]["job"], self._identity)):
                raise InputError(
                    f"{self._plan.output} exists, from a different job: {'; '.join(changed)}. "
                    "Choose another output, or add --overwrite."
                )
        for target in self._plan.targets:
            refuse_existing(target, self._options.overwrite)
        return None

    def _unfinished(self) -> RunState | None:
        """The earlier run that this one continues."""
        state = None
        with suppress(*([InputError] if self._options.restart else [])):
            state = self._folder.load()
        if state is None:
            return None
        if state.phase == "published" and state.job != self._identity:
            self._clear(state)
            return None
        if self._options.restart and state.phase == "filtering":
            self._finished_before()
            self._clear(state)
            return None
        if changed := differences(state.job, self._identity) + self._compute_changes(state):
            if self._options.restart:
                self._clear(state)
                return None
            raise InputError(
                f"{self._plan.output} has an unfinished run with other settings: "
                f"{'; '.join(changed)}. Restore them to continue, or add --restart to discard it."
            )
        return self._continue(state) if state.phase == "filtering" else state

    def _compute_changes(self, state: RunState) -> list[str]:
        plan, volume = self._plan, self._plan.series.volume
        before: Json = {"compute.halo_tolerance": state.halo_tolerance}
        now: Json = {"compute.halo_tolerance": plan.compute.halo_tolerance}
        if plan.compute.block is not None:
            before["compute.block"] = in_file_order(tuple(state.block), volume)
            now["compute.block"] = in_file_order(plan.layout.block, volume)
        return differences(before, now) if state.mode == "blocks" else []

    def _continue(self, state: RunState) -> RunState | None:
        for target in self._plan.targets:
            refuse_existing(target, self._options.overwrite)
        self._plan = plan = self._plan.resuming(state)
        if plan.mode != state.mode:
            logger.warning("The unfinished run needs more memory than this one has. Starting anew.")
            self._clear(state)
            return None
        logger.info("Continuing the unfinished run of %s", plan.output)
        if not self._scratch(state).exists():
            # Such as a node's own disk, in another job. What it held is computed again.
            state = self._with_scratch(state)
            self._folder.save(state)
        return state

    def _begin(self) -> RunState:
        plan = self._plan
        if plan.compute.check_space and (shortages := plan.shortages()):
            raise InputError(" ".join(shortages))
        block, tolerance = list(plan.layout.block), plan.compute.halo_tolerance
        state = self._with_scratch(
            RunState(self._identity, plan.mode, block, tolerance, None, False)
        )
        self._clear(state)
        self._folder.save(state)
        for line in as_text(describe(plan, brief=True)).splitlines():
            logger.info(line)
        return state

    def _with_scratch(self, state: RunState) -> RunState:
        root = self._plan.compute.scratch
        return replace(
            state,
            scratch=str(root) if root else None,
            made_scratch=bool(root and not root.exists()),
        )

    def _scratch(self, state: RunState) -> Location:
        root = self._plan.compute.scratch
        if state.scratch != (root and str(root)):
            root = Location(state.scratch, self._storage_options) if state.scratch else None
        return scratch_of(self._plan.output, root)

    @property
    def _storage_options(self) -> Json:
        root = self._plan.compute.scratch
        return dict(root.storage_options if root else self._plan.compute.storage_options)

    def _clear(self, state: RunState) -> None:
        self._folder.clear(state, self._storage_options)

    def _check(self) -> None:
        self._check_stop()
        self._lock.check()

    def _filter_or_discard(self, state: RunState) -> None:
        try:
            self._filter(state)
        except InputError:
            # With nothing worth keeping, the corrected job should not need --restart.
            if not self._has_results():
                self._workers.close(keep_logs=False)
                self._clear(state)
            raise

    def _has_results(self) -> bool:
        journal = self._folder.journal
        first = journal / "image-0"
        entries = (first.get(name) for name in ("round-1", "rounds", "checkpoint"))
        return any(entry is not None for entry in entries) or bool((journal / "images").results())

    def _filter(self, state: RunState) -> None:
        plan, journal, scratch = self._plan, self._folder.journal, self._scratch(state)
        parameters = choose_all(plan, journal, self._check)
        if plan.mode != "memory":
            (scratch / "README").write(f"Scratch of the unfinished run of {plan.output}\n".encode())
        progress = Progress(_also_journalled(self._options.listener, journal))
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
        if state.phase == "publishing":
            for target in self._plan.targets:
                publish(target, self._folder)
            self._folder.save(replace(state, phase="published"))
        self._clear(state)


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
