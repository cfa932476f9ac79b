"""A cluster as the driver uses it: tasks go in, and come out done whatever befalls the workers."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from bigdiffuse.clusters import patience
from bigdiffuse.clusters.dispatch import Dispatcher
from bigdiffuse.clusters.health import Health
from bigdiffuse.clusters.membership import Membership
from bigdiffuse.clusters.orders import RETIREMENT_TOPIC
from bigdiffuse.clusters.provider import Provider
from bigdiffuse.clusters.roster import Roster
from bigdiffuse.clusters.tasks import Task
from bigdiffuse.errors import RunError
from bigdiffuse.storage import Location

if TYPE_CHECKING:
    from distributed import Client

_CLOSE_SECONDS = 3
_CONNECTION_LOST = "The connection to the scheduler is lost. Run again to continue."


class Cluster:
    def __init__(
        self,
        client: Client,
        roster: Roster,
        provider: Provider,
        expected_workers: int,
        check_stop: Callable[[], None],
    ) -> None:
        self.client = client
        self._roster, self._provider, self._check_stop = roster, provider, check_stop
        self._membership = Membership(client, roster, provider)
        self._dispatcher = Dispatcher(client, roster, provider, self._membership, expected_workers)
        self._loop: asyncio.AbstractEventLoop = client.loop.asyncio_loop  # type: ignore[union-attr]
        self._error: Exception | None = None
        # Ticks with the driver's checks, where the roster's ticks with the scheduler's answers.
        self._awake = patience.Clock()
        self._answered = 0.0
        if provider.owns_workers:
            client.subscribe_topic(RETIREMENT_TOPIC, lambda e: roster.groups_retired.add(e[1]))
        self._watching = asyncio.run_coroutine_threadsafe(self._watch(), self._loop)

    def submit(self, kind: str, function: Callable[..., Any], *args: Any) -> Future[Any]:
        """Run `function(*args)` on a worker, and again elsewhere if it is lost, fails or hangs.

        So it must be safe to run twice at once. Tasks of one `kind` should take about as long.
        """
        task = Task(kind, function, args)
        task.future.add_done_callback(_wake_waiters_if_cancelled)
        if self._error:
            task.end(self._error)
        else:
            self._loop.call_soon_threadsafe(self._add, task)
        return task.future

    def check(self) -> None:
        """Replace what has died, and raise RunError if the cluster cannot do the work."""
        try:
            if self._error:
                raise self._error
            if self.client.status in ("closing", "closed"):
                raise RunError(_CONNECTION_LOST)
            self._provider.check()
        except RunError as error:
            self._roster.note_error(str(error))
            raise
        self._awake.tick()
        if self._awake.now() - self._answered > patience.SILENCE_SECONDS:
            self._answered = self._awake.now() + patience.REMINDER_SECONDS
            address = self.client.scheduler.address
            self._roster.warn(f"The scheduler at {address} does not answer. The run keeps waiting.")

    def health(self) -> Health:
        return self._roster.health(self._provider.job_ids())

    def keep_logs(self) -> None:
        """Have the workers' logs in the cluster's folder after its end, though it saw no fault."""
        self._roster.logs_wanted = True

    def require(self, must_see: Sequence[Location]) -> None:
        """Use only workers, present and future, that see these places and no earlier ones.

        If there are any places, wait for the first such worker.
        """

        async def change() -> None:
            self._membership.require(must_see)

        changed = asyncio.run_coroutine_threadsafe(change(), self._loop)
        while not wait([changed], timeout=0.05).done:
            self._check_stop()
            self.check()
        if must_see:
            self.wait_for_workers(1)

    def wait_for_workers(self, count: int) -> None:
        """Wait until this many have been admitted."""
        while len(self._roster.admitted()) < count:
            self._check_stop()
            self.check()
            time.sleep(0.01)

    def close(self) -> None:
        """Stop watching, so that the workers' end counts as no loss."""

        async def stop() -> None:
            self._watching.cancel()
            self._stop(RunError("The cluster has ended."))

        with suppress(TimeoutError, RuntimeError):
            asyncio.run_coroutine_threadsafe(stop(), self._loop).result(_CLOSE_SECONDS)

    def _add(self, task: Task) -> None:
        if self._error:
            task.end(self._error)
        else:
            self._dispatcher.add(task)

    def _stop(self, error: Exception) -> None:
        self._error = self._error or error
        self._membership.stop()
        self._dispatcher.stop(self._error)

    async def _watch(self) -> None:
        from distributed.core import rpc

        address, security = self.client.scheduler.address, self.client.connection_args
        try:
            # A connection of its own: calls that hang can use up the client's.
            async with rpc(address, connection_args=security) as scheduler:
                while True:
                    listed = (await scheduler.identity())["workers"]
                    if self._error:
                        return
                    self._roster.clock.tick()
                    self._answered = self._awake.now()
                    self._membership.update(listed, self._dispatcher.silence_allowed)
                    self._dispatcher.review()
                    await asyncio.sleep(self._pause(len(listed)))
        except OSError:
            self._stop(RunError(_CONNECTION_LOST))
        except Exception as error:
            self._stop(error)

    def _pause(self, workers: int) -> float:
        """Look often while a run waits to begin, and seldom where the list is long."""
        usual = 0.2 if self._roster.clock.now() > 5 else 0.04
        return min(usual + workers * 0.003, patience.LONGEST_TICK * 2 / 3)


def _wake_waiters_if_cancelled(future: Future[Any]) -> None:
    if future.cancelled():
        future.set_running_or_notify_cancel()
