"""The bytes, retries and memory of the driver and of its tasks, added up."""

from __future__ import annotations

import logging
import socket
import threading
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from bigdiffuse.storage import tally
from bigdiffuse.system.machine import peak_memory

logger = logging.getLogger("bigdiffuse")


class ProcessUsage(NamedTuple):
    """What one process has used since it last reported."""

    host: str
    counts: dict[str, int]
    peak_memory: int

    @classmethod
    def here(cls) -> ProcessUsage:
        return cls(socket.gethostname(), tally.collect(), peak_memory())


class Usage:
    def __init__(self, note_error: Callable[[str], None] = lambda _: None) -> None:
        self._note_error = note_error
        self._counts: Counter[str] = Counter()
        self._adding = threading.Lock()
        tally.collect()

    def add(self, used: ProcessUsage) -> None:
        if retries := used.counts.get("retries"):
            message = f"Storage failed on {used.host}, and was tried again ({retries} times)."
            logger.warning(message)
            self._note_error(message)
        with self._adding:
            self._counts.update(used.counts)
            self._counts["peak_memory"] = max(self._counts["peak_memory"], used.peak_memory)

    def so_far(self) -> Counter[str]:
        self.add(ProcessUsage.here())
        return self._counts.copy()
