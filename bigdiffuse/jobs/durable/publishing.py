"""Puts whole outputs in their places. Any step can be repeated after a kill."""

from __future__ import annotations

from dataclasses import replace

from bigdiffuse.jobs.plan.outputs import Target
from bigdiffuse.storage import Location
from bigdiffuse.storage.attempts import own_folder

# While these are missing, a Zarr does not open.
_ROOT_METADATA = ("zarr.json", ".zarray", ".zgroup")


def extent(entry: Location) -> list[int]:
    """The number of its files and of their bytes, by which a loss shows."""
    sizes = entry.sizes()
    return [len(sizes), sum(sizes.values())]


def publish(target: Target, staged: Location) -> None:
    entries = [replace(entry, fence=staged.fence) for entry in target.entries]
    if target.location.is_local:
        _rename(entries, staged)
    else:
        _copy(entries, staged)


def _rename(entries: list[Location], staged: Location) -> None:
    waiting = [entry for entry in entries if (staged / entry.name).exists()]
    # The main entry leaves first and arrives last, so old and new parts are never seen together.
    for entry in filter(Location.exists, reversed(waiting)):
        (own_folder(staged) / "replaced" / entry.name).move_from(entry)
    for entry in waiting:
        entry.move_from(staged / entry.name)


def _copy(entries: list[Location], staged: Location) -> None:
    """Object stores cannot rename. The staged copy stays until all is in place."""
    *others, main = entries
    contents = {entry: list((staged / entry.name).sizes()) for entry in entries}
    if len(others) == 1 and contents[main] == [""] and main.exists() and not main.is_folder():
        # One object replaces another in one step. Only the record beside it must go first.
        others[0].remove()
        entries = [main, *others]
    else:
        for entry in reversed(entries):
            for name in _ROOT_METADATA:
                (entry / name).remove()
            entry.remove()
    for entry in entries:
        names, source = contents[entry], staged / entry.name
        entry.copy_from(source, [name for name in names if name not in _ROOT_METADATA])
        entry.copy_from(source, [name for name in names if name in _ROOT_METADATA])
