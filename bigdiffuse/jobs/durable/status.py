"""How far the run of an output is, and how it fares."""

from __future__ import annotations

import time

from bigdiffuse.config import real_output
from bigdiffuse.errors import InputError
from bigdiffuse.jobs.durable import monitor
from bigdiffuse.jobs.durable.records import Json, stored_record
from bigdiffuse.jobs.durable.run_folder import RunFolder
from bigdiffuse.jobs.operations import operation_in
from bigdiffuse.sizes import in_time
from bigdiffuse.storage import Location
from bigdiffuse.storage.lock import owner_of

STATUS_FORMAT = 1
_NO_CLUSTER: Json = {"workers": 0, "hosts": [], "job_ids": [], "excluded_hosts": []}
_LISTED = 8


def status_of(output: Location, may_be_missing: bool = False) -> Json:
    folder = RunFolder(output := real_output(output))
    state, owner = folder.unfinished(), owner_of(folder.location)
    common = {"format": STATUS_FORMAT, "output": str(output)}
    if owner or state:
        found: Json = {"doing": "starting", "done": 0.0, "last_error": None, "summary": None}
        found |= _NO_CLUSTER | ((state and folder.journal(state).get(monitor.ENTRY)) or {})
        if state and state.phase != "filtering":
            found |= {"doing": "publishing", "done": 1.0}
        moment = found.pop("progress_at", None)
        return {
            **common,
            "status": "running" if owner else "stopped",
            "owner": owner and owner.name,
            "owner_silent_seconds": owner and owner.silent_seconds,
            "seconds_since_progress": moment and max(0, round(time.time() - moment)),
            **(found if owner else found | _NO_CLUSTER),
        }
    if record := stored_record(output):
        section = operation_in(record).declared.section
        keys = "version", "diffusion", "images", "summary", "output_range", section
        return common | {"status": "finished", "done": 1.0} | {key: record.get(key) for key in keys}
    if may_be_missing:
        return common | {"status": "not started", "done": 0.0}
    what = "was not written by bigdiffuse" if output.exists() else "does not exist"
    raise InputError(f"{output} {what}, and has no unfinished run. Check the path.")


def status_text(status: Json) -> str:
    seconds, error = status.get("seconds_since_progress"), status.get("last_error")
    rows = {
        "Workers": status.get("owner") and str(status["workers"]),
        "Hosts": _some(status.get("hosts")),
        "Excluded": _some(status.get("excluded_hosts")),
        "Jobs": _some(status.get("job_ids")),
        "Progress": seconds is not None and f"last made {in_time(seconds)} ago",
        "Last error": error and f"{_ago(error['time'])} ago: {error['message']}",
        **_range_rows(status.get("output_range")),
        "Used": status.get("summary") and monitor.summary_text(status["summary"]),
    }
    details = [f"  {name:<12}{text}" for name, text in rows.items() if text]
    return "\n".join([f"{status['output']} {_headline(status)}", *details])


def _range_rows(packed: Json | None) -> dict[str, str]:
    if not packed:
        return {}
    below, above = (f"{100 * packed[f'clipped_{side}']:.2g}%" for side in ("below", "above"))
    offset = f"{'-' if packed['offset'] < 0 else '+'} {abs(packed['offset']):.9g}"
    return {
        "Values": f"original = stored * {packed['scale']:.9g} {offset}",
        "Range": f"--range {packed['low']!r},{packed['high']!r} gives another run the same",
        "Clipped": f"{below} below {packed['low']:g}, and {above} above {packed['high']:g}",
    }


def _headline(status: Json) -> str:
    if status["status"] == "finished":
        operation = operation_in(status)
        return f"is finished: {operation.text(status[operation.declared.section])}."
    if status["status"] == "not started":
        return "is not started."
    where = f"{status['done']:.0%} done ({status['doing']})"
    if not status["owner"]:
        return f"has stopped: {where}. Run the same command to continue."
    if status["owner_silent_seconds"] is None:
        return f"is running as {status['owner']}: {where}."
    return (
        f"is held by {status['owner']}, which is suspended or cut off, and last answered "
        f"{in_time(status['owner_silent_seconds'])} ago: {where}. Resume that process, or end it."
    )


def _ago(moment: float) -> str:
    return in_time(max(0, time.time() - moment))


def _some(names: list[str] | None) -> str:
    more = f" and {len(names) - _LISTED} more" if names and len(names) > _LISTED else ""
    return ", ".join((names or [])[:_LISTED]) + more
