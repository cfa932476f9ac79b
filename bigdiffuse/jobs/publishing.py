"""Puts whole outputs in their places. Any step can be repeated after a kill."""

from __future__ import annotations

from bigdiffuse.jobs.outputs import Target
from bigdiffuse.jobs.run_folder import RunFolder
from bigdiffuse.storage.locations import Location, make_folder, sync

# While these are missing, a Zarr does not open.
_ROOT_METADATA = ("zarr.json", ".zarray", ".zgroup")


def publish(target: Target, folder: RunFolder) -> None:
    if target.location.is_local:
        _rename(target, folder)
    else:
        _copy(target, folder.staged)


def _rename(target: Target, folder: RunFolder) -> None:
    waiting = [entry for entry in target.entries if (folder.staged / entry.name).exists()]
    make_folder(folder.replaced.local_path)
    # The main entry leaves first and arrives last, so old and new parts are never seen together.
    for entry in filter(Location.exists, reversed(waiting)):
        (folder.replaced / entry.name).remove()
        entry.local_path.rename(folder.replaced.local_path / entry.name)
    for entry in waiting:
        (folder.staged.local_path / entry.name).rename(entry.local_path)
    sync(target.location.parent.local_path)


def _copy(target: Target, staged: Location) -> None:
    """Object stores cannot rename. The staged copy stays until all is in place."""
    for entry in reversed(target.entries):
        for name in _ROOT_METADATA:
            (entry / name).remove()
        entry.remove()
    for entry in target.entries:
        filesystem, source = (staged / entry.name).filesystem()
        destination = entry.filesystem()[1]
        endings = [file.removeprefix(source) for file in filesystem.find(source)]
        last = [ending for ending in endings if ending.lstrip("/") in _ROOT_METADATA]
        for batch in [ending for ending in endings if ending not in last], last:
            if batch:
                filesystem.copy(
                    [source + ending for ending in batch],
                    [destination + ending for ending in batch],
                    on_error="raise",
                )
