"""Messages and progress on standard error: a bar on a terminal, dated lines in a log."""

from __future__ import annotations

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from bigdiffuse.sizes import in_time
from bigdiffuse.storage import redact

logger = logging.getLogger("bigdiffuse")

# A log gets a line when the work changes, and at least this often.
_LINE_SECONDS = 30.0


class Display(logging.Handler):
    def __init__(self, quiet: bool) -> None:
        super().__init__(logging.WARNING if quiet else logging.INFO)
        self._quiet, self._on_terminal = quiet, sys.stderr.isatty()
        self._bar: Any = None
        self._first: tuple[float, float] | None = None
        self._label, self._done, self._shown_at = "", 0.0, 0.0

    def emit(self, record: logging.LogRecord) -> None:
        text = redact(self.format(record))
        if record.levelno >= logging.WARNING:
            text = f"{record.levelname.capitalize()}: {text}"
        self._close_bar()
        stamp = "" if self._on_terminal else time.strftime("%Y-%m-%d %H:%M:%S ")
        # A log on a full disk, or a closed terminal, must not end the run.
        with suppress(OSError):
            print(stamp + text, file=sys.stderr, flush=True)

    def progress(self, label: str, done: float) -> None:
        if self._quiet:
            return
        now = time.monotonic()
        # A step back is the next job of a batch. Tuning says nothing of the run's pace.
        if self._first is None or done < self._done or (done == 0 and label != self._label):
            self._first = now, done
        gained = done - self._first[1]
        left = (
            f", about {in_time((now - self._first[0]) * (1 - done) / gained)} left"
            if gained > 0.002
            else ""
        )
        if self._on_terminal:
            self._draw(f"{label}{left}", done)
        elif label != self._label or now - self._shown_at > _LINE_SECONDS:
            logger.info("%3.0f%% %s%s", 100 * done, label, left)
            self._shown_at = now
        self._label, self._done = label, done

    def close(self) -> None:
        self._close_bar()
        super().close()

    def _draw(self, text: str, done: float) -> None:
        if self._bar is None:
            from tqdm import tqdm

            layout = "{percentage:3.0f}% |{bar:24}| {desc}"
            self._bar = tqdm(
                total=1, bar_format=layout, leave=False, miniters=0, dynamic_ncols=True
            )
        self._bar.set_description_str(text, refresh=False)
        self._bar.update(done - self._bar.n)

    def _close_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


@contextmanager
def displayed(quiet: bool) -> Iterator[Display]:
    display, level = Display(quiet), logger.level
    logger.addHandler(display)
    logger.setLevel(logging.INFO)
    try:
        yield display
    finally:
        logger.removeHandler(display)
        logger.setLevel(level)
        display.close()
