"""Runs tasks on a cluster, a few for each worker at a time, and journals what they finish."""

from __future__ import annotations

import queue
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from itertools import islice
from types import MappingProxyType
from typing import Any

from bigdiffuse.boxes import Index
from bigdiffuse.engine.progress import Progress
from bigdiffuse.engine.stored.usage import ProcessUsage
from bigdiffuse.storage.journal import Journal

# Gets some keys, and returns a JSON value for each once their data is durable.
Task = Callable[[list[Index]], Sequence[Any]]
Grouping = Callable[[list[Index]], Iterable[list[Index]]]

_CHECK_SECONDS = 0.2
_JOURNAL_SECONDS = 0.25


def one_by_one(keys: list[Index]) -> Iterator[list[Index]]:
    return ([key] for key in keys)


@dataclass(frozen=True)
class TaskPool:
    # Like `Executor.submit`, with first a name for tasks that take about equally long.
    submit: Callable[..., Future]
    # The scheduler never holds more tasks than this, however large the volume.
    in_flight: int
    # Raises if the run is to stop, or the cluster has failed.
    check: Callable[[], None]
    note: Callable[[ProcessUsage], None] = lambda _: None

    def run(
        self,
        task: Task,
        keys: Iterable[Index],
        journal: Journal | None,
        progress: Progress,
        group: Grouping = one_by_one,
    ) -> dict[Index, Any]:
        """Return the result for every key. Those that the journal has are not computed again."""
        stored = journal.results() if journal else {}
        return self.run_each(lambda _: task, keys, journal, progress, group, stored)

    def run_each(
        self,
        task_for: Callable[[Index], Task],
        keys: Iterable[Index],
        journal: Journal | None,
        progress: Progress,
        group: Grouping = one_by_one,
        stored: Mapping[str, Any] = MappingProxyType({}),
    ) -> dict[Index, Any]:
        """Like `run`, with a task for each key, so that none has to carry the data of all.

        Only the keys in `stored` count as done.
        """
        results = {key: stored.get(key_name(key)) for key in keys}
        waiting = [key for key in results if key_name(key) not in stored]
        unsaved: dict[str, Any] = {}
        left, saved_at = len(waiting), 0.0
        try:
            for finished in self._completed(task_for, iter(group(waiting))):
                results |= finished
                unsaved |= {key_name(key): value for key, value in finished.items()}
                left -= len(finished)
                if journal and unsaved and time.monotonic() - saved_at > _JOURNAL_SECONDS:
                    journal.add_results(unsaved)
                    unsaved, saved_at = {}, time.monotonic()
                progress.update(1 - left / len(results))
        finally:
            if journal and unsaved:
                journal.add_results(unsaved)
        return results

    def _completed(
        self, task_for: Callable[[Index], Task], groups: Iterator[list[Index]]
    ) -> Iterator[dict[Index, Any]]:
        """Yield the results of each task as it ends, and none at intervals while waiting."""
        running: dict[Future, list[Index]] = {}
        ended: queue.SimpleQueue[Future] = queue.SimpleQueue()

        def refill() -> None:
            for keys in islice(groups, self.in_flight - len(running)):
                task = task_for(keys[0])
                future = self.submit(_kind(task), bigdiffuse_task, task, keys)
                running[future] = keys
                future.add_done_callback(ended.put)

        try:
            self.check()
            refill()
            while running:
                try:
                    future = ended.get(timeout=_CHECK_SECONDS)
                except queue.Empty:
                    yield {}
                else:
                    finished = dict(zip(running.pop(future), self._result(future), strict=True))
                    refill()
                    yield finished
                self.check()
        finally:
            for future in running:
                future.cancel()

    def _result(self, future: Future) -> Sequence[Any]:
        try:
            results, used = future.result()
        except Exception:
            # A failure of the cluster, or a stop, says more than what it did to this task.
            self.check()
            raise
        self.note(used)
        return results


def bigdiffuse_task(task: Task, keys: list[Index]) -> tuple[Sequence[Any], ProcessUsage]:
    """Dask names a task after its function."""
    return task(keys), ProcessUsage.here()


def _kind(task: Task) -> str:
    return getattr(task, "kind", None) or getattr(task, "func", type(task)).__name__


def key_name(key: Index) -> str:
    return ",".join(map(str, key))
