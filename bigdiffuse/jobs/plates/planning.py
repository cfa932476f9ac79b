"""The plans of a plate's fields, and what follows from them for the whole."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from bigdiffuse.clusters import Resources
from bigdiffuse.config import Compute, FieldJob, Job
from bigdiffuse.errors import BigdiffuseError, InputError, RunError, Stopped
from bigdiffuse.formats.zarrs import attachments
from bigdiffuse.formats.zarrs.inheritance import OFF_GRID
from bigdiffuse.formats.zarrs.plates import Plate, added_since_run
from bigdiffuse.jobs.durable.identity import differences, given_keys, job_differences
from bigdiffuse.jobs.durable.records import PLATE, Json, stored_record
from bigdiffuse.jobs.durable.run_folder import run_folder_of
from bigdiffuse.jobs.failures import explained
from bigdiffuse.jobs.plan.methods import method_name
from bigdiffuse.jobs.plan.outputs import refuse_immovable
from bigdiffuse.jobs.plan.overlaps import refuse_overlaps_with
from bigdiffuse.jobs.plan.planning import make_plan, shortages
from bigdiffuse.jobs.plan.plans import Plan
from bigdiffuse.jobs.plan.targets import Target
from bigdiffuse.jobs.plates.fields import field_jobs, with_output
from bigdiffuse.storage import Location

_LISTED = 5


def some(names: list[str], separator: str = ", ") -> str:
    more = f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)
    return separator.join(names[:_LISTED]) + more


@dataclass(frozen=True)
class PlatePlan:
    job: Job
    plate: Plate
    # By the field's path. Their outputs are where the finished plate has them.
    plans: Mapping[str, Plan]
    failures: Mapping[str, BigdiffuseError]
    own_notices: tuple[str, ...] = ()

    @classmethod
    def of(cls, job: Job, plate: Plate, compute: Compute, resources: Resources) -> PlatePlan:
        output = job.output.path
        read = [each.path for each in job.input.volumes.values()]
        refuse_overlaps_with(read, output, compute.scratch)
        if output.exists() and not output.is_folder():
            raise InputError(f"{output} is a file, so it cannot become a plate. Choose another.")
        jobs = field_jobs(job, plate, output)
        planned = cls(job, plate, *_planned(jobs, compute, resources))
        widened = sum(plan.targets[-1].is_widened for plan in planned.plans.values())
        stored = {plan.series.volume.voxels.dtype for plan in planned.plans.values()}
        if not 0 < widened < len(planned.plans) or len(stored) > 1:
            return planned
        # Viewers take one field's type for that of all.
        dtype = "float32" if 2 * widened > len(planned.plans) else stored.pop().name
        jobs = {path: with_output(each, dtype=dtype) for path, each in jobs.items()}
        notice = (
            f"{widened} fields have very low values. All are written as {dtype}, as suits most."
        )
        return cls(job, plate, *_planned(jobs, compute, resources), (notice,))

    @property
    def output(self) -> Location:
        return self.job.output.path

    @property
    def first(self) -> Plan:
        return next(iter(self.plans.values()))

    @property
    def needs_cluster(self) -> bool:
        return any(plan.needs_cluster for plan in self.plans.values())

    @property
    def version(self) -> str:
        return str(self.first.targets[-1].plan.options.ome_version)

    @property
    def target(self) -> Target:
        """The plate, as what is published."""
        field = self.first.targets[-1]
        return replace(
            field, location=self.output, plan=replace(field.plan, names=(self.output.name,))
        )

    @property
    def copied(self) -> tuple[str, ...]:
        """The folders of labels and tables outside the fields that come along."""
        return () if self._obstacle else self.plate.attachments

    @property
    def _obstacle(self) -> str | None:
        if not self.first.series.volume.on_file_grid:
            return OFF_GRID
        return attachments.storage_obstacle(self.plate.location, self.plate.version, self.version)

    @cached_property
    def output_bytes(self) -> int:
        files = attachments.listing(self.plate.location, self.copied).values()
        return sum(p.output_bytes for p in self.plans.values()) + sum(size for size, _ in files)

    @cached_property
    def notices(self) -> tuple[str, ...]:
        """Each notice once, with the fields that it is about unless those are all."""
        about: dict[str, list[str]] = {}
        for path, plan in self.plans.items():
            for notice in plan.notices:
                general = notice.replace(str(plan.job.input.path), "a field")
                about.setdefault(general, []).append(path)
        found = [n if len(p) == len(self.plans) else f"{some(p)}: {n}" for n, p in about.items()]
        if len(found) > 2 * _LISTED:
            found[2 * _LISTED :] = ["The record of each field has its further notices."]
        if reason := self._obstacle:
            found += attachments.staying_behind(self.plate.attachments, reason)
        if strangers := self.plate.strangers:
            found.append(
                f"These are no fields, labels or tables, and stay behind: {some(strangers)}."
            )
        return tuple(dict.fromkeys([*self.own_notices, *found]))

    @cached_property
    def identity(self) -> Json:
        """What was asked for. Each field's own record has the state of its input."""
        job, diffusion = self.job, self.first.job.diffusion
        identity: Json = {PLATE: True} | given_keys("output", job.output)
        for section, given in job.input.volumes.items():
            identity |= given_keys(section, given) | {f"{section}.path": str(given.path)}
        defaults = type(diffusion)()
        identity |= {f"diffusion.{k}": v for k, v in diffusion if v != getattr(defaults, k)}
        identity |= {"diffusion.method": method_name(diffusion.method), "input.scene": None}
        return json.loads(json.dumps({k: v for k, v in identity.items() if v not in (None, ())}))

    @property
    def layout(self) -> str:
        """A digest of the metadata of the plate and its wells."""
        return attachments.digest(self.plate.groups)

    def changes_from(self, identity: Json) -> list[str]:
        return differences(identity, self.identity) if PLATE in identity else ["it is no plate"]

    def differences_from_output(self, record: Json) -> list[str]:
        """How the finished plate with this record differs from what this job would make."""
        if changed := self.changes_from(record["job"]):
            return changed
        if record[PLATE]["layout"] != self.layout:
            return ["the metadata of the plate or of its wells has changed"]
        if (was := record["compute"]["halo_tolerance"]) > self.first.compute.halo_tolerance:
            return [f"compute.halo_tolerance was {was}"]
        changed = [f"the field {path} cannot be read" for path in self.failures]
        for path, plan in self.plans.items():
            if (own := stored_record(plan.output)) is None:
                changed.append(f"it lacks the field {path}")
            elif found := field_changes(own["job"], plan):
                changed.append(f"in the field {path}, {found[0]}")
        return changed

    def refuse_output_in_the_way(self, overwrite: bool) -> None:
        """Raise unless the place is free, or holds just what a run made and may be replaced."""
        output = self.output
        refuse_immovable(self.target, output)
        if not output.exists() or (output.is_folder() and not output.names()):
            return
        if PLATE not in (stored_record(output) or {}):
            raise InputError(
                f"{output} exists and is no plate that a run made, so not even --overwrite "
                "replaces it. Choose another output, or remove it yourself."
            )
        if not overwrite:
            raise InputError(f"{output} exists. Choose another output, or add --overwrite.")
        if added := added_since_run(output):
            raise InputError(
                f"Something has been added to {output} or changed since its run, at {added}, so "
                "not even --overwrite replaces it. Choose another output, or remove it yourself."
            )

    def shortages(self) -> list[str]:
        largest = max(self.plans.values(), key=lambda plan: plan.scratch_bytes)
        return shortages(largest, self.output_bytes)

    @property
    def scratch_root(self) -> Location:
        return self.first.compute.scratch or run_folder_of(self.output)


