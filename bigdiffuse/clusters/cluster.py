"""A cluster as the driver uses it: tasks go in, and come out done whatever befalls the workers."""

from __future__ import annotations

import itertools
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from bigdiffuse.clusters import timeouts
from bigdiffuse.clusters.provider import Provider
from bigdiffuse.clusters.state import ClusterState, Health
from bigdiffuse.clusters.support import call_watching
from bigdiffuse.errors import RunError
from bigdiffuse.storage import Location
from bigdiffuse.version import __version__

if TYPE_CHECKING:
    import distributed

_CONNECTION_LOST = "The connection to the scheduler is lost. Run again to continue."


class Cluster:
    """A Dask client whose scheduler has our watchdog."""

    def __init__(
        self,
        client: distributed.Client,
        state: ClusterState,
        provider: Provider,
        expected_workers: int,
        check_stop: Callable[[], None],
    ) -> None:
        from bigdiffuse.clusters.watchdog import Watchdog

        self.client, self._state = client, state
        self._provider, self._check_stop = provider, check_stop
        self._name, self._numbers = f"bigdiffuse_{uuid.uuid4().hex[:12]}", itertools.count()
        # Unfinished tasks by key: the callers' futures, the calls that Dask has yet to get, and
        # Dask's futures.
        self._futures: dict[str, Future[Any]] = {}
        self._waiting: dict[str, bytes] = {}
        self._in_dask: dict[str, distributed.Future[None]] = {}
        self._lock = threading.Lock()
        self._error: Exception | None = None
        self._required = threading.Event()
        self._answered = state.clock.now()
        client.subscribe_topic(self._name, lambda event: self._handle(*event[1]))
        owns_workers, is_one_host = provider.owns_workers, provider.is_one_host
        watchdog = Watchdog(self._name, client.id, expected_workers, owns_workers, is_one_host)
        self._call(partial(client.register_plugin, watchdog))

    def submit(self, kind: str, function: Callable[..., Any], *args: Any) -> Future[Any]:
        """Run `function(*args)` on a worker, and again elsewhere if it is lost, fails or hangs.

        So it must be safe to run twice at once. Tasks of one `kind` should take about as long.
        """
        from bigdiffuse.clusters.plugin import dumps

        key, future = f"{kind}-{next(self._numbers)}-{self._name}", Future[Any]()
        try:
            call = dumps(partial(function, *args))
            with self._lock:
                if self._error:
                    raise self._error
                self._futures[key], self._waiting[key] = future, call
        except Exception as error:
            future.set_exception(error)
        future.add_done_callback(partial(self._forget, key))
        self._feed()
        return future

    def check(self) -> None:
        """Replace what has died, and raise RunError if the cluster cannot do the work."""
        try:
            if self.client.status != "running":
                self._stop(RunError(_CONNECTION_LOST))
            if self._error:
                raise self._error
            self._provider.check()
        except RunError as error:
            self._state.note_error(str(error))
            raise
        self._state.clock.tick()
        if self._state.clock.now() - self._answered > timeouts.SILENCE_SECONDS:
            self._state.warn("The scheduler does not answer. The run keeps waiting.", "scheduler")

    def health(self) -> Health:
        return self._state.health(self._provider.job_ids())

    def keep_logs(self) -> None:
        """Have the workers' logs in the cluster's folder after its end, though it saw no fault."""
        self._state.logs_wanted = True

    def require(self, must_see: Sequence[Location]) -> None:
        """Use only workers, present and future, that see these places and no earlier ones.

        If there are any places, wait for the first such worker.
        """
        from bigdiffuse.clusters.registry import require

        places = [(place.url, dict(place.storage_options)) for place in must_see]
        self._required.clear()
        self._call(partial(self.client.run_on_scheduler, require, self._name, __version__, places))
        while not self._required.wait(0.05):
            self._keep_waiting()
        if must_see:
            self.wait_for_workers(1)

    def wait_for_workers(self, count: int) -> None:
        """Wait until this many workers have been admitted."""
        while len(self._state.admitted()) < count:
            self._keep_waiting()
            time.sleep(0.01)

    def close(self) -> None:
        """Stop listening to the watchdog, so that the workers' end counts as no loss."""
        self._stop(RunError("The cluster has ended."))

    def _keep_waiting(self) -> None:
        self._check_stop()
        self.check()

    def _call(self, ask_scheduler: Callable[[], object]) -> None:
        def ask() -> None:
            try:
                ask_scheduler()
            except OSError:
                raise RunError(_CONNECTION_LOST) from None
            except Exception as error:
                advice = f"Check that it has bigdiffuse {__version__}."
                raise RunError(f"The scheduler cannot serve the run: {error!r}. {advice}") from None

        call_watching(ask, self._keep_waiting)

    def _handle(self, event: str, *details: Any) -> None:
        """Act on an event from the watchdog, on the client's thread."""
        from bigdiffuse.clusters.plugin import loads

        if self._error:
            return
        self._answered = self._state.clock.now()
        if event == "finish_task":
            self._settle(details[0], partial(loads, details[1]))
        elif event == "fail_task":
            self._settle(details[0], partial(_raise, RunError(details[1])))
        elif event == "note_task_error":
            with self._lock:
                in_dask = self._in_dask.get(details[0])
            if in_dask:
                in_dask.add_done_callback(lambda erred: self._settle(erred.key, erred.result))
        elif event == "note_required":
            self._required.set()
        elif event == "stop":
            self._stop(RunError(details[0]))
        elif event != "alive":
            getattr(self._state, event)(*details)
            self._feed()

    def _feed(self) -> None:
        """Give Dask one task for each thread: it cannot cancel those on a worker in time."""
        from bigdiffuse.clusters.plugin import run_task

        with self._lock:
            room = 0 if self._error or self.client.status != "running" else self._state.threads
            while self._waiting and len(self._in_dask) < room:
                call = self._waiting.pop(key := next(iter(self._waiting)))
                self._in_dask[key] = self.client.submit(run_task, call, key=key)

    def _settle(self, key: str, outcome: Callable[[], Any]) -> None:
        if future := self._futures.get(key):
            # The caller may cancel at any moment.
            with suppress(InvalidStateError):
                try:
                    future.set_result(outcome())
                except BaseException as error:
                    future.set_exception(error)

    def _forget(self, key: str, future: Future[Any]) -> None:
        with self._lock:
            self._futures.pop(key, None)
            self._waiting.pop(key, None)
            if in_dask := self._in_dask.pop(key, None):
                in_dask.release()
        if future.cancelled():
            # This wakes those who wait for it.
            future.set_running_or_notify_cancel()
        self._feed()

    def _stop(self, error: Exception) -> None:
        with self._lock:
            self._error = self._error or error
        for key in list(self._futures):
            self._settle(key, partial(_raise, self._error))


def _raise(error: Exception) -> None:
    raise error
