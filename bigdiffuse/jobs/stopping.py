"""Turns SIGTERM, SIGUSR1, Ctrl-C and Ctrl-Break into exceptions, when the work is safe."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from bigdiffuse.errors import Stopped
from bigdiffuse.system.processes import STOP_SIGNALS


def _raise_for(number: int, _: Any = None) -> NoReturn:
    if number == signal.SIGINT:
        raise KeyboardInterrupt
    raise Stopped(f"Stopped by {signal.Signals(number).name}. Run the same command to continue.")


@contextmanager
def _handled_by(handler: Callable[[int, Any], None]) -> Iterator[None]:
    # Only the main thread can have handlers.
    numbers = STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, signal.SIG_DFL if previous is None else previous)


def stop_at_once() -> Any:
    """Let a signal raise at once, while nothing is being written."""
    return _handled_by(_raise_for)


@contextmanager
def stop_when_safe() -> Iterator[Callable[[], None]]:
    """Yield a function that raises once a signal has come. A second Ctrl-C does not wait."""
    received: list[int] = []

    def note(number: int, _: Any) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    def check() -> None:
        if received:
            _raise_for(received[0])

    with _handled_by(note):
        try:
            yield check
        except Exception:
            # A scheduler signals the workers too. Their death is then no failure of its own.
            check()
            raise
