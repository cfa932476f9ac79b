"""What places on a disk really are, behind symbolic links, hard links and mounts."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Literal, NamedTuple

import psutil

from bigdiffuse.storage.disk import IfPresent
from bigdiffuse.storage.locations import Location
from bigdiffuse.storage.retrying import retried
from bigdiffuse.system.paths import is_link

# A device and an inode.
_Inode = tuple[int, int]
Relation = Literal["is", "holds", "lies inside"]
# As many as Linux follows.
_MOST_LINKS = 40


class Overlap(NamedTuple):
    """`place` is, holds or lies inside `part`, which reading `source` opens or passes through."""

    place: Location
    relation: Relation
    source: Location
    part: str


def overlaps(
    places: Sequence[Location], sources: Iterable[Location], replaced: Sequence[Location] = ()
) -> Iterator[Overlap]:
    """Each overlap of a place with a source, or with anything that a link in a source leads to.

    Within the `replaced` places, hard links to a source's files count too.
    """
    local = retried(lambda: _Places([each for each in places if each.is_local], replaced))
    for source in dict.fromkeys(sources):
        if source.is_local:
            yield from retried(partial(local.meeting, source))
        else:
            yield from nestings(places, source)


def nestings(places: Sequence[Location], source: Location) -> Iterator[Overlap]:
    """The overlaps of places with a source's own path, whatever the source holds or links to."""
    for place in places:
        holds, inside = place.holds(source), source.holds(place)
        if holds or inside:
            relation: Relation = "is" if holds and inside else "holds" if holds else "lies inside"
            yield Overlap(place, relation, source, str(source))


class _Places:
    def __init__(self, places: Sequence[Location], replaced: Sequence[Location]) -> None:
        # Thousands of slices share their folders.
        self._lineage, self._route = cache(_lineage), cache(_route)
        self._own: dict[_Inode | None, Location] = {}
        self._above: dict[_Inode | None, list[Location]] = {}
        self._shared: dict[_Inode | None, Location] = {}
        for place in places:
            *_, real = self._route(place.local_path)
            self._own |= dict.fromkeys({_inode(place.local_path), _inode(real)} - {None}, place)
            for folder in self._lineage(real.parent):
                self._above.setdefault(folder, []).append(place)
        for place in (each for each in replaced if each.is_local and each.is_folder()):
            # On Windows, an entry's own `stat` has no inode.
            files = map(os.lstat, _below(place.local_path))
            linked = (f for f in files if f.st_nlink > 1 and stat.S_ISREG(f.st_mode))
            self._shared |= {(file.st_dev, file.st_ino): place for file in linked}

    def meeting(self, source: Location) -> list[Overlap]:
        """The overlaps with a source, at most one for each place."""
        met: dict[Location, Overlap] = {}
        for place, relation, part in self._meetings(source.local_path):
            met.setdefault(place, Overlap(place, relation, source, str(part)))
        return list(met.values())

    def _meetings(self, start: Path) -> Iterator[tuple[Location, Relation, Path]]:
        waiting, walked = [start], set[_Inode | None]()
        while waiting:
            path = waiting.pop()
            *before, folder = self._route(path.parent)
            *links, real = _route(Path(path.name), folder)
            for part in real, *links, *before:
                if place := self._own.get(inode := _inode(part)):
                    yield place, "is", part
                if place := self._shared.get(inode):
                    yield place, "holds", part
                holders = (self._own.get(each) for each in self._lineage(part.parent))
                yield from ((place, "holds", part) for place in holders if place)
            if (inode := _inode(real)) in walked or not real.is_dir():
                continue
            walked.add(inode)
            yield from ((place, "lies inside", real) for place in self._above.get(inode, ()))
            for entry in _below(real):
                # A folder may be a mount of another. Plain files matter only as hard links.
                if is_link(entry):
                    waiting.append(Path(entry.path))
                elif self._shared or entry.is_dir():
                    inode = _inode(part := Path(entry.path))
                    if place := self._own.get(inode) or self._shared.get(inode):
                        yield place, "holds", part


def _inode(path: Path) -> _Inode | None:
    with IfPresent():
        status = path.lstat()
        # Some of Windows' network drives give every file the inode 0.
        return status.st_dev, status.st_ino or hash(path)
    return None


def _lineage(folder: Path) -> list[_Inode]:
    return [inode for each in (folder, *folder.parents) if (inode := _inode(each))]


def _route(path: Path, start: Path = Path("/")) -> list[Path]:
    """Each link that opening a path follows, and last where it ends. None has a link above it."""
    links, here, names = list[Path](), start, list(reversed(path.parts))
    while names:
        here = here.parent if (name := names.pop()) == ".." else here / name
        if len(links) < _MOST_LINKS and is_link(here):
            links.append(here)
            names += reversed(here.readlink().parts)
            here = here.parent
    return [*links, here]


def _below(folder: Path | str) -> Iterator[os.DirEntry[str]]:
    """Each file and folder in a folder, at any depth, without following links."""
    try:
        entries = os.scandir(folder)
    except PermissionError:
        # Such as lost+found. No reader gets in either.
        return
    with entries:
        for entry in entries:
            yield entry
            if entry.is_dir(follow_symlinks=False) and not is_link(entry):
                yield from _below(entry.path)


def mount_within(place: Location) -> Path | None:
    """A mount point that is this place or lies in it, and so keeps it from being replaced."""
    real = place.local_path.resolve()
    return next((each for each in _mount_points() if each.is_relative_to(real)), None)


def can_rename_between(first: Location, second: Location) -> bool:
    """Whether two folders, which need not exist yet, lie in one mount of one file system."""
    points = _mount_points()

    def mount_of(folder: Location) -> tuple[Path | None, int]:
        real = folder.local_path.resolve()
        lineage = real, *real.parents
        point = next((each for each in lineage if each in points), None)
        return point, next(filter(Path.is_dir, lineage)).stat().st_dev

    return mount_of(first) == mount_of(second)


def _mount_points() -> set[Path]:
    # Unlike `os.path.ismount`, the table shows bind mounts too.
    return {Path(each.mountpoint) for each in psutil.disk_partitions(all=True)}
