"""`inputs` and `jobs` become the settings of single jobs that cannot harm each other."""

from __future__ import annotations

import glob
import logging
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from bigdiffuse.config import scalars
from bigdiffuse.config.halves import paired
from bigdiffuse.config.paths import locate, location_at, options_of, real_output, template_names
from bigdiffuse.config.scenes import for_each_scene
from bigdiffuse.config.schema import Job, written_places
from bigdiffuse.config.tree import Origin, Section
from bigdiffuse.errors import InputError
from bigdiffuse.scheme.declared_operations import MAPS
from bigdiffuse.storage import Location, redact
from bigdiffuse.system.paths import real_name, without_scheme

log = logging.getLogger("bigdiffuse")

_RUN_FILES = re.compile(r"[^/]\.(bigdiffuse(\.json$|/|$)|report\.html$)")
# Stands for any index in an output's name: a character that no file name uses.
_ANY_INDEX = "\uffff"


def expand(shared: Section, overrides: Section) -> list[Section]:
    """Return each job's settings: the shared ones, then its own, then the overrides."""
    whole = shared.merged(overrides)
    base = Section(shared.origin)
    for key in [key for key in Job.model_fields if key in shared]:
        base.put(key, shared[key], shared.origins[key])
    last = Section(overrides.origin)
    for key in [key for key in Job.model_fields if key in overrides]:
        last.put(key, overrides[key], overrides.origins[key])
    entries = [base.merged(entry, last) for entry in whole.get("jobs") or []]
    for settings, entry in zip(entries, whole.get("jobs") or [], strict=True):
        settings.origin = entry.origin
    if whole.get("inputs") is None:
        return paired(_with_scenes(entries or [base.merged(last)]))
    if whole.at("input", "path") is not None:
        raise whole.origins["inputs"].error("Both `inputs` and input.path are set. Keep one.")
    return _for_each_input(whole, entries, base.merged(last))


def _with_scenes(jobs: list[Section]) -> list[Section]:
    return [each for settings in jobs for each in for_each_scene(settings)]


def _for_each_input(whole: Section, entries: list[Section], default: Section) -> list[Section]:
    named: dict[Location | None, list[Section]] = defaultdict(list)
    for entry in entries:
        named[location_at(entry, "input", "path")].append(entry)
    general = named.pop(None, [default])
    origin = whole.origins["inputs"]
    found = list(_find_inputs(whole))
    jobs = {
        source: named.get(source)
        or [entry.merged(Section.of(["input", "path"], source, origin)) for entry in general]
        for source, _ in found
    }
    listed = {source for source, globbed in found if not globbed}
    extra = {source: group for source, group in named.items() if source and source not in jobs}
    jobs, extra = (
        {source: _with_scenes(group) for source, group in each.items()} for each in (jobs, extra)
    )
    for source in _own_outputs(jobs | extra) - listed - named.keys():
        log.info("%s is an output of this batch, so it is not taken as an input.", source)
        del jobs[source]
    if not jobs:
        raise origin.error("`inputs` matches only this batch's outputs. Write them elsewhere.")
    settings = [job for group in (jobs | extra).values() for job in group]
    return paired(settings, listed - named.keys(), jobs.keys() - listed - named.keys())


def _find_inputs(whole: Section) -> Iterator[tuple[Location, bool]]:
    """Yield each input, and whether a glob found it."""
    origin, typed = whole.origins["inputs"], whole["inputs"]
    options = options_of(whole, "input")
    if typed == []:
        raise origin.error("`inputs` is empty. Give a glob or a list of paths.")
    for entry in typed if isinstance(typed, list) else [typed]:
        if isinstance(entry, Section):
            raise origin.error("`inputs` takes paths. Put settings for one input under `jobs`.")
        source = locate(entry, origin, "inputs", options)
        pattern = str(entry) if source.is_local else str(source)
        if not re.search(r"[*?[]", pattern) or source.exists():
            yield source, False
            continue
        matches = _glob_local(pattern, origin) if source.is_local else _glob_remote(source, origin)
        matches = [match for match in matches if not _RUN_FILES.search(match.url)]
        if not matches:
            raise origin.error(f"`inputs` matches nothing: {source}")
        for match in sorted(matches, key=_natural_order):
            yield match, True


def _glob_local(pattern: str, origin: Origin) -> list[Location]:
    pattern = str(Path(without_scheme(pattern)).expanduser())
    # Unlike Path.glob, this skips hidden files and takes absolute patterns.
    names = glob.glob(pattern, root_dir=origin.folder, recursive=True)  # noqa: PTH207
    return [Location.parse(origin.folder / name) for name in names]