def field_changes(before: Json, plan: Plan) -> list[str]:
    return job_differences(before, plan.operation.identity(), plan.job, plan.series)


def failure_of(output: Location, failures: Mapping[str, BigdiffuseError]) -> BigdiffuseError:
    """The error of a plate whose fields have failed."""
    is_input = all(isinstance(error, InputError) for error in failures.values())
    path, error = next(iter(failures.items()))
    return (InputError if is_input else RunError)(
        f"{output} is not made, since these fields failed: {some(list(failures))}. The finished "
        f"ones are kept, and the same command continues. {path}: {error}"
    )


def _planned(
    jobs: Mapping[str, FieldJob], compute: Compute, resources: Resources
) -> tuple[dict[str, Plan], dict[str, BigdiffuseError]]:
    plans, failures = _plan_each(jobs, compute, resources)
    if not plans:
        raise next(iter(failures.values()))
    if len(failures) > len(plans):
        return plans, failures
    # An empty well can lie wholly outside the output's range, and must not keep the plate back.
    again = {path: jobs[path].model_copy(update={"is_outlier": True}) for path in failures}
    outliers, failures = _plan_each(again, compute, resources)
    plans |= outliers
    return {path: plans[path] for path in jobs if path in plans}, failures


def _plan_each(
    jobs: Mapping[str, FieldJob], compute: Compute, resources: Resources
) -> tuple[dict[str, Plan], dict[str, BigdiffuseError]]:
    plans, failures = dict[str, Plan](), dict[str, BigdiffuseError]()
    for path, job in jobs.items():
        try:
            with explained():
                plans[path] = make_plan(job, compute, resources)
        except Stopped:
            raise
        except BigdiffuseError as error:
            failures[path] = error
    return plans, failures
