"""Counts what this process moves and retries, until someone collects the counts."""

from __future__ import annotations

import threading
from collections import Counter

_counts: Counter[str] = Counter()
_counting = threading.Lock()


def add(**amounts: int) -> None:
    with _counting:
        _counts.update(amounts)


def collect() -> dict[str, int]:
    """The counts since the last call: `bytes_read`, `bytes_written` and `retries`."""
    with _counting:
        counts = dict(_counts)
        _counts.clear()
    return counts