def _glob_remote(pattern: Location, origin: Origin) -> list[Location]:
    filesystem, path = pattern.filesystem()
    try:
        names = filesystem.glob(path)
    except Exception as error:  # Each storage library has exceptions of its own.
        raise origin.error(
            f"Cannot list {pattern}: {redact(str(error))}. Check input.storage_options."
        ) from None
    # The file system drops the protocol, and some drop the host and user too.
    head, found, _ = pattern.url.rpartition(path.lstrip("/"))
    urls = [head + n.lstrip("/") if found else filesystem.unstrip_protocol(n) for n in names]
    matches = [replace(pattern, url=url.rstrip("/")) for url in urls]
    return [match for match in matches if not match.name.startswith(".")]


def _natural_order(source: Location) -> tuple[list[str | int], str]:
    parts = re.split(r"(\d+)", source.url)
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], source.url


def _own_outputs(jobs: dict[Location, list[Section]]) -> set[Location]:
    """Find the inputs that are, or lie in, what the job of another input writes."""
    writers: dict[str, set[Location]] = defaultdict(set)
    for source, group in jobs.items():
        for settings in group:
            names = template_names(source, _ANY_INDEX, settings)
            if output := location_at(settings, "output", "path", names=names):
                for place in written_places(
                    real_output(output), _snapshot_times(settings), _possible_maps(settings)
                ):
                    writers[_identity(place)].add(source)
    indexed = [
        re.escape(name).replace(_ANY_INDEX, r"\d+") for name in writers if _ANY_INDEX in name
    ]
    is_indexed = re.compile("|".join(indexed) or "(?!)").fullmatch
    return {
        source
        for source in jobs
        for place in _with_parents(_identity(source))
        if is_indexed(place) or any(writer != source for writer in writers.get(place, ()))
    }


def _snapshot_times(settings: Section) -> Sequence[float]:
    try:
        return scalars.list_of(scalars.number)(settings.at("output", "snapshots"))
    except ValueError:
        # There are none, or the schema will name the mistake.
        return ()


def _possible_maps(settings: Section) -> Sequence[str]:
    return () if settings.get("orientation") is None else MAPS


def _identity(place: Location) -> str:
    return real_name(place.url) if place.is_local else str(place)


def _with_parents(name: str) -> list[str]:
    return [name, *(name[: slash.start()] for slash in re.finditer(r"(?<=[^/])/", name))]


def refuse_collisions(jobs: Sequence[Job]) -> None:
    """Refuse a batch in which one job would write where another reads or writes."""
    outputs: dict[str, int] = {}
    for index, job in enumerate(jobs):
        for place in job.places:
            if (other := outputs.setdefault(_identity(place), index)) != index:
                raise InputError(
                    f"Jobs {other} ({jobs[other].input.path}) and {index} ({job.input.path}) both "
                    f"write {place}. Tell them apart in output.path, with {{stem}}, "
                    "{parent}, {scene} or {index}."
                )
    _refuse_shared_halves(jobs)
    readers: dict[str, set[int]] = defaultdict(set)
    for index, job in enumerate(jobs):
        sources = [each.path for each in job.input.volumes.values()]
        for source in sources:
            readers[_identity(source)].add(index)
        for role, place in [("output", job.output.path), *(("input", s) for s in sources)]:
            for name in _with_parents(_identity(place)):
                if outputs.get(name, index) != index:
                    raise _overlap(jobs, outputs[name], f"is or holds the {role}", index)
    for name, index in outputs.items():
        for parent in _with_parents(name):
            if others := readers[parent] - {index}:
                raise _overlap(jobs, index, "lies inside the input", min(others))


def _refuse_shared_halves(jobs: Sequence[Job]) -> None:
    partners: dict[tuple, Location] = {}
    for given in (job.input for job in jobs):
        if half := given.other_half:
            volume = _identity(half.path), half.dataset, half.scene
            if (other := partners.setdefault(volume, given.path)) != given.path:
                raise InputError(
                    f"{half.path} is the other half of both {other} and {given.path}. Give each "
                    "input its own, with `replace` or {stem} in input.other_half, or under `jobs`."
                )


def _overlap(jobs: Sequence[Job], writer: int, relation: str, other: int) -> InputError:
    return InputError(
        f"The output of job {writer}, {jobs[writer].output.path}, {relation} of job {other} "
        f"({jobs[other].input.path}). Choose another output.path."
    )
