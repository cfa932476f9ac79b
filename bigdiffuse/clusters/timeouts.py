"""How long anything may take before it counts as frozen or hung.

Each move of a task doubles its time. A hung worker gets no more tasks and, if idle, is restarted
after three deadlines.
"""

from __future__ import annotations

import time

# Without a heartbeat.
SILENCE_SECONDS = 45.0
# For a worker to look at the run's places.
ADMISSION_SECONDS = 60.0
# For a node or a job to start its first worker, and to replace its last.
START_SECONDS, RESTART_SECONDS = 300.0, 30.0
# The least for a task, and what a worker's first of a kind gets on top.
TASK_SECONDS, COMPILE_SECONDS = 60.0, 60.0
# For a worker that could try what has failed on all that are present.
NEWCOMER_SECONDS = 30.0
# For a job that is held, or cannot start. Grid Engine takes 15 s to write down its host.
HOLD_SECONDS = 20.0
# Between two warnings of a lasting fault.
REMINDER_SECONDS = 300.0
LONGEST_TICK = 3.0

_TIMES_THE_SLOWEST = 4
_BUSY_BONUS = 5


class Clock:
    """A clock that stops soon after its last tick, so that a suspension makes nothing due."""

    def __init__(self) -> None:
        self._last_tick = (0.0, time.monotonic())

    def now(self) -> float:
        counted, when = self._last_tick
        return counted + min(time.monotonic() - when, LONGEST_TICK)

    def tick(self) -> None:
        self._last_tick = (self.now(), time.monotonic())


class Deadlines:
    """The time that a task may take. It follows the slowest of its kind, so false alarms end."""

    def __init__(self) -> None:
        self._slowest: dict[tuple[str, bool], float] = {}

    def note(self, kind: str, compiles: bool, seconds: float) -> None:
        self._slowest[kind, compiles] = max(seconds, self._slowest.get((kind, compiles), 0))

    def seconds(self, kind: str, compiles: bool, busy: bool) -> float:
        """Return the deadline. A `busy` worker is more likely compiling or slow than hung."""
        slowest = self._slowest.get((kind, False), self._slowest.get((kind, True), 0))
        extra = COMPILE_SECONDS if compiles else 0
        least = (TASK_SECONDS + extra) * (_BUSY_BONUS if busy else 1)
        return max(least, _TIMES_THE_SLOWEST * slowest + extra)
