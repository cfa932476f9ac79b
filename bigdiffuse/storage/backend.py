"""What each kind of storage can do with one place. No name is ever taken for a pattern."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO, Literal, NamedTuple, Protocol

from bigdiffuse.errors import RunError

# Any object with the buffer protocol: bytes, or a contiguous array.
Buffer = Any
# The start and length of each.
Ranges = Sequence[tuple[int, int]]
Kind = Literal["file", "folder"] | None


class Superseded(RunError):
    """The error of a writer whose attempt has ended, so that it may change nothing any more."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "Another run has taken over this output, or this process cannot see the run folder "
            "or scratch any more."
        )


class CredentialsExpired(RunError, OSError):
    """A token or signed URL has expired. The argument is the place that refused it."""

    def __str__(self) -> str:
        return (
            f"The credentials for {self.args[0]} have expired. Renew the token or the signed URL, "
            "and run again to continue."
        )


class Damaged(RunError):
    """Something that the run stored is missing, cut short, changed or unreadable."""


class File(NamedTuple):
    # Relative to the place that was listed, and empty for that place itself.
    name: str
    size: int
    # Changes when the file is rewritten.
    stamp: str
    # In seconds since 1970, or 0.
    modified: float = 0.0
    # Whether the stamp can be trusted to change.
    certain: bool = True
    # On a disk: when the file, or the link to it, last changed. No program can set this back.
    changed: int = 0


class Fence(NamedTuple):
    """The fencing token of one attempt at a run. See `attempts.py`."""

    # Where the folder's attempts are kept.
    url: str
    token: str


class Backend(Protocol):
    def kind(self) -> Kind: ...

    def exists(self) -> bool: ...

    def size(self) -> int: ...

    def names(self) -> list[str]: ...

    def files(self) -> Iterator[File]: ...

    def open(self) -> BinaryIO: ...

    def read(self) -> bytes: ...

    def read_ranges(self, ranges: Ranges) -> list[bytes]: ...

    def write(self, parts: Iterable[Buffer]) -> None: ...

    def upload(self, file: Path) -> None: ...

    def copy_from(self, url: str, names: Sequence[str]) -> None: ...

    def remove(self) -> None: ...
