"""The labels and tables of an OME-Zarr image or plate, which are copied file by file."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.listing import is_litter
from bigdiffuse.formats.common.volume import TaskRunner
from bigdiffuse.formats.common.voxels import as_input_error
from bigdiffuse.storage import Location, receipts
from bigdiffuse.storage.receipts import Receipts
from bigdiffuse.storage.retrying import retried
from bigdiffuse.storage.web import WEB_PROTOCOLS

# In a record: the digest of each folder that was copied.
KEY = "attachments"
KINDS = ("labels", "tables")
_TASK_FILES, _TASK_BYTES = 256, 2**28


def attached_to(group: Location) -> tuple[str, ...]:
    """Which of the `KINDS` a group has."""
    markers = ("zarr.json", ".zgroup")
    return tuple(kind for kind in KINDS if any((group / kind / m).exists() for m in markers))


def storage_obstacle(source: Location, version: str, written_version: str) -> str | None:
    """Why the files of a store in this OME version cannot be copied into the output."""
    if version != written_version:
        return f"they are stored for OME-Zarr {version}, and the output is {written_version}"
    return "a web server may not list all files" if source.url.startswith(WEB_PROTOCOLS) else None


def staying_behind(folders: Sequence[str], reason: str) -> tuple[str, ...]:
    kinds = " and ".join(sorted({folder.rsplit("/", 1)[-1] for folder in folders}))
    return (f"The input's {kinds} are not copied, since {reason}.",) if folders else ()


def listing(source: Location, folders: Sequence[str]) -> dict[str, tuple[int, str]]:
    """The size and stamp of each file in these folders, by its path from the source."""

    def listed() -> dict[str, tuple[int, str]]:
        files = ((f"{name}/{f.name}", f) for name in folders for f in (source / name).files())
        return {path: (f.size, f.stamp) for path, f in sorted(files) if not _is_litter(path)}

    with as_input_error(source):
        return retried(listed)


def copy(source: Location, folders: Sequence[str], target: Location, run: TaskRunner) -> Receipts:
    """Copy the folders as they are now, whatever an earlier attempt found in them."""
    files = listing(source, folders)
    for kind in {*KINDS, *folders}:
        for name in (target / kind).sizes():
            if f"{kind}/{name}" not in files:
                (target / kind / name).remove()
    if not files:
        return {}
    tasks = [_CopyFiles(source, target, names) for names in _in_tasks(files)]
    copied = run(f"attachments-{digest(files)}", tasks)
    if listing(source, folders) != files:
        raise InputError(
            f"The labels or tables of {source} changed while they were copied. "
            "Run again once they are at rest."
        )
    return copied


def digests(folders: Sequence[str], copied: Receipts) -> dict[str, str]:
    """What a record keeps of each copied folder, so that a later change to it shows."""
    return {
        folder: digest({name: each for name, each in copied.items() if _is_in(name, folder)})
        for folder in folders
    }


def without_copies(root: Location, names: Sequence[str], recorded: Mapping[str, str]) -> list[str]:
    """The files of an output, less the folders that are still exactly as its run copied them."""
    for folder, expected in recorded.items():
        own = [name for name in names if _is_in(name, folder) and not _is_litter(name)]
        if digest({name: receipts.of_file(root / name) for name in own}) == expected:
            names = [name for name in names if not _is_in(name, folder)]
    return list(names)


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:24]


def _is_in(name: str, folder: str) -> bool:
    return name.startswith(f"{folder}/")


def _is_litter(path: str) -> bool:
    base = path.rsplit("/", 1)[-1]
    return is_litter(base) or base.endswith(".partial")


def _in_tasks(files: Mapping[str, tuple[int, str]]) -> Iterator[tuple[str, ...]]:
    names, total = list[str](), 0
    for name, (size, _) in files.items():
        if len(names) == _TASK_FILES or (names and total + size > _TASK_BYTES):
            yield tuple(names)
            names, total = [], 0
        names.append(name)
        total += size
    yield tuple(names)


@dataclass(frozen=True)
class _CopyFiles:
    source: Location
    target: Location
    names: tuple[str, ...]

    def __call__(self) -> Receipts:
        return {name: receipts.copy(self.source / name, self.target / name) for name in self.names}
