"""Opening HDF5 files, and following their links and virtual datasets to other files."""

from __future__ import annotations

import operator
import posixpath
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import PurePath
from typing import Any

import h5py

from bigdiffuse.boxes import Grid, Index
from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.binary import data_file
from bigdiffuse.storage import Location

with suppress(ImportError):
    # Importing it registers further compression filters.
    import hdf5plugin  # noqa: F401

_DEEPEST = 16


@contextmanager
def opened(location: Location) -> Iterator[Any]:
    if location.is_local:
        # Many cluster file systems cannot lock.
        with h5py.File(location.local_path, "r", locking="best-effort") as file:
            yield file
    else:
        with location.open() as stream, h5py.File(stream, "r") as file:
            yield file


def check_filters(location: Location, dataset: Any) -> None:
    properties = dataset.id.get_create_plist()
    for number in range(properties.get_nfilters()):
        code = properties.get_filter(number)[0]
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{location} needs the HDF5 filter {code}: pip install hdf5plugin. If that lacks "
                "it, set HDF5_PLUGIN_PATH to the folder of its plugin."
            )


class BrokenLink(InputError):
    """A link leads to a file, or to a place in one, that is not there."""


def follow(group: Any, path: str, location: Location, depth: int = 0) -> Any:
    """The object at a path, or None.

    HDF5 does not tell a broken link from a wrong name, and can fail on a soft link to an
    external one.
    """
    node = group.file if path.startswith("/") else group
    for name in (part for part in path.split("/") if part not in ("", ".")):
        link = node.get(name, getlink=True) if isinstance(node, h5py.Group) else None
        if link is None or depth > _DEEPEST:
            return None
        if isinstance(link, h5py.SoftLink):
            node = follow(node, link.path, location, depth + 1)
            if node is None:
                return None
        elif isinstance(link, h5py.ExternalLink):
            # Through a stream, HDF5 would look for the linked object in this same file.
            if not location.is_local or node.get(name) is None:
                raise BrokenLink(
                    f"{location} links {posixpath.join(node.name, name)} to {link.path} in "
                    f"{link.filename}, which cannot be reached. Copy both files to a local folder."
                )
            node = node[name]
        else:
            node = node[name]
    return node


def contents(file: Any, location: Location) -> dict[str, Any]:
    """A file's groups, datasets and broken links, each once, under its own name if it has one."""
    found: dict[str, Any] = {}
    seen = {file["/"].id}
    groups, links = [("", file)], list[tuple[str, Any, str]]()

    def add(path: str, node: Any) -> None:
        if node is not None and node.id not in seen:
            seen.add(node.id)
            found[path] = node
            if isinstance(node, h5py.Group):
                groups.append((f"{path}/", node))

    while groups or links:
        if groups:
            prefix, group = groups.pop()
            members: list[str] = []
            group.visit(members.append)
            inner = [("", group)]
            for name in members:
                found[prefix + name] = node = group[name]
                seen.add(node.id)
                inner += [(f"{name}/", node)] * isinstance(node, h5py.Group)
            for path, each in inner:
                names = (
                    n for n in each if not isinstance(each.get(n, getlink=True), h5py.HardLink)
                )
                links += [(prefix + path + name, each, name) for name in names]
            continue
        path, group, name = links.pop(0)
        try:
            add(path, follow(group, name, location))
        except BrokenLink as error:
            found[path] = error
    return found


def owner_of(node: Any, location: Location) -> Location:
    """The file that holds a group or dataset, which was reached from `location`."""
    is_linked = location.is_local and not location.local_path.samefile(node.file.filename)
    return Location.parse(node.file.filename) if is_linked else location


def checked_sources(
    location: Location, dataset: Any, notices: list[str], depth: int = 0
) -> list[Location]:
    """The files that hold a dataset. HDF5 would give fill values for whatever they lack."""
    owner = owner_of(dataset, location)
    check_filters(owner, dataset)
    mappings = dataset.virtual_sources() if dataset.is_virtual else []
    names = {name for name, _, _ in dataset.external or ()}
    if not location.is_local and (names or {m.file_name for m in mappings} - {"."}):
        raise InputError(f"{location} draws on other files. Copy them all to a local folder.")
    files = [owner, *(data_file(owner, name) for name in sorted(names))]
    by_source: dict[tuple[str, str], list[Any]] = {}
    for mapping in mappings:
        by_source.setdefault((mapping.file_name, mapping.dset_name), []).append(mapping)
    for (name, path), own in by_source.items():
        source = _source_file(owner, name)
        with opened(source) as file:
            part = follow(file, path, source)
            lack = "links back to it" if depth > _DEEPEST else _source_problem(part, own)
            if lack:
                raise InputError(
                    f"The virtual dataset {dataset.name} of {owner} draws on {path} in {source}, "
                    f"which {lack}. Copy the complete file, or wait until it has been written."
                )
            if unwritten_share(part, part.shape):
                notices.append(f"Parts of {path} in {source} were never written, and read as fill.")
            files += checked_sources(source, part, notices, depth + 1)
    covered = sum(_selected(mapping.vspace) or dataset.size for mapping in mappings)
    if dataset.is_virtual and covered < dataset.size:
        notices.append(
            f"{1 - covered / dataset.size:.1%} of the virtual dataset {dataset.name} has no "
            f"source, and reads as {dataset.fillvalue}. Set input.no_data to that to leave it out."
        )
    return [owner, *sorted(set(files) - {owner}, key=str)]


def _source_file(owner: Location, name: str) -> Location:
    if name == ".":
        return owner
    # Like HDF5, look beside the file for one whose absolute path has gone.
    has_moved = bool(PurePath(name).root) and not Location.parse(name).exists()
    return data_file(owner, PurePath(name).name if has_moved else name)


def unwritten_share(dataset: Any, size: Index) -> float:
    """How much of a dataset's first `size` voxels has no storage, and reads as the fill value."""
    if dataset.is_virtual or dataset.external or not dataset.size:
        return 0.0
    if not dataset.chunks:
        return float(not dataset.id.get_storage_size())
    whole, wanted = (len(Grid(shape, dataset.chunks)) for shape in (dataset.shape, size))
    found = dataset.id.get_num_chunks()
    if wanted < whole and 0 < found < whole:
        # Chunks of mere padding must not stand in for missing ones.
        corners: list[Index] = []
        dataset.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
        found = sum(all(map(operator.lt, corner, size)) for corner in corners)
    return max(0.0, 1 - found / wanted)


def _is_open_ended(space: Any) -> bool:
    is_slab = space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab()
    return is_slab and any(h5py.h5s.UNLIMITED in part for part in space.get_regular_hyperslab())


def _selected(space: Any) -> int | None:
    return None if _is_open_ended(space) else space.get_select_npoints()


def _source_problem(part: Any, mappings: list[Any]) -> str | None:
    """Why a virtual dataset's source cannot give all that is mapped from it, or None."""
    if not isinstance(part, h5py.Dataset):
        return "is missing"
    if not (part.is_virtual or part.external or part.id.get_storage_size()):
        return "holds no data"
    for mapping in mappings:
        space = mapping.src_space
        if space.get_select_type() == h5py.h5s.SEL_ALL:
            fits = _selected(mapping.vspace) in (None, part.size)
        else:
            bounds = None if _is_open_ended(space) else space.get_select_bounds()
            fits = not bounds or all(a < b for a, b in zip(bounds[1], part.shape, strict=True))
        if not fits:
            return f"has the shape {part.shape}, and not the one that is mapped"
    return None
