"""How far the run of an output is."""

from __future__ import annotations

from bigdiffuse.errors import InputError
from bigdiffuse.jobs.records import Json, filter_text, stored_record
from bigdiffuse.jobs.run_folder import RunFolder
from bigdiffuse.storage import Location
from bigdiffuse.storage.lock import owner_of

STATUS_FORMAT = 1


def status_of(output: Location, may_be_missing: bool = False) -> Json:
    folder = RunFolder(output)
    state, owner = folder.load(), owner_of(folder.location)
    common = {"format": STATUS_FORMAT, "output": str(output)}
    if owner or (state and state.phase != "published"):
        progress = folder.journal.get("progress") or {"doing": "starting", "done": 0.0}
        if state and state.phase != "filtering":
            progress = {"doing": "publishing", "done": 1.0}
        return common | {"status": "running" if owner else "stopped", "owner": owner} | progress
    if record := stored_record(output):
        kept = {key: record[key] for key in ("version", "diffusion", "images")}
        return common | {"status": "finished", "done": 1.0} | kept
    if may_be_missing:
        return common | {"status": "not started", "done": 0.0}
    what = "was not written by bigdiffuse" if output.exists() else "does not exist"
    raise InputError(f"{output} {what}, and has no unfinished run. Check the path.")


def status_text(status: Json) -> str:
    if status["status"] == "finished":
        return f"{status['output']} is finished: {filter_text(status['diffusion'])}."
    if status["status"] == "not started":
        return f"{status['output']} is not started."
    where = f"{status['done']:.0%} done ({status['doing']})"
    if status["owner"]:
        return f"{status['output']} is running as {status['owner']}: {where}."
    return f"{status['output']} has stopped: {where}. Run the same command to continue."
