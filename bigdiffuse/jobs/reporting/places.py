"""Where outputs are found, and where pages may go."""

from __future__ import annotations

import os
import posixpath
import re
from collections.abc import Iterable, Sequence
from urllib.parse import quote

from bigdiffuse.errors import InputError
from bigdiffuse.formats import INPUT_FORMATS, by_ending
from bigdiffuse.jobs.durable.records import PLATE, stored_record
from bigdiffuse.storage import Location

INDEX = "index.report.html"
_DEEPEST = 3
_BESIDE_OUTPUT = re.compile(r"(.+)\.bigdiffuse(\.json)?", re.DOTALL)
# What lies below these is a volume's chunks, which can be millions.
_STORE_MARKERS = {"zarr.json", ".zarray", ".zgroup", "attributes.json", "info"}
_HTML = re.compile(rb"(\xef\xbb\xbf)?\s*<(!doctype\s+html|html)\b", re.IGNORECASE)


def page_of(output: Location) -> Location:
    if field := _field_at(output):
        return page_of_field(*field)
    return output.parent / f"{output.name}.report.html"


def page_of_field(plate: Location, path: str) -> Location:
    """A field's page lies in a folder beside its plate, which a report never changes."""
    return plate.parent / f"{plate.name}.report" / f"{path}.report.html"


def title_of(output: Location) -> str:
    field = _field_at(output)
    return f"{field[0].name}/{field[1]}" if field else output.name


def repetition_of(output: Location) -> Location:
    """Where a run is repeated: beside its output, or for a field beside its plate."""
    if (field := _field_at(output)) is None:
        return output.parent / f"repeated-{output.name}"
    plate, path = field
    return plate.parent / f"repeated-{path.replace('/', '-')}-{plate.name}"


def _field_at(output: Location) -> tuple[Location, str] | None:
    """The plate and the field's path in it, if an output is a field of a plate that a run made."""
    well = output.parent
    plate, path = well.parent.parent, f"{well.parent.name}/{well.name}/{output.name}"
    # Other folders above an output may be closed to its owner, or be no folders but a host.
    if by_ending(plate.name) not in ("zarr", "ome-zarr"):
        return None
    fields = (stored_record(plate) or {}).get(PLATE, {}).get("fields", ())
    return (plate, path) if path in fields else None


def index_of(outputs: Sequence[Location]) -> Location:
    """The index's place: the innermost folder that holds all outputs, or else the first's."""
    folder = outputs[0].parent
    while not all(map(folder.holds, outputs)):
        if _is_outermost(folder):
            return outputs[0].parent / INDEX
        folder = folder.parent
    return folder / INDEX


def _is_outermost(folder: Location) -> bool:
    """Whether it is a bucket, or lies directly in a root, a drive or a share."""
    if folder.is_local:
        return folder.parent == folder.parent.parent
    return "/" not in str(folder).split("://")[-1].strip("/")


def outputs_in(folder: Location, depth: int = _DEEPEST) -> list[Location]:
    """The outputs of runs, finished or not, also in its subfolders."""
    names = sorted(name for name in folder.names() if not name.startswith("._"))
    if _STORE_MARKERS.intersection(names):
        return []
    known = {match[1] for name in names if (match := _BESIDE_OUTPUT.fullmatch(name))}
    # Not the scratch of a run, which is named like a run folder.
    found = [folder / name for name in sorted(known) if not re.fullmatch(r"scratch-\w{12}", name)]
    for name in (n for n in names if n not in known and _may_hold_outputs(n)):
        if (inner := folder / name).is_folder():
            below = [inner] if stored_record(inner) else None
            found += below or (outputs_in(inner, depth - 1) if depth > 1 else [])
    return sorted(found, key=str)


def _may_hold_outputs(name: str) -> bool:
    """Whether a name may be a folder of outputs. Asking about each slice of a stack takes long."""
    is_other = name.startswith(".") or _BESIDE_OUTPUT.fullmatch(name) or name.endswith(".html")
    return not is_other and by_ending(name, INPUT_FORMATS) in (None, "zarr", "ome-zarr")


def refuse_harm(page: Location, volumes: Iterable[Location]) -> None:
    """Raise unless the page replaces nothing but another page."""
    if not page.name.lower().endswith((".html", ".htm")):
        raise InputError(f"--page is {page}, but must name a .html file.")
    for volume in volumes:
        if volume.holds(page):
            raise InputError(
                f"The page {page} is, or lies inside, {volume}, which a report never changes. "
                "Choose another place with --page."
            )
    if page.exists() and (page.is_folder() or not _HTML.match(_start_of(page))):
        raise InputError(
            f"{page} exists and is not an HTML page, so a report does not replace it. "
            "Choose another name with --page."
        )


def _start_of(file: Location) -> bytes:
    with file.open() as opened:
        return opened.read(1024)


def link(index: Location, page: Location) -> str | None:
    """A relative link, so that the folder can be sent as a whole. None between two stores."""
    stores = {
        each.local_path.drive.lower() if each.is_local else str(each).split("/")[2]
        for each in (index, page)
    }
    if len(stores) > 1:
        return None
    start, end = ("/" + str(each).split("://")[-1] for each in (index.parent, page))
    return "./" + quote(os.fsencode(posixpath.relpath(end, start)))
