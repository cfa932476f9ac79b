"""Notices a change to the input during an attempt, even one that was undone.

A job's identity has the files' sizes and times of modification, which `cp -p` puts back. The
*marks* here rest on times that only the storage sets. They count only while an attempt may be
reading, so an input can be copied or restored while its run is stopped.
"""

from __future__ import annotations

from collections.abc import Mapping

from bigdiffuse.config import JobTunedElsewhere
from bigdiffuse.errors import InputError
from bigdiffuse.formats import Volume, inventory
from bigdiffuse.jobs.durable import monitor
from bigdiffuse.jobs.durable.identity import job_differences
from bigdiffuse.jobs.durable.records import Json
from bigdiffuse.jobs.durable.run_folder import RunFolder, RunState
from bigdiffuse.jobs.operations import job_identity
from bigdiffuse.jobs.plan.plans import Plan
from bigdiffuse.storage import Location
from bigdiffuse.storage.backend import File

_CHANGED = "The input changed while it was being filtered"


class InputWatch:
    def __init__(self, plan: Plan, identity: Json) -> None:
        self._plan, self._identity = plan, identity
        self.marks: dict[str, str] = {}
        self._witnesses: dict[Location, File] = {}
        self._is_disturbed = False
        for found in map(inventory, _volumes(plan)):
            self.marks |= found.marks
            self._witnesses |= found.witness

    def check(self) -> None:
        """Look at one file of each volume. That also shows a folder above it being swapped."""
        for place, before in self._witnesses.items():
            try:
                self._is_disturbed |= next(place.files(), None) != before
            except (FileNotFoundError, NotADirectoryError):
                self._is_disturbed = True
            except OSError:
                # A failure of the storage is for the work itself to report.
                continue
            if self._is_disturbed:
                raise _refusal([_rewritten(str(place))])

    def verdict(self) -> InputError | None:
        """Look at all files. Returns the refusal, unless they stayed untouched."""
        job, series = self._plan.job, self._plan.series
        try:
            self.check()
            touched = _touched(self.marks, self._plan)
        except InputError:
            if not self._is_disturbed:
                raise
            touched = [str(job.input.path)]
        try:
            named = job_differences(self._identity, job_identity(job, series), job, series)
        except InputError as error:
            if not touched:
                raise
            named = [str(error)]
        changes = named or list(map(_rewritten, touched))
        return _refusal(changes) if changes else None


def may_hold_other_input(state: RunState, folder: RunFolder, plan: Plan) -> bool:
    """Whether an unfinished run can have blocks that were made from another input."""
    if state.phase != "filtering":
        return False
    if state.format < 3:
        # These releases left only their refusal.
        error = (folder.journal(state).get(monitor.ENTRY) or {}).get("last_error")
        return bool(error and error["message"].startswith(_CHANGED))
    return state.input_changed or bool(state.input_marks and _touched(state.input_marks, plan))


def _volumes(plan: Plan) -> list[Volume]:
    job, series = plan.job, plan.series
    theirs = series.tuned_on(job).volumes if isinstance(job, JobTunedElsewhere) else {}
    return [*series.volumes.values(), *theirs.values()]


def _touched(before: Mapping[str, str], plan: Plan) -> list[str]:
    now = {name: mark for each in _volumes(plan) for name, mark in inventory(each).marks.items()}
    return [name for name, mark in now.items() if mark and mark != before.get(name, mark)]


def _rewritten(name: str) -> str:
    return f"{name} was rewritten, moved, linked or given other permissions"


def _refusal(changes: list[str]) -> InputError:
    return InputError(
        f"{_CHANGED}: {'; '.join(changes)}. Nothing that was computed so far can be trusted. "
        "Run again with --restart once the input is at rest."
    )
