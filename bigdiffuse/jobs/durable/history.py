"""What earlier runs have left at an output, and so where this run starts."""

from __future__ import annotations

import logging
import os
from dataclasses import dataclass, replace

from bigdiffuse.errors import InputError
from bigdiffuse.jobs.durable.identity import differences, job_differences
from bigdiffuse.jobs.durable.input_watch import may_hold_other_input
from bigdiffuse.jobs.durable.monitor import slurm_job
from bigdiffuse.jobs.durable.publishing import extent, is_half_published, withdraw
from bigdiffuse.jobs.durable.records import Json, stored_record
from bigdiffuse.jobs.durable.run_folder import RunFolder, RunState, new_id
from bigdiffuse.jobs.plan.axes import in_file_order
from bigdiffuse.jobs.plan.outputs import refuse_existing, refuse_immovable
from bigdiffuse.jobs.plan.planning import resuming, shortages
from bigdiffuse.jobs.plan.plans import Plan, WindowTasksPlan
from bigdiffuse.jobs.plan.targets import Target

logger = logging.getLogger("bigdiffuse")


@dataclass(frozen=True)
class Permissions:
    overwrite: bool = False
    restart: bool = False
    # A batch that is continued with --overwrite must not begin again at its first job.
    in_batch: bool = False

    def restarts(self, begun_in: str | None) -> bool:
        """A requeued job has the same flags, but --restart was meant for its first start."""
        requeued = os.environ.get("SLURM_RESTART_COUNT", "0") != "0"
        return self.restart and not (requeued and begun_in and begun_in == slurm_job())

    def repeats(self, record: Json) -> bool:
        """Whether to make a finished output again."""
        if self.overwrite and self.restart:
            return self.restarts(record.get("summary", {}).get("slurm_job"))
        return self.overwrite and not self.in_batch


