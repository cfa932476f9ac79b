"""Puts whole outputs in their places. Any step can be repeated after a kill."""

from __future__ import annotations

from dataclasses import replace

from bigdiffuse.formats import is_volume
from bigdiffuse.jobs.durable.records import sidecar_of, stored_record
from bigdiffuse.jobs.durable.run_folder import RunState
from bigdiffuse.jobs.plan.targets import Target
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


def remove_obsolete(output: Location, staged: Location, state: RunState) -> None:
    """Remove what the replaced job had published beside the output, unless it has changed since."""
    for name, old in state.obsolete.items():
        place = replace(output.parent / name, fence=staged.fence)
        if not place.exists():
            continue
        if place.is_local and extent(place) == old:
            (own_folder(staged) / "replaced" / name).move_from(place)
        elif not place.is_local and _is_rest_of(place, old):
            _remove([place])


def _is_rest_of(place: Location, old: list[int]) -> bool:
    """Whether it is as it was, or as a removal that was cut short leaves it."""
    files, size = extent(place)
    return [files, size] == old or (place.is_folder() and files < old[0] and size <= old[1])


def is_half_published(target: Target, staged: Location, state: RunState) -> bool:
    """Whether its place is free, or holds what this run's publishing left when it was cut short."""
    place = target.location
    if not place.followed().exists():
        return True
    if place.is_local:
        return False
    if record := stored_record(place):
        # A folder of slices arrives after its record. A run of format 1 has kept no extents.
        files, _ = state.staged.get(place.name) or extent(staged / place.name)
        return record["job"] == state.job and extent(place)[0] < files
    # A snapshot loses its record first, and is then known only by its extent.
    if (old := state.replaced.get(place.name)) and (
        _is_rest_of(place, old) or extent(place) == state.staged[place.name]
    ):
        return True
    if is_volume(place) or any((place / name).exists() for name in _ROOT_METADATA):
        return False
    return state.may_overwrite or place.sizes().items() <= (staged / place.name).sizes().items()


def withdraw(target: Target, staged: Location, state: RunState) -> None:
    """Remove what a given-up run half published. The next would take it for a stranger's."""
    if target.location.name not in state.staged or not is_half_published(target, staged, state):
        return
    *others, main = target.entries
    files = [each for each in others if each.name in state.staged and not each.is_folder()]
    ours = [
        each for each in files if state.may_overwrite or extent(each) == state.staged[each.name]
    ]
    _remove([*ours, main])


def _remove(entries: list[Location]) -> None:
    """What says that an output is whole goes first."""
    main = entries[-1]
    record = [entry for entry in entries if entry.name == sidecar_of(main).name]
    metadata = [main / name for name in _ROOT_METADATA] if main.is_folder() else []
    for entry in *record, *metadata, *reversed(entries):
        entry.remove()


def _rename(entries: list[Location], staged: Location) -> None:
    waiting = [entry for entry in entries if (staged / entry.name).exists()]
    # Only what the main entry leads to was found fit to be replaced.
    places = {entry: entry for entry in entries} | {entries[-1]: entries[-1].followed()}
    # The main entry leaves first and arrives last, so old and new parts are never seen together.
    for entry in reversed(waiting):
        if places[entry].exists():
            (own_folder(staged) / "replaced" / entry.name).move_from(places[entry])
    for entry in waiting:
        places[entry].move_from(staged / entry.name)


def _copy(entries: list[Location], staged: Location) -> None:
    """Object stores cannot rename. The staged copy stays until all is in place."""
    *others, main = entries
    contents = {entry: list((staged / entry.name).sizes()) for entry in entries}
    if len(others) == 1 and contents[main] == [""] and main.exists() and not main.is_folder():
        # One object replaces another in one step. Only the record beside it must go first.
        others[0].remove()
        entries = [main, *others]
    else:
        _remove(entries)
    for entry in entries:
        names, source = contents[entry], staged / entry.name
        entry.copy_from(source, [name for name in names if name not in _ROOT_METADATA])
        entry.copy_from(source, [name for name in names if name in _ROOT_METADATA])
