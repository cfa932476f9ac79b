"""`OUTPUT.bigdiffuse/`: all that an unfinished run has, beside its output."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

from bigdiffuse.errors import InputError
from bigdiffuse.storage import Location
from bigdiffuse.storage.journal import Journal
from bigdiffuse.storage.lock import LEASE, LOCK
from bigdiffuse.version import __version__

# Covers this folder, the journal and the scratch.
RUN_FORMAT = 1
_STATE = "run.json"
_PARTS = ("journal", "scratch", "staged", "replaced")


def run_folder_of(output: Location) -> Location:
    return output.parent / f"{output.name}.bigdiffuse"


@dataclass
class RunState:
    job: dict[str, Any]
    # "memory", "images" or "blocks": see `planning.Mode`.
    mode: str
    block: list[int]
    halo_tolerance: float
    # The folder that compute.scratch named, and whether the run made it.
    scratch: str | None = None
    made_scratch: bool = False
    # Random, so that no other run's blocks are ever taken for this one's.
    scratch_id: str = ""
    may_overwrite: bool = False
    # "filtering", then "publishing" once the staged output is whole, then "published".
    phase: str = "filtering"
    format: int = RUN_FORMAT
    version: str = __version__


@dataclass(frozen=True)
class RunFolder:
    output: Location
    # compute.scratch
    given_scratch: Location | None = None

    @property
    def location(self) -> Location:
        return run_folder_of(self.output)

    @property
    def journal(self) -> Journal:
        return Journal(self.location / "journal")

    @property
    def staged(self) -> Location:
        return self.location / "staged"

    @property
    def replaced(self) -> Location:
        return self.location / "replaced"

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

    def refuse_foreign(self) -> None:
        own = (_STATE, LOCK, LEASE, *_PARTS)
        if self.location.exists() and not self.location.is_folder():
            strangers = [self.location.name]
        else:
            strangers = [n for n in self.location.names() if n not in own and not n.startswith(".")]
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

    def save(self, state: RunState) -> None:
        (self.location / _STATE).write(json.dumps(asdict(state), indent=1).encode())

    def clear(self, state: RunState | None) -> None:
        """Remove all but the lock. The state goes last, so that a kill leaves nothing unowned."""
        # First the journal: it must never speak of data that is gone.
        for part in _PARTS:
            (self.location / part).remove()
        if state and state.scratch:
            self.scratch(state).remove()
            root = self.scratch(state).parent
            if state.made_scratch and root.is_local:
                with suppress(OSError):
                    root.local_path.rmdir()
        for name in self.location.names():
            if name.endswith(".partial"):
                (self.location / name).remove()
        (self.location / _STATE).remove()
