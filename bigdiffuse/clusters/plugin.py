"""What the watchdog sees of Dask's scheduler and does to it, and how a worker reports a task.

Only this module uses parts of distributed that are not public, so pyproject.toml allows no newer
version than was tested.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from distributed import Scheduler, SchedulerPlugin, get_worker
from distributed.core import rpc
from distributed.protocol.pickle import dumps as dumps
from distributed.protocol.pickle import loads as loads

from bigdiffuse.errors import RunError
from bigdiffuse.storage import redact

TASK_TOPIC = "bigdiffuse-tasks"
# No worker has this address. To Dask, an empty restriction would mean any worker.
NOBODY = frozenset({"nobody"})


def run_task(call: bytes) -> None:
    """Make a call on a worker, and send its result: a frozen worker would hold up a fetch."""
    worker = get_worker()
    key = worker.get_current_task()
    worker.log_event(TASK_TOPIC, {"key": key})
    try:
        result = dumps(loads(call)())
    except BaseException as error:
        worker.log_event(TASK_TOPIC, {"key": key, "error": (redact(str(error)), _is_io(error))})
        raise
    worker.log_event(TASK_TOPIC, {"key": key, "result": result})


def _is_io(error: BaseException | None) -> bool:
    """Say whether an error or one of its causes may be the fault of the host or its storage."""
    causes: list[BaseException] = []
    while error is not None and error not in causes:
        causes.append(error)
        error = error.__cause__ or error.__context__
    return any(isinstance(cause, OSError | RunError) for cause in causes)


class RunPlugin(SchedulerPlugin):
    """A plugin for the tasks whose keys end with its name. It leaves with the driver's client."""

    def __init__(self, name: str, client: str) -> None:
        self.name, self._client = name, client
        # The workers that may have tasks. All tasks that avoid no host share this very set.
        self.allowed = set(NOBODY)

    async def start(self, scheduler: Scheduler) -> None:
        self.scheduler = scheduler

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        if client == self._client:
            scheduler.remove_plugin(self.name)

    def update_graph(self, scheduler: Scheduler, *, keys: set[Any], **_: Any) -> None:
        for key in filter(self.is_ours, keys):
            scheduler.tasks[key].worker_restrictions = self.allowed
            # Out of reach of allowed-failures, which also counts deaths that a task waited through.
            scheduler.tasks[key].suspicious = -(10**9)

    def is_ours(self, key: object) -> bool:
        return isinstance(key, str) and key.endswith(self.name)

    def tell(self, *event: object) -> None:
        """Send `Cluster._handle` an event. The public `log_event` would keep the last results."""
        message = {"op": "event", "topic": self.name, "event": (time.time(), event)}
        self.scheduler.client_send(self._client, message)

    @contextmanager
    def _errors_end_the_run(self) -> Iterator[None]:
        """Report the plugin's own errors, which Dask would only log."""
        try:
            yield
        except Exception as error:
            self.tell("stop", f"The scheduler cannot watch the workers: {error!r}")

    async def ask(self, address: str, function: Callable[..., Any], *args: Any) -> Any:
        """Call a function on a worker, as `Client.run` does."""
        async with rpc(address, connection_args=self.scheduler.connection_args) as worker:
            answer = await worker.run(function=dumps(function), args=dumps(args))
        if answer["status"] != "OK":
            raise RunError(answer["exception_text"])
        return answer["result"]

    def assigned(self, address: str) -> list[Any]:
        """List the keys of the tasks that run or wait on a worker."""
        tasks = self.scheduler.workers[address].processing
        return [task.key for task in tasks if self.is_ours(task.key)]

    def is_awaited(self, key: str, address: str) -> bool:
        """Say whether a task is unfinished, and no other worker than this one has it."""
        task = self.scheduler.tasks.get(key)
        return bool(task and (not task.processing_on or task.processing_on.address == address))

    def restrict(self, key: str, addresses: set[str]) -> None:
        self.scheduler.tasks[key].worker_restrictions = addresses

    def retry_on_error(self, key: str) -> None:
        self.scheduler.tasks[key].retries = 1

    def reschedule(self, *keys: str) -> None:
        self.scheduler.transitions(dict.fromkeys(keys, "released"), self.name)

    def release(self, key: str) -> None:
        """Have Dask forget a task at once, so that it is not repeated if its worker now dies."""
        self.scheduler.client_releases_keys([key], self._client, self.name)

    def place_waiting(self) -> None:
        """Have Dask look again at tasks that no worker could take, or whose result was unused."""
        tasks = self.scheduler.clients[self._client].wants_what
        changes: dict[Any, Any] = {"no-worker": "processing", "memory": "released"}
        due = {t.key: changes[t.state] for t in tasks if t.state in changes and self.is_ours(t.key)}
        self.scheduler.transitions(due, self.name)

    async def remove(self, address: str) -> None:
        """Remove a worker. It is told to end, which a frozen one reads when it thaws."""
        await self.scheduler.remove_worker(address, stimulus_id=self.name, expected=True)
