"""Reading anywhere in a compressed stream, without holding it in memory.

A process remembers where its decoders stopped, and copies of them along the way. So it decodes a
stream about once, in whatever pieces it is asked for.
"""

from __future__ import annotations

import bz2
import functools
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bigdiffuse.storage import Location

_PACKED_BYTES = 2**16
_PLAIN_BYTES = 2**20
# Each takes about 100 kB.
_MOST_BOOKMARKS = 256
# Threads and channels each go through a stream at their own pace.
_MOST_CURSORS = 6


@dataclass(frozen=True)
class Stream:
    location: Location
    packing: str
    # Where in the file it begins.
    start: int


@dataclass(eq=False)
class _Cursor:
    """A decoder that has taken the file up to `taken`, and given the stream up to `given`."""

    packing: str
    taken: int
    given: int = 0
    decoder: Any = None
    waiting: bytes = b""
    # The bytes just before `given`.
    block: bytes = b""

    @property
    def first(self) -> int:
        return self.given - len(self.block)

    @property
    def is_checked(self) -> bool:
        """Whether the checksum of all the bytes decoded so far is verified."""
        return self.decoder is not None and self.decoder.eof

    def advance(self, file: Any) -> bool:
        """Decode the next block, which may be empty. Return False at the end of the stream."""
        if self.decoder is None or self.decoder.eof:
            # bgzip, pigz and pbzip2 write many streams in a row.
            self.waiting = self.waiting or self._take(file)
            if self.decoder and not self.waiting.strip(b"\0"):
                return False
            is_bzip2 = self.packing == "bzip2"
            self.decoder = bz2.BZ2Decompressor() if is_bzip2 else zlib.decompressobj(15 | 32)
        is_hungry = getattr(self.decoder, "needs_input", True)
        packed = self.waiting or (self._take(file) if is_hungry else b"")
        self.block = self.decoder.decompress(packed, _PLAIN_BYTES)
        self.given += len(self.block)
        if self.decoder.eof:
            self.waiting = self.decoder.unused_data
        elif is_hungry and not packed and not self.block:
            raise EOFError("the compressed data ends early")
        else:
            self.waiting = getattr(self.decoder, "unconsumed_tail", b"")
        return True

    def copy(self) -> _Cursor:
        return replace(self, decoder=self.decoder and self.decoder.copy(), block=b"")

    def _take(self, file: Any) -> bytes:
        file.seek(self.taken)
        packed = bytes(file.read(_PACKED_BYTES))
        self.taken += len(packed)
        return packed


@dataclass
class _Progress:
    bookmarks: list[_Cursor]
    cursors: list[_Cursor] = field(default_factory=list)
    lock: threading.Lock = field(default_factory=threading.Lock)


@functools.lru_cache(maxsize=4)
def _progress(stream: Stream, opening: str) -> _Progress:
    return _Progress([_Cursor(stream.packing, stream.start)])


class _Unpacked:
    """The first `length` bytes of a stream, as a file."""

    def __init__(self, file: Any, progress: _Progress, length: int) -> None:
        self._file, self._progress, self._length = file, progress, length
        self._cursor: _Cursor | None = None
        self._position = 0

    def seek(self, position: int) -> None:
        self._position = position

    def readinto(self, target: np.ndarray) -> int:
        start, stop = self._position, self._position + len(target)
        # A decoder that raises is not put back.
        cursor, self._cursor = self._nearest(start), None
        while True:
            first, last = max(start, cursor.first), min(stop, cursor.given)
            if first < last:
                values = np.frombuffer(cursor.block, np.uint8, last - first, first - cursor.first)
                target[first - start : last - start] = values
            if cursor.given >= stop and (stop < self._length or cursor.is_checked):
                self._cursor = cursor
                return len(target)
            if not cursor.advance(self._file):
                raise EOFError(f"it unpacks to {cursor.given} bytes where {stop} are needed")
            self._mark(cursor)

    def put_back(self) -> None:
        if self._cursor:
            self._progress.cursors = [*self._progress.cursors, self._cursor][-_MOST_CURSORS:]
            self._cursor = None

    def _nearest(self, position: int) -> _Cursor:
        own, progress = self._cursor, self._progress
        if own and own.first <= position <= own.given + _PLAIN_BYTES:
            return own
        self.put_back()
        behind = (c for c in (*progress.cursors, *progress.bookmarks) if c.first <= position)
        nearest = max(behind, key=lambda cursor: cursor.given)
        if nearest not in progress.cursors:
            return nearest.copy()
        progress.cursors.remove(nearest)
        return nearest

    def _mark(self, cursor: _Cursor) -> None:
        bookmarks = self._progress.bookmarks
        interval = max(_PLAIN_BYTES, self._length // _MOST_BOOKMARKS)
        # A bzip2 decoder cannot be copied.
        is_copyable = cursor.packing != "bzip2" and not cursor.is_checked
        if is_copyable and bookmarks[-1].given + interval <= cursor.given < self._length:
            bookmarks.append(cursor.copy())


@contextmanager
def seekable(stream: Stream, length: int, opening: str) -> Iterator[_Unpacked]:
    """Open a compressed stream as a file that can seek.

    Reading up to `length` verifies the checksum. A new `opening` forgets what was decoded.
    """
    progress = _progress(stream, opening)
    with progress.lock, stream.location.open() as file:
        yield (unpacked := _Unpacked(file, progress, length))
        unpacked.put_back()


def unpacked_length(stream: Stream) -> int:
    cursor = _Cursor(stream.packing, stream.start)
    with stream.location.open() as file:
        while cursor.advance(file):
            pass
    return cursor.given