@dataclass(frozen=True)
class History:
    plan: Plan
    identity: Json
    folder: RunFolder
    may: Permissions

    def is_finished(self) -> bool:
        """Whether this job's outputs are there. Raises if anything else is in the way."""
        record = stored_record(self.plan.output)
        if record and not self.may.repeats(record) and all(map(self._is_whole, self.plan.targets)):
            return True
        if not self.may.overwrite and record and (changed := self._differences_from(record)):
            raise InputError(
                f"{self.plan.output} exists, from a different job: {'; '.join(changed)}. "
                "Choose another output, or add --overwrite."
            )
        self.refuse_outputs_in_the_way()
        return False

    def refuse_outputs_in_the_way(self) -> None:
        for target in self.plan.targets:
            refuse_existing(target, self.may.overwrite)
            refuse_immovable(target, self.plan.output)

    def unfinished(self) -> tuple[Plan, RunState] | None:
        """The earlier run to continue, and the plan for that. One that is of no use is removed."""
        try:
            state = self.folder.load()
        except InputError:
            if self.may.restart:
                return None
            raise
        if state is None:
            return None
        changed = self._job_changes(state.job) + self._compute_changes(state)
        is_doubted = may_hold_other_input(state, self.folder, self.plan)
        if changed and not state.is_over and not self.may.restart:
            advice = "Add" if is_doubted else "Restore them to continue, or add"
            raise InputError(
                f"{self.plan.output} has an unfinished run with other settings: "
                f"{'; '.join(changed)}. {advice} --restart to discard it."
            )
        if state.phase == "filtering":
            # Before anything is discarded.
            self.refuse_outputs_in_the_way()
            stays = not changed and not self.may.restarts(state.begun_in)
            if stays and is_doubted:
                logger.warning("The input changed during the unfinished run. Starting anew.")
            elif stays and (continued := self._continued(state)):
                return continued
        elif state.phase == "publishing" and not changed:
            if all(self._can_publish(each, state) for each in self.plan.targets):
                return self.plan, state
            logger.warning("The staged output is no longer whole. Starting anew.")
        elif state.phase == "published" and not changed:
            wanted = not self.may.restarts(state.begun_in)
            if wanted and all(map(self._is_ours, self.plan.targets)):
                return self.plan, state
        if state.phase == "publishing":
            for target in self.plan.targets:
                withdraw(target, self.folder.staged(state), state)
        self.folder.clear(state)
        return None

    def begin(self) -> RunState:
        plan = self.plan
        if plan.compute.check_space and (lacking := shortages(plan)):
            raise InputError(" ".join(lacking))
        self.folder.clear(None)
        state = RunState(
            self.identity,
            plan.mode,
            list(plan.block_plan.block),
            plan.compute.halo_tolerance,
            run_id=new_id(),
            rounds_per_sweep=plan.block_plan.rounds_per_sweep,
            direct=True,
            inherits=True,
            widened=plan.targets[-1].is_widened,
            provisional=any(r.free or r.parameters.time == "auto" for r in plan.series.requests),
            begun_in=slurm_job(),
        )
        return self._with_scratch(state, new_id())

    def settled(self, plan: Plan, state: RunState) -> RunState:
        """Keep the blocks of a plan that knows its automatic values."""
        if plan.compute.check_space and (lacking := shortages(plan)):
            raise InputError(" ".join(lacking))
        block, rounds = list(plan.block_plan.block), plan.block_plan.rounds_per_sweep
        self.folder.save(
            state := replace(state, block=block, rounds_per_sweep=rounds, provisional=False)
        )
        return state

    def _job_changes(self, before: Json) -> list[str]:
        return job_differences(before, self.identity, self.plan.job, self.plan.series)

    def _is_ours(self, target: Target) -> bool:
        record = stored_record(target.location)
        return record is not None and not self._differences_from(record)

    def _is_whole(self, target: Target) -> bool:
        return self._is_ours(target) and all(file.exists() for file in target.statistics)

    def _differences_from(self, record: Json) -> list[str]:
        changed = self._job_changes(record["job"])
        before, now = record["compute"]["halo_tolerance"], self.plan.compute.halo_tolerance
        if before > now:
            changed.append(f"compute.halo_tolerance was {before} and is now {now}")
        return changed

    def _compute_changes(self, state: RunState) -> list[str]:
        plan, volume = self.plan, self.plan.series.volume
        before: Json = {"compute.halo_tolerance": state.halo_tolerance}
        now: Json = {"compute.halo_tolerance": plan.compute.halo_tolerance}
        if plan.compute.block is not None:
            before["compute.block"] = in_file_order(tuple(state.block), volume)
            now["compute.block"] = in_file_order(plan.block_plan.block, volume)
        if plan.compute.rounds_per_sweep is not None:
            before["compute.rounds_per_sweep"] = state.rounds_per_sweep
            now["compute.rounds_per_sweep"] = plan.block_plan.rounds_per_sweep
        return differences(before, now) if state.mode == WindowTasksPlan.mode else []

    def _can_publish(self, target: Target, state: RunState) -> bool:
        """Whether the output is staged or in place. Raises if another has appeared meanwhile."""
        staged = self.folder.staged(state)
        if not (staged / target.location.name).exists():
            return self._is_ours(target)
        for entry in (entry for entry in target.entries if entry.name in state.staged):
            moved = entry.is_local and not (staged / entry.name).exists()
            if extent(entry if moved else staged / entry.name) != state.staged[entry.name]:
                return False
        is_copied = not target.location.is_local and self._is_ours(target)
        if not (is_copied or is_half_published(target, staged, state)):
            refuse_existing(target, state.may_overwrite or self.may.overwrite)
        return True

    def _continued(self, state: RunState) -> tuple[Plan, RunState] | None:
        plan = resuming(self.plan, state)
        if plan.mode != state.mode:
            logger.warning(
                "The unfinished run held whole images in memory, which these workers cannot. "
                "Starting anew."
            )
            return None
        logger.info("Continuing the unfinished run of %s", plan.output)
        used = self.folder.scratch(state)
        wanted = self.folder.scratch_root / used.name
        if wanted.exists():
            return plan, self._with_scratch(state, state.scratch_id)
        if self.folder.has_blocks_in_scratch(state):
            logger.warning(
                "This run's scratch stays in %s. To change that, stop the run and move it to %s",
                used,
                wanted,
            )
            self.folder.save(state)
            return plan, state
        # Such as a node's own disk. What it held is computed again, under a new name, because the
        # old folder may turn up again and would then be out of date.
        self.folder.clear_scratch(state)
        return plan, self._with_scratch(state, new_id())

    def _with_scratch(self, state: RunState, scratch_id: str) -> RunState:
        root = self.plan.compute.scratch
        name = str(root) if root else None
        made = bool(root and (not root.exists() or (state.made_scratch and name == state.scratch)))
        state = replace(state, scratch_id=scratch_id, scratch=name, made_scratch=made)
        self.folder.save(state)
        return state
