"""`OUTPUT.bigdiffuse/`: all that an unfinished run has, beside its output.

What a run stores lies in folders with random names. So nothing that an earlier run left, or that
one of its workers still writes, can be taken for this run's.
"""

from __future__ import annotations

import json
import re
import uuid
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

from bigdiffuse.errors import InputError
from bigdiffuse.storage import Location
from bigdiffuse.storage.attempts import ATTEMPTS, begin_attempt
from bigdiffuse.storage.journal import Journal
from bigdiffuse.storage.lock import LEASE, LOCK
from bigdiffuse.version import __version__

# Covers this folder, the journal and the scratch.
RUN_FORMAT = 3
_STATE = "run.json"
_README = "README"
_WRITERS = "writers"
# A run of format 1 has no folder of its own, and keeps its parts beside run.json.
_PARTS = ("journal", "scratch", "staged", "replaced", ATTEMPTS, _WRITERS)
_PART = re.compile("|".join([r"run-[0-9a-f]{12}", r"\..*\.partial", *_PARTS]))


def run_folder_of(output: Location) -> Location:
    return output.parent / f"{output.name}.bigdiffuse"


def new_id() -> str:
    return uuid.uuid4().hex[:12]


@dataclass
class RunState:
    job: dict[str, Any]
    # "memory", "images" or "blocks": see `plans.MODES`. Or "plate", for the run around its fields'.
    mode: str
    block: list[int]
    halo_tolerance: float
    run_id: str = ""
    rounds_per_sweep: int = 1
    # Whether blocks go straight into a Zarr output, where they fit its objects.
    direct: bool = False
    # Until automatic values are chosen, the block and the rounds of a sweep can still change.
    provisional: bool = False
    # The folder that compute.scratch named, and whether the run made it.
    scratch: str | None = None
    made_scratch: bool = False
    scratch_id: str = ""
    may_overwrite: bool = False
    # The SLURM job that began the run.
    begun_in: str | None = None
    # "filtering", "publishing" once the staged output is whole, and "published" or "discarded".
    phase: str = "filtering"
    # From "publishing" on: the number of files and of bytes in each staged entry.
    staged: dict[str, list[int]] = field(default_factory=dict)
    # The same for the entries that they replace, and for what else the replaced job had published.
    replaced: dict[str, list[int]] = field(default_factory=dict)
    obsolete: dict[str, list[int]] = field(default_factory=dict)
    # Whether the output is float32 because the input's type is too coarse for the result.
    widened: bool = False
    # Whether an OME-Zarr output has its input's pyramid, labels and tables. Those of 0.2 had not.
    inherits: bool = False
    # The input's marks when the latest attempt began, until that has found them unchanged.
    input_marks: dict[str, str] = field(default_factory=dict)
    # Whether an attempt has seen the input change. Its run is never continued.
    input_changed: bool = False
    format: int = RUN_FORMAT
    version: str = __version__

    @property
    def is_over(self) -> bool:
        return self.phase in ("published", "discarded")


@dataclass(frozen=True)
class RunFolder:
    output: Location
    # compute.scratch
    given_scratch: Location | None = None

    @property
    def location(self) -> Location:
        return run_folder_of(self.output)

    def own(self, state: RunState) -> Location:
        return self.location / f"run-{state.run_id}" if state.run_id else self.location

    def journal(self, state: RunState) -> Journal:
        return Journal(self.own(state) / "journal")

    def staged(self, state: RunState) -> Location:
        return self.own(state) / "staged"

    @property
    def scratch_root(self) -> Location:
        return self.given_scratch or self.location / "scratch"

    def scratch(self, state: RunState) -> Location:
        """A folder of the run's own, so that nothing else in its root is ever touched."""
        root, given = self.location / "scratch", self.given_scratch
        if given and str(given) == state.scratch:
            # The stored name lacks any credentials.
            root = given
        elif state.scratch:
            root = Location(state.scratch, given.storage_options if given else {})
        return root / f"scratch-{state.scratch_id}.bigdiffuse"

    def has_blocks_in_scratch(self, state: RunState) -> bool:
        return any("/c/" in name for name in self.scratch(state).sizes())

    def refuse_foreign(self) -> None:
        if self.location.exists() and not self.location.is_folder():
            strangers = [self.location.name]
        else:
            others = (name for name in self.location.names() if name not in (_STATE, LOCK, LEASE))
            strangers = [n for n in others if not _PART.fullmatch(n) and not n.startswith(".")]
        if strangers and not (self.location / _STATE).exists():
            raise InputError(
                f"The run needs the folder {self.location}, but {strangers[0]} is in the way. "
                "Move it, or choose another output."
            )

    def load(self) -> RunState | None:
        try:
            fields = json.loads((self.location / _STATE).read())
            if fields["format"] <= RUN_FORMAT:
                return RunState(**fields)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{self.location / _STATE} is damaged. Add --restart to begin again."
            ) from None
        raise InputError(
            f"The unfinished run in {self.location} is from bigdiffuse {fields.get('version')}, "
            "which is newer than this one. Upgrade to continue it, or add --restart."
        )

    def unfinished(self) -> RunState | None:
        state = self.load()
        return None if state is None or state.is_over else state

    def save(self, state: RunState) -> None:
        fields = asdict(replace(state, format=RUN_FORMAT, version=__version__))
        (self.location / _STATE).write(json.dumps(fields, indent=1).encode())

    def clear(self, state: RunState | None) -> None:
        """Remove all but the lock. The state goes last, so that a kill leaves nothing unowned."""
        if state:
            if not state.is_over:
                self.save(replace(state, phase="discarded"))
            _discard(self.own(state), whole=bool(state.run_id))
            self.clear_scratch(state)
        for name in filter(_PART.fullmatch, self.location.names()):
            (self.location / name).discard()
        (self.location / _STATE).discard()

    def clear_scratch(self, state: RunState) -> None:
        _discard(scratch := self.scratch(state))
        if state.made_scratch:
            scratch.parent.remove_if_empty()


def _discard(folder: Location, whole: bool = True) -> None:
    # So that no writer adds to it while it is being emptied.
    for name in ATTEMPTS, _WRITERS:
        if (folder / name).exists():
            begin_attempt(folder, name)
    if whole:
        folder.discard()


class Attempt:
    """A run's places, as this process and its workers may write to them until another begins."""

    def __init__(self, folder: RunFolder, state: RunState) -> None:
        self._folder, self._state = folder, state
        self.root = begin_attempt(folder.own(state))
        self.journal = Journal(self.root / "journal")
        self.id = new_id()
        self.end_writers()

    def end_writers(self) -> None:
        """Shut out the tasks that were given the staged output or the scratch until now."""
        self.staged = begin_attempt(self.root, _WRITERS) / "staged"
        vars(self).pop("scratch", None)

    def end_all_writers(self) -> None:
        """Like `end_writers`, but at once for the scratch too."""
        if "scratch" in vars(self):
            begin_attempt(self.scratch)
        self.end_writers()

    @cached_property
    def scratch(self) -> Location:
        """The attempt's scratch, which is made when it is first needed."""
        scratch = begin_attempt(self._folder.scratch(self._state))
        note = f"Scratch of the unfinished run of {self._folder.output}\n"
        (scratch / _README).write(note.encode(errors="replace"))
        return scratch
